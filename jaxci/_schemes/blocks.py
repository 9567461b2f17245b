"""Resamples of a time series, made of runs of consecutive rows."""

import math
from collections.abc import Iterator
from typing import Literal, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci import _options as options
from jaxci._arrays import as_matrix, is_tracer, namespace, some_rows, take_rows, typical_magnitude
from jaxci._designs import Sample, Sampling, Scheme, Units
from jaxci._execution import bound, in_place
from jaxci._glossary import with_shared_options
from jaxci._kernels.draws import CountedSums, Guarantees, Indices, ListDraw, Summer, Sums
from jaxci._kernels.words import Streams, index_from_word, lane_count, uniform, word
from jaxci._mode import Mode, mode, widen
from jaxci._results.terms import Terms
from jaxci._schemes.block_length import best_block_length, most_persistent_mix, standardised
from jaxci._types import Array, Arrays, Elementwise, Matrix, Scalar, pytree, static

_Kind: TypeAlias = Literal["circular", "moving", "stationary"]


# Among more columns, or with fewer rows for each, some mix of them shows dependence by chance.
_MOST_MIXED_COLUMNS, _ROWS_PER_MIXED_COLUMN = 16, 20
_MOST_COLUMNS_PER_ROW = 8  # of a run's length; for more, counts times the table are faster
# The loop over runs takes this many resamples at once, if each sums no more than this many values.
# A mean at n = B = 10⁴ in runs of 20 then takes 49 ms in place of 127.
_LOOP_LANES, _MOST_LOOPED_VALUES = 256, 2**16
# Past values whose mean size is this many times their median, among this many rows, a running sum
# has lost too many digits for the other rows.
_OUTLYING, _TYPICAL_ROWS = 1e3, 512


@with_shared_options
class Blocks(Scheme):
    """Resample runs of consecutive rows of a time series.

    Parameters
    ----------
    length : int or float
        Of a block. By default it is estimated from the statistic's influence values or, if it has
        none, from the columns. Under `jit` it must be given.
    kind : {"circular", "moving", "stationary"}
        Circular blocks wrap around the end, and moving ones do not. Stationary ones wrap, and have
        geometric lengths with mean `length`.

    Raises
    ------
    ValueError
        When it is used, if a block is as long as the series.

    References
    ----------
    Künsch (1989). The jackknife and the bootstrap for general stationary observations. *Annals of
    Statistics*.

    Politis and White (2004). Automatic block-length selection for the dependent bootstrap.
    *Econometric Reviews*. Corrected by Patton, Politis and White (2009).

    Examples
    --------
    >>> wave = np.sin(np.arange(400) / 5)
    >>> jaxci.bootstrap(np.mean, wave, scheme=schemes.Blocks(20), rng=0).method
    'percentile'
    """

    def __init__(self, length: float | None = None, kind: _Kind = "circular") -> None:
        self.kind = options.choice("kind", kind, _Kind)
        if length is not None and self.kind != "stationary":
            length = options.count("length", length)
        elif length is not None and not 1 <= options.real("length", length) < math.inf:
            raise ValueError(f"The mean block length must be at least 1, not {length!r}.")
        self.length = length

    def __repr__(self) -> str:
        return f"Blocks({self.length}, kind={self.kind!r})"

    def sampling(self, sample: Sample) -> Sampling:
        length, stationary = self.length, self.kind == "stationary"
        if length is None:
            length = max(best_block_length(s, stationary) for s in _series_that_matter(sample))
            length = length if stationary else math.ceil(length)
        if length >= sample.rows:
            raise ValueError(
                f"Blocks of {length:g} rows need a longer series than {sample.rows}: every "
                "resample would be the data again. Use a shorter length, or None to estimate one."
            )
        runs = _Runs(sample.rows, float(length), self.kind)
        why_not = "the acceleration and the standard errors assume independent rows"
        return Sampling(Units.each_row(sample.rows), runs, why_not, terms=Terms(expands=True))


def _series_that_matter(sample: Sample) -> Iterator[Array]:
    data = sample.data.numeric_part()
    columns = [c for c, s in zip(data.columns, data.samples, strict=True) if s == sample.number]
    if any(map(is_tracer, columns)):
        raise TypeError("Under jit or vmap, give Blocks a length: it fixes the shapes.")
    if not mode().traced and (found := sample.influence()) is not None:
        values = np.asarray(found[sample.number])
        if np.isfinite(values).all() and (values != values[0]).any():
            yield from values.T
            return
    every = [standardised(s) for c in columns for s in as_matrix(np.asarray(c, np.float64)).T]
    # Dependence may show only in a difference.
    if 1 < len(every) <= min(_MOST_MIXED_COLUMNS, sample.rows / _ROWS_PER_MIXED_COLUMN):
        every.append(most_persistent_mix(np.transpose(every)))
    for series in every:
        yield from (series, series**2)


