"""Lets a CPU play an accelerator, so that the code for one runs where there is none."""

import contextlib
from unittest import mock

import jax

from jaxci import _mode
from jaxci._data import checked
from jaxci._execution import expressions, placement


@contextlib.contextmanager
def rehearsal(device, work=1, resident=64, padded=2**12, crossing=checked.LEAST_CROSSING):
    """Treat this device as an accelerator, and make it the default one.

    If it is a second CPU device, arrays must be moved to it as they must to a real one. The
    options are the sizes from which work and data count as large; by default, tiny ones do.
    """
    with (
        mock.patch.object(_mode, "PLAYING_ACCELERATORS", {device}),
        mock.patch.object(placement, "LEAST_WORK", work),
        mock.patch.object(expressions, "LEAST_RESIDENT", resident),
        mock.patch.object(expressions, "LEAST_PADDED", padded),
        mock.patch.object(checked, "LEAST_CROSSING", crossing),
        jax.default_device(device),
    ):
        yield
