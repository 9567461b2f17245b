"""Turns any `rng` into 64 bits of seed."""

import numbers
import secrets
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import is_tracer
from jaxci._execution.devices import agree_across_hosts
from jaxci._kernels.words import SeedBits
from jaxci._mode import mode
from jaxci._types import Array, Devices


@dataclass(frozen=True)
class Seed:
    bits: SeedBits  # two uint32s, high then low
    number: int | None  # the `rng` that repeats the run; unknown for a traced key

    def key(self) -> Array:
        return jax.random.wrap_key_data(jnp.asarray(self.bits), impl="threefry2x32")

    def generator(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.number or 0, *stream])


def make_seed(rng: object, devices: Devices = ()) -> Seed:
    if rng is None or isinstance(rng, np.random.Generator):
        if mode().under_jit:
            raise TypeError(
                "Under jit, rng must be a JAX key or an int: a fresh seed or a NumPy Generator "
                "would be frozen into the compiled code. Pass rng=jax.random.key(0)."
            )
        fresh = secrets.randbits(63) if rng is None else int(rng.integers(2**63))
        return _from_number(agree_across_hosts(fresh, devices))
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool):
        return _from_number(int(rng))
    if isinstance(rng, jax.Array | np.ndarray):
        if jnp.issubdtype(rng.dtype, jax.dtypes.prng_key):
            if rng.shape:
                raise ValueError(f"rng must be one key, not {rng.shape} of them: use jax.vmap.")
            return _from_bits(jax.random.key_data(rng))
        if rng.dtype == np.uint32 and rng.shape in ((1,), (2,), (4,)):
            return _from_bits(rng)
        if rng.shape == () and jnp.issubdtype(rng.dtype, jnp.integer):
            if is_tracer(rng):
                return _from_bits(jax.random.key_data(jax.random.key(rng, impl="threefry2x32")))
            return _from_number(int(rng))
    raise TypeError(
        f"rng must be an int, a JAX key, a numpy.random.Generator or None, not {rng!r}."
    )


def _from_number(number: int) -> Seed:
    if not 0 <= number < 2**64:
        raise ValueError(f"An integer rng must lie between 0 and 2**64 - 1, not {number}.")
    return Seed(np.array(divmod(number, 2**32), np.uint32), number)


def _from_bits(bits: Array) -> Seed:
    """From a key's words, however many its generator has."""
    words = bits.astype(np.uint32).ravel()
    if len(words) % 2:
        words = jnp.concatenate([jnp.zeros(1, np.uint32), words])
    bits = words[-2:]
    for start in range(len(words) - 4, -1, -2):
        bits = words[start : start + 2] ^ (bits * np.uint32(0x9E3779B9))
    if is_tracer(bits):
        return Seed(bits, None)
    high, low = np.asarray(bits).tolist()
    return _from_number(high << 32 | low)
