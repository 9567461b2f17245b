"""The minimum of an expectation, between two estimators of opposite bias (Troffaes 2018)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import lax

from jaxci import _options as options
from jaxci._arrays import join
from jaxci._execution import Job, Runner, mode_for, progress_bar, require_untraced, safe_jit
from jaxci._inference.draft import Draft
from jaxci._kernels.search import AmongCandidates, InBox
from jaxci._mode import widen
from jaxci._results.flags import flag
from jaxci._results.interval import frozen
from jaxci._results.kinds import MinimumResult
from jaxci._results.level import Level
from jaxci._results.output import BadOutput, Output
from jaxci._results.replicates import mean_and_error
from jaxci._results.status import Status
from jaxci._simulation.simulators import Simulation, Simulator
from jaxci._tracing.build import trace
from jaxci._tracing.faithful import faithfully
from jaxci._tracing.isolation import TRACER_ERRORS
from jaxci._tracing.program import Program
from jaxci._tracing.steps import find_step
from jaxci._types import Array, Arrays, Function, pytree, static

_Upper: TypeAlias = Literal["independent", "reuse"]

_Search: TypeAlias = Literal["auto", "gradient", "kiefer-wolfowitz"]

_VALUES_AT_ONCE = 2**22  # drawn for a group of replications: 32 MB
_POINTS_HELD = 8  # at which a search evaluates the sample at once
_MOST_RIVALS = 64  # optimisers that are compared on the pooled draws, each for one pass over them
# An effective size has collapsed below both this share of n and this many times √n.
_LEAST_SHARE, _LEAST_ROOTS = 0.1, 3


class Options(TypedDict, total=False):
    candidates: npt.ArrayLike | None
    bounds: Sequence[npt.ArrayLike] | Array | None
    n_samples: int
    n_replications: int
    method: _Search
    n_starts: int
    upper: _Upper
    confidence_level: float
    alternative: options.Alternative
    simultaneous: options.Simultaneous | None
    rng: options.Rng
    devices: options.DeviceChoice
    progress: bool


DEFAULTS = Options(n_samples=1000, n_replications=30, n_starts=8, confidence_level=0.95)
DEFAULTS |= Options(method="auto", upper="independent", alternative="two-sided", progress=False)


@pytree
class _SampleMean:
    """θ̂(t) on a sample, and its effective size. The program gives a draw's value and log weight."""

    program: Program

    def __call__(self, t: Array, sample: Arrays) -> tuple[Array, Array]:
        values, *log_weights = jax.vmap(lambda *row: self.program(t, *row))(*sample)
        if not log_weights:
            return jnp.mean(values), jnp.full((), len(values), values.dtype)
        weights = jax.nn.softmax(log_weights[0])
        return jnp.where(weights == 0, 0, weights * values).sum(), 1 / (weights**2).sum()


@pytree
class _Replications:
    """For each pair of samples: the lower and upper estimators, the effective size, and τ."""

    mean: _SampleMean
    search: Callable[[Callable[[Array], Array]], Array]
    pairs: list[Array]  # with axes (replication, which of the two, draw, …)
    independent: bool = static()

    def __call__(self, ids: Array) -> Array:
        return jax.vmap(self._one)(jnp.minimum(ids, len(self.pairs[0]) - 1))

    def _one(self, number: Array) -> Array:
        pair = [jnp.asarray(leaf)[number] for leaf in self.pairs]
        searched = [leaf[: 2 if self.independent else 1] for leaf in pair]
        best = lax.map(lambda sample: self.search(lambda t: self.mean(t, sample)[0]), searched)
        own, other = ([leaf[which] for leaf in pair] for which in (0, 1))
        lower, size = self.mean(best[0], own)
        if self.independent:
            upper = self.mean(best[1], own)[0]
            lower = jnp.minimum(lower, upper)  # the other search may have done better
        else:
            upper = self.mean(best[0], other)[0]
        return jnp.concatenate([jnp.stack([lower, upper, size]), widen(best[0])])


@safe_jit
def _best_on_all(mean: _SampleMean, points: Array, pairs: list[Array]) -> Array:
    pooled = [leaf.reshape(-1, *leaf.shape[3:]) for leaf in pairs]
    return AmongCandidates(points)(lambda t: mean(t, pooled)[0])


@dataclass(frozen=True)
class _Domain:
    shape: tuple[int, ...]  # of t
    points: Array  # the candidates, or the two corners of the box, as rows
    is_box: bool

    @staticmethod
    def of(candidates: Any, bounds: Any) -> "_Domain":
        if (candidates is None) == (bounds is None):
            raise TypeError("Give either candidates, a list of values of t, or bounds=(low, high).")
        if candidates is not None:
            points: Array = np.asarray(candidates)
            if points.ndim == 0 or points.size == 0 or points.dtype.kind not in "biuf":
                raise ValueError("candidates must be a non-empty list of numbers or of vectors.")
            points = points.astype(np.float64 if points.dtype.kind == "f" else np.int64)
        else:
            points = _corners(bounds)
        if not np.isfinite(points).all() or (bounds is not None and (points[0] > points[1]).any()):
            raise ValueError("The values of t must be finite, and bounds must have low ≤ high.")
        return _Domain(points.shape[1:], points.reshape(len(points), -1), bounds is not None)


