"""Whether a statistic bends so much, over the range of its noise, that its slope misleads.

The statistic is tried at pairs of opposite moves of the size of the sampling error. The part of
the change that both share is what a linear approximation misses. The rest should be about as large
as the slope says, which it is not near a pole or an inflection.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxci._arrays import fetch, join, matmul, namespace, norm, pytree, static, widen, widest_float
from jaxci._designs.units import Units
from jaxci._execution.compiling import compiled
from jaxci._execution.job import Job
from jaxci._execution.runner import Runner
from jaxci._forms.evaluators import Evaluator
from jaxci._forms.form import Form
from jaxci._forms.means import MeansForm
from jaxci._forms.weighted import WeightedForm
from jaxci._kernels.sums import Combine
from jaxci._results.status import Status, flag
from jaxci._types import Array

_PAIRS, _FIRST_PAIRS = 32, 3
_RUN = 1024  # of signs that are drawn independently
_MOST_PARAMETERS = 512


@pytree
class Near:
    """g near a point."""

    combine: Combine
    means: tuple[Array, ...]
    sizes: tuple[Array, ...]
    may_curve: bool = static(default=True)

    def value(self, means: Sequence[Array] | None = None) -> Array:
        return fetch(compiled(self.combine, tuple(means or self.means), self.sizes))

    def pair(self, shifts: Sequence[Array]) -> list[Array]:
        """g on both sides. It runs the code that gave the estimate."""
        sides = ([m + way * s for m, s in zip(self.means, shifts, strict=True)] for way in (1, -1))
        return list(map(self.value, sides))

    def pairs(self, shifts: Sequence[Array]) -> Array:
        moved = [m + jnp.concatenate([s, -s]) for m, s in zip(self.means, shifts, strict=True)]
        values = jax.vmap(lambda means: self.combine(means, self.sizes))(moved)
        return values.reshape(2, len(shifts[0]), -1).swapaxes(0, 1)


def _flags(
    sides: Callable[[int], Array],
    promised: Callable[[int], Array],
    estimate: Array,
    error: Array,
    n: float,
) -> Array:
    """From the first few pairs, which compile nothing, and then from all.

    For a number of pairs, `sides` gives their values, and `promised` the root mean square move
    that the slope predicts.
    """
    estimate, error = fetch(estimate), fetch(error)
    xp = namespace(estimate)
    rounding = 2**12 * np.finfo(estimate.dtype).eps * abs(estimate)
    usable = xp.isfinite(estimate) & xp.isfinite(error) & (error > 0)

    def departures(pairs: int, factor: float) -> tuple[Array, Array]:
        """Each pair's bend, in errors, and whether the moves miss their size by this factor."""
        up, down = (fetch(sides(pairs)) - estimate).swapaxes(0, 1) / error
        slack, finite = rounding / error, xp.isfinite(up + down)
        bends = xp.where(finite, xp.maximum(abs(up + down) / 2 - slack, 0), 1)  # outside g's domain
        size, wanted = xp.sqrt((((up - down) / 2) ** 2).mean(axis=0)), promised(pairs) / error
        strays = (size - slack > factor * wanted + 1) | (factor * (size + slack) < wanted)
        return xp.where(usable, bends, 0), strays & usable & finite.all(axis=0)

    if xp is np:
        bends, strays = departures(_FIRST_PAIRS, 2)
        if not ((bends > 0.05).any() or strays.any()):
            return 0
    bends, strays = departures(_PAIRS, 3)
    # Every smooth statistic bends in a small sample, with no fault of its slope.
    bent = xp.minimum(bends, 2).mean(axis=0) > 0.6 + 2.5 / n**0.5
    return flag(bent | strays, Status.ZERO_GRADIENT)


def _around(
    g: Near,
    shifts: Callable[[int], list[Array]],
    jacobians: Sequence[Array] | None,
    estimate: Array,
    error: Array,
    n: float,
) -> Array:
    shifts = cache(shifts)

    def sides(pairs: int) -> Array:
        if pairs == _FIRST_PAIRS:
            return [g.pair(each) for each in zip(*shifts(pairs), strict=True)]
        return compiled(Partial(Near.pairs, g), shifts(pairs))

    def promised(pairs: int) -> Array:
        if jacobians is None:
            return np.nan
        moves = [matmul(s, slopes.T) for s, slopes in zip(shifts(pairs), jacobians, strict=True)]
        return fetch(norm([sum(moves)])) / pairs**0.5

    return _flags(sides, promised, estimate, error, n)


