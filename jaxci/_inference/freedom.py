"""How well the units' effects determine the standard error, as degrees of freedom."""

from collections.abc import Sequence
from functools import reduce
from operator import and_
from typing import NamedTuple

import numpy as np

from jaxci._arrays import add_up, eps_of, namespace
from jaxci._designs import Layout, Units
from jaxci._diagnostics.shape import Shape
from jaxci._inference.acceleration import Effects
from jaxci._inference.linear import root_sum_of_squares
from jaxci._mode import fetch
from jaxci._results.widened import Widening
from jaxci._types import Mask, Operand, Outputs

# The variance of squares gives 2 / (the excess concentration) degrees. A sample understates its
# kurtosis, so the first number stands for that 2. The second is what one outlying unit is left.
_DEGREES_OF_KURTOSIS, _LEAST_TAIL_DEGREES = 1.5, 3
_DOUBT = 3  # over its degrees: what a stratum's variance gains as its weight in Welch's formula
_FEW_VALUES = 6  # that the effects on a quantile, a median deviation or a table of 0s and 1s take
_FIRST_UNITS = 16  # mostly have more values than that, which spares a look at the others
_TIE = 0.4  # the power of the precision within which two effects are the same


class _Variance(NamedTuple):
    """Sums over the strata of a sample. S is a stratum's share of all squares, and n its units."""

    unbiased: Outputs  # of v = S n / (n − 1)
    weight: Outputs  # of w, which is v as large as a small stratum's may well be
    welch: Outputs  # of w² / (n + 1)
    if_even: Outputs  # of S² / n, the concentration if all its effects had one size


def _effective_units(layout: Layout) -> Operand:
    """Clusters of unequal sizes are worth fewer, by Kish's (1965) formula."""
    if not layout.clustered or layout.is_stratified:
        return layout.independent
    sizes = layout.sizes_behind()[:, None] * 1.0
    return np.maximum(layout.sum(sizes) ** 2 / layout.sum(sizes**2), 2)


def _variance(effects: Effects, norm: Outputs, share: Outputs, given: Layout) -> _Variance:
    """`given` is the sample's own layout."""
    layout = effects.layout
    if effects.are_grouped or not layout.is_stratified:
        units = _effective_units(given)
        degrees = np.maximum(units - given.n_strata, 1)
        unbiased = share * (units / degrees)
        weight = unbiased * (1 + _DOUBT / degrees)
        held = layout.count if effects.are_grouped else units
        return _Variance(unbiased, weight, weight**2 / (degrees + 2), share**2 / held)
    squares, n = (effects.values / layout.spread(norm)) ** 2, layout.peers()
    degrees, totals = namespace(n).maximum(n - 1, 1), layout.stratum_total(squares)
    gain = n / degrees * (1 + _DOUBT / degrees)
    terms = (
        squares * n / degrees,
        squares * gain,
        squares * totals * (gain**2 / (n + 1)),
        squares * totals / n,
    )
    return _Variance(*(fetch(layout.sum(each)) for each in terms))


def widening_of(effects: Sequence[Effects], shape: Shape, layouts: Sequence[Layout]) -> Widening:
    """With Welch's (1947) degrees of freedom across strata and samples."""
    norms = [fetch(each.layout.norm(each.values)) for each in effects]
    xp, norm = namespace(*norms), root_sum_of_squares(norms)
    each = zip(effects, norms, layouts, strict=True)
    parts = [_variance(own, norm, (size / norm) ** 2, given) for own, size, given in each]
    unbiased, weight, welch, if_even = map(add_up, zip(*parts, strict=True))

    units, strata = sum(a.independent for a in layouts), sum(a.n_strata for a in layouts)
    most = np.maximum(units - strata, 1) * 1.0
    is_known = xp.isfinite(unbiased / welch)
    gain = xp.sqrt(xp.where(is_known, unbiased, units / most))
    degrees = xp.where(is_known, xp.clip(weight**2 / welch - 2, 1, most), most)
    found = _with_kurtosis(gain, degrees, shape, if_even)
    are_few = reduce(and_, map(_have_few_values, effects, layouts))
    return found._replace(is_discrete=found.is_discrete + (are_few & is_known))


def _with_kurtosis(gain: Outputs, degrees: Outputs, shape: Shape, if_even: Operand) -> Widening:
    xp = namespace(degrees, shape.concentration)
    concentration = xp.nan_to_num(shape.concentration)
    excess = xp.fmax(concentration - if_even, 1 / (degrees + 1))
    by_kurtosis = xp.maximum(_DEGREES_OF_KURTOSIS / excess, _LEAST_TAIL_DEGREES)
    return Widening.of(gain, degrees, xp.minimum(degrees, by_kurtosis), concentration)


def _have_few_values(effects: Effects, given: Layout) -> Mask:
    """Each round takes away the largest value that is left, with its ties."""
    layout, values = effects.layout, effects.values
    tie = eps_of(values) ** _TIE
    if effects.are_grouped:
        return False
    xp, left = namespace(values), layout.counted(values, 0)
    size = layout.largest(left)
    if xp is np and isinstance(layout, Units):
        steps = np.diff(np.sort(np.asarray(left[:_FIRST_UNITS]), axis=0), axis=0) > tie * size
        if (steps.sum(axis=0) > _FEW_VALUES).all():
            return False
    left = layout.counted(left / layout.spread(xp.where(size > 0, size, 1)) + 2, 0)
    count: Operand = 0
    for _ in range(_FEW_VALUES + 1):
        count = count + ((largest := layout.largest(left)) > 0)
        left = xp.where(left > layout.spread(largest) - tie, 0, left)
    return fetch(count <= np.minimum(_FEW_VALUES, given.independent // 2))