@pytree
class _Runs(ListDraw):
    n: int = static()
    length: float = static()
    kind: str = static()

    def guarantees(self) -> Guarantees:
        pieces = self.n / self.length
        return Guarantees((self.n, self.n), whole_counts=True, pieces=pieces, keeps_order=True)

    @property
    def most_runs(self) -> int:
        expected = self.n / self.length
        if self.kind != "stationary":
            return math.ceil(expected)
        # The count is binomial, and exceeds this with a probability below 10⁻²⁰.
        return min(self.n, math.ceil(expected + 10 * math.sqrt(expected) + 35))

    def run(self, states: Streams, number: Elementwise) -> tuple[Elementwise, Elementwise]:
        """A run's first row and its length."""
        choices = self.n - int(self.length) + 1 if self.kind == "moving" else self.n
        first = index_from_word(word(states, 2 * number), choices)
        if self.kind != "stationary" or self.length == 1:
            return first, jnp.full(first.shape, int(self.length))
        failures = jnp.log(uniform(word(states, 2 * number + 1))) / math.log1p(-1 / self.length)
        return first, 1 + jnp.minimum(failures, self.n).astype(int)

    def runs(self, states: Streams) -> tuple[Indices, Indices, Indices]:
        """Each run's first row, and the positions of the resample where it begins and ends."""
        first, lengths = self.run(states[:, None], jnp.arange(self.most_runs))
        ends = jnp.cumsum(lengths, axis=1)
        begin, end = (jnp.minimum(x, self.n).astype(np.int32) for x in (ends - lengths, ends))
        return first, begin, end

    def indices(self, states: Streams) -> Indices:
        first, begin, _ = self.runs(states)
        position = jnp.arange(self.n, dtype=np.int32)
        if self.kind == "stationary":
            lane = jnp.arange(len(first))[:, None]
            jumps = jnp.diff(first - begin, axis=1, prepend=np.int32(0))
            shift = jnp.zeros((len(first), self.n), np.int32)
            shift = shift.at[lane, begin].add(jumps, mode="drop")
            rows = position + jnp.cumsum(shift, axis=1, dtype=np.int32)
        else:
            rows = position + jnp.repeat(first - begin, int(self.length), axis=1)[:, : self.n]
        return jnp.where(rows >= self.n, rows - self.n, rows)

    def summer(self, table: Matrix, mode: Mode) -> Summer:
        many = table.shape[1] > _MOST_COLUMNS_PER_ROW * self.length
        if many or mode.traced or _has_outliers(table):
            return CountedSums(self, table, self.n)
        running = in_place(bound(_twice_around), widen(table))
        cost = self.most_runs * table.shape[1]
        lanes = _LOOP_LANES if not mode.accelerator and cost <= _MOST_LOOPED_VALUES else None
        return _RunSums(self, running, cost, lanes)


def _twice_around(table: Matrix) -> Matrix:
    """The running sums from 0, over the rows and then over them again."""
    xp = namespace(table)
    return xp.cumsum(xp.concatenate([xp.zeros_like(table[:1]), table, table]), axis=0)


def _has_outliers(table: Matrix) -> bool:
    xp, typical = namespace(table), typical_magnitude(some_rows(table, _TYPICAL_ROWS))
    sizes = xp.abs(table)
    if not (typical > 0).all():
        typical = xp.where(typical > 0, typical, xp.where(sizes > 0, sizes, np.inf).min(axis=0))
    return not (sizes.sum(axis=0) / len(sizes) <= _OUTLYING * typical).all()


@pytree
class _RunSums:
    """A run's sum is a difference of two running sums, so a resample costs one step a run."""

    draw: _Runs
    running: Matrix  # over the series laid twice end to end
    cost: int = static()
    lanes: int | None = static(default=None)

    def __call__(self, states: Streams) -> Sums:
        def add_run(number: Scalar, state: Arrays) -> Arrays:
            total, left = state
            first, length = self.draw.run(states, number)
            length = jnp.minimum(length, left)
            return total + self._sum(first, length), left - length

        if self.lanes is None:
            first, begin, end = self.draw.runs(states)
            return self._sum(first, end - begin).sum(axis=1)
        lanes = lane_count(states)
        start = jnp.zeros((lanes, self.running.shape[1])), jnp.full(lanes, self.draw.n)
        return cast(Sums, lax.fori_loop(0, self.draw.most_runs, add_run, start)[0])

    def _sum(self, first: Elementwise, length: Elementwise) -> Elementwise:
        return take_rows(self.running, first + length) - take_rows(self.running, first)
