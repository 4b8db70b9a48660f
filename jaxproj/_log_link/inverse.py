"""From a matrix back to its coordinates, and the volume of the link's Jacobian."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._engine import tolerances
from .._linalg.cholesky import cholesky, is_definite
from .._linalg.eigen import decompose
from .._linalg.functions import apply_function
from .._linalg.shapes import Flag, Matrix, Scalar, Vector
from .._linalg.spectral_maps import EXPONENTIAL
from .._linalg.square import add_diagonal, diagonal, symmetrize
from .._linalg.tracing import precise
from .intervals import Intervals
from .region import Region

_SERIES_BELOW = 0.1  # There three terms of log(sinh(t) / t) are exact to 3e-13.


def _intervals(region: Region, like: Array) -> Intervals:
    lower, upper = (jnp.asarray(x, like.dtype) for x in (region.lower, region.upper))
    return Intervals(lower, upper, jnp.asarray(region.is_constrained))


def misplaced(x: Any, region: Region) -> Any:
    """Entries on or beyond a bound, or off their known value or their mirror's.

    `x` is a stack of matrices, in NumPy or in JAX.
    """
    lower = np.broadcast_to(region.lower.astype(x.dtype), x.shape)
    upper = np.broadcast_to(region.upper.astype(x.dtype), x.shape)
    slack = tolerances.STALL_FACTOR * tolerances.TOL.of(x)
    is_outside = ((x <= lower) | (x >= upper)) & (lower < upper)
    is_off = (abs(x - lower) > slack) & (lower == upper)
    return is_outside | is_off | (abs(x - x.mT) > slack)


def is_inside(x: Matrix, region: Region) -> Flag:
    x = jax.lax.stop_gradient(x)
    return ~jnp.any(misplaced(x, region)) & is_definite(add_diagonal(x, -region.floor))


def _logarithm_and_shift(x: Matrix, region: Region) -> tuple[Matrix, Matrix]:
    """The input is their sum. Outside the region they are NaN."""
    spoilt = jnp.where(is_inside(x, region), 1, jnp.full_like(x, jnp.nan))
    x = symmetrize(x) * spoilt
    above = add_diagonal(x, -region.floor)
    s = apply_function(above, decompose(jax.lax.stop_gradient(above)), jnp.log)
    return s, _intervals(region, x).inverse(x)


@functools.partial(jax.jit, static_argnums=1)
@functools.partial(jnp.vectorize, excluded={1}, signature="(n,n)->(size)")
@precise
def coordinates(x: Matrix, region: Region) -> Float[Array, " size"]:
    s, y = _logarithm_and_shift(x, region)
    return (s + y)[region.pairs]


@functools.partial(jax.jit, static_argnums=1)
@functools.partial(jnp.vectorize, excluded={1}, signature="(n,n)->()")
@precise
def log_det_at_matrix(x: Matrix, region: Region) -> Scalar:
    return _log_det(*_logarithm_and_shift(x, region), region)


@functools.partial(jax.jit, static_argnums=2)
@functools.partial(jnp.vectorize, excluded={2}, signature="(size),(n,n)->()")
@precise
def log_det_at_logarithm(u: Float[Array, " size"], s: Matrix, region: Region) -> Scalar:
    """The log-determinant from s, accurate even where x has rounded to the boundary."""
    a = jnp.zeros_like(s).at[region.pairs].set(u)
    return _log_det(s, a + a.T - s, region)


def _log_det(s: Matrix, y: Matrix, region: Region) -> Scalar:
    """log det V + Σ log g − log det(V + Diag g), the last on the constrained entries.

    V is the Jacobian of exp at s, and g holds the slopes of the sigmoids at y. Unlike
    the Jacobian of the inverse, these stay bounded as x becomes singular.
    """
    intervals, spectrum = _intervals(region, s), decompose(jax.lax.stop_gradient(s))
    rows, columns = np.nonzero(np.triu(region.is_constrained))
    count = np.arange(len(rows))
    # An orthonormal basis of the symmetric matrices on the constrained entries.
    norms = np.where(rows == columns, 1, 2**0.5).astype(s.dtype)
    basis = jnp.zeros((len(rows), *s.shape), s.dtype)
    basis = basis.at[count, rows, columns].set(1 / norms)
    basis = basis.at[count, columns, rows].set(1 / norms)

    def column(ds: Matrix) -> Vector:
        dx = jax.jvp(lambda s: EXPONENTIAL.apply(s, spectrum), (s,), (ds,))[1]
        return dx[rows, columns] * norms

    slopes = intervals.slopes(y)[rows, columns]
    factor = cholesky(add_diagonal(symmetrize(jax.vmap(column)(basis)), slopes))
    # The first derivative of a symmetric function of the eigenvalues, right at ties.
    values = spectrum.values + diagonal(spectrum.to_basis(s - jax.lax.stop_gradient(s)))
    logs = _log_differences(values) + intervals.log_slopes(y)
    return jnp.sum(jnp.triu(logs)) - 2 * jnp.sum(jnp.log(diagonal(factor)))


def _log_differences(values: Vector) -> Matrix:
    """The logarithms of exp's divided differences, which are the eigenvalues of V."""
    halves = jnp.abs(values[:, None] - values[None, :]) / 2
    is_narrow, squares = halves < _SERIES_BELOW, halves**2
    series = squares * (1 / 6 - squares * (1 / 180 - squares / 2835))
    wide = jnp.where(is_narrow, 1, halves)
    exact = wide + jnp.log(-jnp.expm1(-2 * wide) / (2 * wide))
    means = (values[:, None] + values[None, :]) / 2
    return means + jnp.where(is_narrow, series, exact)
