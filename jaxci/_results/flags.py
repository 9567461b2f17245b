"""Where each flag is set while a result is made, and how the result holds that in integers."""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from operator import or_
from typing import Annotated, TypeAlias, cast

import numpy as np

from jaxci._arrays import is_tracer, namespace
from jaxci._mode import fetch, widest_int
from jaxci._results.status import Status
from jaxci._types import Array, Mask, Sizes, pytree

Words: TypeAlias = Annotated[Array, "... 2"]  # the first 31 flags, and the further ones
_BITS = 31  # of an int32, which is JAX's widest integer unless the caller has enabled 64 bits


class Advice(str):
    """A detail of a flag that takes the place of its usual advice."""


@pytree
class Flags:
    """A mask for each flag that may be set. The masks broadcast to the estimate."""

    masks: Mapping[Status, Array]

    def __or__(self, other: "Flags") -> "Flags":
        if not (self.masks and other.masks):
            return self if self.masks else other
        shared = self.masks.keys() & other.masks.keys()
        both = {status: self.masks[status] | other.masks[status] for status in shared}
        return Flags({**self.masks, **other.masks, **both})

    def any_of(self, status: Status) -> Mask:
        return in_any(mask for each, mask in self.masks.items() if each & status)

    def changed(self, change: Callable[[Status, Array], Mask]) -> "Flags":
        return reduce(or_, (flag(change(s, mask), s) for s, mask in self.masks.items()), NO_FLAGS)

    def only(self, where: Mask) -> "Flags":
        return self.changed(lambda _, mask: mask & where)

    def without(self, status: Status | int, where: Mask = True) -> "Flags":
        kept = namespace(where).logical_not(where)
        return self.changed(lambda each, mask: mask & kept if each & status else mask)

    def words(self, shape: Sizes) -> Words:
        xp = namespace(*self.masks.values())
        words = [xp.zeros(shape, np.int32), xp.zeros(shape, np.int32)]
        for status, mask in self.masks.items():
            word, bit = divmod(status.bit_length() - 1, _BITS)
            words[word] = words[word] | xp.where(mask, np.int32(1 << bit), np.int32(0))
        return xp.stack(words, axis=-1)

    @staticmethod
    def of_words(words: Words) -> "Flags":
        def flag_at(word: int, bit: int) -> Flags:
            return flag(words[..., word] >> bit & 1 != 0, Status(1 << word * _BITS + bit))

        known = max(Status).bit_length()
        return reduce(or_, (flag_at(*divmod(place, _BITS)) for place in range(known)), NO_FLAGS)

    @staticmethod
    def of_status(status: Array) -> "Flags":
        """From a flat `status` on the host."""
        present = Status(int(np.bitwise_or.reduce(status)))
        return Flags({each: status & each.value != 0 for each in present})

    def packed(self, shape: Sizes) -> tuple[Array, Array | None]:
        """A result's `status`, and the further flags if its integers have no room for them.

        Its sign bit then stands for those, so that it is still 0 only where no flag is set.
        """
        words = fetch(self.words(shape))
        first, further = words[..., 0], words[..., 1]
        if widest_int() == np.int64:
            return joined_words(first, further), None
        if max(self.masks, default=0) < 1 << _BITS:
            return first, None
        return first | namespace(further).where(further != 0, np.int32(-(1 << _BITS)), 0), further


NO_FLAGS = Flags({})


def flag(where: Mask, status: Status) -> Flags:
    if where is False or where is np.False_:
        return NO_FLAGS
    xp = namespace(where)
    mask = xp.asarray(where, bool)
    return NO_FLAGS if xp is np and not mask.any() else Flags({status: mask})


def gradient_flags(estimate: Array, error: Array, is_flat: Mask) -> Flags:
    """Why a standard error from the gradient cannot be trusted, if it cannot."""
    xp, vanishes = namespace(estimate, error), flag((error == 0) & is_flat, Status.ZERO_GRADIENT)
    return vanishes | flag(xp.isfinite(estimate) & ~xp.isfinite(error), Status.NONFINITE_GRADIENT)


def in_any(masks: Iterable[Mask]) -> Mask:
    return cast(Mask, reduce(or_, masks, np.False_))


def joined_words(first: Array, further: Array) -> Array:
    return first.astype(np.int64) & (1 << _BITS) - 1 | further.astype(np.int64) << _BITS


def holds_any(status: Array, further: Array | None, flags: Status) -> Array:
    """Whether each entry of what `Flags.packed` gave has any of these flags."""
    later, first = divmod(int(flags), 1 << _BITS)
    status = status if is_tracer(status) else np.asarray(status)
    if status.dtype == np.int64:
        return status & int(flags) != 0
    return (status & first != 0) | (further is not None and further & later != 0)
