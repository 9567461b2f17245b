"""The true coverage of an interval, from whole simulated experiments."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxci import _options as options
from jaxci._arrays import add_up, namespace
from jaxci._diagnostics.reporting import muted
from jaxci._evaluation.gather import stacked
from jaxci._execution import FEW_OUTPUTS, Job, Runner, entry_point, progress_bar, require_untraced
from jaxci._glossary import with_shared_options_and_flags
from jaxci._inference.draft import Draft
from jaxci._kernels.words import SeedBits, replicate_keys
from jaxci._results.flags import flag
from jaxci._results.interval import Interval
from jaxci._results.kinds import CoverageResult
from jaxci._results.level import MOST_COVARIED_OUTPUTS, Level
from jaxci._results.output import BadOutput, Output, flatten_value
from jaxci._results.proportions import wilson_ends
from jaxci._results.replicates import covariance_of
from jaxci._results.status import Status
from jaxci._simulation.simulators import JaxSimulation, Simulation, Simulator, nan_error
from jaxci._tracing.build import trace
from jaxci._tracing.faithful import RoundedClosure, faithfully
from jaxci._tracing.program import Program
from jaxci._types import Array, Arrays, Function, Ids, Operand, Tree, pytree, static

_VALUES_AT_ONCE = 2**20  # drawn on the host for a group of experiments: 8 MB

_DATA, _KEYS = 0, 1  # streams


@pytree
class _DataSets:
    """Experiment i has draws i·n … (i + 1)·n − 1."""

    drawn: Callable[[Ids], Arrays]
    n: int = static()

    def __call__(self, ids: Ids) -> list[Array]:
        leaves = self.drawn((ids[:, None] * self.n + jnp.arange(self.n)).ravel())
        return [leaf.reshape(len(ids), self.n, *leaf.shape[1:]) for leaf in leaves]


@pytree
class _Experiments:
    """For each experiment: its rows of low, high and status; and its first NaN draw, or −1."""

    procedure: Program
    data_sets: Callable[[Array], list[Array]]
    seed: SeedBits
    first: Operand  # the number of the data set with id 0

    def __call__(self, ids: Ids) -> tuple[Array, Array]:
        leaves = self.data_sets(ids)
        holes = (jnp.isnan(leaf).reshape(*leaf.shape[:2], -1).any(axis=2) for leaf in leaves)
        missing = add_up(holes) > 0
        keys = replicate_keys(self.seed, self.first + ids, _KEYS)
        ends = jax.vmap(self.procedure)(keys, *leaves)[0]
        return ends, jnp.where(jnp.any(missing, axis=1), jnp.argmax(missing, axis=1), -1)


class _Study:
    output: Output

    def __init__(self, procedure: Function, source: Simulation, n: int) -> None:
        self.procedure, self.source, self.n = procedure, source, n

    def ends(self, key: Array, *leaves: Array) -> list[Array]:
        result = self.procedure(key, *self.source.items(leaves))
        pair: Any = getattr(result, "confidence_interval", result)
        if not (isinstance(pair, tuple | list) or np.ndim(pair)) or len(pair) != 2:
            raise BadOutput("procedure(key, *data) must return an interval, or a pair (low, high).")
        (low, self.output), (high, _) = flatten_value(pair[0]), flatten_value(pair[1])
        flagged = isinstance(result, Interval)
        status = flatten_value(result.status)[0] if flagged else np.zeros(len(low))
        return [namespace(low, high, status).stack([low, high, status])]

    def _data_sets(self, count: int) -> Iterator[tuple[int, list[Array]]]:
        group = min(max(_VALUES_AT_ONCE // (self.n * self.source.width), 1), count)
        for first in range(0, count, group):
            leaves = self.source.leaves(_DATA, first * self.n, min(group, count - first) * self.n)
            yield first, [leaf.reshape(-1, self.n, *leaf.shape[1:]) for leaf in leaves]

    def run(self, count: int) -> Iterator[Array]:
        """Batches of experiments, each with axes (experiment, low or high or status, output)."""
        source = self.source
        if isinstance(source, JaxSimulation):
            kinds = [source.program.code.kinds[slot] for slot in source.program.code.outputs]
            specs: list[Any] = [jax.ShapeDtypeStruct((self.n, *k.shape), k.dtype) for k in kinds]
        else:
            specs = source.leaves(_DATA, 0, self.n)
        try:
            key = jax.eval_shape(source.seed.key)
            program = faithfully(self.procedure, lambda: trace(self.ends, key, *specs))
        except (BadOutput, RoundedClosure):
            raise
        except Exception:
            return self._on_host(count)  # where a bug shows its own error
        return self._vmapped(program, count)

    def _vmapped(self, program: Program, count: int) -> Iterator[Array]:
        source, cost = self.source, program.code.cost
        if isinstance(source, JaxSimulation):
            groups: Any = [(0, count, _DataSets(source.task(_DATA), self.n))]
            cost += self.n * source.program.code.cost
        else:
            groups = ((i, len(x[0]), Partial(stacked, x)) for i, x in self._data_sets(count))
        for first, many, data_sets in groups:
            task = _Experiments(program, data_sets, source.seed.bits, np.int64(first))
            job = Job(task, cost, small_output=self.output.size <= FEW_OUTPUTS, least_lanes=1)
            for start, (ends, missing) in source.runner.chunks(job, many):
                if len(failed := np.flatnonzero(missing >= 0)):
                    raise nan_error((first + start + failed[0]) * self.n + missing[failed[0]])
                yield ends

    def _on_host(self, count: int) -> Iterator[Array]:
        for first, sets in self._data_sets(count):
            keys = replicate_keys(self.source.seed.bits, first + np.arange(len(sets[0])), _KEYS)
            for key, *leaves in zip(keys, *sets, strict=True):
                with muted():
                    ends = self.ends(key, *leaves)[0]
                yield np.asarray(ends)[None]


def _flat_truth(truth: Any, output: Output) -> Array:
    try:
        if np.isscalar(truth) or output.is_array or getattr(truth, "shape", None) == ():
            flat = np.asarray(truth, float).ravel()
        else:  # by label, as a table's estimates keep their order and a plain dict's do not
            values, given = flatten_value(truth)
            by_label = dict(zip(given.labels(), np.asarray(values), strict=True))
            flat = np.array([by_label[label] for label in output.labels()])
        flat = np.broadcast_to(flat, output.size)
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"truth must have the shapes of the estimate, {output.shapes}.") from None
    if np.isnan(flat).any():
        raise ValueError("truth must be the true value of the estimate, not NaN.")
    return flat


@with_shared_options_and_flags
@entry_point
def coverage(
    procedure: Function,
    simulator: Simulator,
    *,
    truth: Tree,
    n: int,
    n_experiments: int = 1000,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    simultaneous: options.Simultaneous | None = None,
    rng: options.Rng = None,
    batch: int | None = None,
    devices: options.DeviceChoice = None,
    progress: bool = False,
) -> CoverageResult:
    """How often a procedure's interval holds the truth, over simulated experiments.

    The experiments run as one vmapped program, or one at a time if JAX cannot trace the procedure.
    The options of the level are for the interval of the coverage, and not for the procedure's.

    Parameters
    ----------
    procedure : callable
        `procedure(key, *data)` returns a result of jaxci or SciPy, or a pair `(low, high)`. Pass
        the key on as `rng`.
    truth : float or array_like
        The true value, in the structure of the estimate.
    n : int
        The observations in an experiment.
    n_experiments : int
        With 1,000, a coverage of 95% has an error of 0.7 points.

    Returns
    -------
    CoverageResult
        Wilson's interval for the coverage, with the misses on each side.

    Raises
    ------
    ValueError
        If the simulator gives NaN, or `truth` has another shape than the estimate.

    References
    ----------
    Morris, White and Crowther (2019). Using simulation studies to evaluate statistical methods.
    *Statistics in Medicine*.

    Examples
    --------
    >>> def bca(key, x):
    ...     return jaxci.bootstrap(np.mean, x, n_resamples=999, method="bca", rng=key)
    >>> result = jaxci.coverage(bca, jax.random.exponential, truth=1, n=20, rng=0)
    >>> print(f"{result.estimate:.1f}")
    0.9
    """
    require_untraced("coverage")
    options.function("procedure", procedure, "procedure(key, *data)")
    level = Level.of(confidence_level, alternative, simultaneous)
    n, count = options.count("n", n), options.count("n_experiments", n_experiments)
    study = _Study(procedure, Simulation.of(simulator, rng, Runner.of(batch, devices)), n)

    totals: Any = 0
    together: Any = 0  # how often each pair of outputs is covered
    with progress_bar(progress, count, "experiments") as advance:
        for ends in study.run(count):
            value = _flat_truth(truth, study.output)
            low, high, status = ends.swapaxes(0, 1)
            made = ~np.isnan(low) & ~np.isnan(high)
            below, above = made & (value < low), made & (value >= low) & (value > high)
            widths = np.where(made, high - low, 0)
            totals += np.sum([below, above, ~made, status != 0, widths], axis=1)
            if level.simultaneous == "sup-t" and low.shape[1] <= MOST_COVARIED_OUTPUTS:
                together += covariance_of([1.0 * (made & ~below & ~above)])
            advance(len(ends))

    below, above, failed, flagged, width = totals
    output, share = study.output, (count - below - above - failed) / count
    level = level.joined(output.size, lambda: together / count - np.outer(share, share))
    ends = wilson_ends(share, count, level.tail(output.size))
    error = np.sqrt(share * (1 - share) / count)
    details = {Status.NONFINITE: f"in {failed.max():,.0f} experiments, which count as misses"}
    draft = Draft(output, level, share, error, flag(failed > 0, Status.NONFINITE), ends, details)
    fields = draft.shaped(n_failed=failed.astype(int), n_flagged=flagged.astype(int))
    fields |= draft.shaped(miss_low=below / count, miss_high=above / count)
    fields |= draft.shaped(mean_width=width / (count - failed))
    return draft.result(CoverageResult, "coverage", count, seed=study.source.seed.number, **fields)
