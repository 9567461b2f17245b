"""Generalised linear models on counts of the rows.

The model is fitted once, and its design is turned so that the information is the identity there.
Each resample starts from that fit, and mostly needs two more passes over the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax import lax

from jaxci._arrays import (
    PRODUCTS_IN_A_PASS,
    eps_of,
    in_numpy,
    last_axis_as,
    matmul,
    namespace,
    without_slope,
)
from jaxci._kernels.families import Family
from jaxci._kernels.newton import VANISHED, Equated, inverses, newton
from jaxci._mode import mode, widen
from jaxci._reductions.least_squares import (
    column_scales,
    inverse_of,
    products_if_few,
    rests_on_one_row,
    sums_of_products,
    triangle_of,
)
from jaxci._reductions.reduction import Prepared, Reduction
from jaxci._results.flags import Flags, flag
from jaxci._results.status import Status
from jaxci._types import (
    Array,
    Arrays,
    ByLane,
    Function,
    Mask,
    Matrix,
    Operand,
    Outputs,
    Sizes,
    Values,
    Vector,
    pytree,
    static,
)

T = TypeVar("T")
# Of the last step, in standard errors, whose square bounds the error; and in roundings of the fit.
_TOLERANCE, _ROUNDINGS = 1e-4, 256
_FROM_AFAR = 0.1  # of that, for the data's own fit, as the errors are not known before it
_SPANNED = 0.625  # a power of the precision: less information than this in a direction is none
_HELD = 1.25  # elements for each row of a lane, to which XLA gives 28 bytes on a GPU
_TURNS, _PASSES = 3, 8  # of Newton's method for a resample, and of NumPy over the rows in each


@pytree
class _Model(Prepared):
    """Its points are coefficients of the `basis`, with one row for each lane."""

    family: Family = static()
    may_lack_levels: bool = static()
    basis: Matrix
    inverse: Matrix  # from a point to the coefficients of the design
    targets: Vector
    weights: Vector | None
    offsets: Vector | None
    penalty: Matrix
    start: Vector
    products: Matrix | None  # of each pair of the basis's columns, if they are kept
    tolerance: Operand = 0
    least_slope: Operand = 0

    @property
    def cost(self) -> int:
        rows, size = self.basis.shape
        by_products = self.products is not None or mode().card is not None
        return int(rows * (_HELD if by_products else 2 * size)) + size * size

    @property
    def work(self) -> float:
        rows, size = self.basis.shape
        return _TURNS * (rows * (_PASSES + size * size / PRODUCTS_IN_A_PASS) + size**3)

    @property
    def _copies(self) -> int:
        """The rows of its value."""
        return 3 if self.may_lack_levels else 1

    def _weighted(self, counts: Array) -> Array:
        return counts if self.weights is None else counts * self.weights

    def _terms(self, points: Matrix, expected: bool = False) -> tuple[Matrix, Matrix]:
        eta = matmul(points, self.basis.T)
        eta = eta if self.offsets is None else eta + self.offsets
        return self.family.terms(eta, self.targets, expected)

    def system(self, given: Arrays, points: Matrix, expected: bool = False) -> Equated:
        """The gradient and the Hessian of the penalised loss."""
        counts, *unseen = given
        scores, weights = (counts * each for each in self._terms(points, expected))
        if self.family.has_edges:
            scores, weights = (namespace(x).where(counts != 0, x, 0) for x in (scores, weights))
        if self.products is None and (in_numpy(weights) or not mode().accelerator):
            hessians = matmul(weights[:, None] * self.basis.T, self.basis)
        else:
            hessians = sums_of_products(weights.T, self.basis, self.basis[:, :0], self.products)
        gradients = matmul(points, self.penalty) - matmul(scores, self.basis)
        return Equated(gradients, sum(unseen, hessians + self.penalty))

    def _search(self, counts: Matrix, expected: bool = False) -> tuple[Matrix, Arrays]:
        """The points. If levels may be lacking, also the projection on what a lane cannot see."""
        system, unseen = partial(self.system, expected=expected), []
        gradients, hessians, _ = system([counts], self.start[None])
        if self.may_lack_levels:
            largest = namespace(hessians).abs(hessians).max(axis=(1, 2), keepdims=True)
            size = largest * eps_of(hessians) ** _SPANNED
            little = size * np.eye(len(self.start), dtype=hessians.dtype)
            unseen = [size * inverses(hessians + little)]
        starts = namespace(gradients).broadcast_to(self.start, gradients.shape)
        first = Equated(gradients, sum(unseen, hessians))
        limits = self.tolerance, self.least_slope
        return newton(system, [counts, *unseen], starts, *limits, first), unseen

    def _values(self, points: Matrix, unseen: Arrays) -> Values:
        coefficients = matmul(points, self.inverse.T)
        if not unseen:
            return coefficients
        xp, lengths = namespace(coefficients), (self.inverse**2).sum(axis=1)
        shares = (matmul(self.inverse, unseen[0]) ** 2).sum(axis=2) / lengths
        determined = xp.where(shares < eps_of(shares) ** _SPANNED, coefficients, np.nan)
        anywhere = np.sqrt(np.arange(len(lengths), dtype=shares.dtype) + 2)
        blind = matmul(matmul(matmul(unseen[0], unseen[0]), anywhere), self.inverse.T)
        return xp.concatenate([determined, coefficients, blind], axis=1)

    def _solution(self, counts: Vector) -> tuple[Matrix, Arrays]:
        """Of one lane, with derivatives of any order by the implicit function theorem."""
        weights = self._weighted(counts)[None]
        if in_numpy(weights, self.basis):
            return self._search(weights)
        fixed, own = lax.stop_gradient((self, weights))
        points, unseen = fixed._search(own)

        def solve(linear: Function, y: Vector) -> Vector:
            return matmul(inverses(sum(unseen, jax.jacfwd(linear)(y)[None]))[0], y)

        gradient: Function = lambda point: self.system([weights], point[None])[0][0]
        return lax.custom_root(gradient, points[0], lambda _, point: point, solve)[None], unseen

    def value(self, counts: Vector) -> Outputs:
        return self._values(*self._solution(counts))[0]

    def on_lanes(self, counts: ByLane) -> Values:
        if mode().traced:  # the caller may want a derivative
            return super().on_lanes(counts)
        by_lane = np.ascontiguousarray(counts.T) if in_numpy(counts) else counts.T
        return self._values(*self._search(self._weighted(by_lane)))

    def influence(self, counts: Vector) -> Values:
        return self.with_influence(counts)[1]

    def with_influence(self, counts: Vector) -> tuple[Outputs, Values]:
        point, unseen = self._solution(counts)
        given = [self._weighted(counts)[None], *unseen]
        bread = matmul(self.inverse, inverses(self.system(given, point)[1])[0])
        scores = self._weighted(self._terms(point)[0][0]) * counts.sum()
        influence = matmul(self.basis * scores[:, None] - matmul(point, self.penalty), bread.T)
        influence = namespace(influence).tile(influence, self._copies)
        return self._values(point, unseen)[0], influence

    def rests_on_few(self, counts: Vector, cluster: Vector | None) -> Mask:
        xp = namespace(self.basis, counts)
        roots = xp.sqrt(abs(self._weighted(self._terms(self.start[None])[1][0])))
        few = rests_on_one_row(self.basis * roots[:, None], self.inverse, counts)
        return xp.tile(few, self._copies)

    def failures(self) -> Flags:
        xp = namespace(self.start)
        is_singular = xp.isnan(self.inverse).any()
        is_lost = xp.isnan(self.start).any() & ~is_singular
        return flag(is_singular, Status.SINGULAR) | flag(is_lost, Status.NO_CONVERGENCE)

    def with_limits(self, counts: Vector, share: float) -> "_Model":
        """With a tolerance and a least slope that suit the rows' terms at its start."""
        xp, (fixed, counts) = namespace(self.basis, counts), without_slope((self, counts))
        size, lengths = len(self.start), (fixed.basis**2).sum(axis=1)
        scores, weights = (fixed._weighted(x[0]) for x in fixed._terms(fixed.start[None], True))
        terms = (xp.where(counts != 0, counts * x * lengths, 0) for x in (scores**2, weights))
        variance, slope = (each.sum() / size for each in terms)
        slope = slope + xp.trace(fixed.penalty) / size
        noise = _ROUNDINGS * eps_of(slope) * xp.sqrt((fixed.start**2).sum() + 1)
        tolerance = xp.maximum(share * _TOLERANCE * xp.sqrt(abs(variance)) / slope, noise)
        return replace(self, tolerance=tolerance, least_slope=slope * eps_of(slope) ** VANISHED)

    def near_the_fit(self, counts: Vector) -> "_Model":
        """Fisher's scoring leads to where the log-likelihood is concave."""
        fixed, counts = without_slope((self, counts))
        point = fixed._search(fixed._weighted(counts)[None], expected=True)[0][0]
        return replace(self, start=namespace(point).where(point == point, point, self.start))

    def at_the_fit(self, counts: Vector) -> "_Model":
        """Starting there, and turned so that the Hessian is the identity."""
        xp, (fixed, own) = namespace(self.basis, counts), without_slope((self, counts))
        given = [fixed._weighted(own)[None]]
        point, unseen = fixed._search(given[0])
        hessian = fixed.system([*given, *unseen], point)[1][0]
        eye = np.eye(len(hessian), dtype=hessian.dtype)
        slopes, axes = xp.linalg.eigh(xp.where(xp.isfinite(hessian).all(), hessian, eye))
        turn = axes / xp.sqrt(slopes)
        basis, inverse = matmul(self.basis, turn), matmul(self.inverse, turn)
        penalty, start = matmul(turn.T, matmul(self.penalty, turn)), matmul(point[0], axes)
        turned = replace(self, basis=basis, inverse=inverse, penalty=penalty)
        products = products_if_few(basis, basis[:, :0])
        return replace(turned, start=start * xp.sqrt(slopes), products=products).with_limits(own, 1)


