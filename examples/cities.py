"""How much did large US cities grow between 1920 and 1930? The data are from Cochran (1977)."""

from pathlib import Path

import numpy as np

import jaxci

in_1920, in_1930 = np.loadtxt(Path(__file__).with_suffix(".csv"), delimiter=",", unpack=True)


def growth(before, after):
    return np.average(after / before, weights=before)


print(jaxci.bootstrap(growth, in_1920, in_1930, n_resamples=1_000_000, rng=0))
