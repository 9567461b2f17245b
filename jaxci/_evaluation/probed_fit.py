"""Finds the least-squares fit in a function that cannot be read, by trying it on other targets.

Its value must follow the coefficients linearly, as the target moves and as rows are repeated.
"""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from jaxci._arrays import as_matrix, is_float, join
from jaxci._data.checked import Data, Place
from jaxci._designs import codes_of
from jaxci._evaluation.host import ByCalling
from jaxci._evaluation.linear_fit import of_coefficients
from jaxci._kernels.restricted import Fits
from jaxci._reductions.least_squares import LeastSquares, independent_columns
from jaxci._types import Matrix, Outputs, Vector
from jaxci._unasked import unasked

_AGREE = 1e-3  # of a move: above the rounding of a fit in float32, and below what another changes
_ROUNDINGS = 256  # of the value itself
_SCALES = 1, -1, 1e3, -1e3, 1e12, -1e12  # of the residuals' spread, to show a clip or a curve
_RESAMPLES = 3  # so that a chance agreement is unlikely
_MOST_LEVELS = 512  # of a factor; each costs a call of the function


def probed_fit(host: ByCalling) -> tuple[Fits, Outputs] | None:
    """As `linear_fit`. One column is the target, and all others that are read are the design."""
    data = host.data.widened()
    if len(data.sizes) > 1:
        return None
    read = {p: c for p, c in zip(data.places, data.columns, strict=True) if p not in host.unread}
    with unasked():
        for place, target in reversed(read.items()):
            trials = _Trials(host, data, place, target)
            if not trials.is_linear_in_the_target():
                continue
            for design in _designs({p: c for p, c in read.items() if p != place}, len(target)):
                basis, triangle = np.linalg.qr(design)
                is_regular = len(design) > design.shape[1] and independent_columns(triangle).all()
                if is_regular and (slopes := trials.slopes_in(basis)) is not None:
                    fit = LeastSquares().prepare(np.ones(len(basis)), basis, trials.target)
                    return of_coefficients(fit, host.design.units[0], slopes)
    return None


def _designs(columns: dict[Place, Matrix], rows: int) -> Iterator[Matrix]:
    """Integers as numbers, and then as factors; with a constant, and then without."""
    integers = {p for p, c in columns.items() if p.kind in "iu" and c.ndim == 1}
    for factors in (set(), integers) if integers else (set(),):
        parts: list[Matrix] = [np.ones((rows, 1))]
        for place, column in columns.items():
            if place in factors or column.dtype.kind not in "fiub":
                codes = codes_of(column) if column.ndim == 1 else np.arange(rows)
                if codes.max() >= _MOST_LEVELS:
                    return
                column = codes[:, None] == np.arange(1, int(codes.max()) + 1)
            parts.append(as_matrix(column) * 1.0)
        yield from (join(parts[first:], axis=1) for first in range(min(len(parts), 2)))


class _Trials:
    def __init__(self, host: ByCalling, data: Data, place: Place, target: Matrix) -> None:
        self.host, self.data, self.place, self.target = host, data, place, target
        is_rough = host.caller.uses_jax or any(each.narrow for each in data.places)
        eps = np.finfo(np.float32 if is_rough else np.float64).eps
        self.rounding = _ROUNDINGS * eps * np.abs(host.estimate)

    def _move(self, added: Vector) -> Outputs:
        altered = self.data.altering({self.place: self.target + added.reshape(self.target.shape)})
        with contextlib.suppress(Exception):
            return self.host.evaluate(altered) - self.host.estimate
        return np.full(self.host.output.size, np.nan)

    def _agree(self, one: Outputs, other: Outputs, size: Outputs) -> bool:
        return bool((np.abs(one - other) <= _AGREE * size + self.rounding).all())

    def is_linear_in_the_target(self) -> bool:
        if not is_float(self.target) or as_matrix(self.target).shape[1] > 1:
            return False
        noise = np.random.default_rng(0).normal(size=len(self.target)) * np.abs(self.target).max()
        up, down = self._move(noise), self._move(-noise)
        return bool(up.any()) and self._agree(up, -down, np.abs(up))

    def slopes_in(self, basis: Matrix) -> Matrix | None:
        """Of the outputs by the coefficients of orthonormal columns, if those decide them."""
        generator, target = np.random.default_rng(0), self.target.ravel()
        fitted, step = target @ basis, np.linalg.norm(target)
        slopes = np.stack([self._move(step * column) for column in basis.T], axis=1) / step

        def follows(move: Outputs, shift: Vector) -> bool:
            size = np.linalg.norm(slopes, axis=1) * np.linalg.norm(shift) / len(shift) ** 0.5
            return self._agree(move, slopes @ shift, size)

        def on_a_resample() -> bool:
            """It holds every row, so that the design keeps its rank."""
            every = np.arange(len(target))
            rows = np.append(every, generator.choice(every, len(every)))
            shift = np.linalg.lstsq(basis[rows], target[rows])[0] - fitted
            with contextlib.suppress(Exception):
                return follows(self.host.caller.on([rows]) - self.host.estimate, shift)
            return False

        residuals = target - basis @ fitted
        scores = self.host.design.units[0].total(basis * residuals[:, None])
        if np.linalg.norm(scores) < _AGREE * residuals.std():
            return None  # it fits each cluster on its own, which leaves no error to resample
        way = generator.normal(size=len(fitted)) * residuals.std()
        shifts = itertools.chain((scale * way for scale in _SCALES), (-fitted, -2 * fitted))
        holds = all(on_a_resample() for _ in range(_RESAMPLES))
        holds = holds and all(follows(self._move(basis @ shift), shift) for shift in shifts)
        return slopes if holds else None
