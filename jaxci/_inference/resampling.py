"""Resamples a statistic, and finds all that any of the bootstrap's intervals needs."""

import math
from dataclasses import replace
from functools import cache, partial
from typing import Any, cast

import numpy as np

from jaxci._arrays import namespace
from jaxci._designs import Layout, Sampling, Units
from jaxci._diagnostics.checks import diagnose
from jaxci._diagnostics.evidence import Resampled
from jaxci._diagnostics.intervals import rows_beyond
from jaxci._diagnostics.kinks import Kinks
from jaxci._diagnostics.outlines import Outline
from jaxci._diagnostics.probes import LeftOut
from jaxci._diagnostics.row_checks import memory_behind
from jaxci._diagnostics.unseen import unseen_events
from jaxci._evaluation.evaluation import Evaluation, Request
from jaxci._evaluation.host import ByCalling
from jaxci._evaluation.of_plan import OfPlan, is_smooth
from jaxci._evaluation.totalled import Totalled
from jaxci._execution import Runner, Seed, require_room
from jaxci._inference.acceleration import Effects, effects_of, is_cheap, shape_of
from jaxci._inference.bucketing import candidates_of
from jaxci._inference.choice import Choice, Need, decide
from jaxci._inference.collecting import Collected, Found
from jaxci._inference.freedom import widening_of
from jaxci._inference.limits import limits_of
from jaxci._inference.linear import Spread, influence_of_rows, kinks_in
from jaxci._inference.rechecking import checked_replicates, rows_are_known
from jaxci._inference.refitting import refit
from jaxci._kernels.rows import Rows
from jaxci._mode import fetch
from jaxci._results.bootstrap_ends import BlockLength, Freedom, Run
from jaxci._results.flags import in_any
from jaxci._results.replicates import Replicates
from jaxci._results.status import Status
from jaxci._results.storage import read_only
from jaxci._results.terms import resolve_method
from jaxci._results.widened import Widening
from jaxci._types import Array, Count, Operand, Outputs, Values

_MOST_ROWS_TO_OVERLAP = 2**20  # beyond, finding the acceleration while resampling costs memory
_STILL = 1e-9  # of the standard error: a move that is only rounding
_EPS = float(np.finfo(np.float64).eps)  # of totals
_KEPT = "acceleration", "pivots", "pivot_scale", "pivoted", "restricted", "rows_beyond", "widening"


def require_room_for_replicates(count: int, width: int, what: str = "The replicates") -> None:
    require_room(what, count, width, "Lower n_resamples, or return fewer outputs.")


