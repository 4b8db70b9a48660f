"""Eigendecompositions that are accurate on the scale of each variable.

`eigh` is accurate relative to the largest eigenvalue, so only the eigenvalues near that
are kept from it. They are split off, and the rest is decomposed on its own scale.
The split must not mix large variables into small ones. Householder reflections do not,
if the large variables come first.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .jacobi import Eigenpairs
from .loops import while_loop
from .ranking import sorting_matrix
from .scales import ByPrecision, largest, unit_of
from .shapes import Matrix, Vector
from .square import diagonal, symmetrize
from .tracing import precise

# `eigh` resolves the eigenvalues down to this share of the largest.
RESOLVED = ByPrecision(single=1e-3, double=1e-5)


class _Split(NamedTuple):
    """The matrix is `basis` (`rest` + Diag `values`) `basis`ᵀ."""

    rest: Matrix
    values: Vector
    basis: Matrix


@functools.partial(jax.jit, static_argnums=1)
@precise
def by_deflation(x: Matrix, eigh: Callable[[Matrix], Eigenpairs]) -> Eigenpairs:
    """Decompose a symmetric `x`, with one `eigh` for each scale in it."""

    def split_largest(last: _Split) -> _Split:
        scaled = last.rest / unit_of(largest(last.rest))
        values, vectors = eigh(scaled)
        sizes = jnp.abs(values)
        order = sorting_matrix(-jnp.sum(vectors**2 * sizes[None, :], axis=1))
        least = RESOLVED.of(x) * jnp.maximum(sizes[0], sizes[-1])
        count = jnp.sum(sizes >= least, dtype=jnp.int32)
        is_split = jnp.arange(len(x), dtype=jnp.int32) < count
        # One step of the power method makes the small components accurate.
        images = order.T @ scaled @ vectors @ sorting_matrix(-sizes)
        rotation = order @ jnp.linalg.qr(jnp.where(is_split[None, :], images, 0))[0]
        rotated = symmetrize(rotation.T @ last.rest @ rotation)
        return _Split(
            jnp.where(is_split[:, None] | is_split[None, :], 0, rotated),
            jnp.where(is_split, diagonal(rotated), last.values @ order),
            last.basis @ rotation,
        )

    tiny = float(jnp.finfo(x.dtype).tiny)
    start = _Split(x, jnp.zeros_like(x[0]), jnp.eye(len(x), dtype=x.dtype))
    end = while_loop(lambda last: largest(last.rest) > tiny, split_largest, start)
    order = sorting_matrix(end.values)
    return end.values @ order, end.basis @ order
