"""The helpers for NumPy and JAX arrays."""

import numpy as np
import pytest

from jaxci._arrays import _scanned_segment_sum
from tests.support import (
    close,
    skewed,
)

x, y = skewed(2, 37)


@pytest.mark.slow
def test_deterministic_segment_sum():
    labels = np.random.default_rng(0).choice([0, 1, 2, 4], 37)
    close(_scanned_segment_sum(x[:, None], labels, 6)[:, 0], np.bincount(labels, x, 6), 1e-5)
