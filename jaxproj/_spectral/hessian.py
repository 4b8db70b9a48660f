"""The linear system behind Newton's step and the derivative, under bounds and weights.

It is (V + F/m) d = r. V is the Jacobian of the spectral map, F marks the entries that
no bound holds, and m ≥ −1 is an entry's weight less one. Where F/m is infinite, d is
zero. The system is indefinite if some m is negative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linalg.eigen import Spectrum
from .._linalg.scales import divide_or_zero
from .._linalg.shapes import Matrix, Scalar
from .._linalg.spectral_maps import SpectralMap
from .._linalg.square import symmetrize
from .._linalg.tracing import computed_once

_LEAST_PIVOT = 1e-3  # As a share of the mean.
# Where a negative F/m cancels a pivot, scaling by less would magnify V's rounding.
_LEAST_REST = 0.1


class Hessian(NamedTuple):
    jacobian: Callable[[Matrix], Matrix]
    pivots: Matrix  # Nearly the diagonal of V.
    is_free: Bool[Array, "n n"]
    excess_weights: Matrix  # m

    @staticmethod
    def build(
        spectral_map: SpectralMap,
        spectrum: Spectrum,
        is_free: Bool[Array, "n n"],
        excess_weights: Matrix,
    ) -> "Hessian":
        squares = spectrum.vectors**2
        pivots = squares @ spectral_map.divided_differences(spectrum) @ squares.T
        pivots = symmetrize(pivots) + _LEAST_PIVOT * jnp.mean(pivots)
        return Hessian(spectral_map.jacobian(spectrum), pivots, is_free, excess_weights)

    def system(
        self, rhs: Matrix, ridge: Scalar | float, is_indefinite: bool = False
    ) -> dict[str, Any]:
        """The arguments of conjugate gradients, or of MINRES if it `is_indefinite`."""
        is_zero = self.is_free & (self.excess_weights == 0)
        extra = jnp.where(self.is_free, divide_or_zero(1, self.excess_weights), 0)
        extra += ridge
        pivots = jnp.maximum(jnp.abs(self.pivots + extra), _LEAST_REST * self.pivots)
        scales = jnp.sqrt(1 / pivots) if is_indefinite else 1 / pivots
        extra, scales = computed_once((extra, scales))
        return {
            "operator": lambda d: jnp.where(is_zero, 0, self.jacobian(d) + extra * d),
            "rhs": jnp.where(is_zero, 0, symmetrize(rhs)),
            "balance" if is_indefinite else "precondition": lambda r: scales * r,
        }
