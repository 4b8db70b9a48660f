"""Objectives ½⟨x − a, H(x − a)⟩ in which H is not the identity."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.scales import divide_or_zero, scaled_norm
from .._linalg.shapes import Point, Scalar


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
    is_entrywise: ClassVar[bool] = True  # Whether that basis is the standard one.

    @abc.abstractmethod
    def gradient(self, x: Point) -> Point:
        """H(x − a), differentiable in the user's data."""

    def to_basis(self, x: Point) -> Point:
        return x

    def from_basis(self, x: Point) -> Point:
        return x

    def multiply(self, x: Point, factors: Point) -> Point:
        """Apply the operator that has the eigenvectors of H, and these eigenvalues."""
        return self.from_basis(factors * self.to_basis(x))

    def scaled(self, factor: Scalar) -> "Metric":
        return eqx.tree_at(lambda metric: metric.target, self, self.target * factor)

    def length(self, x: Point) -> Scalar:
        """The distance from `x` to the minimiser, in the norm of H."""
        return scaled_norm(jnp.sqrt(self.curvature) * (self.to_basis(x) - self.target))

    def trusted_part(self) -> Point:
        """The minimiser, scaled down in the directions of small curvature."""
        return self.target * jnp.minimum(self.curvature, 1)

    def sensitivity(self) -> Scalar:
        return 1 / _least_positive(self.curvature)


def _least_positive(values: Array) -> Scalar:
    return jnp.min(jnp.where(values > 0, values, 1), initial=1)


def typical_size(values: Array) -> Scalar:
    """The geometric mean of the positive entries, or one."""
    values = jax.lax.stop_gradient(values)
    logarithms = jnp.log(jnp.where(values > 0, values, 1))
    count = jnp.sum(values > 0, dtype=values.dtype)
    return jnp.exp(divide_or_zero(jnp.sum(logarithms), count))


class Weighted(Metric):
    """Σ w (x − a)², entry by entry. If it `is_product`, w has the form wᵢwⱼ."""

    is_product: bool = eqx.field(static=True, default=False)

    @staticmethod
    def build(a: Point, weights: Point) -> "Weighted":
        typical = typical_size(weights)
        return Weighted(weights / typical, a, jnp.sqrt(typical))

    def gradient(self, x: Point) -> Point:
        return self.curvature * (x - self.target)
