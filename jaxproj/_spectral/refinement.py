"""Updating an eigendecomposition after a small change to the diagonal.

A pass of refinement is Ogita and Aishima's (2018) Newton step on the eigenvectors, with
Jacobi's angles so that a close pair does no harm. Four products square the error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._linalg.eigen import Spectrum, decompose
from .._linalg.jacobi import tangent
from .._linalg.loops import counter, when, while_loop
from .._linalg.ranking import sorting_matrix
from .._linalg.scales import norm
from .._linalg.shapes import Matrix, Scalar, Vector
from .._linalg.square import off_diagonal, set_diagonal, symmetrize

# Refinement saves a quarter of a solve, and adds as much to the time to compile.
_SMALLEST_ORDER = 24
_MAX_PASSES = 6  # By then `eigh` would have been cheaper.


class Estimate(NamedTuple):
    """The spectrum of a matrix within about `error_bound` of the one in question."""

    spectrum: Spectrum
    error_bound: Scalar


class _Pass(NamedTuple):
    values: Vector
    rows: Matrix  # The eigenvectors. A CPU is slow to transpose a left factor.
    error_bound: Scalar
    number: Int[Array, ""]


def _exact(x: Matrix, nearby: Spectrum | None = None) -> Estimate:
    return Estimate(decompose(x, nearby), jnp.zeros_like(x[0, 0]))


def update(x: Matrix, accuracy: Scalar, last: Spectrum, change: Vector) -> Estimate:
    """Decompose `x` to within `accuracy`, given its spectrum before the `change`."""
    n = len(x)
    if n < _SMALLEST_ORDER:
        return _exact(x, last)
    coupling = norm(change - jnp.mean(change)) / n
    spacing = jnp.min(last.values[3:] - last.values[:-3]) / 3
    # Between tied eigenvalues the angles are arbitrary, and never settle.
    is_simple = jnp.all(jnp.diff(last.values) > 4 * last.rounding()[1:])
    is_near = is_simple & (coupling < _widest_angle(n) * spacing)
    values, rows, error_bound, _ = while_loop(
        lambda done: (
            is_near & (done.error_bound > accuracy) & (done.number < _MAX_PASSES)
        ),
        lambda done: _improve(x, done),
        _Pass(last.values, last.vectors.T, jnp.full_like(accuracy, jnp.inf), counter()),
    )
    values, rows = when(jnp.any(values[1:] < values[:-1]), _in_order, (values, rows))
    refined = Estimate(Spectrum(values, rows.T), error_bound)
    return when(~(error_bound <= accuracy), lambda _: _exact(x), refined)


def _widest_angle(n: int) -> float:
    """The widest angle worth refining. A pass costs 1/6 to 1/3 of an `eigh`."""
    return min(max((30 / n) ** 2, 10 / n), 1)


def _in_order(pairs: tuple[Vector, Matrix]) -> tuple[Vector, Matrix]:
    order = sorting_matrix(pairs[0]).T
    return order @ pairs[0], order @ pairs[1]


def _improve(x: Matrix, last: _Pass) -> _Pass:
    rows = last.rows
    image, overlaps = rows @ x @ rows.T, rows @ rows.T
    lengths = jnp.diagonal(overlaps)
    values = jnp.diagonal(image) / lengths
    own, other = values[:, None] / 2, values[None, :] / 2
    # Across a narrow gap, an asymmetry of one rounding would spoil the orthogonality.
    coupling = symmetrize(image - overlaps * (own + other))
    coupling = off_diagonal(coupling)
    slopes = tangent(own - other, coupling)
    mixing = off_diagonal(slopes - overlaps / 2)
    turns, sizes = jnp.sum(mixing**2, axis=1), jnp.abs(values)
    scales = jax.lax.rsqrt(lengths + turns)
    return _Pass(
        values + jnp.sum(slopes * coupling, axis=1),
        set_diagonal(scales[:, None] * mixing, scales) @ rows,
        norm((turns + (lengths - 1) ** 2) * (sizes + jnp.mean(sizes))) / 2,
        last.number + 1,
    )
