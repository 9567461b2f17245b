"""Newton's method on many systems of equations at once, of which none holds up the others.

A step is halved until it passes the monotonicity test of Deuflhard (2004, *Newton Methods for
Nonlinear Problems*), which needs no objective.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import eps_of, namespace
from jaxci._types import Array, Arrays, Matrix, Operand, Vector

T = TypeVar("T")
Slopes: TypeAlias = Annotated[Array, "lanes size size"]
MOST_STEPS = 100  # halved ones too. It only bounds a failure's time
# A power of the precision. In separated data the slope falls by e at each step, and a slope that
# has fallen so far has vanished.
VANISHED = 0.5
_NUDGE = 0.8  # another, of what keeps a singular matrix from raising
_MOST_FLATTENING = 100  # of the slope in one step; beyond, the step has overshot onto a plateau
_STRAGGLERS = 8  # once one lane in so many is left, those go on alone


class Equated(NamedTuple):
    """The equations at each lane's point."""

    values: Matrix
    slopes: Slopes
    loss: Vector | None = None  # whose gradient they are, if a step is to be judged by that


# From what is given of each lane, along axis 0, and their points.
System: TypeAlias = Callable[[Arrays, Matrix], Equated]


class _Lanes(NamedTuple):
    point: Matrix
    move: Matrix  # that is tried next
    length: Vector  # of the whole step from the point
    loss: Vector
    inverse: Slopes
    is_open: Vector
    is_solved: Vector


def inverses(slopes: Slopes) -> Slopes:
    """That of a singular matrix is huge, and that of one that is not finite is NaN."""
    xp, eye = namespace(slopes), np.eye(slopes.shape[-1], dtype=slopes.dtype)
    size = _largest(slopes)[:, None, None]
    is_usable = (size > 0) & (size < np.inf)
    nudged = xp.where(is_usable, slopes + eps_of(slopes) ** _NUDGE * size * eye, eye)
    return xp.where(is_usable, xp.linalg.inv(nudged), np.nan)


def _largest(matrices: Slopes) -> Vector:
    return namespace(matrices).abs(matrices).max(axis=(1, 2))


def _times(matrices: Slopes, vectors: Matrix) -> Matrix:
    return (matrices * vectors[:, None]).sum(axis=2)


def _length(vectors: Matrix) -> Vector:
    return namespace(vectors).sqrt((vectors * vectors).sum(axis=1))


def _where(chosen: Vector, new: T, old: T) -> T:
    xp = namespace(chosen)
    pick = lambda a, b: xp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b)
    return jax.tree.map(pick, new, old)  # type: ignore[no-any-return]


def _at(point: Matrix, equated: Equated, least_slope: Operand) -> _Lanes:
    inverse = inverses(equated.slopes)
    move = -_times(inverse, equated.values)
    length = _length(move)
    is_open = (_largest(inverse) * least_slope < 1) & (length < np.inf)
    loss = length if equated.loss is None else equated.loss
    return _Lanes(point, move, length, loss, inverse, is_open, is_open & False)


def newton(
    system: System,
    given: Arrays,
    start: Matrix,
    tolerance: Operand,
    least_slope: Operand,
    at_start: Equated | None = None,
) -> Matrix:
    """Each lane's root, or NaN.

    It ends with a step shorter than the `tolerance`, whose square is then about the error. A lane
    whose slope falls below `least_slope` is singular, or runs off to infinity.
    """

    def step(given: Arrays, old: _Lanes) -> _Lanes:
        point = old.point + old.move
        equated = system(given, point)
        new = _at(point, equated, least_slope)
        is_short = new.length < tolerance
        loss = _length(_times(old.inverse, equated.values)) if equated.loss is None else new.loss
        gains = is_short | (loss < old.loss)
        gains &= _largest(new.inverse) < _MOST_FLATTENING * _largest(old.inverse)
        new = new._replace(is_open=new.is_open & ~is_short, is_solved=new.is_open & is_short)
        halved = old._replace(move=old.move / 2, is_open=_length(old.move) > tolerance)
        return _where(old.is_open, _where(gains | (old.length == np.inf), new, halved), old)

    if at_start is None:  # the loop takes the first step too, so that less is compiled
        xp, (count, size) = namespace(*given, start), start.shape
        far, none = xp.full(count, np.inf, start.dtype), xp.zeros((count, size, size), start.dtype)
        lanes = _Lanes(start, xp.zeros_like(start), far, far, none, far > 0, far < 0)
    else:
        lanes = _at(start, at_start, least_slope)
    lanes = (_in_numpy if namespace(*given, *lanes) is np else _compiled)(step, given, lanes)
    return namespace(lanes.point).where(lanes.is_solved[:, None], lanes.point + lanes.move, np.nan)


def _in_numpy(step: Callable[[Arrays, _Lanes], _Lanes], given: Arrays, lanes: _Lanes) -> _Lanes:
    lanes = _Lanes(*map(np.array, lanes))
    for _ in range(MOST_STEPS):
        if not len(left := np.flatnonzero(lanes.is_open)):
            break
        chosen = slice(None) if lanes.is_open.all() else left
        moved = step([each[chosen] for each in given], _Lanes(*(each[chosen] for each in lanes)))
        for whole, part in zip(lanes, moved, strict=True):
            whole[chosen] = part
    return lanes


def _compiled(step: Callable[[Arrays, _Lanes], _Lanes], given: Arrays, lanes: _Lanes) -> _Lanes:
    def until(left: int, given: Arrays, state: tuple[_Lanes, Operand]) -> tuple[_Lanes, Operand]:
        goes_on = lambda state: (state[0].is_open.sum() > left) & (state[1] < MOST_STEPS)
        return lax.while_loop(goes_on, lambda s: (step(given, s[0]), s[1] + 1), state)

    few = len(lanes.point) // _STRAGGLERS
    lanes, steps = until(few, given, (lanes, jnp.zeros((), np.int32)))
    if not few:
        return lanes
    left = jnp.nonzero(lanes.is_open, size=few, fill_value=len(lanes.point))[0]
    own, stragglers = jax.tree.map(lambda x: jnp.take(x, left, 0, mode="clip"), (given, lanes))
    stragglers, _ = until(0, own, (stragglers, steps))
    return _Lanes(
        *map(lambda x, part: jnp.asarray(x).at[left].set(part, mode="drop"), lanes, stragglers)
    )
