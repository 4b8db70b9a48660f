"""Eigendecompositions of many tiny matrices at once, by Jacobi rotations.

LAPACK takes a batch one matrix at a time. With the batch as the last axis, a CPU's
vector units rotate many matrices in one instruction. The method is the one-sided one
(Hestenes, 1958): once the rows of a definite matrix are orthogonal, they are its
eigenvectors.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .ranking import sorting_matrix
from .scales import divide_or_zero, epsilon, unit_of
from .tracing import precise

Matrices = Float[Array, "*batch n n"]
Eigenpairs = tuple[Float[Array, "*batch n"], Matrices]
Rows = Float[Array, "rows n *batch"]

# Beyond this order, or with fewer matrices than this, LAPACK is as fast.
LARGEST_ORDER, SMALLEST_BATCH = 16, 32
_MAX_SWEEPS = 30  # About six are needed.


class _Sweeps(NamedTuple):
    rows: Rows
    is_active: Bool[Array, "*batch"]
    done: Int[Array, ""]


def tangent(half_gap: Array, coupling: Array) -> Array:
    """The tangent of the smaller angle that decouples two eigenvalues."""
    length = jnp.abs(half_gap) + jnp.sqrt(half_gap**2 + coupling**2)
    return divide_or_zero(jnp.where(half_gap < 0, -coupling, coupling), length)


@jax.jit
@precise
def by_rotations(x: Matrices, guess: Matrices | None) -> Eigenpairs:
    """`guess` is an orthogonal matrix near the eigenvectors. It only saves time."""
    n = x.shape[-1]
    unit = unit_of(jnp.max(jnp.abs(x), axis=(-2, -1), keepdims=True))
    x = x / unit
    # This shift makes x definite, and leaves its eigenvectors as they are.
    shift = jnp.sqrt(jnp.sum(x * x, axis=(-2, -1), keepdims=True)) + 0.25
    if guess is None:
        columns = x + shift * jnp.eye(n, dtype=x.dtype)[(None,) * (x.ndim - 2)]
    else:
        columns = x @ guess + shift * guess
    rows = jnp.moveaxis(columns, (-1, -2), (0, 1))
    if n % 2:  # A row of zeros is never rotated.
        rows = jnp.concatenate([rows, jnp.zeros_like(rows[:1])])
    rows = _orthogonalise(rows)[:n]
    lengths = jnp.sqrt(_dot(rows, rows))
    vectors = jnp.moveaxis(rows / lengths[:, None], (0, 1), (-1, -2))
    # Rayleigh quotients are free of the rounding that the shift brings.
    values = jnp.sum(vectors * (x @ vectors), axis=-2)
    order = sorting_matrix(values)
    return ((values[..., None, :] @ order) * unit)[..., 0, :], vectors @ order


def _orthogonalise(rows: Rows) -> Rows:
    """Sweep until every matrix is done. None depends on the others, to the last bit."""

    def sweep(last: _Sweeps) -> _Sweeps:
        top, bottom = jnp.split(last.rows, 2)
        zero = jnp.zeros_like(top[:, 0])
        top, bottom, overlap, angle = jax.lax.fori_loop(
            0,
            len(rows) - 1,
            lambda _, pairs: _rotate(*pairs),
            (top, bottom, zero, zero),
        )
        # The coupling left after a sweep is about the largest overlap times the largest
        # angle.
        left = jnp.max(overlap, axis=0) * jnp.max(angle, axis=0)
        turned = jnp.concatenate([top, bottom])
        return _Sweeps(
            jnp.where(last.is_active[None, None], turned, last.rows),
            last.is_active & (left > 2 * epsilon(rows)),
            last.done + 1,
        )

    end = jax.lax.while_loop(
        lambda sweeps: jnp.any(sweeps.is_active) & (sweeps.done < _MAX_SWEEPS),
        sweep,
        _Sweeps(rows, jnp.isfinite(rows[0, 0]), jnp.zeros((), jnp.int32)),
    )
    return jnp.where(end.is_active[None, None], jnp.nan, end.rows)


def _rotate(
    top: Rows, bottom: Rows, overlap: Array, angle: Array
) -> tuple[Rows, Rows, Array, Array]:
    """Make each top row orthogonal to the one below, and change partners."""
    upper, lower, coupling = _dot(top, top), _dot(bottom, bottom), _dot(top, bottom)
    slope = tangent((lower - upper) / 2, coupling)
    cosine = jax.lax.rsqrt(1 + slope**2)[:, None]
    sine = slope[:, None] * cosine
    top, bottom = cosine * top - sine * bottom, sine * top + cosine * bottom
    if len(top) > 1:  # A round-robin tournament, in which the first row sits still.
        top, bottom = (
            jnp.concatenate([top[:1], bottom[:1], top[1:-1]]),
            jnp.concatenate([bottom[1:], top[-1:]]),
        )
    overlap = jnp.maximum(overlap, 2 * jnp.abs(coupling) / (upper + lower))
    return top, bottom, overlap, jnp.maximum(angle, jnp.abs(slope))


def _dot(x: Rows, y: Rows) -> Float[Array, "rows *batch"]:
    """The inner products of the rows. XLA fuses the sum only if it is unrolled."""
    if x.shape[1] > LARGEST_ORDER:
        return jnp.sum(x * y, axis=1)
    return functools.reduce(jnp.add, (x[:, k] * y[:, k] for k in range(x.shape[1])))
