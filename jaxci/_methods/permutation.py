"""Permutation tests."""

import math
from collections.abc import Sequence
from typing import Literal, TypeAlias

from jaxci import _options as options
from jaxci._data.checked import Data
from jaxci._designs import Design, Schemes, Units
from jaxci._designs.exchanges import AmongSamples, Exchange, Reorderings, Swaps
from jaxci._diagnostics.estimate import input_flags
from jaxci._execution import Runner, interval_method, make_seed, mode_for, require_room
from jaxci._glossary import with_shared_options_and_flags
from jaxci._inference.choice import Forms
from jaxci._inference.permuting import Permuting
from jaxci._kernels.shuffles import Enumerated
from jaxci._mode import fetch
from jaxci._results.extremeness import Ranking
from jaxci._results.tested import PermutationResult, permutation_result
from jaxci._schemes.grouped import Clusters, Strata, of_all_samples, of_pooled_samples
from jaxci._statistics.recognise import as_statistic
from jaxci._types import Function, Item, Kernel

_Type: TypeAlias = Literal["independent", "samples", "pairings"]


@with_shared_options_and_flags
@interval_method
def permutation_test(
    statistic: Function,
    *data: Item,
    permutation_type: _Type = "independent",
    n_resamples: float = 9999,
    alternative: options.Alternative = "two-sided",
    nan_policy: options.NanPolicy = "raise",
    scheme: Schemes = None,
    rng: options.Rng = None,
    batch: int | None = None,
    kernel: Kernel | None = None,
    devices: options.DeviceChoice = None,
    progress: bool = False,
    vectorized: bool | None = None,
    workers: int = 1,
) -> PermutationResult:
    """The chance of so extreme a `statistic(*data)`, if the data were arranged at random.

    Parameters
    ----------
    permutation_type : {"independent", "samples", "pairings"}
        As in SciPy, "independent" moves rows among the samples, "samples" swaps paired values (or
        the signs of one item), and "pairings" shuffles each item's rows.
    n_resamples : int or inf
        If there are no more permutations than this, all are taken and the test is exact.
    alternative : {"two-sided", "less", "greater"}
        The side on which a value is extreme. "two-sided" is twice the smaller side.
    scheme : Strata, Clusters, or list of them
        Rows stay within strata, and clusters move whole. For "independent", pass one for each
        sample, or one whose labels cover the samples' rows in turn.

    Returns
    -------
    PermutationResult
        The statistic, its p-value and its null distribution.

    Raises
    ------
    ValueError
        If "independent" gets one sample, or the permutations would not fit in memory.

    References
    ----------
    Phipson and Smyth (2010). Permutation p-values should never be zero. *Statistical Applications
    in Genetics and Molecular Biology*.

    Examples
    --------
    >>> a, b = [94, 197, 16, 38, 99, 141, 23], [52, 104, 146, 10, 50, 31, 40, 27, 46]
    >>> gap = lambda a, b: a.mean() - b.mean()
    >>> print(f"{jaxci.permutation_test(gap, a, b, n_resamples=20_000).pvalue:.3f}")
    0.281
    """
    recognised = as_statistic(statistic, data, "permutation_test", vectorized, kernel)
    kind = options.choice("permutation_type", permutation_type, _Type)
    side = options.choice("alternative", alternative, options.Alternative)
    forced = None if kernel is None else options.choice("kernel", kernel, Kernel)
    most = n_resamples if n_resamples == math.inf else options.count("n_resamples", n_resamples)
    runner = Runner.of(batch, devices, progress, workers)
    checked = recognised.prepare(data, kind != "independent", nan_policy, least=1)
    exchange = _exchange(kind, checked, scheme)
    total = exchange.total()
    if (count := min(total, most)) == math.inf:
        raise ValueError("There are too many permutations to take them all: lower n_resamples.")
    count, exact = int(count), total <= most
    forms = Forms(recognised, checked.widened(), Design.of(checked))
    width = forms.best.output.size + exact * len(exchange.observed) // 2
    require_room("The permutations", count, width, "Lower n_resamples.")
    seed = make_seed(0 if exact and rng is None else rng, runner.devices)
    by_sorting = mode_for(count * sum(checked.sizes)).accelerator
    source = Enumerated(exchange.every()) if exact else exchange.drawn(seed.bits, by_sorting)

    values, used = Permuting(forms, exchange, source, count, runner).values(forced)
    observed, values = fetch(forms.best.estimate), fetch(values)
    ranking = Ranking(observed, values, checked)
    fields = {"alternative": side, "exact": exact, "seed": seed.number, "kernel": used}
    return permutation_result(
        forms.best.output, observed, values, ranking, input_flags(forms.best), **fields
    )


def _exchange(kind: str, data: Data, scheme: Schemes) -> Exchange:
    for each in scheme if isinstance(scheme, Sequence) else [scheme]:
        if not isinstance(each, Strata | Clusters | None):
            raise TypeError(
                f"permutation_test takes schemes.Strata(labels) or Clusters(ids), not {each!r}."
            )
    items = len(data.containers)
    if kind == "independent":
        if items < 2:
            raise ValueError(
                'permutation_type="independent" needs two samples or more. To flip the signs of '
                'one, use "samples"; to shuffle labels, pass them as a second item with "pairings".'
            )
        return AmongSamples.of(_units_of_all(data, scheme), data.sizes)
    (units,) = Design.of(data, scheme).units
    if kind == "pairings":
        return Reorderings.within_items(units, data)
    return Swaps(units) if items <= 2 else Reorderings.within_rows(units, items)


def _units_of_all(data: Data, scheme: Schemes) -> Units:
    """A list has a scheme for each sample. One alone has labels for all their rows in turn."""
    rows = sum(data.sizes)
    if isinstance(scheme, Sequence):
        Design.require_groupings(scheme, len(data.sizes), "permutation_test")
        return of_all_samples(scheme, data)
    if scheme is None:
        return Units.each_row(rows)
    assert isinstance(scheme, Strata | Clusters)
    return of_pooled_samples(scheme, data)
