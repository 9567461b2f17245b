"""Strata and clusters: the ordinary bootstrap, of units that the labels make of the rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxci._data.axes import require_same_rows
from jaxci._data.checked import Data
from jaxci._designs import Grouping, RowLabels, Sample, Sampling, Scheme, Units, codes_of
from jaxci._types import Array, Item, Vector


def _by_stratum(stratum: Array) -> tuple[Array, Array]:
    """New numbers that put units of a stratum together, and the strata in that order."""
    order = np.argsort(stratum, kind="stable")
    number = np.empty_like(order)
    number[order] = np.arange(len(order))
    return number, stratum[order]


class Strata(Grouping):
    """Resample within each stratum, so that every resample has the strata's exact sizes.

    >>> arm = np.repeat(["a", "b"], [10, 30])
    >>> outcome = 100 * (arm == "a") + np.arange(40) % 2  # the gap between the arms is no noise
    >>> result = jaxci.bootstrap(np.mean, outcome, scheme=schemes.Strata(arm), rng=0)
    >>> print(f"{result.standard_error:.2f}")
    0.08
    """

    def __init__(self, labels: Item) -> None:
        self._labels = RowLabels(labels, "The labels of Strata")

    def sampling(self, sample: Sample) -> Sampling:
        codes, rows = codes_of(self._labels.for_rows(sample)), sample.rows
        if codes.max() == 0:
            return Sampling.ordinary(Units.each_row(rows))
        return Sampling.ordinary(Units(rows, rows, *_by_stratum(codes), int(codes.max()) + 1))


class Clusters(Grouping):
    """Resample whole clusters, within `strata` if given. A cluster drawn twice is two.

    So a column of ids that the statistic only groups by gets a distinct id for each copy.

    >>> user = np.repeat(np.arange(40), 5)
    >>> spend = (user % 7).astype(float)
    >>> by_user = jaxci.delta(np.mean, spend, scheme=schemes.Clusters(user))
    >>> print(f"{by_user.standard_error / jaxci.delta(np.mean, spend).standard_error:.1f}")
    2.3
    """

    def __init__(self, ids: Item, strata: Item | None = None) -> None:
        self._ids = RowLabels(ids, "The ids of Clusters")
        self._strata = None if strata is None else RowLabels(strata, "The strata of Clusters")
        if self._strata is not None:
            require_same_rows(self._ids.axes, self._strata.axes, "the ids and the strata")

    def sampling(self, sample: Sample) -> Sampling:
        ids = self._ids.for_rows(sample)
        return replace(Sampling.ordinary(self._units(sample, ids)), cluster_ids=ids)

    def _units(self, sample: Sample, ids: Array) -> Units:
        cluster, rows = codes_of(ids), sample.rows
        count = int(cluster.max()) + 1
        if count < 2:
            raise ValueError("All rows are in one cluster; at least two clusters are needed.")
        codes = None if self._strata is None else codes_of(self._strata.for_rows(sample))
        if codes is None or codes.max() == 0:
            return Units(rows, count, cluster, clustered=True)
        stratum: Vector = np.empty(count, np.intp)
        stratum[cluster] = codes
        if (split := stratum[cluster] != codes).any():
            raise ValueError(
                f"Cluster {ids[split.argmax()]} has rows in more than one stratum. Each cluster "
                "must lie within one; if ids restart in each stratum, make them unique."
            )
        number, stratum = _by_stratum(stratum)
        return Units(rows, count, number[cluster], stratum, int(codes.max()) + 1, clustered=True)


def of_all_samples(schemes: Sequence[Scheme | None], data: Data) -> Units:
    """The units of the samples' rows in turn. They share their strata, but not their clusters."""
    ids, strata, first = [], [], 0
    for number, scheme in enumerate(schemes):
        sample = Sample(data, number, lambda: None)
        clusters = (
            scheme._ids.for_rows(sample) if isinstance(scheme, Clusters) else np.arange(sample.rows)
        )
        ids.append(first + codes_of(clusters))
        first += sample.rows
        labels = (
            scheme._strata
            if isinstance(scheme, Clusters)
            else scheme._labels
            if isinstance(scheme, Strata)
            else None
        )
        strata += [] if labels is None else [labels.for_rows(sample).astype(object)]
    if 0 < len(strata) < len(schemes):
        raise ValueError("Rows move within their strata, so every sample needs labels of them.")
    labels_of_all = np.concatenate(strata) if strata else np.zeros(first)
    whole = Sample(replace(data, sizes=(first,), kept=(), axes={}), 0, lambda: None)
    if any(isinstance(scheme, Clusters) for scheme in schemes):
        return Clusters(np.concatenate(ids), labels_of_all).sampling(whole).units
    return Strata(labels_of_all).sampling(whole).units
