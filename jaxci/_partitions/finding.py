"""Runs a method on the totals that a pass found, for one group or for many."""

import contextlib
import sys
from collections.abc import Hashable, Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxci._data.checked import Data
from jaxci._designs import Groups, Segments
from jaxci._designs.keys import categories_of, listed
from jaxci._evaluation.by_counts import ByCounts
from jaxci._evaluation.totalled import Totalled, Totals
from jaxci._execution import Runner
from jaxci._inference.bucketing import candidates_of
from jaxci._inference.candidates import require_same_formula
from jaxci._inference.choice import Need, decide
from jaxci._inference.collecting import Collected, Found, OfGroups
from jaxci._inference.resampling import require_room_for_replicates
from jaxci._inference.splitting import Method
from jaxci._kernels.words import SeedBits
from jaxci._partitions.cells import ALL_BITS
from jaxci._partitions.heads import FIRST_ROWS
from jaxci._partitions.labelling import Labelling
from jaxci._partitions.passes import Partitioned, Passed, Work
from jaxci._partitions.tallying import Tally
from jaxci._power_sums import PowerSums
from jaxci._statistics.statistic import Statistic
from jaxci._types import Foreign, Vector


def _grouped(keys: dict[Hashable, Foreign]) -> Groups:
    return Groups.of(keys, (), Data((), (), (len(next(iter(keys.values()))),)))


def groups_of(data: Partitioned, tallies: Sequence[Tally]) -> Groups | None:
    """With the group of each segment in place of each row's, in the order that memory gives."""
    labelling, labels = data.labellings[0], [label for each in tallies for label in each.labels]
    if not labelling.by:
        return None
    first, keys = next(data.sources[0].start(FIRST_ROWS)), {}
    for number, (name, place) in enumerate(labelling.by.items()):
        keys[name] = own = [label[number] for label in labels]
        _, categories, has_own_order = categories_of(labelling.column(first, place))
        if has_own_order and categories is not None:
            keys[name] = _in_categories(own, listed(categories))
    groups = _grouped(keys)
    edges = np.cumsum([len(each.labels) for each in tallies])[:-1]
    return replace(groups, codes=np.split(groups.codes[0], edges))


def _in_categories(labels: list[Foreign], categories: list[Foreign]) -> Foreign:
    """Partitions may each list only their own, and then no order is the caller's."""
    with contextlib.suppress(KeyError):
        number = {label: i for i, label in enumerate(categories)}
        return sys.modules["pandas"].Categorical.from_codes([number[x] for x in labels], categories)
    return labels


class _Sample:
    """Its cells, in an order that follows from their labels and their units alone."""

    def __init__(self, tally: Tally, labelling: Labelling, group: Vector, groups: int) -> None:
        assert tally.cells is not None
        self.tally, self.labelling, self.group = tally, labelling, group
        self.are_buckets = tally.cells.bits < ALL_BITS
        segment, unit, sums = tally.cells.table()
        stratum: Vector = np.zeros(len(group), int)
        if labelling.strata is not None:
            stratum = _grouped({0: [label[-1] for label in tally.labels]}).codes[0]
        order = np.argsort(unit)
        order = order[np.argsort((group * len(group) + stratum)[segment[order]], kind="stable")]
        self._sums, self._stratum, self._unit = sums[order], stratum[segment[order]], unit[order]
        self.cells = Segments(np.bincount(group[segment], minlength=groups))
        self.n = self.cells.sum(self._sums[:, -1]).astype(int)

    def totals(self, group: int) -> Totals:
        own = slice(first := self.cells.starts[group], first + self.cells.sizes[group])
        sums, labelling = self._sums[own], self.labelling
        stratum = np.cumsum(np.diff(self._stratum[own], prepend=-1) > 0) - 1
        clustered = labelling.ids is not None
        if clustered and stratum[-1] and len(np.unique(self._unit[own])) < len(sums):
            raise ValueError(
                "A cluster has rows in more than one stratum. Each cluster must lie within one; if "
                "ids restart in each stratum, make them unique."
            )
        units = sums[:, -1] if self.are_buckets and not clustered else None
        return Totals(sums, stratum, clustered, units, labelling.is_poisson)

    def powers(self, group: int) -> PowerSums | None:
        """Those of its strata."""
        return jax.tree.map(lambda part: part[self.group == group], self.tally.powers)  # type: ignore[no-any-return]


