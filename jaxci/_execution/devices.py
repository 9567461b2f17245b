"""Sharing a chunk among devices, on one host or many."""

import functools
import numbers
import threading
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding

from jaxci._execution.compiling import safe_jit
from jaxci._types import Array, Devices, Function

# Collectives from two threads could reach the devices in different orders, and deadlock.
collective_lock = threading.RLock()


def resolve_devices(devices: object) -> Devices:
    if devices is None:
        return ()
    known = jax.devices()
    if isinstance(devices, str) and devices.lower() == "all":
        return tuple(known)
    if isinstance(devices, numbers.Integral) and not isinstance(devices, bool):
        if not 1 <= int(devices) <= len(known):
            raise ValueError(f"devices={devices}, but JAX has {len(known)}: see jax.devices().")
        return tuple(known[: int(devices)])
    if isinstance(devices, Mesh):
        return tuple(devices.devices.flat)
    listed = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else (devices,)
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f'devices must be "all", a count or a list of devices, not {devices!r}.')
    if len(set(listed)) < len(listed):
        raise ValueError("devices lists a device twice; list each once.")
    return listed


def agree_across_hosts(number: int, devices: Devices) -> int:
    """The first process's 64-bit number, when the devices span processes."""
    if len({device.process_index for device in devices}) <= 1:
        return number
    from jax.experimental import multihost_utils

    high, low = multihost_utils.broadcast_one_to_all(np.array(divmod(number, 2**32), np.uint32))
    return int(high) << 32 | int(low)


def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), ("items",))


def replicate(tree: object, devices: Devices) -> Any:
    """Copy arrays to every device. Across hosts, JAX checks that all hold the same values."""
    sharding = NamedSharding(_mesh(devices), jax.P())
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)
    try:
        return jax.device_put(jax.tree.map(np.asarray, tree), sharding)
    except AssertionError:
        raise ValueError(
            "The processes passed different data or a different rng. Every process must make "
            "the same call on the same, whole data set."
        ) from None


@functools.partial(safe_jit, static_argnums=(0, 3, 4))
def sharded(evaluate: Function, task: object, start: Array, lanes: int, devices: Devices) -> object:
    """`evaluate(task, first, lanes)` on each device's share, gathered on all of them."""

    # Traced out here on bare shapes, as optimistix fails on types that carry a mesh.
    bare = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (task, start))
    closed, shapes = jax.make_jaxpr(lambda *args: evaluate(*args, lanes), return_shape=True)(*bare)

    def share(task: object, start: Array) -> object:
        first = start + lanes * jax.lax.axis_index("items").astype(int)
        leaves = jaxpr_as_fun(closed)(*jax.tree.leaves(task), first)
        mine = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
        return jax.lax.all_gather(mine, "items", tiled=True)

    specs: dict[str, Any] = {"in_specs": jax.P(), "out_specs": jax.P()}
    # A user's scan does not pass the check on varying axes.
    return jax.shard_map(share, mesh=_mesh(devices), check_vma=False, **specs)(task, start)
