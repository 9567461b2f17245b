"""The scale on which an interval is made, before its ends are mapped back."""

import contextlib
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxci import _options as options
from jaxci._arrays import namespace
from jaxci._types import Arrays, Elementwise, Function, Mask, Outputs

_Map: TypeAlias = Callable[[Elementwise], Elementwise]

_STEP = 1e-4  # of the standard error: a difference quotient over it is right to eight digits
_LEAST_STEP = 1e-9  # of the value, so that the step survives rounding
_ROUND_TRIP = 1e-4  # by which an inverse may miss, if it works in float32
_HALVINGS = 60  # which find the edge of a transform's range to the last digit
_ZERO = 1e-6  # an edge this small beside the estimate is 0, and one so much larger is infinite

# Each map, its inverse and its slope.
_NAMED: dict[str, tuple[_Map, _Map, _Map]] = {
    "log": (lambda x: namespace(x).log(x), lambda y: namespace(y).exp(y), lambda x: 1 / x),
    "logit": (
        lambda x: namespace(x).log(x) - namespace(x).log1p(-x),
        lambda y: 1 / (1 + namespace(y).exp(-y)),
        lambda x: 1 / (x * (1 - x)),
    ),
    "fisher": (
        lambda x: namespace(x).arctanh(x),
        lambda y: namespace(y).tanh(y),
        lambda x: 1 / (1 - x * x),
    ),
}
_DOMAINS = {"log": "above 0", "logit": "between 0 and 1", "fisher": "between −1 and 1"}


@dataclass(frozen=True)
class Transform:
    name: str
    pair: tuple[Function, Function] | None = None  # a user's, unless a pickle could not hold it

    @staticmethod
    def of(given: object) -> "Transform | None":
        if given is None or isinstance(given, Transform):
            return given
        if isinstance(given, str):
            return Transform(options.choice("transform", given, options.NamedTransform))
        if not isinstance(given, tuple | list) or len(given) != 2 or not all(map(callable, given)):
            raise TypeError(
                'transform must be "log", "logit", "fisher", or a pair of a function and its '
                f"inverse, such as (np.sqrt, np.square), not {given!r}."
            )
        return Transform("custom", (given[0], given[1]))

    @property
    def domain(self) -> str:
        where = _DOMAINS.get(self.name, "where it is finite and has a slope")
        return f"the {self.name} transform needs an estimate {where}: leave transform out"

    def __deepcopy__(self, memo: object) -> "Transform":
        return self

    def __reduce__(self) -> tuple[Function, tuple[str, bytes]]:
        packed = b""
        with contextlib.suppress(Exception):  # a lambda has no name to be found by
            packed = pickle.dumps(self.pair, protocol=4)
        return restore_transform, (self.name, packed)


def restore_transform(name: str, packed: bytes) -> Transform:
    """Pickles name this function. A result must open even where its user's functions are gone."""
    with contextlib.suppress(Exception):
        return Transform(name, pickle.loads(packed))
    return Transform(name)


def _applied(function: Function, x: Elementwise) -> Elementwise:
    if namespace(x) is not np:
        try:
            return jnp.asarray(function(x))
        except TypeError as error:
            raise TypeError("Under jit, write the pair of a transform with jax.numpy.") from error

    def one(value: float) -> float:
        with contextlib.suppress(ValueError, ArithmeticError):
            return float(function(value))
        return np.nan

    with contextlib.suppress(TypeError, ValueError):  # `math` and `if` take one number at a time
        return np.asarray(function(np.array(x)), float).reshape(x.shape)
    return np.reshape(list(map(one, x.ravel().tolist())), x.shape)