class _Finding:
    def __init__(self, method: Method, need: Need, data: Partitioned, passed: Passed) -> None:
        self.method, self.need, self.passed = method, need, passed
        self.groups = groups = groups_of(data, passed.tallies)
        codes = groups.codes if groups else [np.zeros(len(x.labels), int) for x in passed.tallies]
        each = zip(passed.tallies, data.labellings, codes, strict=True)
        self.samples = [_Sample(*own, len(groups) if groups else 1) for own in each]

    def of_group(self, group: int, runner: Runner) -> Found:
        summing, need = self.passed.summing, self.need
        totals = [sample.totals(group) for sample in self.samples]
        cells = Totalled(summing, totals, is_plain=self.groups is None)
        require_same_formula(summing.of_rows, [cells.n], "a statistic of totals")
        reference = summing.of_rows.findings.reference
        if reference is not None and reference.has_guards and np.isnan(cells.estimate).all():
            raise ValueError(
                "The statistic takes another branch on all the rows than on the first, or is NaN. "
                "Write np.where(test, a, b) in place of `if`."
            )
        marks = self.groups.marks[group] if self.groups and need.work == "resamples" else None
        found = self.method(decide(candidates_of(cells), need)._replace(marks=marks), runner)
        pairs = zip(self.samples, totals, strict=True)
        buckets = sum(len(own.sums) for sample, own in pairs if sample.are_buckets)
        if need.work == "slopes" and cells.slopes is not None:
            return self._with_exact_error(found, cells, group, buckets)
        return replace(found, counts={"buckets": buckets, **found.counts})

    def _with_exact_error(self, found: Found, cells: Totalled, group: int, buckets: int) -> Found:
        """The rows' own products give it, where buckets would add noise."""
        assert cells.slopes is not None
        each = zip(cells.slopes, cells.row_means, cells.n, cells.data.sizes, strict=True)
        slopes = [own[:, : len(means)] * n / count for own, means, n, count in each]
        arrays, facts = dict(found.arrays), found.facts
        if arguments := cells.summing.sums.arguments:
            arrays["gradient"], facts = np.hstack(slopes), {"arguments": tuple(arguments)}
        powers = [sample.powers(group) for sample in self.samples]
        if not all(powers):
            return replace(found, arrays=arrays, facts=facts, counts={"buckets": buckets})
        source, covariance = cells.of_rows, np.zeros(())
        by_n = isinstance(source, ByCounts) and all(x.divides_by_n for x in source.traits)
        for slope, own, n in zip(slopes, filter(None, powers), cells.n, strict=True):
            gain = own.n / np.maximum(own.n - (not by_n or len(own.n) > 1), 1)
            covariance = covariance + slope @ (own.second * gain[..., None]).sum(0) @ slope.T / n**2
        error = np.sqrt(np.maximum(covariance.diagonal(), 0))
        arrays["error"] = np.where(arrays["error"] > 0, error, arrays["error"])
        arrays |= {"covariance": covariance} if "covariance" in arrays else {}
        return replace(found, arrays=arrays, facts=facts)

    def collect(self, runner: Runner) -> Collected:
        n = [sample.n if self.groups else int(sample.n[0]) for sample in self.samples]
        sizes: Foreign = n[0] if len(n) == 1 else tuple(n)
        usable = np.flatnonzero(np.min([sample.cells.sizes for sample in self.samples], 0) >= 2)
        if not len(usable):
            what = (
                f"None of the {len(self.groups):,} groups has" if self.groups else "There are not"
            )
            raise ValueError(f"{what} enough rows or clusters for an interval, which takes two.")
        if self.groups is None:
            return Collected(self.of_group(0, runner), sizes)
        head, collected = self.passed.head, OfGroups(self.groups, sizes)
        outputs = len(self.groups) * self.passed.summing.of_rows.output.size
        require_room_for_replicates(self.need.count, outputs)
        alone = lambda group: self.of_group(group, replace(runner, progress=False))
        collected.add_each_alone(usable, alone, head.statistic, head.data, runner)
        return collected


def run_on_totals(
    method: Method,
    need: Need,
    statistic: Statistic,
    data: Partitioned,
    seed: SeedBits,
    runner: Runner,
) -> Collected:
    if need.kernel is not None or need.error is not None:
        option = "kernel" if need.kernel else "standard_error"
        raise data.sources[0].refusal(
            f"{option}= needs the rows in memory, so leave it out. Or else:"
        )
    work: Work = "resamples" if need.work == "resamples" else "slopes"
    passed = data.passed(statistic, work, seed, need.count, runner.progress)
    return _Finding(method, need, data, passed).collect(runner)
