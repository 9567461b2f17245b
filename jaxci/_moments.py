"""`Moments`: running moments in one pass, for data that come in pieces."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import numpy as np

from jaxci import _options as options
from jaxci._arrays import (
    is_tracer,
    namespace,
)
from jaxci._data.axes import inner_axes, require_one_order
from jaxci._data.columns import split_table
from jaxci._data.preparation import prepare
from jaxci._execution import entry_point
from jaxci._glossary import with_shared_options
from jaxci._mode import fetch, in_mode
from jaxci._power_sums import Layout, PowerSums
from jaxci._results.interval import frozen
from jaxci._results.storage import result_type
from jaxci._types import Array, Axes, Item, Numbers, static


@result_type
class Moments:
    """The mean, covariance, skewness and kurtosis of rows that are seen once, a chunk at a time.

    Make one with `Moments.of`; `Moments.of(x[:0])` has no rows yet. It is immutable, and a pytree
    that can be the carry of a `scan`. With several items of one shape, each moment has an entry for
    each. `mean_interval` and `delta` take it in place of data.

    Attributes
    ----------
    n : int
        The number of rows so far.

    References
    ----------
    Pébay (2008). *Formulas for Robust, One-Pass Parallel Computation of Covariances and
    Arbitrary-Order Statistical Moments*. Sandia National Laboratories.

    Examples
    --------
    >>> moments = jaxci.Moments.of([1, 2]).update([3]).merge(jaxci.Moments.of([6]))
    >>> print(moments.n, moments.mean, f"{moments.variance:.3f}")
    4 3.0 4.667
    """

    n: Array
    # Those of PowerSums, under the names that pickles hold.
    _pivot: Array
    _offset: Array
    _second: Array
    _third: Array
    _fourth: Array
    _layout: Layout = static()
    # The labels within a row of each item. They are no field, so jit and pickles drop them.
    _axes: ClassVar[Sequence[Axes]] = ()

    @staticmethod
    @with_shared_options
    @entry_point
    def of(*data: Item, nan_policy: options.NanPolicy = "raise") -> "Moments":
        """The moments of these rows.

        Parameters
        ----------
        *data : array_like or table
            Items that share their rows, along axis 0.

        Returns
        -------
        Moments
            Of all their columns.

        Examples
        --------
        >>> jaxci.Moments.of([1, 3])
        Moments(n=2, mean=2.0, variance=2.0)
        """
        sums = PowerSums.of_data(prepare(data, nan_policy=nan_policy, least=0))
        return _moments_of(sums, list(map(inner_axes, data)))

    @with_shared_options
    @entry_point
    def update(self, *data: Item, nan_policy: options.NanPolicy = "raise") -> "Moments":
        """The moments with these rows added.

        Parameters
        ----------
        *data : array_like or table
            Items like those before. A single observation may come without its axis 0.

        Returns
        -------
        Moments
            A new one; this one stays as it is.

        Examples
        --------
        >>> print(jaxci.Moments.of([1, 2, 3]).update(6).mean)
        3.0
        """
        items = []
        for item, expected in zip(data, self._layout, strict=False):
            names = [entry[0] for entry in expected if isinstance(entry, tuple)]
            table = split_table(item, "The update") if names else None
            if table is not None and table.keys() == set(names):
                items.append({name: _as_rows(table[name], shape) for name, shape in expected})
            else:
                items.append(_as_rows(item, expected))
        data = (*items, *data[len(items) :])
        return self.merge(Moments.of(*data, nan_policy=nan_policy))

    @with_shared_options
    @entry_point
    def merge(self, other: "Moments") -> "Moments":
        """The moments of the rows of both.

        Parameters
        ----------
        other : Moments
            Of observations with the same shapes and labels.

        Returns
        -------
        Moments
            A new one; both stay as they are.

        Examples
        --------
        >>> print(jaxci.Moments.of([1, 2]).merge(jaxci.Moments.of([3, 6])).mean)
        3.0
        """
        if not isinstance(other, Moments):
            raise TypeError("merge takes another Moments; to add rows of data, use update.")
        if other._layout != self._layout:
            raise ValueError(
                f"These moments are of observations with shapes {self._layout}, and cannot be "
                f"combined with ones of shapes {other._layout}."
            )
        for pair in zip(self._axes, other._axes, strict=False):
            require_one_order(pair, "the new rows and the earlier ones")
        merged = sums_of(self).merged(sums_of(other))
        return _moments_of(merged, self._axes if any(self._axes) else other._axes)

    @in_mode()
    def _shaped(self, moment: Callable[[PowerSums], Array]) -> Numbers:
        sums = sums_of(self)
        return sums.output.unflatten(frozen(moment(sums)))

    @property
    def mean(self) -> Numbers:
        """The mean of each column, or NaN with no rows."""
        return self._shaped(lambda sums: sums.mean)

    @property
    def variance(self) -> Numbers:
        """The variance of each column, with divisor n − 1."""
        return self._shaped(lambda sums: sums.variance)

    @property
    @in_mode()
    def covariance(self) -> Array:
        """The covariance of all the values of an observation, in order, with divisor n − 1."""
        return frozen(sums_of(self).covariance)[(0, 0) if self._layout == ((),) else ...]

    @property
    def skewness(self) -> Numbers:
        """The skewness of each column, m₃ / m₂^1.5, with divisor n."""
        return self._shaped(lambda sums: sums.skewness)

    @property
    def kurtosis(self) -> Numbers:
        """The excess kurtosis of each column, m₄ / m₂² − 3, with divisor n."""
        return self._shaped(lambda sums: sums.kurtosis)

    def __repr__(self) -> str:
        if np.ndim(self.n) or is_tracer(self.n):
            return f"Moments(n={self.n}, ...)"
        return f"Moments(n={self.n}, mean={self.mean}, variance={self.variance})"


def sums_of(moments: Moments) -> PowerSums:
    n, pivot, offset, second, third, fourth = map(fetch, jax.tree.leaves(moments))
    return PowerSums(n, pivot, offset, second, third, fourth, moments._layout)


def _moments_of(sums: PowerSums, axes: Sequence[Axes]) -> Moments:
    moments = Moments(
        n=sums.n, _pivot=sums.pivot, _offset=sums.offset,
        _second=sums.second, _third=sums.third, _fourth=sums.fourth, _layout=sums.layout,
    )  # fmt: skip
    object.__setattr__(moments, "_axes", axes)
    return moments


def _as_rows(item: Any, shape: Any) -> Any:
    if isinstance(item, list | tuple) or np.isscalar(item):
        item = namespace(*jax.tree.leaves(item)).asarray(item)
    return item[None] if isinstance(item, np.ndarray | jax.Array) and item.shape == shape else item
