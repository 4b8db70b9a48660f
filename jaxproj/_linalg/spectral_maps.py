"""Maps that reshape the eigenvalues of a symmetric matrix, and keep its eigenvectors.

The sets, the solvers and the derivative leave every change of eigenvalues to these.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp

from .arrays import Matrix, Scalar, Vector, inner
from .clipping import (
    Level,
    clip_jacobian,
    clip_spectrum,
    clipped_share,
    lower_level,
    upper_level,
)
from .eigen import Spectrum


class SpectralMap(eqx.Module):
    """x = Q Λ Qᵀ ↦ Q f(Λ) Qᵀ. Each method takes the frozen spectrum of x."""

    @abc.abstractmethod
    def values(self, spectrum: Spectrum) -> Vector:
        """The new eigenvalues."""

    @abc.abstractmethod
    def apply(self, x: Matrix, spectrum: Spectrum) -> Matrix:
        """The image of `x`, differentiable to any order in `x` and the parameters."""

    @abc.abstractmethod
    def jacobian(self, spectrum: Spectrum) -> Callable[[Matrix], Matrix]:
        """The derivative in x, which is self-adjoint."""

    def image(self, x: Matrix, spectrum: Spectrum) -> Matrix:
        """`apply` without a derivative, which is quicker to trace."""
        return spectrum.replace_values(x, self.values(spectrum))


class Floor(SpectralMap):
    """λ ↦ max(λ, level). It also has what Newton's method needs of a map."""

    level: Scalar | float

    def values(self, spectrum: Spectrum) -> Vector:
        return jnp.maximum(spectrum.values, self.level)

    def apply(self, x: Matrix, spectrum: Spectrum) -> Matrix:
        return clip_spectrum(x, self.lower(spectrum), None, spectrum)

    def jacobian(self, spectrum: Spectrum) -> Callable[[Matrix], Matrix]:
        return clip_jacobian(self.lower(spectrum), None, spectrum)

    def lower(self, spectrum: Spectrum) -> Level:
        return lower_level(spectrum, jnp.asarray(self.level, spectrum.values.dtype))

    def divided_differences(self, spectrum: Spectrum) -> Matrix:
        """Ω, for which the Jacobian is D ↦ Q (Ω ∘ QᵀDQ) Qᵀ."""
        excess = spectrum.values - self.level
        return clipped_share(excess, excess >= 0)

    def potential(self, spectrum: Spectrum) -> Scalar:
        """The convex function of x whose gradient is the map, less `level` times I."""
        excess = self.values(spectrum) - self.level
        return inner(excess, excess) / 2

    def shift_for_trace(self, spectrum: Spectrum, trace: Scalar) -> Scalar:
        """The multiple of the identity to add to x, for its image to have `trace`."""
        excess, n = spectrum.values - self.level, spectrum.values.size
        counts = jnp.arange(1, n + 1, dtype=excess.dtype)
        # The sums of the largest few. `cumsum` would compile to four kernels.
        is_among = counts[:, None] > n - counts[None, :]
        tops = jnp.sum(jnp.where(is_among, excess[None, :], 0), axis=1)
        return jnp.min((trace - n * self.level - tops) / counts)


POSITIVE_PART = Floor(0.0)


class Interval(SpectralMap):
    """Clips to [floor, ceiling]. The ceiling may be infinite."""

    floor: Scalar
    ceiling: Scalar

    def values(self, spectrum: Spectrum) -> Vector:
        return jnp.clip(spectrum.values, self.floor, self.ceiling)

    def apply(self, x: Matrix, spectrum: Spectrum) -> Matrix:
        return clip_spectrum(x, *self._levels(x, spectrum), spectrum)

    def jacobian(self, spectrum: Spectrum) -> Callable[[Matrix], Matrix]:
        return clip_jacobian(*self._fixed_levels(spectrum), spectrum)

    def _levels(self, x: Matrix, spectrum: Spectrum) -> tuple[Level, Level]:
        return self._fixed_levels(spectrum)

    def _fixed_levels(self, spectrum: Spectrum) -> tuple[Level, Level]:
        top = finite_level(self.ceiling)
        return level_pair(spectrum, self.floor, upper_level(spectrum, top))


def finite_level(ceiling: Scalar) -> Scalar:
    """Low enough that sums of a few of it do not overflow."""
    return jnp.minimum(ceiling, float(jnp.finfo(ceiling.dtype).max) / 8)


def level_pair(spectrum: Spectrum, bottom: Scalar, upper: Level) -> tuple[Level, Level]:
    lower = lower_level(spectrum, bottom)
    # Between equal levels no eigenvalue is free.
    beyond = jnp.where(upper.value > bottom, upper.beyond, ~lower.beyond)
    return lower, Level(upper.value, beyond)
