"""Objectives ½⟨x − a, H(x − a)⟩ in which H is not the identity."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.arrays import (
    Matrix,
    Point,
    Scalar,
    divide,
    epsilon,
    largest,
    scaled_norm,
    symmetrize,
    unit_of,
)


class Metric(eqx.Module):
    """An objective whose H is diagonal in some basis, and divided by a typical entry.

    Attributes:
        curvature: The diagonal of H, centred on one.
        target: The unconstrained minimiser, in that basis.
        unit: What a distance in this metric is multiplied by to give the user's.
    """

    curvature: Point
    target: Point
    unit: Scalar

    @abc.abstractmethod
    def gradient(self, x: Point) -> Point:
        """H(x − a), differentiable in the user's data."""

    def to_basis(self, x: Point) -> Point:
        return x

    def from_basis(self, x: Point) -> Point:
        return x

    def scaled(self, factor: Scalar) -> "Metric":
        return eqx.tree_at(lambda metric: metric.target, self, self.target * factor)

    def length(self, x: Point) -> Scalar:
        """The distance from `x` to the minimiser, in the norm of H."""
        return scaled_norm(jnp.sqrt(self.curvature) * (self.to_basis(x) - self.target))

    def trusted_part(self) -> Point:
        """The minimiser without the directions that the objective hardly sees."""
        return self.target * jnp.minimum(self.curvature, 1)

    def sensitivity(self) -> Scalar:
        return 1 / _least_positive(self.curvature)


def _least_positive(values: Array) -> Scalar:
    return jnp.min(jnp.where(values > 0, values, 1), initial=1)


def _typical(values: Array) -> Scalar:
    """The geometric mean of the positive entries, or one."""
    values = jax.lax.stop_gradient(values)
    logarithms = jnp.log(jnp.where(values > 0, values, 1))
    return jnp.exp(divide(jnp.sum(logarithms), jnp.sum(values > 0, dtype=values.dtype)))


class Weighted(Metric):
    """Σ w (x − a)², entry by entry."""

    @staticmethod
    def build(a: Point, weights: Point) -> "Weighted":
        typical = _typical(weights)
        return Weighted(weights / typical, a, jnp.sqrt(typical))

    def gradient(self, x: Point) -> Point:
        return self.curvature * (x - self.target)


class LeastSquares(Metric):
    """‖design x − observed‖² for symmetric x, diagonal in the singular basis."""

    basis: Matrix
    design: Float[Array, "m n"]
    observed: Float[Array, "m n"]

    @staticmethod
    def build(
        design: Float[Array, "m n"], observed: Float[Array, "m n"]
    ) -> "LeastSquares":
        rows, n = design.shape
        padding = ((0, max(n - rows, 0)), (0, 0))
        unit = unit_of(largest(design))
        design, observed = (jnp.pad(x / unit, padding) for x in (design, observed))
        left, values, right = jnp.linalg.svd(
            jax.lax.stop_gradient(design), full_matrices=False
        )
        noise = max(rows, n) * epsilon(values) * largest(values)
        values = jnp.where(values > noise, values, 0)
        # The symmetric Procrustes solution; of least norm if the design lacks rank.
        pull = values[:, None] * (left.T @ jax.lax.stop_gradient(observed) @ right.T)
        curvature = (values[:, None] ** 2 + values[None, :] ** 2) / 2
        typical = _typical(values)
        return LeastSquares(
            curvature / typical**2,
            divide(symmetrize(pull), curvature),
            unit * typical,
            right.T,
            design / typical,
            observed / typical,
        )

    def gradient(self, x: Matrix) -> Matrix:
        # H also acts on the skew part of x, so that it is self-adjoint on all matrices.
        def misfit(x: Matrix) -> Matrix:
            return self.design.T @ (self.design @ x - self.observed)

        return (misfit(x) + misfit(x.T).T) / 2

    def to_basis(self, x: Matrix) -> Matrix:
        return self.basis.T @ x @ self.basis

    def from_basis(self, x: Matrix) -> Matrix:
        return self.basis @ x @ self.basis.T
