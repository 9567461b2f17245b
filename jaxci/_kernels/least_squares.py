"""Least squares on counts of the rows.

The design is made orthonormal once, by QR. A resample's normal equations are then near the
identity, so they do not square the condition number. One whose are not gets a QR of its own.
"""

from dataclasses import dataclass
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import as_matrix, eps_of, largest_magnitude, matmul, namespace
from jaxci._kernels.summary import ByLane, Prepared, Slope, Summary, as_divisor_n
from jaxci._mode import widen
from jaxci._types import Array, Elementwise, Matrix, Outputs, Sizes, Values, Vector, pytree

# Powers of the precision. A column with less than the first of its length outside the span of the
# earlier ones is collinear. A pivot of the normal equations below the second costs five digits.
_COLLINEAR, _ILL = 0.75, 0.3
_MOST_PRODUCTS = 2**24  # 128 MB; beyond, each resample multiplies the columns itself


def independent_columns(triangle: Matrix) -> Vector:
    """Which columns of a design add something to those before them, from the R of its QR."""
    xp = namespace(triangle)
    lengths = xp.sqrt((triangle**2).sum(axis=0))
    return xp.greater(xp.abs(xp.diagonal(triangle)), eps_of(triangle) ** _COLLINEAR * lengths)


def _solved(triangle: Matrix, right: Matrix) -> Matrix:
    """NaN if the design is singular."""
    xp, regular = namespace(triangle, right), independent_columns(triangle).all()
    safe = xp.where(regular, triangle, np.eye(len(triangle), dtype=triangle.dtype))
    return xp.where(regular, xp.linalg.solve(safe, right), np.nan)


def _tall(matrix: Matrix) -> Matrix:
    """With rows of zeros, so that its R is square."""
    missing = matrix.shape[1] - len(matrix)
    return namespace(matrix).pad(matrix, ((0, missing), (0, 0))) if missing > 0 else matrix


def triangle_of(design: Matrix) -> Matrix:
    return namespace(design).linalg.qr(_tall(design), mode="r")


@pytree
class _Fit(Prepared):
    design: Matrix  # weighted, and each column divided by its `scale`
    targets: Matrix
    scale: Vector
    basis: Matrix  # the Q of the design
    inverse: Matrix  # of its R
    products: Matrix | None  # of each column of the basis with the later ones and the targets

    @property
    def cost(self) -> int:
        return len(self.design) if self.products is not None else 2 * self.design.size

    def _coefficients(self, scaled: Matrix) -> Outputs:
        return (scaled / self.scale[:, None]).ravel()

    def _by_qr(self, counts: Vector) -> Outputs:
        xp, k = namespace(counts, self.design), len(self.scale)
        rows = xp.concatenate([self.design, self.targets], axis=1) * xp.sqrt(counts)[:, None]
        triangle = triangle_of(xp.where(counts[:, None] > 0, rows, 0))
        return self._coefficients(_solved(triangle[:k, :k], triangle[:k, k:]))

    def _sums(self, counts: Vector) -> Matrix:
        both = jnp.concatenate([self.basis, self.targets], axis=1)
        return matmul((self.basis * counts[:, None]).T, both)

    def _by_normal_equations(self, sums: Matrix) -> Outputs:
        """NaN where they would lose digits."""
        k = len(sums)
        root = jnp.linalg.cholesky(sums[:, :k])
        sound = jnp.diagonal(root) ** 2 > eps_of(sums) ** _ILL * jnp.diagonal(sums).mean()
        solution = matmul(self.inverse, jax.scipy.linalg.cho_solve((root, True), sums[:, k:]))
        return jnp.where(sound.all(), self._coefficients(solution), jnp.nan)

    def value(self, counts: Vector) -> Outputs:
        if namespace(counts, self.design) is np:
            return self._by_qr(counts)
        return self._by_normal_equations(self._sums(counts))

    def on_lanes(self, counts: ByLane) -> Values:
        sums: Annotated[Array, "lanes columns both"]
        if self.products is None:
            sums = jax.vmap(self._sums)(counts.T)
        else:
            k, m = len(self.scale), self.targets.shape[1]
            place, (left, right) = np.zeros((k, k + m), int), np.triu_indices(k, m=k + m)
            place[left, right] = np.arange(len(left))
            place[:, :k] = np.maximum(place[:, :k], place[:, :k].T)
            sums = matmul(counts.T, self.products)[:, place]
        values = jax.vmap(self._by_normal_equations)(sums)

        def mend(lane: Vector, values: Values) -> Values:
            again = lambda: self._by_qr(counts[:, lane])
            own = values[lane]
            return jnp.asarray(values).at[lane].set(lax.cond(jnp.isnan(own[0]), again, lambda: own))

        each = lambda: lax.fori_loop(0, len(values), mend, values)
        return lax.cond(jnp.isnan(values).any(), each, lambda: values)  # type: ignore[no-any-return]

    def slope(self, counts: Vector, for_error: bool) -> Slope:
        linear, gain = super().slope(counts, for_error), as_divisor_n(counts) if for_error else 1
        return lambda change: linear(change) * gain


@dataclass(frozen=True)
class LeastSquares(Summary):
    """Of a design and its targets, and of each row's weight if there is one."""

    def shape(self, *features: Sizes) -> Sizes:
        return *features[0], *features[1]

    def of(self, *features: Elementwise) -> Prepared:
        xp, (design, targets, *weights) = namespace(*features), map(as_matrix, features)
        design, targets = widen(design), widen(targets)
        for root in (xp.sqrt(widen(each)) for each in weights):
            design, targets = (xp.where(root != 0, each * root, 0) for each in (design, targets))
        largest = largest_magnitude(design)
        scale = xp.ldexp(xp.ones_like(largest), xp.frexp(largest)[1])  # so that nothing is rounded
        design, k = design / scale, len(scale)
        basis, triangle = xp.linalg.qr(_tall(design))
        basis, inverse = basis[: len(design)], _solved(triangle, xp.eye(k, dtype=design.dtype))
        left, right = np.triu_indices(k, m=k + targets.shape[1])
        products = None
        if len(left) * len(design) <= _MOST_PRODUCTS:
            products = basis[:, left] * xp.concatenate([basis, targets], axis=1)[:, right]
        return _Fit(design, targets, scale, basis, inverse, products)
