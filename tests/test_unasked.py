"""A trial's warnings are dropped, and no other thread's."""

import threading
import warnings

from jaxci._unasked import unasked


def test_only_the_trial_is_silent():
    with warnings.catch_warnings(record=True, action="always") as seen:
        before = list(warnings.filters)
        with unasked():
            warnings.warn("of the trial", stacklevel=1)
            other = threading.Thread(target=warnings.warn, args=["of another thread"])
            other.start()
            other.join()
        assert warnings.filters == before
    assert [str(each.message) for each in seen] == ["of another thread"]
