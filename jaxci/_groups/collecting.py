"""Puts what was found for some groups at a time into arrays for all of them."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import namespace
from jaxci._designs import Groups
from jaxci._results.output import BadOutput, Output
from jaxci._results.status import Status
from jaxci._results.table import label_of
from jaxci._types import Array, Vector

# Arrays by name. Their last axis counts outputs and, in a batch, their first counts groups.
Found: TypeAlias = dict[str, Array]


class _Piece(NamedTuple):
    groups: Vector
    output: Output
    found: Found


def _key(output: Output) -> tuple[object, ...]:
    return output, output.axes


class Collected:
    """A group that nothing was found for has NaN."""

    def __init__(self, groups: Groups) -> None:
        self.groups = groups
        self.errors: list[Exception] = []
        self.like: Output | None = None  # to match the groups' labels to, if they differ
        self._pieces: list[_Piece] = []
        self._failed: list[int] = []

    def add(self, groups: Vector, output: Output, found: Found, sure: Vector) -> None:
        if sure.any():
            kept = found if sure.all() else {name: values[sure] for name, values in found.items()}
            self._pieces.append(_Piece(groups[sure], output, kept))

    def add_one(self, group: int, output: Output, found: Found) -> None:
        self._pieces.append(
            _Piece(np.array([group]), output, {k: v[None] for k, v in found.items()})
        )

    def fail(self, group: int, error: Exception) -> None:
        error.add_note(f"In the group {label_of(self.groups.named.labels[group])}.")
        self.errors.append(error)
        self._failed.append(group)

    @property
    def is_empty(self) -> bool:
        return not self._pieces

    @property
    def are_unlike(self) -> bool:
        return any(_key(piece.output) != _key(self._pieces[0].output) for piece in self._pieces)

    @property
    def output(self) -> Output:
        """Of one group."""
        return self.like or self._pieces[0].output

    @property
    def details(self) -> dict[Status, str]:
        first = self.errors[:1] and f"{type(self.errors[0]).__name__}: {self.errors[0]}"
        return {Status.NONFINITE: f"the call on a group raised {first}"} if first else {}

    def has(self, name: str) -> bool:
        return all(name in piece.found for piece in self._pieces)

    def matched(self, values: Array, own: Output, axis: int = -1, filler: float = np.nan) -> Array:
        """With the labels of all groups."""
        if self.like is None or _key(own) == _key(self.like):
            return values
        numbered = (
            s
            for s, axes in zip(own.shapes, own.axes or [()] * len(own.shapes), strict=True)
            if not axes
        )
        if not set(numbered) <= set(self.like.shapes):
            raise BadOutput(
                f"The statistic returned shapes {own.shapes} in one group but {self.like.shapes} "
                "on all rows. Its shape must not depend on the rows, unless its entries have "
                "labels, as in a series or a dict."
            )
        place = {label: i for i, label in enumerate(own.labels())}
        moved = np.moveaxis(np.asarray(values), axis, -1)
        padded = np.concatenate([moved, np.full((*moved.shape[:-1], 1), filler, moved.dtype)], -1)
        return np.moveaxis(padded[..., [place.get(k, -1) for k in self.like.labels()]], -1, axis)

    def by_group(self, name: str, filler: float = np.nan, axes: int = 1) -> Array:
        """Its last `axes` count outputs."""
        parts = []
        for _, output, found in self._pieces:
            parts.append(found[name])
            for axis in range(axes):
                parts[-1] = self.matched(parts[-1], output, -1 - axis, filler)
        if len(self._pieces[0].groups) == len(self.groups):
            return parts[0]
        order, xp = np.concatenate([piece.groups for piece in self._pieces]), namespace(*parts)
        out = np.full((len(self.groups), *parts[0].shape[1:]), filler, parts[0].dtype)
        if xp is not np:
            return jnp.asarray(out).at[order].set(xp.concatenate(parts))
        for piece, part in zip(self._pieces, parts, strict=True):
            out[piece.groups] = part
        return out

    def flat(self, name: str) -> Array:
        """As the output of all groups has them, after any axis of resamples."""
        values = self.by_group(name)
        return self.output.side_by_side(namespace(values).moveaxis(values, 0, -2))

    def status(self) -> Array:
        status = self.by_group("status", Status.NONFINITE.value)
        tried = np.concatenate([self._failed, *(piece.groups for piece in self._pieces)])
        too_small = np.bincount(tried.astype(int), minlength=len(self.groups)) == 0
        status = namespace(status).where(too_small[:, None], Status.SAMPLE_TOO_SMALL.value, status)
        return self.output.side_by_side(status.astype(np.int32))

    def ragged(self, name: str) -> list[Array]:
        """Of values that hold an array for each group."""
        out: list[Array] = [np.empty((0, self.output.size))] * len(self.groups)
        for groups, output, found in self._pieces:
            for group, values in zip(groups.tolist(), found[name], strict=True):
                out[group] = self.matched(values, output)
        return out
