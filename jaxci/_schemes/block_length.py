"""The block length of Politis and White (2004), with the correction of Patton et al. (2009)."""

import math

import numpy as np

from jaxci._arrays import matmul
from jaxci._types import Array

_LEAST_SPREAD = 1e-9  # of a mix beside the largest: below it, the columns are collinear


def standardised(series: Array) -> Array:
    """Centred, and of a size whose powers neither overflow nor vanish. Not finite counts as 0."""
    finite = np.isfinite(series)
    scaled = series / (np.abs(series[finite]).max(initial=0) or 1)
    centred = np.where(finite, scaled - scaled[finite].sum() / max(finite.sum(), 1), 0)
    return centred / (np.abs(centred).max() or 1)


def most_persistent_mix(table: Array) -> Array:
    """The combination of standardised columns whose neighbouring rows are most alike."""
    whitened, sizes, _ = np.linalg.svd(table, full_matrices=False)
    whitened = whitened[:, sizes >= _LEAST_SPREAD * sizes[0]]
    lagged = whitened[1:].T @ whitened[:-1]
    return matmul(whitened, np.linalg.eigh(lagged + lagged.T)[1][:, -1])


def best_block_length(series: Array, stationary: bool) -> float:
    """The length that minimises the mean squared error of the variance of the series' mean.

    The numbers in it are those of the papers.
    """
    n = len(series)
    centred = standardised(series)
    run = max(5, int(math.log10(n)))
    most_lags = min(math.ceil(math.sqrt(n)) + run, n - 1)
    spectrum = np.abs(np.fft.rfft(centred, 2 * n)) ** 2
    covariance = np.fft.irfft(spectrum)[: most_lags + 1] / n
    if not covariance[0] > 0:
        return 1.0
    negligible = np.abs(covariance / covariance[0]) < 2 * math.sqrt(math.log10(n) / n)
    quiet_from = (lag for lag in range(1, most_lags - run + 1) if negligible[lag : lag + run].all())
    window = min(2 * next(quiet_from, most_lags), most_lags)
    lags = np.arange(1, window + 1)
    tapered = np.minimum(1, 2 * (1 - lags / window)) * covariance[lags]
    slope, long_run_variance = 2 * lags @ tapered, covariance[0] + 2 * tapered.sum()
    length = (2 * n * slope**2 / ((2 if stationary else 4 / 3) * long_run_variance**2)) ** (1 / 3)
    return float(np.clip(np.nan_to_num(length), 1, math.ceil(min(3 * math.sqrt(n), n / 3))))