@dataclass(frozen=True)
class Scale:
    """A transform around an estimate, turned so that it rises. With none, nothing is changed."""

    transform: Transform | None
    estimate: Outputs
    error: Outputs

    def _mapped(self, way: Literal[0, 1], x: Elementwise) -> Elementwise:
        assert self.transform is not None
        if self.transform.name in _NAMED:
            return _NAMED[self.transform.name][way](x)
        if self.transform.pair is None:
            raise ValueError(
                "The functions of this result's transform could not be pickled with it. Make the "
                "call again or, for a bootstrap, pass transform to .interval()."
            )
        return _applied(self.transform.pair[way], x)

    def _signed_slope(self, x: Elementwise) -> Elementwise:
        assert self.transform is not None
        if self.transform.name in _NAMED:
            return _NAMED[self.transform.name][2](x)
        if namespace(x) is not np:
            return jax.jvp(lambda x: self._mapped(0, x), (x,), (jnp.ones_like(x),))[1]  # type: ignore[no-any-return]
        step = np.maximum(_STEP * np.nan_to_num(self.error, posinf=0), _LEAST_STEP * np.abs(x))
        step = np.where(step > 0, step, _LEAST_STEP)
        above, below = x + step, x - step
        return (self._mapped(0, above) - self._mapped(0, below)) / (above - below)

    @cached_property
    def _way(self) -> Outputs:
        return namespace(self.estimate).sign(self._signed_slope(self.estimate))

    def slope(self, x: Elementwise) -> Elementwise:
        if self.transform is None:
            return namespace(x).ones_like(x)
        return self._way * self._signed_slope(x)

    @cached_property
    def centre(self) -> Outputs:
        """The estimate on this scale, or NaN if it lies outside the domain."""
        if self.transform is None:
            return self.estimate
        xp, mapped = namespace(self.estimate), self._mapped(0, self.estimate)
        inside = xp.isfinite(mapped * self._way) & (self._way != 0)
        if xp is np and self.transform.pair is not None:
            again, slack = self._mapped(1, mapped), _ROUND_TRIP * np.nan_to_num(self.error)
            undone = np.isclose(again, self.estimate, _ROUND_TRIP, slack)
            if inside.any() and not (inside & undone).any():
                at = inside.argmax()
                raise ValueError(
                    f"The second function of transform must undo the first, but "
                    f"{self.estimate.ravel()[at]} came back as {again.ravel()[at]}."
                )
            inside = inside & undone
        return xp.where(inside, mapped * self._way, np.nan)

    @property
    def is_outside(self) -> Mask:
        xp = namespace(self.estimate)
        return self.transform is not None and xp.isnan(self.centre) & ~xp.isnan(self.estimate)

    def to(self, x: Elementwise) -> Elementwise:
        """A value beyond the domain is infinitely far, on its own side."""
        if self.transform is None:
            return x
        xp, mapped = namespace(x, self.estimate), self._mapped(0, x)
        beyond, side = xp.isnan(mapped), xp.sign(x - self.estimate)
        if self.transform.name not in _NAMED:  # which may fold back, or have a pole
            moved = xp.abs(x - self.estimate)
            undone = xp.abs(self._mapped(1, mapped) - x) <= _ROUND_TRIP * (xp.abs(x) + moved)
            turned = side * (self._way * mapped - self.centre) < 0
            beyond |= ~undone | (turned & (moved > _ROUND_TRIP * xp.abs(self.estimate)))
        return xp.where(beyond, side * np.inf, self._way * mapped) + 0 * self.centre

    def back(self, y: Elementwise) -> Elementwise:
        """A value beyond the range goes to the edge of the domain."""
        if self.transform is None:
            return y
        x = self._mapped(1, self._way * y)
        if self.transform.name in _NAMED:
            return x
        xp, lost = namespace(x), ~self._is_in_range(y) & ~namespace(y).isnan(y)
        return x if xp is np and not lost.any() else xp.where(lost, self._edge_towards(y), x)

    def _is_in_range(self, y: Elementwise) -> Elementwise:
        xp, again = namespace(y), self.to(self._mapped(1, self._way * y))
        slack = _ROUND_TRIP * (xp.abs(y) + xp.abs(y - self.centre))
        return xp.logical_and(xp.isfinite(y), xp.abs(again - y) <= slack)

    def _edge_towards(self, y: Elementwise) -> Elementwise:
        """By bisection of the distance's logarithm, more or less."""
        xp = namespace(y)

        def halve(_: int, bounds: Arrays) -> Arrays:
            middle = (bounds[0] + bounds[1]) / 2
            good = self._is_in_range(self.centre + xp.sinh(middle))
            return xp.where(good, middle, bounds[0]), xp.where(good, bounds[1], middle)

        far = xp.arcsinh(xp.nan_to_num(y - self.centre) / 2) + xp.sign(y - self.centre)
        bounds: Arrays = xp.zeros_like(y), far
        if xp is np:
            bounds = reduce(lambda bounds, step: halve(step, bounds), range(_HALVINGS), bounds)
        else:
            bounds = jax.lax.fori_loop(0, _HALVINGS, halve, bounds)
        edge = self._mapped(1, self._way * (self.centre + xp.sinh(bounds[0])))
        size = xp.abs(edge / self.estimate)
        endless = (size > 1 / _ZERO) & (self.estimate != 0)
        return xp.where(size < _ZERO, 0, xp.where(endless, edge * np.inf, edge))
