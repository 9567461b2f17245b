"""The comparison that most tests rest on."""

import numpy as np
import pytest

from tests.support import close


def test_nan_is_not_close_to_nan_unless_expected():
    with pytest.raises(AssertionError):
        close([1, np.nan], [1, np.nan])
    close([1, np.nan], [1, np.nan], equal_nan=True)
