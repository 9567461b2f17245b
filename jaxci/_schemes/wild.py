"""The wild bootstrap, which keeps the rows and multiplies each cluster's residuals by a weight."""

from dataclasses import replace

from jaxci import _options as options
from jaxci._designs import Sample, Sampling, Scheme
from jaxci._results.status import Status
from jaxci._results.terms import Terms
from jaxci._schemes.grouped import Grouped
from jaxci._types import Item


class Wild(Scheme):
    """For `stats.ols` and means, with few clusters in `ids`, or rows of unequal variances.

    The interval holds the values that the wild bootstrap-t test does not reject, each imposed on
    the fit. `weights` is "rademacher", "webb" or "mammen"; "auto" is Webb's under 12 clusters, and
    otherwise Rademacher's.

    >>> school = np.arange(120) // 10
    >>> result = jaxci.bootstrap(np.mean, school % 3, scheme=schemes.Wild(school), rng=0)
    >>> print(result.method, result.n_resamples, f"{result.low:.1f} {result.high:.1f}")
    studentized 4096 0.5 1.5
    """

    def __init__(self, ids: Item | None = None, weights: options.WildWeights = "auto") -> None:
        self._grouped = Grouped(ids, None, "Wild")
        self._weights = options.choice("weights", weights, options.WildWeights)

    def sampling(self, sample: Sample) -> Sampling:
        return replace(
            Sampling.ordinary(self._grouped.units(sample)[0]),
            no_acceleration="its interval inverts a t test whose resamples change with the null",
            terms=Terms(methods=("studentized",), answers=Status.FEW_CLUSTERS.value),
            wild=self._weights,
        )
