"""From a covariance matrix to its correlations, and back with the same variances."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._linalg.cholesky import first_valid, is_definite
from .._linalg.scales import epsilon, unit_of
from .._linalg.shapes import Flag, Matrix, Scalar
from .._linalg.square import (
    diagonal,
    off_diagonal,
    on_diagonal,
    set_diagonal,
    symmetrize,
)
from .._linalg.tracing import with_value
from ..sets import Set
from .validity import LARGE_ORDER

_GROWTH = 1.25  # The shrinkage grows slowly, since it counts toward the promised error.


class Covariance(NamedTuple):
    """`a` is `correlation * scales * units`, where `units` holds powers of two."""

    a: Matrix
    correlation: Matrix
    scales: Matrix  # Zero for a variable that does not vary.
    units: Matrix

    @staticmethod
    def standardise(a: Matrix) -> "Covariance":
        variances = diagonal(a)
        varies = variances > 0
        # The derivative of a quotient squares its denominator, so that stays near one.
        units = unit_of(jnp.sqrt(jax.lax.stop_gradient(variances)))
        deviations = jnp.sqrt(jnp.where(varies, variances / units**2, 1))
        units, scales = jnp.outer(units, units), jnp.outer(deviations, deviations)
        units = jax.lax.optimization_barrier(units)
        is_live = varies[:, None] & varies[None, :]
        correlation = jnp.where(is_live, a / units * (1 / scales), 0)
        correlation = set_diagonal(correlation, jnp.ones((), a.dtype))
        return Covariance(a, correlation, jnp.where(is_live, scales, 0), units)

    def with_correlation(self, correlation: Matrix, entries: Set) -> Matrix:
        """The covariance for a valid `correlation`, which meets `entries`."""
        frozen, arguments = jax.lax.stop_gradient((self, (correlation, entries)))
        if len(correlation) < LARGE_ORDER or correlation.dtype != jnp.float32:
            value = frozen._rescale(arguments[0])
        else:
            value = frozen._with_factor(*arguments)
        # Only the correction is differentiated. A round trip through the correlations
        # would leave the rounding of large variables in the slopes of small ones.
        correction = symmetrize(off_diagonal(correlation - self.correlation))
        x = symmetrize(self.a) + correction * self.scales * self.units
        is_live = (self.scales > 0) | on_diagonal(x)
        return with_value(jnp.where(is_live, x, 0), value)

    def _rescale(self, correlation: Matrix) -> Matrix:
        a, is_live = self.a, self.scales > 0
        x = jnp.where(is_live, correlation * self.scales * self.units, 0)
        x = set_diagonal(x, diagonal(a))
        # An entry whose correlation stayed as it was keeps every bit.
        stayed = is_live & (correlation == self.correlation)
        kept = jnp.where(stayed & stayed.T, symmetrize(a), jnp.where(stayed, a, a.T))
        return jnp.where(stayed | stayed.T, kept, x)

    def _with_factor(self, correlation: Matrix, entries: Set) -> Matrix:
        """Shrink the correlations until the covariance itself can be factorised.

        Near rank one a factorisation loses up to n roundings. Equal entries round
        alike, so the correlations may have a factor where the covariance has none.
        """
        eps, n, variances = epsilon(correlation), len(correlation), diagonal(self.a)

        def attempt(share: Scalar) -> tuple[Matrix, Flag, Scalar, Flag]:
            shrunk = correlation - share * off_diagonal(correlation)
            x = self._rescale(entries.project(shrunk))
            padded = set_diagonal(x, jnp.where(variances > 0, variances, 1))
            passes = is_definite(padded)
            following = jnp.maximum(_GROWTH * share, n * eps / 8)
            return x, passes, following, following < 8 * n * eps

        start = jnp.zeros_like(variances[0])
        return first_valid(attempt, start, self._rescale(correlation))[0]