def resample(need: Need, seed: Seed, choice: Choice, runner: Runner) -> Found:
    evaluation, best, design = choice.evaluation, choice.best, choice.candidates.best.design
    bits = seed.bits if choice.marks is None else seed.bits ^ choice.marks
    if choice.fit is not None:  # all groups must have as many replicates
        return refit(best, choice.fit, need.count, bits, runner, may_enumerate=choice.marks is None)
    if choice.bucketing is not None:
        return _in_buckets(need, seed, choice, choice.bucketing.totalled(bits), runner)
    require_room_for_replicates(
        need.count, best.output.size * (3 if choice.pivots or need.error else 1)
    )

    source = evaluation if need.kernel else best
    cheap = is_cheap(source) and not design.refusal
    quiet = replace(runner, progress=None if runner.progress is None and not cheap else False)
    effects = cache(partial(effects_of, source, need.count, quiet))
    overlaps = cheap and sum(best.data.sizes) <= _MOST_ROWS_TO_OVERLAP
    busy = replace(runner, meanwhile=effects) if overlaps else runner
    request, arrays = Request(choice.kernel, bits, need.count, busy), {}
    if choice.pivots is not None:
        arrays = _studentize(choice.pivots[0], replace(request, kernel=choice.pivots[1]))
    is_drawn = choice.pivots == (evaluation, choice.kernel)
    values = arrays.pop("pivoted") if is_drawn else evaluation.replicates(request)
    if (checked := checked_replicates(evaluation, request, values)) is None:
        return resample(need, seed, _more_faithful(choice, need, request), runner)

    values, estimate = fetch(checked), fetch(evaluation.estimate)
    if choice.errors is not None:
        errors, scale = _own_errors(choice, replace(request, runner=runner))
        values = namespace(values).where(errors == errors, values, np.nan)
        arrays = _pivots(values, errors, estimate, scale)
    if design.shrink != 1:
        values = estimate + design.shrink * (values - estimate)
    arrays |= {"estimate": estimate, "replicates": values, "rows_beyond": rows_beyond(best)}
    outline, kinks = Outline(values, estimate), kinks_in(best)
    name = resolve_method(need.interval, design.refusal, need.terms(design).methods)
    is_wanted = cheap or name in ("bca", "bca+t")
    known = [each.with_finite_slope() for each in effects()] if is_wanted else []
    shape = shape_of(known) if known else None
    if shape is not None:
        widening = _with_plan(widening_of(known, shape, best.layouts), best, outline, kinks)
        widening = widening._replace(limits=limits_of(best, values, widening))
        arrays |= {"acceleration": shape.acceleration, "widening": widening.stacked()}
    evidence = Resampled(
        best,
        shape=shape,
        effects=[[each.values] for each in known] if all(each.are_own for each in known) else (),
        kinks=kinks,
        memory=_memory_in_blocks(best),
        grows=choice.grows,
        takes_slope=choice.pivots is not None,
        replicates=partial(Replicates, values, estimate, best.data.eps),
        outline=outline,
        left_out=_left_out(known, source),
    )
    facts = {"kernel": choice.kernel, "allows": (design.refusal, need.terms(design))}
    hosts = (each for each in (evaluation, *(choice.errors or ())) if isinstance(each, ByCalling))
    error = next(filter(None, (each.first_error for each in hosts)), None)
    details = {Status.FAILED_REPLICATES: error} if error else {}
    counts = _freedom(best) | _block_lengths(best)
    return Found(evaluation.output, arrays, diagnose(evidence), counts, facts, details)


def _in_buckets(need: Need, seed: Seed, choice: Choice, cells: Totalled, runner: Runner) -> Found:
    own = decide(candidates_of(cells), need)._replace(marks=choice.marks, bucketing=None)
    found, reference = resample(need, seed, own, runner), choice.best.findings.reference
    if reference is not None and reference.checked(found.arrays["replicates"], None, ()) is None:
        # The function takes another branch on some resamples, and so needs their rows.
        return resample(need, seed, choice._replace(bucketing=None), runner)
    return replace(found, counts={**found.counts, "buckets": sum(cells.data.sizes)})


def _left_out(known: list[Effects], source: Evaluation) -> LeftOut:
    """Only on the host can a group's rows be tried apart without compiling."""
    if not all(each.are_own or isinstance(source, ByCalling) for each in known):
        return ()
    return [(a.values, cast(Units, a.layout).of_row if a.are_grouped else None) for a in known]


def _with_plan(
    widening: Widening, evaluation: Evaluation, outline: Outline, kinks: Kinks | None
) -> Widening:
    """With what the statistic's plan shows, and no resample does."""
    if kinks is not None:
        widening = widening._replace(kink_bias=kinks.bias, kink_spread=kinks.spread)
    if (unseen := unseen_events(evaluation)) is not None:
        widening = widening._replace(unseen=unseen)
    if is_smooth(evaluation) and not evaluation.findings.is_linear:
        widening = widening._replace(pole=outline.pole(evaluation))
    return widening


def _memory_in_blocks(evaluation: Evaluation) -> Operand:
    has_blocks = any(draw.guarantees().keeps_order for draw in evaluation.design.draws)
    return memory_behind(evaluation, influence_of_rows(evaluation)) if has_blocks else 0


def _more_faithful(choice: Choice, need: Need, request: Request) -> Choice:
    """For replicates that the function itself did not confirm, or could not be asked about."""
    evaluation, candidates = choice.evaluation, choice.candidates
    lists_rows = "weights" in evaluation.kernels() and not rows_are_known(
        evaluation, request.kernel
    )
    if need.kernel is None and lists_rows:
        return decide(candidates, replace(need, kernel="weights"))._replace(marks=choice.marks)
    reference = candidates.best.findings.reference or evaluation.findings.reference
    assert reference is not None
    candidates.trust_only(reference.host)
    return decide(candidates, need)._replace(marks=choice.marks)


