"""Stacks of symmetric blocks of one order, and their slopes in the unknowns."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Unknowns = Float[Array, " m"]
Stack = Float[Array, "k n n"]
Slopes = Float[Array, "m k n n"]
SideBySide = Float[Array, "k n m n"]
Diagonals = Float[Array, "k n"]
Packed = Float[Array, "*m entries"]


def diagonals(x: Stack) -> Diagonals:
    return jnp.diagonal(x, axis1=1, axis2=2)


def from_diagonals(values: Diagonals) -> Stack:
    return jnp.where(np.eye(values.shape[1], dtype=bool)[None], values[:, :, None], 0)


def outer(values: Diagonals) -> Stack:
    return values[:, :, None] * values[:, None, :]


def combine(x: Unknowns, slopes: Slopes) -> Stack:
    """Σ xᵢ Fᵢ"""
    return sum_rows(x, slopes.reshape(len(x), -1)).reshape(slopes.shape[1:])


def adjoint(slopes: Slopes, z: Stack) -> Unknowns:
    """⟨Fᵢ, Z⟩ for each i."""
    return dot_rows(slopes.reshape(len(slopes), -1), z.ravel())


def sum_rows(weights: Unknowns, rows: Float[Array, "m entries"]) -> Packed:
    """`weights @ rows`. Under `vmap`, a CPU takes ten times as long for that."""
    return jnp.sum(weights[:, None] * rows, axis=0)


def dot_rows(rows: Float[Array, "m entries"], vector: Packed) -> Unknowns:
    """`rows @ vector`, likewise."""
    return jnp.sum(rows * vector[None], axis=1)


def side_by_side(slopes: Slopes) -> SideBySide:
    return slopes.transpose(1, 2, 0, 3)


def congruence(basis: Stack, slopes: SideBySide) -> Slopes:
    """BᵀFᵢB for each i. In this layout it takes two large products."""
    k, n, m, _ = slopes.shape
    half = basis.mT @ slopes.reshape(k, n, m * n)
    whole = half.reshape(k, n * m, n) @ basis
    return whole.reshape(k, n, m, n).transpose(2, 0, 1, 3)


def _triangle(n: int, like: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, columns = np.triu_indices(n)
    return rows, columns, np.where(rows == columns, 1, 2**0.5).astype(like.dtype)


def pack(x: Stack | Slopes) -> Packed:
    """The upper triangles, scaled so as to keep inner products."""
    rows, columns, weights = _triangle(x.shape[-1], x)
    upper = x[..., rows, columns]
    return (jnp.broadcast_to(weights, upper.shape) * upper).reshape(*x.shape[:-3], -1)


def unpack(packed: Packed, n: int) -> Stack:
    rows, columns, weights = _triangle(n, packed)
    places = np.zeros((n, n), np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return (packed.reshape(-1, len(rows)) / weights[None])[:, places]
