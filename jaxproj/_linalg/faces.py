"""Facial reduction: the null space that fixed entries force on a semidefinite matrix.

A null vector of a fixed principal block is one of the whole matrix. That leaves the
problem no interior, but on the complement of those vectors it has one again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .arrays import (
    Flag,
    Matrix,
    Vector,
    add_diagonal,
    diagonal,
    epsilon,
    largest,
    norm,
    on_diagonal,
    set_diagonal,
    symmetrize,
)
from .cholesky import is_definite
from .eigen import decompose
from .loops import when, while_loop
from .ranking import position_of_max

Mask = Bool[Array, "n n"]

_NULL_ROUNDINGS = 4  # An eigenvalue within so many of zero counts as zero,
_NEGATIVE_ROUNDINGS = 32  # and one this far below it as negative.


class Face(NamedTuple):
    onto: Matrix  # The projector onto the complement of the null space.
    is_singular: Flag
    is_indefinite: Flag  # Whether a fixed block is.


def face_of(values: Matrix, is_fixed: Mask) -> Face:
    """Examine the fixed pairs, and a greedy clique of them at each variable."""
    values = jax.lax.stop_gradient(jnp.where(is_fixed, values, 0))
    variances, eye = diagonal(values), on_diagonal(values)
    varies, is_zero = variances > 0, jnp.any(is_fixed & eye, 1) & (variances == 0)
    scales = jnp.where(varies, jax.lax.rsqrt(variances), 0)
    correlations = symmetrize(values * scales[:, None] * scales[None, :])
    is_edge = is_fixed & ~eye & varies[:, None] & varies[None, :]

    # The range of this sum of projectors is the null space.
    is_unit = is_edge & (jnp.abs(correlations) >= 1 - 2 * epsilon(values))
    signs = jnp.where(is_unit, jnp.sign(correlations), 0)
    pairs = set_diagonal(-signs, jnp.sum(signs**2, 1) + is_zero.astype(signs.dtype))
    total, is_indefinite = _add_blocks(pairs, correlations, _cliques(is_edge))

    is_singular = jnp.any(total != 0)
    scales = jnp.where(is_zero, 1, scales / largest(scales).clip(min=1e-30))
    onto = when(
        is_singular, lambda _: _complement(total, scales), eye.astype(total.dtype)
    )
    return Face(onto, is_singular, is_indefinite)


def _cliques(is_edge: Mask) -> Mask:
    """Row i marks one that holds variable i, or is empty if no triangle does."""
    n, edges = len(is_edge), is_edge.astype(jnp.float32)
    index = jnp.arange(n, dtype=jnp.int32)
    # Trying the next variables first finds every window of a band.
    order = (index[None, :] - index[:, None]) % n
    candidates = is_edge & (edges @ edges > 0)

    def grow(last: tuple[Mask, Mask]) -> tuple[Mask, Mask]:
        members, candidates = last
        first = jnp.min(jnp.where(candidates, order, n), axis=1)
        joins = order == first[:, None]
        return members | joins, candidates & is_edge[(index + first) % n]

    start = (order == 0) & jnp.any(candidates, axis=1)[:, None], candidates
    return while_loop(lambda last: jnp.any(last[1]), grow, start)[0]


def _add_blocks(
    total: Matrix, correlations: Matrix, cliques: Mask
) -> tuple[Matrix, Flag]:
    eps, eye = epsilon(total), on_diagonal(total).astype(total.dtype)

    def examine(last: tuple[Array, tuple[Matrix, Flag]]) -> tuple[Array, tuple]:
        is_due, found = last
        members = cliques[position_of_max(is_due)]
        inside = members[:, None] & members[None, :]
        block = jnp.where(inside, correlations, eye)
        rounding = eps * norm(jnp.where(inside, block, 0))

        def add(found: tuple[Matrix, Flag]) -> tuple[Matrix, Flag]:
            spectrum = decompose(block)
            is_null = spectrum.values <= _NULL_ROUNDINGS * rounding
            null = jnp.where(inside, spectrum.compose(is_null.astype(block.dtype)), 0)
            is_negative = spectrum.values[0] < -_NEGATIVE_ROUNDINGS * rounding
            return found[0] + symmetrize(null), found[1] | is_negative

        is_clear = is_definite(add_diagonal(block, -2 * _NULL_ROUNDINGS * rounding))
        is_due &= jnp.any(cliques & ~members[None, :], axis=1)
        return is_due, when(~is_clear, add, found)

    start = jnp.any(cliques, axis=1), (total, jnp.zeros((), bool))
    return while_loop(lambda last: jnp.any(last[0]), examine, start)[1]


def _complement(total: Matrix, scales: Vector) -> Matrix:
    values, vectors = (x[..., ::-1] for x in decompose(total))
    is_null = (values > 8 * len(total) * epsilon(total) * values[0])[None, :]
    basis = jnp.linalg.qr(jnp.where(is_null, vectors * scales[:, None], 0))[0]
    basis = jnp.where(is_null, basis, 0)
    return symmetrize(add_diagonal(-basis @ basis.T, 1))
