"""Loadings are defined up to a rotation. Their principal axes single one out."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.eigen import decompose
from .._linalg.scales import divide_or_zero, epsilon, largest
from .._linalg.shapes import Matrix
from .._linalg.square import add_diagonal, symmetrize

Loadings = Float[Array, "n rank"]

# Axes whose lengths are within so many roundings have no definite angle.
_DISTINCT = 100


def principal_axes(loadings: Loadings) -> Loadings:
    """Rotate to orthogonal columns of falling length, none with a negative sum."""
    rotated = loadings @ decompose(symmetrize(loadings.T @ loadings)).vectors[:, ::-1]
    return jnp.where(jnp.sum(rotated, axis=0, keepdims=True) < 0, -rotated, rotated)


def without_rotation(z: Loadings, loadings: Loadings) -> Loadings:
    """Remove the part of `z` that only turns `loadings`, which lie on their axes."""
    squares = jnp.sum(loadings**2, axis=0)
    totals = squares[:, None] + squares[None, :]
    totals = jnp.where(totals > epsilon(z) * largest(squares), totals, 0)
    return z - loadings @ divide_or_zero(loadings.T @ z - z.T @ loadings, totals)


def follow_axes(loadings: Loadings) -> Loadings:
    """Return `loadings`, which lie on their axes, with derivatives that stay on them.

    Axes of equal length are not determined, and are left to turn as they will.
    """
    squares = jnp.sum(jax.lax.stop_gradient(loadings) ** 2, axis=0)
    gaps = jnp.triu(squares[:, None] - squares[None, :], 1)
    is_apart = gaps > _DISTINCT * epsilon(gaps) * largest(squares)

    def turned(angles: Matrix) -> Loadings:
        half = jnp.where(is_apart, angles, 0) / 2
        half, one = half - half.T, jnp.ones((), half.dtype)
        cayley = jnp.linalg.solve(add_diagonal(-half, one), add_diagonal(half, one))
        return loadings @ cayley

    def overlaps(angles: Matrix) -> Matrix:
        return jnp.where(is_apart, turned(angles).T @ turned(angles), angles)

    def solve(jacobian: Any, rhs: Matrix) -> Matrix:
        pivots = jnp.where(is_apart, gaps, 1)
        return jax.lax.custom_linear_solve(
            jacobian, rhs, lambda _, b: b / pivots, lambda _, b: b / pivots
        )

    zero = jnp.zeros_like(gaps)
    return turned(jax.lax.custom_root(overlaps, zero, lambda _, root: root, solve))