def of_covariance(
    g: Near, jacobian: Array, covariance: Array, estimate: Array, error: Array
) -> Array:
    size, xp = len(covariance), namespace(covariance)
    if not g.may_curve or size > _MOST_PARAMETERS:
        return 0
    covariance = covariance if xp is np else jax.lax.stop_gradient(covariance)
    scale = xp.sqrt(xp.maximum(xp.diag(covariance), 0))
    safe = xp.where(scale > 0, scale, 1)
    roots, axes = xp.linalg.eigh(
        xp.nan_to_num(covariance / safe / safe[:, None], posinf=0, neginf=0)
    )
    directions = np.random.default_rng(0).normal(size=(_PAIRS, size))
    directions /= np.sqrt((directions**2).mean(axis=1, keepdims=True))
    shifts = matmul(directions * xp.sqrt(xp.maximum(roots, 0)), axes.T) * scale
    return _around(g, lambda pairs: [shifts[:pairs]], [jacobian], estimate, error, np.inf)


@lru_cache(32)
def _signs(count: int, sample: int) -> tuple[Array, Array]:
    """Two matrices, the outer product of whose rows gives half of `count` units +1, and half −1."""
    generator, run = np.random.default_rng(sample), min(count, _RUN)
    balanced = np.append(np.tile([1.0, -1.0], run // 2), [0] * (run % 2))
    within = generator.permuted(np.tile(balanced, (_PAIRS, 1)), axis=1)
    return generator.choice([1.0, -1.0], (_PAIRS, -(-count // run))), within


def _half_sample(units: Units, between: Array, within: Array) -> Array:
    """What each row gains in count. Taking it or its opposite varies a mean as sampling does."""
    signs = (between[:, None] * within).reshape(-1, 1)[: units.count]
    if units.frequencies is not None:
        return signs[:, 0] * units.frequencies**0.5
    return units.to_rows((signs if units.stratum is None else units.centred(signs))[:, 0])


@pytree
class _Pairs:
    evaluator: Evaluator
    counts: tuple[Array, ...]
    units: tuple[Units, ...]
    signs: tuple[tuple[Array, Array], ...]

    def sides(self, pair: Array) -> list[list[Array]]:
        xp, moves = namespace(pair), []
        for units, signs in zip(self.units, self.signs, strict=True):
            moves.append(widen(_half_sample(units, *(xp.asarray(s)[pair] for s in signs))))
        return [[c + way * m for c, m in zip(self.counts, moves, strict=True)] for way in (1, -1)]

    def __call__(self, ids: Array) -> Array:
        def one(pair: Array) -> Array:
            return jnp.stack(list(map(self.evaluator.at, self.sides(pair))))

        return jax.vmap(one)(ids % _PAIRS)


def of_form(form: Form, error: Array) -> Array:
    if not isinstance(form, WeightedForm) or form.findings.obstacle or not form.findings.may_curve:
        return 0
    every = form.design.units
    n = min(units.count if units.clustered else units.observations for units in every)
    if isinstance(form, MeansForm):
        g = Near(form.combine, form.means, form.sizes)
        samples = range(len(form.means))
        return _around(
            g,
            lambda pairs: [_shifts(form, s, pairs) for s in samples],
            form.slopes,
            form.estimate,
            error,
            n,
        )
    signs = tuple(_signs(units.count, sample) for sample, units in enumerate(every))
    task = _Pairs(form.evaluator, form.counts, every, signs)

    def sides(pairs: int) -> Array:
        if pairs == _FIRST_PAIRS:
            return [list(map(form.at, task.sides(pair))) for pair in range(pairs)]
        return Runner().run(Job(task, 2 * form.cost), pairs)

    # The size of a few moves is too noisy to compare with the error.
    return _flags(
        sides, lambda pairs: error if pairs == _PAIRS else np.nan, form.estimate, error, n
    )


def _shifts(form: MeansForm, sample: int, pairs: int) -> Array:
    """The moves of one sample's means. Of many plain rows, a part gives their size."""
    units, n = form.design.units[sample], form.sizes[sample]
    if units.are_rows and units.rows > 2 * _RUN:
        part = max(_RUN, units.rows // 256)
        rows = np.arange(part) * 2654435761 % units.rows  # in no step with a period of the data
        table = join([block[rows] for block in form.blocks[sample]], axis=1) - form.means[sample]
        units, n = Units.each_row(part), (n * part) ** 0.5
    else:
        table = form.tables[sample] - form.offsets[sample]
    between, within = (
        namespace(table).asarray(s, widest_float()) for s in _signs(units.count, sample)
    )
    if namespace(table) is not np:
        return matmul(jax.vmap(Partial(_half_sample, units))(between, within)[:pairs], table) / n
    return np.stack([_half_sample(units, between[i], within[i]) @ table for i in range(pairs)]) / n