def _studentize(evaluation: OfPlan, request: Request) -> dict[str, Array]:
    both, scale = evaluation.studentized(request), Spread(evaluation).error
    return _pivots(both[..., 0, :], both[..., 1, :], evaluation.estimate, scale)


def _own_errors(choice: Choice, request: Request) -> tuple[Values, Outputs]:
    """What the caller's function gives on each resample and on the data, matched by label."""
    assert choice.errors is not None
    evaluation, kernel = choice.errors
    request = replace(request, kernel=kernel)
    errors = checked_replicates(evaluation, request, evaluation.replicates(request))
    if errors is None:
        assert evaluation.findings.reference is not None
        errors = evaluation.findings.reference.host.replicates(request)
    own, wanted = evaluation.output.labels(), choice.evaluation.output.labels()
    are_alike = len(set(own)) == len(own) and set(own) == set(wanted)
    order = np.argsort(own)[np.argsort(np.argsort(wanted))] if are_alike else slice(None)
    return fetch(errors)[:, order], fetch(evaluation.estimate)[order]


def _pivots(values: Values, errors: Values, estimate: Outputs, scale: Outputs) -> dict[str, Array]:
    """The replicates, their pivots, and the standard error on the data."""
    moves, xp = values - estimate[..., None, :], namespace(values)
    pivots = moves / errors
    if xp is not np or not errors.all():
        # A resample that neither moves nor varies says nothing against the estimate.
        is_still = xp.abs(moves) <= _STILL * scale[..., None, :]
        pivots = xp.where((errors == 0) & is_still, 0, pivots)
    return {"pivoted": values.copy(), "pivots": pivots, "pivot_scale": scale}


def _freedom(evaluation: Evaluation) -> dict[str, Count]:
    def independent(layout: Layout, sampling: Sampling) -> Count:
        if sampling.terms.uses_t and layout.frequencies is None:
            return sampling.units.degrees + sampling.units.n_strata
        if layout.frequencies is not None or isinstance(sampling.draw, Rows):
            return layout.independent
        return math.ceil(sampling.draw.guarantees().pieces)

    layouts, design = evaluation.layouts, evaluation.design
    units, strata = list(map(independent, layouts, design.samplings)), [a.n_strata for a in layouts]
    if design.terms.uses_t:  # the smallest sample may hold nearly all of the variance
        smallest = int(np.argmin(np.array(units) - np.array(strata)))
        units, strata = units[smallest:][:1], strata[smallest:][:1]
    alone = (layout.smallest_stratum < 2 for layout in layouts if layout.is_stratified)
    return {
        "units": sum(units),
        "strata": sum(strata),
        "has_lone_unit": np.asarray(in_any(alone)),
    }


def _block_lengths(evaluation: Evaluation) -> dict[str, Count]:
    each = evaluation.design.block_lengths().items()
    return {f"block length {sample}": np.array(length) for sample, length in each}


def _block_length(found: Collected) -> BlockLength:
    names = [f"block length {s}" for s in range(len(found.n) if isinstance(found.n, tuple) else 1)]
    each = tuple(read_only(found.count(k, np.nan)) if found.has(k) else None for k in names)
    return each if len(each) > 1 and any(map(found.has, names)) else each[0]


def run_of(found: Collected, seed: Seed, eps: float = _EPS) -> Run:
    """Where groups' schemes allow different intervals, the run allows what the strictest does."""
    strictest = lambda each: (not each[1].methods, len(each[1].methods), not each[0])
    refusal, terms = min(found.facts("allows"), key=strictest)
    ((kernel, _),) = found.facts("kernel").most_common(1)
    kept: dict[str, Any] = {name: found.flat(name) if found.has(name) else None for name in _KEPT}
    return Run(
        found.whole_output,
        Replicates(found.flat("replicates"), found.flat("estimate"), eps),
        found.n,
        seed.number,
        kernel,
        refusal,
        found.flags,
        freedom=Freedom(*map(found.count, Freedom._fields)),
        terms=terms,
        groups=found.labels,
        details=found.details,
        buckets=found.buckets,
        block_length=_block_length(found),
        **kept,
    )
