"""Reads arrays that may lie on a device: JAX's, PyTorch's, CuPy's, and any other with DLPack."""

import math
import sys
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import is_tracer
from jaxci._execution import expressions
from jaxci._execution.resident import residents
from jaxci._mode import is_accelerator, mode
from jaxci._types import Foreign, OnHost

_IN_HOST_MEMORY = 1, 3, 11  # DLPack's device types: the CPU, and memory pinned for CUDA or ROCm
_PLATFORMS = {1: "cpu", 2: "cuda", 10: "rocm"}  # JAX's names for the types that it can read
_READ_OTHERWISE = {"numpy", "pandas", "polars", "pyarrow"}


def _packages(value: object) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def is_foreign(value: object) -> bool:
    """Whether it is an array of a library other than NumPy that holds only numbers."""
    if not hasattr(type(value), "__dlpack__") or is_tracer(value):
        return False
    return _packages(value).isdisjoint(_READ_OTHERWISE)


def _is_readable_in_place(array: Foreign) -> bool:
    """Whether it lies on an accelerator, and JAX can use one of that kind."""
    if mode().card is None:
        return False
    if isinstance(array, jax.Array):
        return array.is_fully_addressable and all(map(is_accelerator, array.devices()))
    try:
        devices = jax.local_devices(backend=_PLATFORMS[array.__dlpack_device__()[0]])
    except (KeyError, RuntimeError):  # JAX has no back end for it
        return False
    return any(map(is_accelerator, devices))


def is_constant_on_the_card(value: object) -> bool:
    """Whether it is a JAX array that a traced call can use where it lies."""
    return mode().traced and isinstance(value, jax.Array) and value.devices() == {mode().card}


def _as_jax(array: Foreign) -> jax.Array | None:
    """It shares the array's memory. XLA takes no gaps and no offset, so such a view is copied."""
    if isinstance(array, jax.Array):
        return array
    if "torch" in _packages(array):
        array = array.detach().contiguous()
        with sys.modules["torch"].cuda.device(array.get_device()):  # it exports from no other
            return jnp.from_dlpack(array.clone() if array.storage_offset() else array)
    if "cupy" in _packages(array) and not (array.base is None and array.flags.c_contiguous):
        array = array.copy()
    try:
        return jnp.from_dlpack(array)
    except jax.errors.JaxRuntimeError:  # a view that only its own library could copy there
        return None


def _to_numpy(array: Foreign) -> OnHost:
    """In its own precision, from wherever it lies."""
    if isinstance(array, jax.Array):
        if not array.is_fully_addressable:
            from jax.experimental import multihost_utils

            array = multihost_utils.process_allgather(array, tiled=True)
        return np.asarray(array)
    if "torch" in _packages(array):
        if array.is_floating_point() and array.element_size() < 4:  # NumPy has no bfloat16
            array = array.float()
        return np.asarray(array.numpy(force=True))
    if array.__dlpack_device__()[0] in _IN_HOST_MEMORY:
        return np.from_dlpack(array)
    if "cupy" in _packages(array):
        return np.asarray(array.get())
    return np.from_dlpack(array, device="cpu")


def as_numpy(value: Foreign) -> Foreign:
    """A foreign array as NumPy's, and anything else as it is."""
    return _to_numpy(value) if is_foreign(value) else value


def where_they_lie(columns: Sequence[Foreign]) -> list[Foreign]:
    """Columns on an accelerator stay there if they are large. All others are left as they are."""
    found = {i: x for i, x in enumerate(columns) if is_foreign(x) and _is_readable_in_place(x)}
    size = sum(math.prod(x.shape) for x in found.values())
    if mode().traced or not (expressions.stays(size) or mode().insists):
        return list(columns)
    arrays = {i: own for i, x in found.items() if (own := _as_jax(x)) is not None}
    real = {i: x for i, x in arrays.items() if x.ndim and x.size and x.dtype.kind != "c"}
    resident = dict(zip(real, residents(list(real.values())), strict=True))
    return [resident.get(i, column) for i, column in enumerate(columns)]
