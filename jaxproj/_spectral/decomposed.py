"""Spectral bounds with the one eigendecomposition that their derivative needs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._linalg.arrays import Matrix, Scalar, precise, symmetrize
from .._linalg.eigen import Spectrum
from ..sets import PSD, Set


class DecomposedPSD(Set):
    """It projects only the point whose `spectrum` it holds, to any order."""

    psd: PSD
    spectrum: Spectrum

    @staticmethod
    def at(psd: PSD, y: Matrix, idle: Scalar | None) -> "DecomposedPSD":
        """An eigenvalue that the bounds move by less than `idle` counts as inside.

        Missing entries that fit leave the result on the bounds, with a multiplier that
        is only the solver's error. It must not pass for a constraint that binds.
        """
        frozen, idle = jax.lax.stop_gradient((psd, idle))
        spectrum = frozen._decompose(symmetrize(y))[1]
        if idle is None:
            return DecomposedPSD(psd, spectrum)
        values, images = spectrum.values, frozen._map(y).values(spectrum)
        is_idle = jnp.abs(images - values) < idle
        if frozen._softness is not None:
            is_idle &= frozen._softness == 0
        return DecomposedPSD(
            psd, spectrum._replace(values=jnp.where(is_idle, images, values))
        )

    @precise
    def project(self, x: Matrix) -> Matrix:
        return self.psd._map(x).apply(self.psd._restrict(symmetrize(x)), self.spectrum)

    def _jacobian(self, x: Matrix) -> Callable[[Matrix], Matrix]:
        return self.psd._map(x).jacobian(self.spectrum)
