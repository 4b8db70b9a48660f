"""Maps that reshape the eigenvalues of a symmetric matrix, and keep its eigenvectors.

The sets, the solvers and the derivative reach the spectrum through `SpectralMap` alone.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from .arrays import Matrix, Scalar, Vector, epsilon, inner, symmetrize
from .clipping import (
    Level,
    clip_jacobian,
    clip_spectrum,
    clipped_share,
    lower_level,
    upper_level,
)
from .condition import best_level
from .eigen import Spectrum


class SpectralMap(eqx.Module):
    """x = Q Λ Qᵀ ↦ Q f(Λ) Qᵀ. Each method takes the frozen spectrum of x."""

    @abc.abstractmethod
    def values(self, spectrum: Spectrum) -> Vector:
        """The new eigenvalues."""

    @abc.abstractmethod
    def apply(self, x: Matrix, spectrum: Spectrum) -> Matrix:
        """The image of `x`, differentiable to any order in `x` and the parameters."""

    def jacobian(self, x: Matrix, spectrum: Spectrum) -> Callable[[Matrix], Matrix]:
        """The derivative in `x`, which is self-adjoint."""
        return jax.linearize(lambda x: self.apply(symmetrize(x), spectrum), x)[1]


class Floor(SpectralMap):
    """λ ↦ max(λ, level). It also has what Newton's method needs of a map."""

    level: Scalar | float

    def values(self, spectrum: Spectrum) -> Vector:
        return jnp.maximum(spectrum.values, self.level)

    def apply(self, x: Matrix, spectrum: Spectrum) -> Matrix:
        return clip_spectrum(x, self.lower(spectrum), None, spectrum)

    def jacobian(self, x: Matrix, spectrum: Spectrum) -> Callable[[Matrix], Matrix]:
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
        return jnp.min((trace - n * self.level - jnp.cumsum(excess[::-1])) / counts)


POSITIVE_PART = Floor(0.0)


class Interval(SpectralMap):
    """Clips to [floor, ceiling]. The ceiling may be infinite."""

    floor: Scalar
    ceiling: Scalar

    def values(self, spectrum: Spectrum) -> Vector:
        lower, upper = self._levels(spectrum.compose(spectrum.values), spectrum)
        return jnp.clip(spectrum.values, lower.value, upper.value)

    def apply(self, x: Matrix, spectrum: Spectrum) -> Matrix:
        return clip_spectrum(x, *self._levels(x, spectrum), spectrum)

    def jacobian(self, x: Matrix, spectrum: Spectrum) -> Callable[[Matrix], Matrix]:
        return clip_jacobian(*self._levels(x, spectrum), spectrum)

    def _levels(self, x: Matrix, spectrum: Spectrum) -> tuple[Level, Level]:
        top = _finite(self.ceiling)
        return _pair(spectrum, self.floor, upper_level(spectrum, top))


class ConditionBound(Interval):
    """Clips to the best [μ, condition μ] within [floor, ceiling]."""

    condition: Scalar

    def jacobian(self, x: Matrix, spectrum: Spectrum) -> Callable[[Matrix], Matrix]:
        return SpectralMap.jacobian(self, x, spectrum)  # The levels move with x.

    def _levels(self, x: Matrix, spectrum: Spectrum) -> tuple[Level, Level]:
        floor, ceiling = self.floor, self.ceiling
        # Beyond this an infinite bound acts no differently, and stays finite.
        condition = jnp.minimum(self.condition, epsilon(x) ** -1.25)
        bottom, is_lowered = best_level(x, spectrum, condition)
        is_capped = bottom * condition > ceiling
        is_free = (bottom > floor) & ~is_capped
        capped = jnp.where(is_capped, ceiling, 0) / condition
        bottom = jnp.where(is_capped, capped, bottom)
        bottom = jnp.where(bottom > floor, bottom, floor)
        top = _finite(
            jnp.where(bottom * condition < ceiling, bottom * condition, ceiling)
        )
        beyond = jnp.where(is_free, is_lowered, upper_level(spectrum, top).beyond)
        return _pair(spectrum, bottom, Level(top, beyond))


def _finite(ceiling: Scalar) -> Scalar:
    """Low enough that sums of a few of it do not overflow."""
    return jnp.minimum(ceiling, float(jnp.finfo(ceiling.dtype).max) / 8)


def _pair(spectrum: Spectrum, bottom: Scalar, upper: Level) -> tuple[Level, Level]:
    lower = lower_level(spectrum, bottom)
    # Between equal levels no eigenvalue is free.
    beyond = jnp.where(upper.value > bottom, upper.beyond, ~lower.beyond)
    return lower, Level(upper.value, beyond)