def _corners(bounds: Any) -> Array:
    """From `(low, high)` or, as in SciPy, a pair for each coordinate."""
    try:
        values = np.array(np.broadcast_arrays(*bounds), np.float64)
    except (TypeError, ValueError):
        values = np.empty(0)
    readings = [v for v in (values, values.T) if 0 < v.ndim == values.ndim <= 2 and len(v) == 2]
    if not readings:
        raise ValueError("bounds must be (low, high), each a number or a vector.")
    if values.shape != (2, 2):
        return readings[0]
    if len(sound := [v for v in readings if (v[0] < v[1]).all()]) == 1:
        return sound[0]
    outer, inner = isinstance(bounds, tuple), isinstance(bounds[0], tuple)
    if sound and outer == inner:
        raise ValueError(
            "These bounds can be read two ways. Write ([low, low], [high, high]) for two corners, "
            "or [(low, high), (low, high)] for two coordinates."
        )
    return values.T if inner and not outer else values


def _trace_draw(
    terms: Function,
    functions: Sequence[Function],
    domain: _Domain,
    source: Simulation,
    pairs: Arrays,
) -> tuple[Program, Array]:
    """The program of one draw, and the points in its dtype: integers only if it indexes by t."""

    def flat(t: Array, *row: Array) -> list[Array]:
        values = [jnp.asarray(x) for x in terms(t.reshape(domain.shape), *source.items(row))]
        if any(value.size != 1 for value in values):
            shapes = [value.shape for value in values]
            raise BadOutput(
                f"Each function must give one number for one draw, not shapes {shapes}."
            )
        return [widen(value).reshape(()) for value in values]

    row, points = [leaf[0, 0, 0] for leaf in pairs], widen(domain.points)
    try:
        try:
            program = faithfully(functions, lambda: trace(flat, points[0], *row))
        except (TypeError, IndexError):
            points = domain.points
            program = faithfully(functions, lambda: trace(flat, points[0], *row))
    except TRACER_ERRORS as error:
        raise TypeError(
            "JAX cannot trace the function of t: write it with jax.numpy, with jnp.where in place "
            "of `if`. Only the simulator may run on the host."
        ) from error
    return program, points


def bound_minimum(
    name: str, terms: Function, functions: Sequence[Function], simulator: Simulator, given: Options
) -> MinimumResult:
    """`terms(t, *observation)` gives a draw's value, and any log importance weight."""
    require_untraced(name)
    for unknown in given.keys() - Options.__optional_keys__:
        raise TypeError(f"{name}() got an unexpected keyword argument {unknown!r}")
    given, sign = DEFAULTS | given, -1 if name == "upper_prevision" else 1
    level = Level.of(given["confidence_level"], given["alternative"], given.get("simultaneous"))
    domain = _Domain.of(given.get("candidates"), given.get("bounds"))
    n = options.count("n_samples", given["n_samples"])
    count = options.count("n_replications", given["n_replications"], least=2)
    method = options.choice("method", given["method"], _Search)
    starts = options.count("n_starts", given["n_starts"])
    independent = options.choice("upper", given["upper"], _Upper) == "independent"
    runner = Runner.of(None, given.get("devices"))
    simulation = Simulation.of(simulator, given.get("rng"), runner)

    def samples(first: int, many: int) -> list[Array]:
        leaves = simulation.leaves(0, 2 * n * first, 2 * n * many)
        return [leaf.reshape(many, 2, n, *leaf.shape[1:]) for leaf in leaves]

    pairs = samples(0, 1)
    program, points = _trace_draw(terms, functions, domain, simulation, pairs)
    mean = _SampleMean(program)
    search: Any = AmongCandidates(points)
    if domain.is_box:
        jumps = method == "auto" and find_step(program.code, [0], lambda slot: True) is not None
        by_differences = jumps or method == "kiefer-wolfowitz"
        search = InBox(points[0], points[1], starts, method != "kiefer-wolfowitz", by_differences)
    group, parts = min(max(_VALUES_AT_ONCE // (2 * n * simulation.width), 1), count), []
    with progress_bar(given["progress"], count, "replications") as advance:
        for first in range(0, count, group):
            pairs = samples(first, group)
            task = _Replications(mean, search, pairs, independent)
            cost = _POINTS_HELD * n * program.code.cost
            where = mode_for(group * cost * _POINTS_HELD)
            # A CPU takes them one by one: under vmap each would last as long as the longest.
            job = Job(task, cost, None if where.accelerator else 1, built_for=where)
            for _, rows in runner.chunks(job, min(group, count - first)):
                parts.append(rows)
                advance(len(rows))
    found = join(parts)
    rivals = found[:_MOST_RIVALS, 3:].astype(points.dtype)
    best = np.asarray(_best_on_all(mean, rivals, pairs))

    estimators = (sign * found[:, :2])[:, ::sign]
    means, errors = mean_and_error(estimators)
    ends = means + np.array([-1, 1]) * level.critical(1, count - 1) * errors
    size, weighted = found[:, 2].mean(), len(program.code.outputs) > 1
    flags = flag(means[0] > means[1], Status.BOUNDS_CROSSED)
    collapsed = weighted and size < min(_LEAST_SHARE * n, _LEAST_ROOTS * math.sqrt(n))
    flags |= flag(collapsed, Status.LOW_EFFECTIVE_SIZE)
    details = {Status.LOW_EFFECTIVE_SIZE: f"{size:.1f} of {n:,}"}
    middle, error = means.mean(keepdims=True), errors.max(keepdims=True)
    output = Output.of_shape(())
    draft = Draft(output, level, middle, error, flags, ends[:, None], details, count - 1)
    fields = draft.shaped(lower=means[:1], upper=means[1:])
    fields["_errors"] = frozen(errors[:, None])
    fields["argmin"] = frozen(best).reshape(domain.shape)[()]
    fields |= {"effective_sample_size": size if weighted else None, "seed": simulation.seed.number}
    return draft.result(MinimumResult, name.replace("_", " "), 2 * n * count, **fields)
