"""The mode of a call: traced or not, on a CPU or an accelerator, and in which precision.

A public function decides it on entry. Everything below reads `mode()`, and never asks JAX.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jaxci._jax_internals import is_tracing
from jaxci._types import Array, Arrays, Devices, Dtype

PLAYING_ACCELERATORS: set[jax.Device] = set()  # CPU devices, in a rehearsal of the code for one


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu" or device in PLAYING_ACCELERATORS


def has_cpu() -> bool:
    """Whether JAX may use the CPU. `JAX_PLATFORMS=cuda` forbids it."""
    return "cpu" in (jax.config.jax_platforms or "cpu")


def has_one_device(arrays: Arrays) -> bool:
    """Whether a program on these is sure to run on the mode's card, or on the only CPU device."""
    default = jax.config.jax_default_device
    if not mode().accelerator:
        return default == "cpu" and jax.device_count("cpu") == 1
    held = {device for x in arrays if isinstance(x, jax.Array) for device in x.devices()}
    return held | {default} == {mode().card}


@dataclass(frozen=True)
class Mode:
    traced: bool  # under `jit`, `vmap` or `grad`, even if the arguments are plain arrays
    x64: bool  # an ordinary call has 64-bit types; a traced one has those of its caller
    devices: Devices = ()  # that the caller named
    for_one_call: bool = False  # we are being compiled, but by jaxci, which traces every call anew
    default: jax.Device | str | None = None  # the caller's setting of JAX's default device
    placed: bool = False  # the work at hand has been sent to the accelerator
    insists: bool = False  # work of any size goes there, as in the self-test

    @staticmethod
    def decide(devices: Devices = ()) -> "Mode":
        traced = is_tracing()
        outer, x64 = _current.get(), not traced or bool(jax.enable_x64.value)
        default = jax.config.jax_default_device
        if outer is None:
            return Mode(traced, x64, devices, default=default)
        default = outer.default if default == "cpu" else default  # which the outer call has set
        return Mode(traced, x64, devices, outer.for_one_call, default, insists=outer.insists)

    # The rest is found when first wanted: a call that compiles nothing must not start JAX.

    @cached_property
    def staging(self) -> bool:
        """Whether operations are being recorded. Under `vmap` or `grad` alone, they are run."""
        return self.traced and isinstance(jax.lax.stop_gradient(np.float32(0)), jax.core.Tracer)

    @property
    def under_jit(self) -> bool:
        """Whether the caller is compiling us, so that what Python does now is frozen."""
        return self.staging and not self.for_one_call

    @cached_property
    def default_device(self) -> jax.Device:
        """The caller's, whichever this call has made the default."""
        if self.default is None or isinstance(self.default, str):
            return jax.local_devices(backend=self.default)[0]
        return self.default

    @cached_property
    def card(self) -> jax.Device | None:
        """The accelerator that large work goes to, if there is one."""
        own = (each for each in self.devices if each.process_index == jax.process_index())
        device = next(own, self.default_device)
        return device if is_accelerator(device) else None

    @cached_property
    def accelerator(self) -> bool:
        """Whether the work at hand runs there, so that kernels take their form for one."""
        return (self.traced or self.placed or not has_cpu()) and self.card is not None


_current = contextvars.ContextVar[Mode | None]("mode", default=None)


def mode() -> Mode:
    """That of the innermost call. JAX may trace a derivative rule after the call has ended."""
    return _current.get() or Mode.decide()


@contextlib.contextmanager
def in_mode(chosen: Mode | None = None) -> Iterator[None]:
    """Without a mode it decides one, as code must that a user's function or a trace may call."""
    token = _current.set(chosen or Mode.decide())
    try:
        yield
    finally:
        _current.reset(token)


def widest_float() -> Dtype:
    """JAX holds the precision, which the call has set, and a trace in 32 bits may lower."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def widest_int() -> Dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.int64))


def widen(array: Array) -> Array:
    """The array in the widest float type in force."""
    return array if array.dtype == widest_float() else array.astype(widest_float())


def fetch(array: npt.ArrayLike) -> Array:
    """A NumPy array in an ordinary call, and a JAX array under a transformation."""
    return jnp.asarray(array) if mode().traced else np.asarray(array)
