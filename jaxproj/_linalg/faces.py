"""Facial reduction: the null space that fixed entries force on a semidefinite matrix.

A null vector of a fixed principal block is one of the whole matrix. That leaves the
problem no interior, but on the complement of those vectors it has one again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .cholesky import is_definite
from .eigen import decompose
from .loops import when, while_loop
from .scales import epsilon, largest, norm
from .shapes import Flag, Matrix, Vector
from .square import add_diagonal, diagonal, on_diagonal, set_diagonal, symmetrize

Mask = Bool[Array, "n n"]

_NULL_ROUNDINGS = 4  # An eigenvalue within so many roundings of zero is zero.
_NEGATIVE_ROUNDINGS = 32  # One so many roundings below zero is negative.


class Face(NamedTuple):
    onto: Matrix  # The projector onto the complement of the null space.
    is_singular: Flag
    is_indefinite: Flag  # Whether some fixed block is indefinite.


def face_of(lower: Matrix, upper: Matrix) -> Face:
    """Examine the fixed pairs, and a greedy clique of them at each variable."""
    lower, upper = jax.lax.stop_gradient((lower, upper))
    # Since |xᵢⱼ| ≤ √(xᵢᵢxⱼⱼ), a bound at that value fixes the entry too.
    deviations = jnp.sqrt(jnp.maximum(diagonal(upper), 0))
    largest_entry = deviations[:, None] * deviations[None, :]
    is_at_top, is_at_bottom = lower >= largest_entry, upper <= -largest_entry
    is_fixed = (lower == upper) | is_at_top | is_at_bottom
    values = jnp.where(is_fixed, jnp.where(is_at_bottom, upper, lower), 0)
    variances, eye = diagonal(values), on_diagonal(values)
    varies, is_zero = variances > 0, jnp.any(is_fixed & eye, 1) & (variances == 0)
    scales = jnp.where(varies, jax.lax.rsqrt(variances), 0)
    correlations = symmetrize(values * scales[:, None] * scales[None, :])
    is_edge = is_fixed & ~eye & varies[:, None] & varies[None, :]

    # The range of this sum of projectors is the null space.
    is_unit = is_edge & (jnp.abs(correlations) >= 1 - 2 * epsilon(values))
    signs = jnp.where(is_unit, jnp.sign(correlations), 0)
    pairs = set_diagonal(-signs, jnp.sum(signs**2, 1) + is_zero.astype(signs.dtype))
    # If zeros complete the fixed entries to a definite matrix, no block is singular.
    filled = set_diagonal(correlations, 1.0)
    total, is_indefinite = when(
        ~_is_clearly_definite(filled / norm(filled)),
        lambda found: _add_blocks(found[0], filled, _cliques(is_edge)),
        (pairs, jnp.zeros((), bool)),
    )

    is_singular = jnp.any(total != 0)
    scales = jnp.where(is_zero, 1, scales / largest(scales).clip(min=1e-30))
    onto = when(
        is_singular, lambda _: _complement(total, scales), eye.astype(total.dtype)
    )
    return Face(onto, is_singular, is_indefinite)


class _Cliques(NamedTuple):
    """Row i lists a clique that holds variable i. A dropped clique has size 0."""

    members: Int[Array, "n n"]
    sizes: Int[Array, " n"]


def _is_clearly_definite(blocks: Matrix) -> Flag:
    """Test a block diagonal matrix whose blocks have norm one."""
    return is_definite(add_diagonal(blocks, -2 * _NULL_ROUNDINGS * epsilon(blocks)))


def _cliques(is_edge: Mask) -> _Cliques:
    """Grow a maximal clique from each variable. Keep those of three or more."""
    n = len(is_edge)
    index = jnp.arange(n, dtype=jnp.int32)
    # Trying the next variables first finds every window of a band.
    order = (index[None, :] - index[:, None]) % n
    edges = is_edge.astype(jnp.float32)
    candidates = is_edge & (edges @ edges > 0)

    def grow(last: tuple[_Cliques, Mask, Mask]) -> tuple[_Cliques, Mask, Mask]:
        (members, sizes), is_member, candidates = last
        first = jnp.min(jnp.where(candidates, order, n), axis=1)
        joins = (index + first) % n
        members = jnp.where(index[None, :] == sizes[:, None], joins[:, None], members)
        return (
            _Cliques(members, jnp.where(first < n, sizes + 1, sizes)),
            is_member | (order == first[:, None]),
            candidates & is_edge[joins],
        )

    alone = _Cliques(index[:, None] + 0 * order, jnp.ones_like(index))
    (members, sizes), is_member, _ = while_loop(
        lambda last: jnp.any(last[2]), grow, (alone, order == 0, candidates)
    )
    marks = is_member.astype(jnp.float32)
    is_within = (marks @ marks.T).astype(jnp.int32) == sizes[:, None]
    rank = n * sizes - index  # Of equal cliques, the first is kept.
    is_covered = jnp.any(is_within & (rank[None, :] > rank[:, None]), axis=1)
    return _Cliques(members, jnp.where(is_covered | (sizes < 3), 0, sizes))


def _add_blocks(
    total: Matrix, correlations: Matrix, cliques: _Cliques
) -> tuple[Matrix, Flag]:
    """Each turn factorises as many blocks as fit on the diagonal of one matrix."""
    n, eps, eye = len(total), epsilon(total), on_diagonal(total).astype(total.dtype)
    index = jnp.arange(n, dtype=jnp.int32)

    def examine(last: tuple[Array, tuple[Matrix, Flag]]) -> tuple[Array, tuple]:
        sizes, found = last  # Those of the cliques that are still to be examined.
        ends = jnp.sum(jnp.tril(jnp.broadcast_to(sizes, (n, n))), 1, jnp.int32)
        # For each row of the packed matrix: its clique, and its variable.
        owner = jnp.sum(ends[None, :] <= index[:, None], 1, jnp.int32).clip(max=n - 1)
        is_used = (index < ends[owner]) & (ends[owner] <= n)
        variable = cliques.members[owner, (index - (ends - sizes)[owner]) % n]
        inside = owner[:, None] == owner[None, :]
        inside &= is_used[:, None] & is_used[None, :]
        blocks = jnp.where(inside, correlations[variable][:, variable], 0)
        squares = jnp.sum(jnp.where(inside, jnp.sum(blocks**2, 1)[None, :], 0), 1)
        blocks = jnp.where(inside, blocks * jax.lax.rsqrt(squares)[:, None], eye)

        def add(found: tuple[Matrix, Flag]) -> tuple[Matrix, Flag]:
            spectrum = decompose(symmetrize(blocks))
            is_null = spectrum.values <= _NULL_ROUNDINGS * eps
            null = jnp.where(inside, spectrum.compose(is_null.astype(blocks.dtype)), 0)
            spread = (index[:, None] == variable[None, :]).astype(blocks.dtype)
            is_negative = spectrum.values[0] < -_NEGATIVE_ROUNDINGS * eps
            added = symmetrize(spread @ null @ spread.T)
            return found[0] + added, found[1] | is_negative

        found = when(~_is_clearly_definite(blocks), add, found)
        return jnp.where(ends <= n, 0, sizes), found

    start = cliques.sizes, (total, jnp.zeros((), bool))
    return while_loop(lambda last: jnp.any(last[0] > 0), examine, start)[1]


def _complement(total: Matrix, scales: Vector) -> Matrix:
    values, vectors = (x[..., ::-1] for x in decompose(total))
    is_null = (values > 8 * len(total) * epsilon(total) * values[0])[None, :]
    basis = jnp.linalg.qr(jnp.where(is_null, vectors * scales[:, None], 0))[0]
    basis = jnp.where(is_null, basis, 0)
    return symmetrize(add_diagonal(-basis @ basis.T, 1))
