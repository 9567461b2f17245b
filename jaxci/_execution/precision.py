"""Refuses a device that would lose digits that an ordinary call promises."""

import functools

import jax
import numpy as np

from jaxci._mode import mode

_STEP = 2.0**-40  # lost in float32, but kept by the pairs of floats with which a TPU emulates 64


@functools.cache
def has_float64(device: jax.Device) -> bool:
    """By trying it: a device without the type may raise an error, or quietly round."""
    try:
        with jax.enable_x64(True):
            near_one = jax.device_put(np.float64(1 + _STEP), device)
            return float(jax.jit(lambda x: x * x - 1)(near_one)) > _STEP
    except Exception as error:
        if "RESOURCE_EXHAUSTED" in str(error):  # which says nothing of its types
            raise
        return False


def require_float64() -> None:
    if mode().traced or not mode().accelerator:
        return
    for device in mode().devices or (mode().default_device,):
        if device.process_index == jax.process_index() and not has_float64(device):
            raise TypeError(
                f"The device {device.device_kind} has no float64, in which jaxci computes. Run the "
                'call on the CPU, inside `with jax.default_device(jax.devices("cpu")[0]):`; or, '
                "for float32 on this device, put the call inside jax.jit."
            )
