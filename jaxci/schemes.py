"""Resampling schemes, for rows that are not independent and identically distributed.

Pass one as `scheme=`. With `paired=False`, pass a list with a scheme (or None) for each sample.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxci._arrays import Array, as_matrix, is_tracer
from jaxci._designs.block_length import best_block_length, most_persistent_mix, standardised
from jaxci._designs.design import Influence, Scheme
from jaxci._designs.labels import RowLabels
from jaxci._designs.units import Units
from jaxci._kernels.blocks import Runs
from jaxci._kernels.draws import Draw
from jaxci._kernels.weights import DirichletWeights, Multinomial, PoissonCounts
from jaxci._runtime import context, options
from jaxci._runtime.axes import require_same_rows
from jaxci._runtime.columns import to_array, why_not_numbers
from jaxci._runtime.data import Data

__all__ = ["Bayesian", "Blocks", "Clusters", "Frequencies", "Parametric", "Poisson", "Strata"]

_MOST_MIXED_COLUMNS = 16


def _by_stratum(stratum: Array) -> tuple[Array, Array]:
    """New numbers that put units of a stratum together, and the strata in that order."""
    order = np.argsort(stratum, kind="stable")
    number = np.empty_like(order)
    number[order] = np.arange(len(order))
    return number, stratum[order]


class Strata(Scheme):
    """Resample within each stratum, so that every resample has the strata's exact sizes.

    >>> arm = np.repeat(["a", "b"], [10, 30])
    >>> outcome = 100 * (arm == "a") + np.arange(40) % 2  # the gap between the arms is no noise
    >>> result = jaxci.bootstrap(np.mean, outcome, scheme=schemes.Strata(arm), rng=0)
    >>> print(f"{result.standard_error:.2f}")
    0.08
    """

    _describes_units = True

    def __init__(self, labels: Any) -> None:
        self._labels = RowLabels(labels, "The labels of Strata")

    def _units(self, data: Data, sample: int) -> Units:
        codes, rows = self._labels.codes(data, sample), data.sizes[sample]
        if codes.max() == 0:
            return Units.each_row(rows)
        return Units(rows, rows, *_by_stratum(codes), int(codes.max()) + 1)


class Clusters(Scheme):
    """Resample whole clusters, within `strata` if given. A cluster drawn twice is two.

    So a column of ids that the statistic only groups by gets a distinct id for each copy.

    >>> user = np.repeat(np.arange(40), 5)
    >>> spend = (user % 7).astype(float)
    >>> by_user = jaxci.delta(np.mean, spend, scheme=schemes.Clusters(user))
    >>> print(f"{by_user.standard_error / jaxci.delta(np.mean, spend).standard_error:.1f}")
    2.3
    """

    _describes_units = True

    def __init__(self, ids: Any, strata: Any = None) -> None:
        self._ids = RowLabels(ids, "The ids of Clusters")
        self._strata = None if strata is None else RowLabels(strata, "The strata of Clusters")
        if self._strata is not None:
            require_same_rows(self._ids.axes, self._strata.axes, "the ids and the strata")

    def _cluster_ids(self, data: Data, sample: int) -> Array:
        return self._ids.for_rows(data, sample)

    def _units(self, data: Data, sample: int) -> Units:
        cluster, rows = self._ids.codes(data, sample), data.sizes[sample]
        count = int(cluster.max()) + 1
        if count < 2:
            raise ValueError("All rows are in one cluster; at least two clusters are needed.")
        codes = None if self._strata is None else self._strata.codes(data, sample)
        if codes is None or codes.max() == 0:
            return Units(rows, count, cluster, clustered=True)
        stratum = np.empty(count, np.intp)
        stratum[cluster] = codes
        if (split := stratum[cluster] != codes).any():
            name = self._ids.for_rows(data, sample)[split.argmax()]
            raise ValueError(
                f"Cluster {name} has rows in more than one stratum. Each cluster must lie within "
                "one; if ids restart in each stratum, make them unique."
            )
        number, stratum = _by_stratum(stratum)
        return Units(rows, count, number[cluster], stratum, int(codes.max()) + 1, clustered=True)


class Frequencies(Scheme):
    """Row i stands for `counts[i]` identical observations. The cost is in rows, not their total.

    >>> result = jaxci.delta(np.mean, [0, 1], scheme=schemes.Frequencies([900, 100]))
    >>> print(result.n, f"{result.standard_error:.4f}")
    1000 0.0095
    """

    _describes_units = True

    def __init__(self, counts: Any) -> None:
        self._counts = RowLabels(counts, "The counts of Frequencies")

    def _units(self, data: Data, sample: int) -> Units:
        counts = to_array(self._counts.for_rows(data, sample), "Frequencies")
        if why := why_not_numbers(counts):
            raise TypeError(f"Frequencies {why}.")
        counts = counts.astype(np.float64)
        if (wrong := ~np.isfinite(counts) | (counts < 0) | (counts != np.floor(counts))).any():
            raise ValueError(
                f"Frequencies must be whole numbers of at least 0, but row {wrong.argmax()} has "
                f"{counts[wrong.argmax()]:g}. For survey weights, pass them as data and use "
                "jnp.average(x, weights=w)."
            )
        if counts.sum() < 2:
            raise ValueError("Frequencies must add up to at least two observations.")
        return Units(len(counts), len(counts), frequencies=counts)

    def _draw(self, units: Units, data: Data, sample: int) -> Draw:
        return Multinomial(units.count, units.frequencies)


class Blocks(Scheme):
    """Resample runs of consecutive rows of a time series.

    `kind` is "circular", "moving" or "stationary" (geometric lengths with mean `length`). The
    default length is that of Politis and White for the statistic's influence values or, if it has
    none, the largest over the columns, their most persistent combination, and the squares.

    >>> wave = np.sin(np.arange(400) / 5)
    >>> jaxci.bootstrap(np.mean, wave, scheme=schemes.Blocks(20), rng=0).method
    'percentile'
    """

    _no_acceleration = "the acceleration and the standard errors assume independent rows"

    def __init__(self, length: float | None = None, kind: str = "circular") -> None:
        self.kind = options.choice("kind", kind, ["circular", "moving", "stationary"])
        if length is not None and self.kind != "stationary":
            length = options.count("length", length)
        elif length is not None and not 1 <= options.real("length", length) < math.inf:
            raise ValueError(f"The mean block length must be at least 1, not {length!r}.")
        self.length = length

    def __repr__(self) -> str:
        return f"Blocks({self.length}, kind={self.kind!r})"

    def _fitted(self, data: Data, sample: int, influence: Influence) -> Scheme:
        if self.length is not None:
            return self
        series = _series_that_matter(data, sample, influence)
        length = max(best_block_length(each, self.kind == "stationary") for each in series)
        return Blocks(length if self.kind == "stationary" else math.ceil(length), self.kind)

    def _draw(self, units: Units, data: Data, sample: int) -> Draw:
        if (length := self.length or 1) >= units.rows:
            raise ValueError(
                f"Blocks of {length:g} rows need a longer series than {units.rows}: every "
                "resample would be the data again. Use a shorter length, or None to estimate one."
            )
        return Runs(units.rows, float(length), self.kind)


def _series_that_matter(data: Data, sample: int, influence: Influence) -> Iterator[Array]:
    data = data.numeric_part()
    columns = [c for c, s in zip(data.columns, data.samples, strict=True) if s == sample]
    if any(map(is_tracer, columns)):
        raise TypeError("Under jit or vmap, give Blocks a length: it fixes the shapes.")
    if not context.is_traced() and (found := influence()) is not None:
        values = np.asarray(found[sample])
        if np.isfinite(values).all() and (values != values[0]).any():
            yield from values.T
            return
    every = [standardised(s) for c in columns for s in as_matrix(np.asarray(c, np.float64)).T]
    # Dependence may show only in a difference. Among many columns, some mix shows it by chance.
    if 1 < len(every) <= min(_MOST_MIXED_COLUMNS, data.sizes[sample] / 20):
        every.append(most_persistent_mix(np.transpose(every)))
    for series in every:
        yield from (series, series**2)


class Poisson(Scheme):
    """Count each row an independent Poisson(1) number of times, as `bootstrap_stream` does.

    >>> result = jaxci.bootstrap(np.mean, np.arange(100), scheme=schemes.Poisson(), rng=0)
    >>> print(f"{result.standard_error:.0f}")
    3
    """

    def _draw(self, units: Units, data: Data, sample: int) -> Draw:
        return PoissonCounts(units.rows)


class Bayesian(Scheme):
    """Rubin's Bayesian bootstrap: Dirichlet(1, …, 1) weights on the rows.

    >>> result = jaxci.bootstrap(np.mean, np.arange(100), scheme=schemes.Bayesian(), rng=0)
    >>> print(result.method, f"{result.standard_error:.0f}")
    percentile 3
    """

    _no_acceleration = "its replicates are draws from a posterior, not from a sampling distribution"

    def _draw(self, units: Units, data: Data, sample: int) -> Draw:
        return DirichletWeights(units.rows)


class Parametric(Scheme):
    """Draw each data set from a fitted model: `sampler(key, *data)` returns new data items.

    >>> def exponential(key, x):
    ...     return x.mean() * jax.random.exponential(key, x.shape)
    >>> model = schemes.Parametric(exponential)
    >>> result = jaxci.bootstrap(np.mean, np.ones(100), scheme=model, rng=0)
    >>> print(f"{result.standard_error:.2f}")
    0.10
    """

    _no_acceleration = "the acceleration and the standard errors come from the rows, not the model"

    def __init__(self, sampler: Callable[..., Any]) -> None:
        options.function("sampler", sampler, "sampler(key, *data)")
        self._sampler = sampler
