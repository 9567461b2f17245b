"""Resamples a statistic: chooses the form and the kernel, and finds all that an interval needs."""

import math
from dataclasses import replace
from functools import cache, partial

from jaxci._arrays import namespace
from jaxci._data.checked import Data
from jaxci._designs import Design, Sampling, Schemes
from jaxci._diagnostics.estimate import estimate_flags, tie_flags
from jaxci._diagnostics.probes import resampling_flags
from jaxci._diagnostics.rare_events import rare_event_flags
from jaxci._diagnostics.scaling import refuse_scaling
from jaxci._diagnostics.shape import fewest_units, rows_beyond
from jaxci._diagnostics.time_stamps import undoes_blocks
from jaxci._evaluation.form import HasInfluence, Request, is_smooth
from jaxci._execution import Runner, Seed, require_room
from jaxci._inference.acceleration import is_cheap, shape_of_effects
from jaxci._inference.choice import Forms, require_same_formula, require_smooth
from jaxci._inference.copying import in_whole_copies
from jaxci._inference.linear import influence_values, linear_spread
from jaxci._inference.merging import merged
from jaxci._inference.rechecking import checked_replicates, rows_are_known
from jaxci._inference.refitting import wild_run
from jaxci._mode import fetch
from jaxci._results.bootstrap_ends import Freedom, Run
from jaxci._results.replicates import Replicates
from jaxci._results.status import Status, flag
from jaxci._statistics.statistic import Statistic
from jaxci._types import Arrays, Kernel, Outputs, Values

_MOST_ROWS_TO_OVERLAP = 2**20  # beyond, finding the acceleration while resampling costs memory
_STILL = 1e-9  # of the standard error: a move that is only rounding


def design_for(statistic: Statistic, data: Data, scheme: Schemes) -> Design:
    """A scheme may fit itself to the statistic's influence values, as `Blocks` does."""

    def influence() -> Arrays | None:
        form = statistic.best_form(data)
        return influence_values(form) if is_smooth(form) else None

    return Design.of(data, scheme, cache(influence))


def require_room_for_replicates(count: int, width: int, what: str = "The replicates") -> None:
    require_room(what, count, width, "Lower n_resamples, or return fewer outputs.")


def resample(
    forms: Forms,
    method: str,
    count: int,
    seed: Seed,
    forced: Kernel | None,
    runner: Runner,
    may_enumerate: bool = True,
) -> Run:
    """`count` replicates, with what the interval `method` needs, by the `forced` kernel if any."""
    if forms.best.design.wild:
        return wild_run(forms, count, seed, forced, runner, may_enumerate)
    given, design = forms, forms.best.design
    forms = merged(forms, forced) or in_whole_copies(forms) or forms
    best, data = forms.best, forms.data
    sizes = design.sizes_drawn()
    require_room_for_replicates(count, best.output.size * (3 if method == "studentized" else 1))
    form, kernel = forms.for_resampling(forced, sizes)
    scaling = 0 if design.shrink == 1 else refuse_scaling(best, "Subsample")

    source = form if forced else best
    shape = cache(partial(shape_of_effects, source, count, replace(runner, progress=False)))
    cheap = is_cheap(source) and not design.refusal
    if cheap and sum(data.sizes) <= _MOST_ROWS_TO_OVERLAP:
        runner = replace(runner, meanwhile=shape)

    request, pivots, scale = Request(kernel, seed.bits, count, runner), None, None
    pivoted = None
    if method == "studentized":
        smooth = require_smooth(best, "The studentized bootstrap")
        require_same_formula(smooth, sizes, "the studentized bootstrap")
        own = replace(
            request, kernel=smooth.for_pivots(kernel if form is best else best.kernels()[0])
        )
        values, pivots, scale = _studentize(smooth, own)
        form, request = (form, request) if forced else (best, own)
    if pivots is None or form is not best or request.kernel != own.kernel:
        pivoted, values = None if pivots is None else values, form.replicates(request)
    if (checked := checked_replicates(form, request, values)) is None:
        if forced is None and not rows_are_known(form, request) and "weights" in form.kernels():
            return resample(given, method, count, seed, "weights", request.runner)
        reference = given.best.findings.reference or form.findings.reference
        assert reference is not None
        given.trust_only(reference.host)
        return resample(given, method, count, seed, forced, request.runner)
    values = checked

    values, estimate = fetch(values), fetch(form.estimate)
    if design.shrink != 1:
        values = estimate + design.shrink * (values - estimate)
    replicates, terms = Replicates(values, estimate, data.eps), design.terms
    status = estimate_flags(best) | design.status() | scaling | rare_event_flags(best)
    status = status | resampling_flags(best, replicates) & ~terms.answers
    undone = undoes_blocks(best)  # which is then why a repeated index matters
    status = status & ~flag(undone, Status.REPEATED_INDEX) | flag(undone, Status.ROW_ORDER)
    status = status | (0 if pivots is None else tie_flags(best))
    a = None
    if cheap or method == "bca":
        a = shape().acceleration
        status = status | shape().bootstrap_flags(best, fewest_units(design))
    beyond = rows_beyond(best, sum(design.observations))
    origin = design.n, seed.number, request.kernel, design.refusal
    run = Run(form.output, replicates, *origin, status, a, pivots, scale, pivoted)
    return replace(run, rows_beyond=beyond, freedom=_freedom(design), terms=terms)


def _freedom(design: Design) -> Freedom:
    def independent(each: Sampling) -> float:
        if each.units.frequencies is not None:
            return each.units.observations
        if each.terms.uses_t:
            return each.units.degrees + each.units.n_strata
        return each.draw.guarantees().pieces

    counts = [math.ceil(independent(each)) for each in design.samplings]
    strata = [units.n_strata for units in design.units]
    alone = any(units.stratum_sizes().min() < 2 for units in design.units if units.n_strata > 1)
    if design.terms.uses_t:  # the smallest sample may hold nearly all of the variance
        return Freedom(*min(zip(counts, strata, strict=True), key=lambda x: x[0] - x[1]), alone)
    return Freedom(sum(counts), sum(strata), alone)


def _studentize(form: HasInfluence, request: Request) -> tuple[Values, Values, Outputs]:
    """The replicates, their pivots, and the standard error on the data."""
    replicates, errors = form.studentized(request).swapaxes(0, 1)
    scale = linear_spread(form)[0]
    return replicates.copy(), pivots_of(replicates - form.estimate, errors, scale), scale


def pivots_of(moves: Values, errors: Values, scale: Outputs) -> Values:
    xp = namespace(moves)
    # A resample that neither moves nor varies says nothing against the estimate.
    return xp.where((errors == 0) & (xp.abs(moves) <= _STILL * scale), 0, moves / errors)
