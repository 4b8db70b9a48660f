"""Newton's method for the nearest Toeplitz matrix, reliable only near the solution.

The solution is (a + y)₊, for a y that is orthogonal to all Toeplitz matrices.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array

from .._linalg.arrays import (
    ByPrecision,
    Matrix,
    Scalar,
    add_diagonal,
    divide_or_zero,
    largest,
    symmetrize,
)
from .._linalg.eigen import Spectrum
from .._linalg.krylov import Operator
from .._linalg.toeplitz import lag_counts, lag_products, lag_sums, toeplitz
from .affine import AffineDual

# Stands in for zero in V, no smaller than the dtype can factorise.
_LEAST_CURVATURE = ByPrecision(single=3e-3, double=1e-6)


class ToeplitzDual(AffineDual):
    # A smaller ridge lets rounding push the multiplier, which is far from unique.
    damping: ClassVar[float] = 100.0

    def preconditioner(self, spectrum: Spectrum, ridge: Scalar) -> Operator:
        """Nearly invert E V E, through an n×n system for the Toeplitz part.

        In the eigenbasis 1/V is 1 between two positive eigenvalues, 1 − λᵢ/λⱼ between a
        negative and a positive one, and infinite between negative ones. Each piece is
        an outer product, whose n×n system is one correlation.
        """
        values, softness = spectrum.values, self.problem.psd._softness
        least = jnp.maximum(ridge, _LEAST_CURVATURE.of(values))
        kept = self.problem.positive_part.values(spectrum)
        negative = (values < 0).astype(values.dtype)
        lost = negative * (kept - values)
        inverse = divide_or_zero(1 - negative, jnp.maximum(kept, least * largest(lost)))
        across, within = (2 * lost, inverse), (negative, negative / least)
        if softness is not None:  # Now 1/V is 1 + s²/(φᵢφⱼ) throughout.
            capped = jnp.fmin(softness / kept, jax.lax.rsqrt(least))
            within = (negative * capped,) * 2
        gain = 1 + symmetrize(jnp.outer(*across) + jnp.outer(*within))
        system = lag_products(*map(spectrum.compose, across))
        system += lag_products(*map(spectrum.compose, within))
        factor = cho_factor(add_diagonal(system, lag_counts(values)))

        def amplify(x: Matrix) -> Array:
            return spectrum.from_basis(gain * spectrum.to_basis(x))

        def precondition(x: Matrix) -> Matrix:
            column = cho_solve(factor, lag_sums(amplify(x)))
            return self.project_normal(amplify(x - toeplitz(column)))

        return precondition

    def project_normal(self, x: Matrix) -> Matrix:
        return symmetrize(x) - self.problem.entries.project(x)
