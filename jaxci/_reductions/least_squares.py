"""Least squares on counts of the rows.

The design is made orthonormal once, by QR. A resample's normal equations are then near the
identity, so they do not square the condition number. One whose are not gets a QR of its own.
"""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import (
    PRODUCTS_IN_A_PASS,
    NeedsJax,
    as_matrix,
    eps_of,
    flat_after,
    in_numpy,
    largest_magnitude,
    matmul,
    namespace,
)
from jaxci._designs import Units
from jaxci._mode import mode, widen
from jaxci._reductions.reduction import Prepared, Reduction, Sums
from jaxci._types import (
    Array,
    ByLane,
    Elementwise,
    Mask,
    Matrix,
    Outputs,
    Scalar,
    Sizes,
    Values,
    Vector,
    pytree,
)

# Powers of the precision. A column with less than the first of its length outside the span of the
# earlier ones is collinear. A pivot of the normal equations below the second costs five digits.
_COLLINEAR, _ILL = 0.75, 0.3
_MOST_PRODUCTS = 2**24  # 128 MB; beyond, they are not kept
_SOLVING = 500  # values that NumPy goes through while LAPACK takes one column of a small system
# The first lets a pilot's rows lack a level. Below the second, a pivot of sums may be rounding.
_RIDGE, _LEAST_PIVOT = 1e-6, 1e-10
_PARTS = 8  # that the lanes are split into, again and again, to find the few ill-conditioned ones


def independent_columns(triangle: Matrix) -> Vector:
    """Which columns of a design add something to those before them, from the R of its QR."""
    xp = namespace(triangle)
    lengths = xp.sqrt((triangle**2).sum(axis=0))
    return xp.greater(xp.abs(xp.diagonal(triangle)), eps_of(triangle) ** _COLLINEAR * lengths)


def inverse_of(triangle: Matrix) -> Matrix:
    """NaN if the design is singular."""
    xp, regular = namespace(triangle), independent_columns(triangle).all()
    safe = xp.where(regular, triangle, np.eye(len(triangle), dtype=triangle.dtype))
    return xp.where(regular, xp.linalg.inv(safe), np.nan)


def _tall(matrix: Matrix) -> Matrix:
    """With rows of zeros, so that its R is square."""
    missing = matrix.shape[1] - len(matrix)
    return namespace(matrix).pad(matrix, ((0, missing), (0, 0))) if missing > 0 else matrix


def triangle_of(design: Matrix) -> Matrix:
    return namespace(design).linalg.qr(_tall(design), mode="r")


def _products(basis: Matrix, targets: Matrix) -> Matrix:
    """Of each column of the basis with itself, the later ones and the targets."""
    both = namespace(basis, targets).concatenate([basis, targets], axis=1)
    left, right = np.triu_indices(basis.shape[1], m=both.shape[1])
    if not isinstance(both, np.ndarray):
        return basis[:, left] * both[:, right]
    columns, products = both.T.copy(), np.empty((len(left), len(both)), both.dtype)
    for i, j, product in zip(left, right, products, strict=True):  # five times as fast as indexing
        np.multiply(columns[i], columns[j], out=product)
    return products.T


def products_if_few(basis: Matrix, targets: Matrix) -> Matrix | None:
    fits = _products(basis[:0], targets[:0]).shape[1] * len(basis) <= _MOST_PRODUCTS
    return _products(basis, targets) if fits else None


