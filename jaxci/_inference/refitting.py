"""The wild bootstrap of a linear fit."""

import contextlib
import math

import numpy as np

from jaxci._arrays import eps_of, namespace, norm
from jaxci._designs.design import FEW_CLUSTERS
from jaxci._diagnostics.estimate import input_flags
from jaxci._diagnostics.rare_events import rare_event_flags
from jaxci._evaluation.form import Form
from jaxci._evaluation.host import HostForm
from jaxci._evaluation.linear_fit import linear_fit
from jaxci._evaluation.probed_fit import probed_fit
from jaxci._execution import Job, Runner, Seed, require_room
from jaxci._inference.choice import Forms
from jaxci._kernels.restricted import POINTS, Fits, RestrictedPivots
from jaxci._mode import fetch, mode
from jaxci._results.bootstrap_ends import Freedom, Run
from jaxci._results.replicates import Replicates
from jaxci._results.status import Status, flag
from jaxci._types import Kernel, Mask, Outputs

KERNEL: Kernel = "means"  # a resample is weighted sums over the clusters
_WEBB_BELOW = 12  # clusters, whose signs have too few patterns (Webb 2023)
_NUMBERS = 7  # kept for each output of a resample: its value, its pivot and the five behind that
# Clusters, counted as by Carter, Schnepel and Steigerwald (2017) but with their sizes taken out.
# With 1, 2, 3 and 4 treated among 20 it is 1.1, 2.5, 4.1 and 6.2, and 100, 99.9, 98 and 94% cover.
_LEAST_EFFECTIVE = 3.5
# Sizes harm only if the fit takes up the first share of one cluster's error, and that cluster may
# hold the second of the variance. With 2/3 and 5/6 of the treated rows in one, 92 and 86% cover.
_MOST_LEVERAGE, _MOST_OF_THE_VARIANCE = 3 / 4, 2 / 3
_LEAST_ERRORS = 5  # between zero and a denominator of both signs; at a third of one, 32% cover


def require_fit(forms: Forms) -> tuple[Fits, Outputs]:
    form = forms.best
    if (found := linear_fit(form)) is None and not mode().traced:
        with contextlib.suppress(ValueError):  # it may have no form on the host
            host = forms.for_resampling("host", [])[0]
            found = probed_fit(host) if isinstance(host, HostForm) else None
    if found is None:
        fallback = form.findings.fallback
        reason = f" This one {fallback.with_line}." if fallback else ""
        raise ValueError(
            "Wild refits a linear model, so the statistic must be least-squares coefficients (with "
            "no collinear columns), means, or sums and differences of either."
            f"{reason} For a regression, pass the design as data to stats.ols. For an increasing "
            "function of one, apply it to the ends. For a total over unequal clusters, use "
            "Rescaled(ids). For others, use Clusters(ids) with expand=True."
        )
    return found


def wild_run(
    forms: Forms, count: int, seed: Seed, forced: Kernel | None, runner: Runner, may_enumerate: bool
) -> Run:
    form, design, size = forms.best, forms.best.design, forms.best.output.size
    if forced is not None and str(forced).lower() != KERNEL:
        raise ValueError(f"kernel={forced!r} cannot compute Wild's resamples: leave kernel out.")
    fits, lengths = require_fit(forms)
    clusters, weights = fits.pulls.shape[1], str(design.wild)
    if weights == "auto":
        weights = "webb" if clusters < _WEBB_BELOW else "rademacher"
    patterns = len(POINTS[weights]) ** min(clusters, 64) if weights in POINTS else math.inf
    if enumerates := may_enumerate and patterns <= count:
        count = int(patterns)
    require_room("The replicates", count, _NUMBERS * size, "Lower n_resamples.")

    spreads = norm([fits.along(fits.scores).T])
    divisors = namespace(spreads).where(spreads == 0, 1, spreads)
    task = RestrictedPivots(seed.bits, fits, divisors, weights, enumerates)
    pivots = fetch(runner.run(Job(task, 2 * size * max(fits.pulls.shape[1:])), count))
    estimate, scale = fetch(form.estimate), fetch(spreads * lengths)
    replicates = Replicates(estimate + scale * pivots[:, 0], estimate, form.data.eps)
    few = fetch(_rests_on_few(form, fits)) | (weights == "mammen" and clusters < FEW_CLUSTERS)
    status = flag(few & (scale > 0), Status.FEW_CLUSTERS)
    status = status | flag(fetch(_may_divide_by_zero(fits)), Status.ZERO_GRADIENT)
    return Run(
        form.output, replicates, design.n, seed.number, KERNEL, design.refusal,
        input_flags(form) | rare_event_flags(form) | status, None, pivot_scale=scale,
        restricted=pivots, freedom=Freedom(clusters, 1, False),
        terms=design.terms._replace(is_exhaustive=enumerates),
    )  # fmt: skip


def _may_divide_by_zero(fits: Fits) -> Mask:
    """A ratio takes its denominator as weights, which fails if their sum is in doubt."""
    shares = fits.along(fits.pulls)  # they add up to 1
    error = norm([(shares - shares.mean(axis=1, keepdims=True)).T])
    has_both_signs = shares.min(axis=1) < -(eps_of(shares) ** 0.5)
    return namespace(shares).logical_and(has_both_signs, _LEAST_ERRORS * error > 1)


def _rests_on_few(form: Form, fits: Fits) -> Mask:
    xp = namespace(fits.pulls)
    shares = xp.abs(fits.along(fits.pulls))  # of each cluster in what is known about the output
    rows = np.concatenate([units.rows_in_unit() for units in form.design.units])
    if_equal, if_alike = shares / rows, shares * rows  # the second, if a cluster's rows are alike
    few = if_equal.sum(axis=1) ** 2 < _LEAST_EFFECTIVE * (if_equal**2).sum(axis=1)
    absorbed = (fits.pulls**2).sum(axis=2) > _MOST_LEVERAGE * shares
    dominant = if_alike > _MOST_OF_THE_VARIANCE * if_alike.sum(axis=1, keepdims=True)
    return xp.logical_or(few, (absorbed & dominant).any(axis=1))
