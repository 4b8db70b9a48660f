"""The linear system behind Newton's step and the derivative, in the blocks' eigenbases.

It is E V E, where V is the Jacobian of the floor and E removes the Toeplitz part.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._linalg.eigen import Spectrum
from .._linalg.krylov import Operator
from .._linalg.scales import ByPrecision, divide_or_zero, largest
from .._linalg.shapes import Scalar
from .._linalg.spectral_maps import Floor, SoftFloor
from .._linalg.square import symmetrize
from .frames import Blocks
from .span import Span

# This replaces the zeros of V, so that the preconditioner can be factorised.
_LEAST_CURVATURE = ByPrecision(single=3e-3, double=1e-6)


class BlockHessian(NamedTuple):
    floor: Floor
    spectra: Spectrum  # Stacked.
    differences: Blocks  # V multiplies by them.
    span: Span

    @staticmethod
    def build(floor: Floor, spectra: Spectrum, span: Span) -> "BlockHessian":
        differences = jax.vmap(floor.divided_differences)(spectra)
        return BlockHessian(floor, spectra, differences, span.rotated(spectra.vectors))

    def to_basis(self, x: Blocks) -> Blocks:
        return symmetrize(jax.vmap(Spectrum.to_basis)(self.spectra, x))

    def from_basis(self, x: Blocks) -> Blocks:
        return symmetrize(jax.vmap(Spectrum.from_basis)(self.spectra, x))

    def project_normal(self, x: Blocks) -> Blocks:
        return x - self.span.project(x)

    def preconditioner(self, ridge: Scalar | float) -> Operator:
        """Nearly invert E V E + ridge, through a system for the Toeplitz part.

        1/V is 1 between two positive eigenvalues, 1 − λᵢ/λⱼ between a negative and a
        positive one, and infinite between negative ones. Each piece is an outer
        product, whose system the span can form.
        """
        values, span = self.spectra.values, self.span
        least = jnp.full_like(values[0, 0], _LEAST_CURVATURE.of(values))
        least = jnp.maximum(ridge, least)
        kept = jax.vmap(self.floor.values)(self.spectra)
        negative = (values < 0).astype(values.dtype)
        lost = negative * (kept - values)
        inverse = divide_or_zero(1 - negative, jnp.maximum(kept, least * largest(lost)))
        within = negative * jax.lax.rsqrt(least)
        if isinstance(self.floor, SoftFloor):  # Now 1/V is 1 + s²/(φᵢφⱼ) throughout.
            within = negative * jnp.fmin(self.floor.softness / kept, within)
        pieces = [(2 * lost, inverse), (within, within)]
        outer = [x[:, :, None] * z[:, None, :] for x, z in pieces]
        gain = 1 + symmetrize(outer[0] + outer[1])
        across, among = (
            span.products(*(span.vectors * x[:, None, :] for x in piece))
            for piece in pieces
        )
        solve = span.solver(across + among)
        return lambda x: gain * (x - solve(gain * x))
