"""SplitMix64 (Steele, Lea and Flood 2014) as counter-based array arithmetic.

Word j of a stream is `mix(state + γ·(j + 1))`, so any word can be computed on its own and XLA
fuses the generator with the gather that uses it. Each replicate has its own stream, whose state
is a word of the seed's stream. Without 64-bit types the same bits come from 32-bit limbs.
"""

from typing import Annotated, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import Namespace, namespace
from jaxci._mode import widest_int
from jaxci._types import Array, Elementwise, Ids, OnHost, Operand, pytree

# Which of the two it is follows from the precision in force, which a type checker cannot see.
Word: TypeAlias = Annotated[Any, "..."]  # a uint64 array, or Limbs
Streams: TypeAlias = Annotated[Word, "lanes"]  # the state of each resample's stream
SeedBits: TypeAlias = Annotated[Array, "2"]  # uint32, high then low
Keys: TypeAlias = Annotated[jax.Array, "lanes"]  # a JAX key for each

GAMMA = 0x9E3779B97F4A7C15  # 2⁶⁴ over the golden ratio, made odd
_ROUNDS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)  # of the mixing function


@pytree
class Limbs:
    """An array of 64-bit words with just the operations that the generator needs."""

    high: Elementwise
    low: Elementwise

    def __add__(self, other: "Limbs") -> "Limbs":
        low = self.low + other.low
        return Limbs(self.high + other.high + (low < self.low).astype(np.uint32), low)

    def __mul__(self, other: "Limbs") -> "Limbs":
        high = _multiply_high(self.low, other.low) + self.high * other.low + self.low * other.high
        return Limbs(high, self.low * other.low)

    def __xor__(self, other: "Limbs") -> "Limbs":
        return Limbs(self.high ^ other.high, self.low ^ other.low)

    def __rshift__(self, bits: int) -> "Limbs":
        return Limbs(self.high >> bits, (self.low >> bits) | (self.high << (32 - bits)))

    def __getitem__(self, index: Any) -> "Limbs":
        return Limbs(self.high[index], self.low[index])


def _native() -> bool:
    return widest_int() == np.int64


def _multiply_high(a: Elementwise, b: Elementwise) -> Elementwise:
    if jax.__version_info__ >= (0, 12) or jax.device_count() == 1:
        return lax.mulhi(*jnp.broadcast_arrays(a, b))
    # Older JAX cannot compile mulhi for several devices, so multiply 16-bit halves.
    a_low, a_high, b_low, b_high = a & 0xFFFF, a >> 16, b & 0xFFFF, b >> 16
    middle = a_high * b_low + (a_low * b_low >> 16)
    return a_high * b_high + (middle >> 16) + ((a_low * b_high + (middle & 0xFFFF)) >> 16)


def _constant(value: int) -> Word:
    if _native():
        return np.uint64(value)
    return Limbs(jnp.uint32(np.uint32(value >> 32)), jnp.uint32(np.uint32(value & 0xFFFFFFFF)))


def _from_count(count: Operand) -> Word:
    if _native():
        return namespace(count).asarray(count).astype(np.uint64)
    low = jnp.asarray(count).astype(np.uint32)
    return Limbs(jnp.zeros_like(low), low)


def _mix(z: Word) -> Word:
    """A NumPy array is changed in place."""
    for shift, factor in _ROUNDS:
        z ^= z >> shift
        z *= _constant(factor)
    z ^= z >> 31
    return z


@np.errstate(over="ignore")  # the arithmetic wraps on purpose, in NumPy too
def word(state: Word, position: Operand) -> Word:
    """The word at a position of a stream. It also serves as the state of a child stream."""
    return _mix(state + _from_count(position + 1) * _constant(GAMMA))


@np.errstate(over="ignore")
def streams(seed: SeedBits, sample: Operand, replicates: Ids) -> Streams:
    """The state of each replicate's stream, from a seed of two uint32s."""
    if _native():
        state = (seed[0].astype(np.uint64) << 32) | seed[1].astype(np.uint64)
    else:
        state = Limbs(seed[0], seed[1])
    # Mixing first keeps seeds that differ by a multiple of γ from sharing streams.
    return word(word(_mix(state), sample), replicates)


def namespace_of(words: Word) -> Namespace:
    return jnp if isinstance(words, Limbs) else namespace(words)


def lane_count(states: Streams) -> int:
    return int(jax.tree.leaves(states)[0].shape[0])


def halves(words: Word) -> tuple[Elementwise, Elementwise]:
    """The low and the high 32 bits."""
    if isinstance(words, Limbs):
        return words.low, words.high
    return words & np.uint64(0xFFFFFFFF), words >> 32


def index_from_half(half: Elementwise, size: Operand) -> Elementwise:
    """⌊half · size / 2³²⌋. Probabilities are off by a factor of at most 1 ± size / 2³²."""
    size = namespace(half, size).asarray(size).astype(half.dtype)
    scaled = (half * size) >> 32 if half.dtype == np.uint64 else _multiply_high(half, size)
    return scaled.astype(np.int32)


def both_indices(words: OnHost, size: int) -> OnHost:
    """`index_from_half` of the low halves and then of the high ones, along a new first axis."""
    both = np.empty((2, *words.shape), np.uint64)
    np.bitwise_and(words, 0xFFFFFFFF, out=both[0])
    np.right_shift(words, 32, out=both[1])
    both *= size
    both >>= 32
    return both.view(np.int64)


def index_from_word(words: Word, size: Operand) -> Elementwise:
    """⌊word · size / 2⁶⁴⌋, for a size below 2³¹."""
    low, high = halves(words)
    size = namespace(low, size).asarray(size).astype(low.dtype)
    if low.dtype == np.uint64:
        return ((high * size + ((low * size) >> 32)) >> 32).astype(np.int32)
    product = Limbs(_multiply_high(high, size), high * size)
    carried = _multiply_high(low, size)
    return (product + Limbs(jnp.zeros_like(carried), carried)).high.astype(np.int32)


def uniform(words: Word) -> Elementwise:
    """A float strictly between 0 and 1, in the widest type in force."""
    if isinstance(words, Limbs):
        return ((words.high >> 9).astype(np.float32) + 0.5) * 2.0**-23
    bits: Elementwise = (words >> 12).astype(np.int64)
    return (bits.astype(np.float64) + 0.5) * 2.0**-52


def replicate_keys(seed: SeedBits, ids: Ids, stream: Operand = 0) -> Keys:
    """A JAX key for each replicate."""
    bits = jnp.stack(halves(streams(seed, stream, ids)), axis=1).astype(np.uint32)
    return jax.random.wrap_key_data(bits, impl="threefry2x32")
