"""Evaluates a statistic on arrangements of the data: by weights, by gathering, or on the host."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import numpy as np
from jax.tree_util import Partial

from jaxci._analysis.verification import verify
from jaxci._arrays import join
from jaxci._calling.caller import Caller
from jaxci._data.checked import Data
from jaxci._data.containers import Container
from jaxci._designs import Design, Units
from jaxci._designs.exchanges import AmongSamples, Counted, Exchange
from jaxci._evaluation.by_counts import ByCounts
from jaxci._evaluation.by_sums import BySums
from jaxci._evaluation.gather import ByGathering
from jaxci._evaluation.host import ByCalling
from jaxci._evaluation.of_plan import OfPlan
from jaxci._evaluation.tasks import Context
from jaxci._execution import Job, Runner, bound, compiled, spread
from jaxci._inference.candidates import Candidates
from jaxci._kernels.rows import MOST_GATHERED_COLUMNS
from jaxci._kernels.shuffles import Arranged, Dealt, Shuffled
from jaxci._kernels.sums import FromSums
from jaxci._kernels.tiles import VECTOR_LANES, with_zero_rows
from jaxci._mode import fetch, in_mode, mode, widen
from jaxci._reductions.means import CentredMeans
from jaxci._schemes.frequencies import by_frequency
from jaxci._tracing.build import trace
from jaxci._tracing.reasons import AS_PLAIN
from jaxci._types import Array, Arrays, Ids, Kernel, Values
from jaxci._unasked import unasked

_Source = Callable[[Ids], Arranged]


def _on_counts(exchange: Counted, source: _Source, context: Context, ids: Ids) -> Values:
    return context.plan.at_each(exchange.counts(source(ids)[:, : len(exchange.observed)]))


def _rows(exchange: Exchange, source: _Source, ids: Ids) -> Arrays:
    return jax.vmap(exchange.rows)(source(ids)[:, : len(exchange.observed)])


@dataclass(frozen=True)
class Permuting:
    candidates: Candidates  # on the data as they are
    exchange: Exchange
    source: _Source  # its arrangements may end in padding
    count: int
    runner: Runner

    def values(self, forced: Kernel | None) -> tuple[Values, Kernel]:
        """By the fastest kernel that gives the statistic's own values."""
        for kernel, compute in self._fast_ways(forced):
            if forced in (None, kernel) or (forced, kernel) == ("weights", "means"):
                values = compute()
                if mode().traced or self._are_its_own(values):
                    return values, forced or kernel
        if forced not in (None, "host"):
            raise ValueError(
                f"kernel={forced!r} cannot compute this statistic on these permutations: "
                "leave kernel out."
            )
        if mode().traced:
            raise TypeError(
                "On these permutations the statistic must run on the host, which is impossible "
                "under jit, vmap or grad. Make this call outside the transformation."
            )
        cost = sum(self._wide.sizes) + self._sort_cost
        job = Job(self.source, cost, finish=self._on_host, finish_on_host=True)
        return self.runner.run(job, self.count, "permutations"), "host"

    @cached_property
    def _wide(self) -> Data:
        return self.exchange.widened(self.candidates.data)

    @property
    def _sort_cost(self) -> int:
        """An accelerator shuffles by a sort, which holds its keys twice."""
        by_sorting = isinstance(self.source, Dealt | Shuffled) and self.source.by_sorting
        return 2 * len(self.exchange.observed) * by_sorting

    def _fast_ways(self, forced: Kernel | None) -> Iterator[tuple[Kernel, Callable[[], Values]]]:
        _ = self._wide  # whose errors are the caller's
        if forced == "host" or (self.candidates.best.findings.omits_effects and not mode().traced):
            return
        weighted = gather = None
        with unasked(), contextlib.suppress(Exception):
            weighted = self._by_weights(forced)
        if weighted is not None:
            yield weighted
        with unasked(), contextlib.suppress(Exception):
            gather = self._by_gathering()
        if gather is not None:
            yield "gather", gather

    def _by_weights(self, forced: Kernel | None) -> tuple[Kernel, Callable[[], Values]] | None:
        """An arrangement is counts of 0 and 1 on the widened data."""
        if not isinstance(self.exchange, Counted) or not isinstance(self.candidates.best, OfPlan):
            return None
        counts = self.exchange.counts(self.exchange.observed[None])
        units = (Units(own.size, own.size, frequencies=own[0]) for own in counts)
        design = Design(tuple(map(by_frequency, units)))
        evaluation = next(self.candidates.statistic.evaluations(self._wide, design))
        sizes = np.array(design.observations)
        varied = [] if self.exchange.keeps_sizes else [-(-sizes // 2), 2 * sizes]
        holds = all(evaluation.findings.holds_at(tuple(n.tolist())) for n in varied)
        counted = evaluation.counted if isinstance(evaluation, BySums) else evaluation
        if not holds or not isinstance(counted, ByCounts):
            return None
        task, context = bound(_on_counts, self.exchange, self.source), Context(counted.prepared, ())
        how = self.count, counted.cost, self.runner, "permutations"
        weighted = partial(counted.run, task, context, *how)
        if counted is evaluation:
            return "weights", weighted
        return "means", (forced != "weights" and self._by_sums(counted)) or weighted

    def _by_sums(self, counted: ByCounts) -> Callable[[], Values] | None:
        means = [each for each in counted.prepared.prepared if isinstance(each, CentredMeans)]
        exchange, source = self.exchange, self.source
        if not isinstance(exchange, AmongSamples) or not isinstance(source, Dealt):
            return None
        if source.by_sorting or len(means) < len(exchange.sizes):
            return None
        if max(len(each.centre) for each in means) > MOST_GATHERED_COLUMNS:
            return None
        tables = [exchange.units.total(each.table) for each in means]
        sizes: tuple[Array | None, ...] = tuple(np.asarray(float(n)) for n in exchange.sizes)
        if not exchange.keeps_sizes:
            rows = widen(exchange.units.rows_in_unit()[:, None])
            tables, sizes = [join([table, rows], axis=1) for table in tables], (None,) * len(sizes)
        tables = [with_zero_rows(table, len(source.left)) for table in tables]
        centres, repeats = [each.centre for each in means], (None,) * len(means)
        finish = Partial(compiled, FromSums(counted.plan.g, centres, sizes, repeats))
        task = Partial(Dealt.sums, source, tables)
        job = Job(task, len(source.left), VECTOR_LANES, finish, built_for=mode())
        return partial(self.runner.run, job, self.count, "permutations")

    def _by_gathering(self) -> Callable[[], Values] | None:
        """The statistic is read as under `jit`, so that each step follows the rows it gets."""
        if not self.exchange.keeps_sizes:
            return None
        statistic, given = self.candidates.statistic, self.candidates.data
        wide = self._wide.numeric_part()
        sample_of = dict(enumerate(given.item_samples))
        places = tuple(place._replace(sample=sample_of[place.item]) for place in wide.places)
        first = wide.widened().take(self.exchange.rows(self.exchange.observed))
        containers = tuple(map(_as_arrays, given.containers))
        plain = Data((), places, (), containers=containers).with_columns(first.columns)

        def value(*columns: Array) -> Arrays:
            with in_mode(replace(mode(), traced=True, for_one_call=not mode().under_jit)):
                data = plain.with_columns(columns)
                return [Candidates(statistic, data, Design.of(data)).first("gather")[0].estimate]

        traced = trace(value, *plain.columns), self.candidates.best.output
        evaluation = ByGathering(value, plain, Design.of(plain), traced, AS_PLAIN)
        rows = Partial(_rows, self.exchange, self.source)
        how = self.count, self.runner, self._sort_cost
        return lambda: evaluation.on_rows_of(wide.widened(), rows, *how)

    @cached_property
    def _caller(self) -> Caller:
        """Rows that change places lose their labels, which pandas would put back in place."""
        host = self.candidates.first("host")[0]
        assert isinstance(host, ByCalling)
        caller = host.caller.on_other(self.exchange.widened(host.data))
        observed = self.exchange.rows(self.exchange.observed)
        with contextlib.suppress(Exception):
            if host.caller.draws_numbers or verify(caller.on(observed), host.estimate, 0, True):
                return caller
        raise ValueError(
            "The statistic changes when the rows are numbered afresh, as a permutation needs them "
            "to be. If it reads the index, make that a column with .reset_index()."
        )

    def _rows_in(self, arranged: Arranged) -> list[Arrays]:
        return list(map(self.exchange.rows, np.asarray(arranged)[:, : len(self.exchange.observed)]))

    def _on_host(self, arranged: Arranged) -> Values:
        stays = self.runner.workers == 1 or self._caller.draws_numbers
        workers = 1 if stays else self.runner.workers
        return spread(self._caller.on_each, self._rows_in(arranged), workers)

    def _are_its_own(self, values: Values) -> bool:
        failed, first = ~np.isfinite(values).all(axis=1), np.nan_to_num(values[:, 0])
        reference = self.candidates.best.findings.reference
        if failed.any() and reference is not None and reference.has_guards:
            return False
        if not self.candidates.statistic.names_columns and not failed.any():
            return True
        # The first, the two most extreme, and one that gave NaN.
        ids, caller = np.array([0, first.argmin(), first.argmax(), failed.argmax()]), self._caller
        own = np.array(list(map(caller.quietly_on, self._rows_in(compiled(self.source, ids)))))
        is_rough = caller.uses_jax or any(place.narrow for place in self.candidates.data.places)
        moves = abs(own - fetch(self.candidates.best.estimate))
        spread = np.nan_to_num(moves, posinf=0).max(axis=0)
        return verify(values[ids], np.where(np.isfinite(own), own, np.nan), spread, is_rough)


def _as_arrays(container: Container) -> Container:
    if not container.is_table:
        return Container()
    keys = container.members or container.dtypes or ()
    return Container(is_table=True, members=dict.fromkeys(keys, Container()))
