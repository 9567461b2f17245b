"""Decides what goes to the accelerator: large work, and whatever reads data that lie there.

The rest of an ordinary call runs on the CPU, so a small call never touches the accelerator.
"""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from jaxci._arrays import Compilable
from jaxci._jax_internals import has_started
from jaxci._mode import Mode, in_mode, mode

# Array elements that a job goes through. Two cores take 30 ms or more over so many, and less would
# not repay an accelerator's start, its transfers and its slower compiler.
LEAST_WORK = 2**26
_STEP = 2.0**-40  # lost in float32, but kept by the pairs of floats with which a TPU emulates 64
_TO_THE_CPU = 'run the call on the CPU, inside `with jax.default_device("cpu"):`'


def mode_for(work: float, *arrays: object) -> Mode:
    """The mode in which to build and run work on these arrays, of so many array elements."""
    now = mode()
    is_large = work >= LEAST_WORK or now.insists or bool(now.devices)
    goes = is_large or any(isinstance(each, Compilable) for each in arrays)
    return replace(now, placed=True) if goes and not now.traced and now.card else now


@contextlib.contextmanager
def running_in(chosen: Mode) -> Iterator[None]:
    """Enter a mode from `mode_for`, and make its device the default one."""
    if chosen.traced or not chosen.accelerator or chosen.card is None:
        with in_mode(chosen):
            yield
        return
    with in_mode(chosen), jax.default_device(chosen.card):
        try:
            _require_float64(chosen)
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if is_out_of_memory(error):
                raise _out_of_memory(chosen.card) from error
            if isinstance(error, jax.errors.JaxRuntimeError) and not _runs_a_program():
                raise RuntimeError(
                    f"JAX cannot run even a sum on the device {chosen.card.device_kind}. Install "
                    f"the JAX plugin and the driver that suit it, or {_TO_THE_CPU}."
                ) from error
            raise


def on_the_card() -> contextlib.AbstractContextManager[None]:
    return running_in(mode_for(np.inf))


def card_is_in_use() -> bool:
    """Whether JAX holds any array on the accelerator, such as the weights of the user's model."""
    card = mode().card if has_started() else None
    return card is not None and any(card in x.devices() for x in jax.live_arrays(card.platform))


def is_out_of_memory(error: Exception) -> bool:
    """XLA has no type for it, and only its text says so."""
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def _out_of_memory(device: jax.Device) -> MemoryError:
    return MemoryError(
        f"The device {device.device_kind} is out of memory, even for the smallest chunk of this "
        "call. Free what this or another program holds there (PyTorch keeps its cache until "
        f"torch.cuda.empty_cache()), pass the data in float32, or {_TO_THE_CPU}."
    )


def _runs_a_program() -> bool:
    try:
        jax.jit(lambda x: x + 1)(np.float32(0)).block_until_ready()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def has_float64(device: jax.Device) -> bool:
    """By trying it: a device without the type may raise an error, or quietly round."""
    try:
        with jax.enable_x64(True):
            return float(jax.device_put(np.float64(1 + _STEP), device)) > 1
    except Exception as error:
        if is_out_of_memory(error):  # which says nothing of its types
            raise
        return False


def _require_float64(chosen: Mode) -> None:
    for device in chosen.devices or (chosen.card,):
        if device and device.process_index == jax.process_index() and not has_float64(device):
            raise TypeError(
                f"The device {device.device_kind} has no float64, in which jaxci computes. Either "
                f"{_TO_THE_CPU}; or, for float32 on this device, put the call inside jax.jit."
            )
