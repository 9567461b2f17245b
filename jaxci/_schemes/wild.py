"""The wild bootstrap, which keeps the rows and multiplies each cluster's residuals by a weight."""

from dataclasses import replace

from jaxci import _options as options
from jaxci._designs import Sample, Sampling, Scheme
from jaxci._glossary import with_shared_options
from jaxci._results.status import Status
from jaxci._results.terms import Terms
from jaxci._schemes.grouped import Grouped
from jaxci._types import Item


@with_shared_options
class Wild(Scheme):
    """For means and regressions with few clusters, or with rows of unequal variances.

    The interval holds the values that the wild bootstrap-t test does not reject, each imposed on
    the fit.

    Parameters
    ----------
    ids : array_like
        Each row's cluster. By default each row is its own.
    weights : {"auto", "rademacher", "webb", "mammen"}
        The law of the factor on a cluster's residuals. "auto" is Webb's six points under 12
        clusters, and otherwise Rademacher's signs.

    Raises
    ------
    ValueError
        When it is used, if the statistic is not linear in means or least-squares coefficients.

    References
    ----------
    Cameron, Gelbach and Miller (2008). Bootstrap-based improvements for inference with clustered
    errors. *Review of Economics and Statistics*.

    Roodman, Nielsen, MacKinnon and Webb (2019). Fast and wild: bootstrap inference in Stata using
    boottest. *Stata Journal*.

    Examples
    --------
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
