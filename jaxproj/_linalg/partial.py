"""Raising the few lowest eigenvalues without computing the rest.

The idea is Escalante and Raydan's (1998). JAX has no partial `eigh`, so the eigenpairs
come from a block iteration, LOBPCG (Knyazev, 2001). JAX's own version cannot stop when
only the pairs below a floor have converged, which is what makes this one fast.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .cholesky import is_definite
from .eigen import Spectrum, decompose
from .loops import counter, when, while_loop
from .scales import divide_or_zero, epsilon, norm
from .shapes import Flag, Matrix, Scalar
from .square import add_diagonal, symmetrize

Columns = Float[Array, "n k"]

_MAX_STEPS = 60  # By then a full decomposition would have been cheaper.


class Block(NamedTuple):
    """Approximations to the lowest eigenvectors, and whether they can be built on."""

    vectors: Columns
    is_usable: Flag


class _Search(NamedTuple):
    values: Float[Array, " k"]
    vectors: Columns
    residuals: Columns
    momentum: Columns
    steps: Int[Array, ""]


def cold_block(x: Matrix, size: int) -> Block:
    return Block(jnp.zeros_like(x[:, :size]), jnp.zeros((), bool))


def lowest_below(
    x: Matrix, floor: Scalar | float, start: Columns, nearby: Spectrum | None = None
) -> tuple[Array, Block]:
    """Refine the lowest eigenpairs. If usable, they include all those below `floor`.

    The spectrum of a `nearby` matrix speeds that up. Its lowest pairs are not read.
    """
    values, vectors, converged = _lowest(x, floor, start, nearby)
    # Raise the eigenvalues that were found. If the matrix then lies above the floor,
    # none was missed.
    lifts = jnp.where(values < floor, floor - values + norm(x), 0)
    aside = x + (vectors * lifts[None, :]) @ vectors.T
    return values, Block(vectors, converged & is_definite(add_diagonal(aside, -floor)))


def raise_lowest(x: Matrix, floor: Scalar, block: Block) -> tuple[Matrix, Block]:
    """Raise the eigenvalues below `floor`. The result holds if the block is usable."""

    def attempt(_: tuple[Matrix, Block]) -> tuple[Matrix, Block]:
        values, found = lowest_below(x, floor, block.vectors)
        lifted = found.vectors * jnp.maximum(floor - values, 0)[None, :]
        return symmetrize(x + lifted @ found.vectors.T), found

    return when(block.is_usable, attempt, (x, block))


def _lowest(
    x: Matrix, floor: Scalar | float, start: Columns, nearby: Spectrum | None
) -> tuple[Array, Columns, Flag]:
    size = start.shape[1]
    tol = 8 * epsilon(x) * norm(x)

    def best_in(basis: Array, steps: Array) -> _Search:
        image = x @ basis
        values, rotation = decompose(symmetrize(basis.T @ image))
        values, rotation = values[:size], rotation[:, :size]
        vectors = basis @ rotation
        residuals = image @ rotation - vectors * values[None, :]
        momentum = basis[:, size:] @ rotation[size:]
        return _Search(values, vectors, residuals, momentum, steps)

    def has_converged(search: _Search) -> Flag:
        return (
            norm(jnp.where(search.values[None, :] < floor, search.residuals, 0)) <= tol
        )

    def advance(search: _Search) -> _Search:
        turns = search.residuals if nearby is None else _damped(search, floor, nearby)
        space = jnp.hstack([search.vectors, turns, search.momentum])
        return best_in(jnp.linalg.qr(space)[0], search.steps + 1)

    search = while_loop(
        lambda search: ~has_converged(search) & (search.steps < _MAX_STEPS),
        advance,
        best_in(start, counter()),
    )
    return search.values, search.vectors, has_converged(search)


def _damped(search: _Search, floor: Scalar | float, nearby: Spectrum) -> Columns:
    """Precondition: divide the residuals by the gaps to the rest of the spectrum."""
    (values, vectors), size = nearby, search.values.size
    gaps = values[None, :] - jnp.minimum(search.values, floor)[:, None]
    least = gaps[:, size : size + 1]
    excess = divide_or_zero(jnp.maximum(gaps - least, 0), gaps)
    return search.residuals - vectors @ (excess * (search.residuals.T @ vectors)).T