@dataclass(frozen=True)
class Glm(Reduction):
    """Its operands are a design and its targets, and may go on with three more.

    Those are each row's weight and its offset, and each column's λ in a penalty of λβ²/2 on the
    summed loss. If it `may_lack_levels`, a singular design is no failure, and the value has three
    rows: the coefficients that are determined; some that give the right fitted values; and a
    direction along which those are free, to which each determined prediction is blind.
    """

    family: Family
    may_lack_levels: bool = False
    divides_by_n = runs_in_numpy = takes_estimates = True

    def shape(self, *rows: Sizes) -> Sizes:
        return (3, *rows[0]) if self.may_lack_levels else rows[0]

    def with_rows(self, operands: Sequence[T]) -> Sequence[T]:
        return operands[:4]

    def _from_afar(self, counts: Vector, *operands: Array) -> _Model:
        """It starts where every row has the mean response."""
        xp, (design, targets, *more) = namespace(counts, *operands), map(widen, operands)
        weights, offsets, penalties = more or (None, None, xp.zeros(design.shape[1], design.dtype))
        scale = column_scales(design)
        roots = xp.diag(xp.sqrt(penalties))
        rows = without_slope(xp.concatenate([design, roots]) / scale)
        inverse = inverse_of(triangle_of(rows)) / scale[:, None]
        del rows  # as large as the data
        basis, roots = matmul(design, inverse), matmul(roots, inverse)
        held = counts if weights is None else counts * weights
        level = self.family.predictor((held * targets).sum() / held.sum())
        start = level * basis.sum(axis=0)
        if offsets is not None:
            start = start - matmul(offsets, basis)
        fields = targets, weights, offsets, matmul(roots.T, roots), without_slope(start)
        products = products_if_few(basis, basis[:, :0])
        model = _Model(self.family, self.may_lack_levels, basis, inverse, *fields, products)
        model = model.with_limits(counts, _FROM_AFAR)
        return model if self.family.is_concave else model.near_the_fit(counts)

    def prepare(self, counts: Vector, *operands: Array) -> _Model:
        return self._from_afar(counts, *operands).at_the_fit(counts)

    def on_counts(self, counts: Vector, *operands: Array) -> Array:
        value = self._from_afar(counts, *operands).value(counts)
        return last_axis_as(value, self.shape_on(operands))
