"""The classical intervals for a mean, and for a share of successes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxci import _options as options
from jaxci import stats
from jaxci._arrays import as_matrix, join, namespace
from jaxci._data.checked import Data
from jaxci._data.preparation import prepare
from jaxci._designs import Design, GroupedUnits, Groups, Schemes, Segments, Units
from jaxci._designs.named import with_named_labels
from jaxci._diagnostics.dependence import MOST_ROWS_IN_TIME, follow_each_other
from jaxci._diagnostics.design_sizes import are_too_few
from jaxci._execution import interval_method, make_seed
from jaxci._glossary import with_shared_options_and_flags
from jaxci._inference.draft import Draft
from jaxci._mode import fetch, mode
from jaxci._moments import Moments, sums_of
from jaxci._partitions.finding import groups_of
from jaxci._partitions.passes import Partitioned
from jaxci._power_sums import PowerSums
from jaxci._results import proportions
from jaxci._results.flags import NO_FLAGS, Flags, flag
from jaxci._results.interval import Interval, Observations, frozen
from jaxci._results.laws import Degrees
from jaxci._results.level import Level
from jaxci._results.output import Output
from jaxci._results.status import Status
from jaxci._schemes.frequencies import Frequencies
from jaxci._types import Array, Function, Item, Mask

_Method: TypeAlias = Literal["auto", "normal", "t", "chebyshev", "wilson", "exact"]

_MOST_IN_32_BITS = 10_000  # trials, at which a binomial tail is still right to half a percent
_EITHER = "t or wilson"  # as each output calls for
_OF_SHARES = {"wilson": proportions.wilson_ends, "exact": proportions.exact_ends}


class _Summary(NamedTuple):
    output: Output  # of one group
    sums: PowerSums  # of all groups, side by side
    n: Observations
    covariance: Callable[[], Array]  # within each group, up to a factor
    are_dependent: Mask = False


@with_shared_options_and_flags
@interval_method
def mean_interval(
    x: Item | Moments,
    method: _Method = "auto",
    *,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    simultaneous: options.Simultaneous | None = None,
    transform: options.Transform = None,
    nan_policy: options.NanPolicy = "raise",
    scheme: Frequencies | None = None,
    by: options.By = None,
) -> Interval:
    """A classical interval for the mean of each column, or for a share of successes.

    Parameters
    ----------
    x : array_like, table or Moments
        Observations along axis 0. They may be Dask's, sharded, a Parquet dataset or a lazy frame.
    method : {"auto", "normal", "t", "chebyshev", "wilson", "exact"}
        "auto" is Wilson's for a column of 0s and 1s, and t for any other. "normal" and "t" are
        flagged when the skewness is too large for n. "chebyshev" is wide, but assumes no shape.
        "wilson" and "exact" (Clopper and Pearson's) are for data of 0s and 1s.
    scheme : Frequencies
        How many observations each row stands for. For k successes in n trials, pass `[1, 0]` with
        `Frequencies([k, n - k])`.

    Returns
    -------
    Interval
        With an output for each column.

    Raises
    ------
    ValueError
        If "wilson" or "exact" meets another value than 0 and 1.

    References
    ----------
    Wilson (1927). Probable inference, the law of succession, and statistical inference. *Journal of
    the American Statistical Association*.

    Clopper and Pearson (1934). The use of confidence or fiducial limits illustrated in the case of
    the binomial. *Biometrika*.

    Examples
    --------
    >>> result = jaxci.mean_interval([0.636, -0.643, 0.183, -1.67, 0.462], method="t")
    >>> print(f"({result.low:.2f}, {result.high:.2f})")
    (-1.39, 0.98)
    >>> result = jaxci.mean_interval([1, 0], "wilson", scheme=schemes.Frequencies([0, 20]))
    >>> print(f"({result.low:.3f}, {result.high:.3f})")
    (0.000, 0.161)
    """
    level = Level.of(confidence_level, alternative, simultaneous, transform)
    method = options.choice("method", method, _Method)
    if method in _OF_SHARES and level.transform is not None:
        raise ValueError(f"The {method} interval is the same on every scale: leave transform out.")
    if not isinstance(scheme, Frequencies | None):
        raise TypeError(
            "The only scheme that mean_interval takes is schemes.Frequencies(counts). For strata "
            "or clusters, call jaxci.delta(stats.mean, x, scheme=scheme)."
        )
    flags, groups = NO_FLAGS, None
    if isinstance(x, Moments):
        if scheme is not None or by is not None or method in _OF_SHARES:
            raise TypeError(
                "A Moments holds no rows, which by, a scheme and the intervals for 0/1 data need. "
                "For counts, pass [1, 0] with scheme=schemes.Frequencies([successes, failures])."
            )
        sums = sums_of(x).checked()
        found = _Summary(sums.output, sums, sums.known_n, lambda: sums.second)
    elif partitioned := Partitioned.of([x], True, nan_policy, scheme, by):
        found, groups = _on_totals(partitioned, method)
    else:
        data = prepare([x], nan_policy=nan_policy, least=1 if scheme or method in _OF_SHARES else 2)
        named, data = with_named_labels(scheme, [x], data, drops=True)
        groups, flags = Groups.if_any(by, [x], data), flag(data.has_nan, Status.NAN_INPUT)
        data = groups.dropped_from(data) if groups else data
        data.require_numbers()
        checked = _of_zeros_and_ones(data, method) if method in _OF_SHARES else data
        found = _summary(checked, named, groups)
    flags |= flag(found.are_dependent, Status.DEPENDENT_ROWS)
    if level.simultaneous == "sup-t" and method in ("chebyshev", "exact") and found.output.size > 1:
        raise ValueError(
            f'simultaneous="sup-t" takes the outputs to be normal, which would void the promise of '
            f'the {method} interval. Use "bonferroni".'
        )
    return _interval(found, method, level, flags, groups)


def _interval(
    found: _Summary, method: str, level: Level, flags: Flags, groups: Groups | None
) -> Interval:
    output = found.output.of_groups(len(groups)) if groups else found.output
    sums, mean = found.sums, fetch(found.sums.mean)
    xp, named = namespace(mean), groups.named if groups else None
    are_shares: Mask = method in _OF_SHARES
    if method == "auto":
        are_shares = fetch(sums.are_shares) & (sums.n > 0)
        method = _chosen(are_shares)
    degrees: Degrees = None
    if method in ("t", _EITHER) and found.n is None:
        degrees = xp.maximum(sums.n - 1.0, 1)
    elif method in ("t", _EITHER):
        degrees = np.maximum(np.asarray(found.n) - 1, 1)
        degrees = degrees if groups else int(degrees)
    if method in _OF_SHARES:
        is_narrow = method == "exact" and mean.dtype != np.float64
        if is_narrow and np.max(np.asarray(found.n)) > _MOST_IN_32_BITS:
            raise TypeError(
                f"In 32 bits, the exact interval loses its digits beyond {_MOST_IN_32_BITS:,} "
                'trials. Call it outside jit, or use method="wilson".'
            )
        # A share of 0 has no spread, yet its interval may miss.
        level = level.joined(found.output.size, lambda: _with_spread(found.covariance()))
        share = xp.round(mean * sums.n) / sums.n
        ends = _OF_SHARES[method](share, sums.n, level.tail(output.size))
        flags |= flag(sums.n < 1, Status.SAMPLE_TOO_SMALL)
        draft = Draft(output, level, share, xp.sqrt(share * (1 - share) / sums.n), flags, ends)
        return replace(draft, groups=named).result(Interval, method, found.n)

    level = level.joined(found.output.size, found.covariance, None if found.n is None else degrees)
    is_plain = xp.logical_not(are_shares)
    flags |= flag(sums.is_skewed & is_plain & (method != "chebyshev"), Status.SKEWED)
    flags |= flag(method == "normal" and are_too_few([sums.n]), Status.SAMPLE_TOO_SMALL)
    flags |= flag((sums.n < 2) & is_plain & bool(groups), Status.SAMPLE_TOO_SMALL)
    mean, error = xp.where((sums.n < 2) & is_plain, np.nan, mean), xp.sqrt(sums.variance / sums.n)
    draft = Draft(output, level, mean, error, flags, degrees=degrees, groups=named)
    if method == _EITHER:
        share = xp.where(are_shares, xp.round(mean * sums.n) / sums.n, 0.5)
        ends = proportions.wilson_ends(share, sums.n, level.tail(output.size))
        estimate = xp.where(are_shares, share, mean)
        error = xp.where(are_shares, xp.sqrt(share * (1 - share) / sums.n), error)
        draft = replace(draft, estimate=estimate, error=error, ends=ends, has_own_ends=are_shares)
        return draft.result(Interval, method, found.n, _are_shares=frozen(are_shares))
    return draft.result(Interval, method, found.n)


def _chosen(are_shares: Array) -> str:
    """Under `jit` the data cannot be seen, so the name says both."""
    if mode().traced or are_shares.any() != are_shares.all():
        return _EITHER
    return "wilson" if are_shares.any() else "t"


def _with_spread(covariance: Array) -> Array:
    unit = np.eye(covariance.shape[-1], dtype=bool)
    return namespace(covariance).where(unit & (covariance == 0), 1, covariance)


def _of_zeros_and_ones(data: Data, method: str) -> Data:
    """Under a transformation, any other value becomes NaN."""
    columns = []
    for column, place in zip(data.columns, data.places, strict=True):
        xp, other = namespace(column), (column != 0) & (column != 1) & (column == column)
        if xp is np and other.any():
            raise ValueError(
                f'method="{method}" is for data of 0s and 1s, but {place.name} holds '
                f"{column[other][0]:g}. Pass a test such as x > 0; or, for counts, [1, 0] with "
                "scheme=schemes.Frequencies([successes, failures])."
            )
        columns.append(column if xp is np else xp.where(other, np.nan, column))
    return data.with_columns(columns)


def _summary(data: Data, scheme: Schemes, groups: Groups | None) -> _Summary:
    if scheme is None and groups is None:
        sums = PowerSums.of_data(data, pairs=False)
        covariance: Function = lambda: PowerSums.of_data(data).second
        return _Summary(sums.output, sums, data.sizes[0], covariance, _are_dependent(data))
    rows = slice(None), Segments(np.array(data.sizes))
    rows = groups.rows(0, np.arange(len(groups))) if groups else rows  # type: ignore[assignment]
    layout = GroupedUnits.of(*rows, Design.of(data, scheme).units[0])
    table = layout.gathered([fetch(as_matrix(column)) for column in data.widened().columns])
    output = PowerSums.of_data(data.take([slice(1)]), pairs=False).output
    sums, n = PowerSums.of_groups(table, layout, pairs=False), layout.observations
    follow = np.broadcast_to(follow_each_other(table, layout, data, 0), sums.pivot.shape)
    covariance = lambda: PowerSums.of_groups(table, layout).second
    sizes = n[:, 0] if groups else int(n[0, 0])
    return _Summary(
        output, sums.side_by_side(output), sizes, covariance, output.side_by_side(follow)
    )


def _on_totals(data: Partitioned, method: str) -> tuple[_Summary, Groups | None]:
    passed = data.passed(stats.mean, "moments", make_seed(0).bits)
    (tally,), output = passed.tallies, passed.summing.of_rows.output
    groups = groups_of(data, passed.tallies)
    order = np.argsort(groups.codes[0]) if groups else slice(None)
    powers = jax.tree.map(lambda part: part[order], tally.powers)
    sums, sizes = powers.side_by_side(output), powers.n[:, 0] if groups else int(powers.n[0, 0])
    if method in _OF_SHARES and not (sums.are_shares | (sums.n == 0)).all():
        raise ValueError(f'method="{method}" is for data of 0s and 1s. Pass a test such as x > 0.')
    is_plain = not groups and not data.labellings[0].of_scheme
    follow = is_plain and _are_dependent(passed.head.data.on_host())
    return _Summary(output, sums, sizes, lambda: powers.second, follow), groups


def _are_dependent(data: Data) -> Mask:
    first = join([as_matrix(column[:MOST_ROWS_IN_TIME]) for column in data.columns], axis=1)
    return not data.is_resident and follow_each_other(first, Units.each_row(len(first)), data, 0)