def _in_blocks(weights: ByLane, basis: Matrix, targets: Matrix) -> Matrix:
    def of_block(first: Scalar | int, rows: int) -> Matrix:
        whole = weights, basis, targets
        own, *columns = (lax.dynamic_slice_in_dim(each, first, rows) for each in whole)
        return matmul(own.T, _products(*columns))

    step = min(max(_MOST_PRODUCTS // _products(basis[:0], targets[:0]).shape[1], 1), len(weights))
    blocks, rest = divmod(len(weights), step)
    add = lambda block, total: total + of_block(block * step, step)
    return cast(Matrix, lax.fori_loop(0, blocks, add, of_block(blocks * step, rest)))


def sums_of_products(
    weights: ByLane, basis: Matrix, targets: Matrix, products: Matrix | None
) -> Annotated[Array, "lanes columns both"]:
    """If the products are not kept, they are made for a block of rows at a time."""
    sums = _in_blocks(weights, basis, targets) if products is None else matmul(weights.T, products)
    return sums[:, _places(basis.shape[1], targets.shape[1])]


def _places(k: int, m: int) -> Matrix:
    """Of each entry of the normal equations among the products, for k columns and m targets."""
    place, (left, right) = np.zeros((k, k + m), int), np.triu_indices(k, m=k + m)
    place[left, right] = np.arange(len(left))
    place[:, :k] = np.maximum(place[:, :k], place[:, :k].T)
    return place


def column_scales(design: Matrix) -> Vector:
    """Powers of two, so that nothing is rounded when they divide the columns."""
    xp, largest = namespace(design), largest_magnitude(design)
    return xp.ldexp(xp.ones_like(largest), xp.frexp(largest)[1])


def rests_on_one_row(basis: Matrix, inverse: Matrix, counts: Vector) -> Vector:
    """The coefficients that a row of leverage 1 moves. The sandwich misses all of its noise."""
    slack = eps_of(basis) ** 0.5
    alone = basis * (((basis**2).sum(axis=1) > 1 - slack) & (counts > 0))[:, None]
    shares = ((inverse @ alone.T) ** 2).sum(axis=1) / (inverse**2).sum(axis=1)
    return namespace(shares).greater(shares, slack)


def _bread(inverse: Matrix, sums: Matrix) -> Matrix:
    """The inverse of the design's cross product, from that of a basis's R and its sums."""
    return matmul(inverse, namespace(sums).linalg.solve(sums[:, : len(sums)], inverse.T))


@pytree
class Fit(Prepared):
    design: Matrix  # weighted, and each column divided by its `scale`
    targets: Matrix
    scale: Vector
    basis: Matrix  # the Q of the design
    inverse: Matrix  # of its R
    products: Matrix | None  # unless they are too many to keep

    @property
    def cost(self) -> int:
        by_products = self.products is not None or mode().card is not None
        return len(self.design) if by_products else 2 * self.design.size

    @property
    def work(self) -> float:
        rows, width = len(self.design), len(self.scale) + self.targets.shape[1]
        return self.cost + rows * len(self.scale) * width / PRODUCTS_IN_A_PASS + _SOLVING * width

    def _sums(self, basis: Matrix, counts: Vector) -> Matrix:
        both = namespace(basis, counts).concatenate([basis, self.targets], axis=1)
        return matmul((basis * counts[:, None]).T, both)

    def _coefficients(self, inverse: Matrix, solution: Matrix) -> Outputs:
        return (matmul(inverse, solution) / self.scale[:, None]).ravel()

    def _own_basis(self, counts: Vector) -> tuple[Matrix, Matrix]:
        """One that is orthonormal under these counts, and the inverse of its R."""
        xp = namespace(counts, self.design)
        rows = self.design * xp.sqrt(xp.abs(counts))[:, None]
        inverse = inverse_of(triangle_of(rows if xp is np else lax.stop_gradient(rows)))
        return matmul(self.design, inverse), inverse

    def _own_fit(self, counts: Vector) -> tuple[Outputs, Matrix]:
        """The coefficients and the bread of their sandwich."""
        basis, inverse = self._own_basis(counts)
        sums, k = self._sums(basis, counts), len(inverse)
        solution = namespace(sums).linalg.solve(sums[:, :k], sums[:, k:])
        return self._coefficients(inverse, solution), _bread(inverse, sums)

    def value(self, counts: Vector) -> Outputs:
        return self._own_fit(counts)[0]

    def _in_the_shared_basis(self, sums: Matrix) -> Outputs:
        """NaN where that would lose digits."""
        k = len(sums)
        root = jnp.linalg.cholesky(sums[:, :k])
        sound = jnp.diagonal(root) ** 2 > eps_of(sums) ** _ILL * jnp.diagonal(sums).mean()
        solution = jax.scipy.linalg.cho_solve((root, True), sums[:, k:])
        return jnp.where(sound.all(), self._coefficients(self.inverse, solution), jnp.nan)

    def _normal_equations(self, counts: ByLane) -> Annotated[Array, "lanes columns both"]:
        if self.products is None and not mode().accelerator:
            return jax.vmap(partial(self._sums, self.basis))(counts.T)
        return sums_of_products(counts, self.basis, self.targets, self.products)

    def _on_lanes_in_numpy(self, counts: ByLane) -> Values:
        """NumPy raises for a whole stack if one matrix is singular, so it is given none."""
        if self.products is None:
            raise NeedsJax("a fit whose products are not kept")
        k, sums = len(self.scale), np.asarray(self._normal_equations(counts))
        size = sums[:, :, :k].trace(axis1=1, axis2=2)[:, None, None] / k
        is_usable = np.isfinite(sums).all(axis=(1, 2), keepdims=True) & (size > 0)
        matrices, eps = np.where(is_usable, sums[:, :, :k] / size, np.eye(k)), eps_of(sums)
        roots = np.linalg.cholesky(matrices + eps**0.5 * np.eye(k)).diagonal(axis1=1, axis2=2)
        is_sound = is_usable.ravel() & (roots**2 > eps**_ILL).all(axis=1)
        matrices[~is_sound] = np.eye(k)
        solutions = np.linalg.solve(matrices, sums[:, :, k:] / size)
        values = (self.inverse @ solutions / self.scale[:, None]).reshape(len(sums), -1)
        for lane in np.flatnonzero(~is_sound & is_usable.ravel()):
            values[lane] = self.value(counts[:, lane])
        return np.where(is_usable[:, 0], values, np.nan)

    def on_lanes(self, counts: ByLane) -> Values:
        if in_numpy(counts):
            return self._on_lanes_in_numpy(counts)
        values = jax.vmap(self._in_the_shared_basis)(self._normal_equations(counts))
        failed, lanes = jnp.isnan(values[:, 0]), jnp.arange(len(values))

        # An accelerator waits for the host at each `cond`, so it must not have one for each lane.
        def mend(first: Scalar | int, size: int, values: Values) -> Values:
            def each_part() -> Values:
                if size == 1:
                    return jnp.asarray(values).at[first].set(self.value(counts[:, first]))
                step = -(-size // _PARTS)
                part = lambda i, values: mend(first + i * step, step, values)
                return cast(Values, lax.fori_loop(0, -(-size // step), part, values))

            any_failed = (failed & (lanes >= first) & (lanes < first + size)).any()
            return cast(Values, lax.cond(any_failed, each_part, lambda: values))

        return mend(0, len(values), values)

    def _influence(self, counts: ByLane, values: Values, breads: Array) -> Array:
        """Rows × outputs × lanes."""
        pulls = (breads / self.scale).transpose(1, 2, 0) * counts.sum(axis=0)
        solutions = values.T.reshape(len(self.scale), -1, len(values)) * self.scale[:, None, None]
        pulls, fitted = (
            matmul(self.design, as_matrix(each)).reshape(-1, *each.shape[1:])
            for each in (pulls, solutions)
        )
        influence = pulls[:, :, None] * (self.targets[..., None] - fitted)[:, None]
        return influence.reshape(-1, *values.T.shape)

    def influence(self, counts: Vector) -> Values:
        value, bread = self._own_fit(counts)
        return self._influence(counts[:, None], value[None], bread[None])[..., 0]

    def influence_on_lanes(self, counts: ByLane) -> tuple[Values, Array]:
        sums = self._normal_equations(counts)
        values = jax.vmap(self._in_the_shared_basis)(sums)
        # Only small arrays leave the `cond`, as XLA would copy large ones.
        each_own = lambda: jax.vmap(self._own_fit, 1)(counts)
        shared = lambda: (values, jax.vmap(partial(_bread, self.inverse))(sums))
        values, breads = lax.cond(jnp.isnan(values).any(), each_own, shared)
        return values, self._influence(counts, values, breads)

    def rests_on_few(self, counts: Vector, cluster: Vector | None) -> Mask:
        few = rests_on_one_row(*self._own_basis(counts), counts)
        return namespace(few).repeat(few, self.targets.shape[1])


def _weighted(*features: Elementwise) -> tuple[Matrix, Matrix]:
    """The design and the targets, times the root of any weights."""
    xp, (design, targets, *weights) = namespace(*features), map(as_matrix, features)
    design, targets = widen(design), widen(targets)
    for root in (xp.sqrt(widen(each)) for each in weights):
        design, targets = (xp.where(root != 0, each * root, 0) for each in (design, targets))
    return design, targets


def _scaled(*features: Elementwise) -> tuple[Matrix, Matrix, Vector]:
    """The same, and the power of two that divides each column of the design."""
    design, targets = _weighted(*features)
    scale = column_scales(design)
    return design / scale, targets, scale


@pytree
class _Pilot:
    """A fit to a few rows. In its basis, the normal equations of any others keep their digits."""

    to_basis: Matrix
    solution: Matrix  # in that basis

    @staticmethod
    def of(*operands: Elementwise) -> "_Pilot":
        design, targets, scale = _scaled(*(np.nan_to_num(x, posinf=0, neginf=0) for x in operands))
        ridge = _RIDGE * len(design) ** 0.5 * np.eye(len(scale))
        basis, triangle = np.linalg.qr(np.concatenate([design, ridge]))
        return _Pilot(np.linalg.inv(triangle) / scale[:, None], basis[: len(design)].T @ targets)

    def features(self, *operands: Elementwise) -> list[Matrix]:
        design, targets = _weighted(*map(np.asarray, operands))
        basis = design @ self.to_basis
        return [_products(basis, targets - basis @ self.solution)]

    def __call__(self, means: Vector, size: Scalar) -> Outputs:
        """The coefficients, or NaN if the design is singular."""
        if in_numpy(means):
            raise NeedsJax("the slope of a linear solve")
        k, sums = len(self.solution), means[..., _places(*self.solution.shape)]
        lengths = jnp.sqrt(jnp.diagonal(sums, axis1=-2, axis2=-1))[..., None]
        root = jnp.linalg.cholesky(sums[..., :k] / (lengths * lengths.mT))
        is_regular = (jnp.diagonal(root, axis1=-2, axis2=-1) ** 2 > _LEAST_PIVOT).all(axis=-1)
        step = jax.scipy.linalg.cho_solve((root, True), sums[..., k:] / lengths) / lengths
        found = flat_after(matmul(self.to_basis, self.solution + step), 2)
        return jnp.where(is_regular[..., None], found, jnp.nan)


@dataclass(frozen=True)
class LeastSquares(Reduction):
    """Its operands are a design and its targets, and each row's weight if there is one."""

    divides_by_n = runs_in_numpy = takes_estimates = has_wide_sums = True

    def shape(self, *rows: Sizes) -> Sizes:
        return *rows[0], *rows[1]

    def as_sums(self, units: Units, *operands: Elementwise) -> Sums:
        pilot = _Pilot.of(*operands)
        return Sums(pilot.features, pilot)

    def plain(self, *operands: Elementwise) -> Elementwise:
        if namespace(*operands) is not np:
            return super().plain(*operands)
        # One R of both holds Q's products with the targets, so Q itself is not needed.
        design, targets, scale = _scaled(*map(np.asfortranarray, operands))
        k, triangle = len(scale), triangle_of(np.concatenate([design, targets], axis=1))
        solution = inverse_of(triangle[:k, :k]) @ triangle[:k, k:] / scale[:, None]
        return solution.reshape(self.shape_on(operands))

    def prepare(self, counts: Vector, *operands: Elementwise) -> Fit:
        xp = namespace(*operands)
        design, targets, scale = _scaled(*operands)
        basis, triangle = xp.linalg.qr(_tall(design))
        basis, inverse = basis[: len(design)], inverse_of(triangle)
        return Fit(design, targets, scale, basis, inverse, products_if_few(basis, targets))
