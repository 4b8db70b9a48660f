"""The Schur complement that vanishes when a Toeplitz matrix has a given rank.

With a definite leading block A and the block B beside it, the columns of Z = [−A⁻¹B; I]
span the null space if Zᵀ T Z = 0. The first column of that complement implies the rest.
The rank may be traced: a mask marks the leading block, and every array keeps size n.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Int

from .._linalg.shapes import Matrix, Scalar, Vector
from .._linalg.square import diagonal
from .._linalg.toeplitz import lag_counts, toeplitz

Rank = Int[Array, ""]


class Complement(NamedTuple):
    """The constraints at one first column, with their derivatives.

    Constraint j is entry (j, 0) of the complement. From j = n − rank on they are zero.
    Derivatives are in the lags times √counts, where distance is Euclidean.

    Attributes:
        pivot: The least pivot of the leading block; NaN if that is not definite.
        normals: Orthonormal columns that span the gradients of the constraints.
        triangle: The gradients are `normals @ triangle`.
    """

    values: Vector
    pivot: Scalar
    null: Matrix  # Z.
    inverse: Matrix  # A⁻¹, padded with zeros.
    normals: Matrix
    triangle: Matrix

    def restoring_step(self) -> Vector:
        """The shortest step that meets the linearised constraints."""
        return -self.normals @ solve_triangular(self.triangle, self.values, trans=1)

    def tangent(self, step: Vector) -> Vector:
        return step - self.normals @ (step @ self.normals)

    def multipliers(self, gradient: Vector) -> Vector:
        return solve_triangular(self.triangle, gradient @ self.normals)

    def reduced_hessian(self, multipliers: Vector) -> tuple[Matrix, Matrix]:
        """The Lagrangian's Hessian: whole, and with ones across the constraints."""
        left, right = _slopes(self.null @ multipliers), _slopes(self.null[:, 0])
        curvature = left.T @ self.inverse @ right
        identity = jnp.eye(len(curvature), dtype=curvature.dtype)
        along = identity - self.normals @ self.normals.T
        reduced = identity + along @ (curvature + curvature.T) @ along
        return identity + curvature + curvature.T, reduced


def complement(column: Vector, rank: Rank) -> Complement:
    n, matrix = column.shape[0], toeplitz(column)
    index, identity = jnp.arange(n, dtype=jnp.int32), jnp.eye(n, dtype=column.dtype)
    is_leading = index < rank
    in_block = is_leading[:, None] & is_leading[None, :]
    factor = jnp.linalg.cholesky(jnp.where(in_block, matrix, identity))
    inverse = jnp.where(in_block, cho_solve((factor, True), identity), 0)
    trailing = (index[:, None] == index[None, :] + rank).astype(column.dtype)
    beside = jnp.where(is_leading[:, None], matrix @ trailing, 0)
    null = trailing - cho_solve((factor, True), beside)
    pivot = jnp.min(jnp.where(is_leading, diagonal(factor) ** 2, jnp.inf))
    values = (matrix @ null[:, 0]) @ null

    normals, triangle = jnp.linalg.qr(_slopes(null[:, 0]).T @ null)
    is_real = (index < n - rank)[None, :]
    triangle = jnp.where(is_real, triangle, identity)
    normals = jnp.where(is_real, normals, 0)
    return Complement(values, pivot, null, inverse, normals, triangle)


def _slopes(z: Vector) -> Matrix:
    """The Jacobian of T z in the scaled lags."""
    n = z.shape[0]
    row, lag = np.ogrid[:n, :n]
    padded = jnp.pad(z, n)
    slopes = padded[n + row + lag] + jnp.where(lag > 0, padded[n + row - lag], 0)
    return slopes / jnp.sqrt(lag_counts(z))[None, :]
