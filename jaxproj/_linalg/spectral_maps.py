"""Maps that reshape the eigenvalues of a symmetric matrix, and keep its eigenvectors.

The sets, the solvers and the derivative leave every change of eigenvalues to these.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from .clipping import Level, clip_differences, clip_spectrum, lower_level, upper_level
from .eigen import Spectrum
from .functions import taylor_series
from .scales import divide_or_zero, inner
from .shapes import Matrix, Scalar, Vector
from .softening import (
    log_barrier,
    soft_differences,
    soft_slopes,
    soften,
    soften_spectrum,
)


class SpectralMap(eqx.Module):
    """x = Q Λ Qᵀ ↦ Q f(Λ) Qᵀ. Each method takes the frozen spectrum of x."""

    @abc.abstractmethod
    def values(self, spectrum: Spectrum) -> Vector:
        """The new eigenvalues."""

    @abc.abstractmethod
    def apply(self, x: Matrix, spectrum: Spectrum) -> Matrix:
        """The image of `x`, differentiable to any order in `x` and the parameters."""

    @abc.abstractmethod
    def divided_differences(self, spectrum: Spectrum) -> Matrix:
        """Ω, for which the Jacobian at fixed levels is D ↦ Q (Ω ∘ QᵀDQ) Qᵀ."""

    def jacobian(self, spectrum: Spectrum) -> Callable[[Matrix], Matrix]:
        """The derivative in x, which is self-adjoint."""
        return spectrum.multiplier(self.divided_differences(spectrum))

    def potential_of(self, spectrum: Spectrum, values: Vector) -> Scalar:
        """The convex function of x whose gradient is the map, given its `values`."""
        barrier = self._barrier(spectrum, values)
        return inner(values, spectrum.values - values / 2) - barrier

    def _barrier(self, spectrum: Spectrum, values: Vector) -> Scalar | float:
        return 0.0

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

    def lower(self, spectrum: Spectrum) -> Level:
        return lower_level(spectrum, jnp.asarray(self.level, spectrum.values.dtype))

    def divided_differences(self, spectrum: Spectrum) -> Matrix:
        return clip_differences(self.lower(spectrum), None, spectrum)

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


class SoftFloor(Floor):
    """The proximal map of −softness² log det(x − level I)."""

    softness: Scalar

    def values(self, spectrum: Spectrum) -> Vector:
        return self.level + self.excess(spectrum.values)

    def excess(self, values: Vector) -> Vector:
        """The new eigenvalues less the level, without cancellation."""
        return soften(values - self.level, self.softness)

    def apply(self, x: Matrix, spectrum: Spectrum) -> Matrix:
        level = jnp.asarray(self.level, x.dtype)
        return soften_spectrum(x, level, self.softness, spectrum)

    def divided_differences(self, spectrum: Spectrum) -> Matrix:
        level = jnp.asarray(self.level, spectrum.values.dtype)
        return soft_differences(spectrum, level, self.softness)

    def potential(self, spectrum: Spectrum) -> Scalar:
        excess = self.excess(spectrum.values)
        return jnp.sum(excess**2 / 2 - log_barrier(excess, self.softness))

    def _barrier(self, spectrum: Spectrum, values: Vector) -> Scalar:
        return jnp.sum(log_barrier(self.excess(spectrum.values), self.softness))

    def shift_for_trace(self, spectrum: Spectrum, trace: Scalar) -> Scalar:
        """An upper estimate of the shift, by Newton steps on the convex trace."""
        excess, s = spectrum.values - self.level, self.softness
        mean = trace / excess.size - self.level
        by_jensen = mean - s * divide_or_zero(s, mean) - jnp.mean(excess)
        shift = jnp.minimum(super().shift_for_trace(spectrum, trace), by_jensen)

        def newton(shift: Scalar | float) -> Scalar:
            miss = jnp.mean(soften(excess + shift, s)) - mean
            slope = jnp.mean(soft_slopes(excess + shift, s))
            return jnp.where(slope > 0, shift - miss / slope, jnp.inf)

        # The step from zero makes the error vanish as a solver converges.
        shift = jnp.fmin(shift, newton(0.0))
        return jnp.fmin(shift, newton(shift))


def floor_map(level: Scalar | float, softness: Scalar | None) -> Floor:
    return Floor(level) if softness is None else SoftFloor(level, softness)


class Exponential(SpectralMap):
    """λ ↦ exp λ. It has two derivatives."""

    def values(self, spectrum: Spectrum) -> Vector:
        return jnp.exp(spectrum.values)

    def apply(self, x: Matrix, spectrum: Spectrum) -> Matrix:
        values, differences = self.values(spectrum), self.divided_differences(spectrum)
        return taylor_series(x, spectrum, values, differences, values)

    def divided_differences(self, spectrum: Spectrum) -> Matrix:
        values, images = spectrum.values, self.values(spectrum)
        gaps = jnp.abs(values[:, None] - values[None, :])
        mean_decay = jnp.where(gaps > 0, divide_or_zero(-jnp.expm1(-gaps), gaps), 1)
        return jnp.maximum(images[:, None], images[None, :]) * mean_decay

    def potential_of(self, spectrum: Spectrum, values: Vector) -> Scalar:
        return jnp.sum(values)


EXPONENTIAL = Exponential()


class Interval(SpectralMap):
    """Clips to [floor, ceiling], after any `softness`. The ceiling may be infinite."""

    floor: Scalar
    ceiling: Scalar
    softness: Scalar | None

    def values(self, spectrum: Spectrum) -> Vector:
        return jnp.clip(self._softened(spectrum).values, self.floor, self.ceiling)

    def apply(self, x: Matrix, spectrum: Spectrum) -> Matrix:
        levels = self._levels(x, spectrum)
        if self.softness is not None:
            x = SoftFloor(self.floor, self.softness).apply(x, spectrum)
        return clip_spectrum(x, *levels, self._softened(spectrum))

    def divided_differences(self, spectrum: Spectrum) -> Matrix:
        softened = self._softened(spectrum)
        differences = clip_differences(*self._fixed_levels(spectrum), softened)
        if self.softness is None:
            return differences
        return differences * soft_differences(spectrum, self.floor, self.softness)

    def _barrier(self, spectrum: Spectrum, values: Vector) -> Scalar | float:
        if self.softness is None:
            return 0.0
        soft = SoftFloor(self.floor, self.softness)
        is_clipped = values != soft.values(spectrum)
        unclipped = soft.excess(spectrum.values)
        excess = jnp.where(is_clipped, values - self.floor, unclipped)
        return jnp.sum(log_barrier(excess, self.softness))

    def _softened(self, spectrum: Spectrum) -> Spectrum:
        """The frozen spectrum that is clipped."""
        if self.softness is None:
            return spectrum
        values = SoftFloor(self.floor, self.softness).values(spectrum)
        return spectrum._replace(values=jax.lax.stop_gradient(values))

    def _levels(self, x: Matrix, spectrum: Spectrum) -> tuple[Level, Level]:
        return self._fixed_levels(spectrum)

    def _fixed_levels(self, spectrum: Spectrum) -> tuple[Level, Level]:
        top, softened = finite_level(self.ceiling), self._softened(spectrum)
        return level_pair(softened, self.floor, upper_level(softened, top))


def finite_level(ceiling: Scalar) -> Scalar:
    """Cap an infinite ceiling, so that a sum of a few such levels stays finite."""
    return jnp.minimum(ceiling, float(jnp.finfo(ceiling.dtype).max) / 8)


def level_pair(spectrum: Spectrum, bottom: Scalar, upper: Level) -> tuple[Level, Level]:
    lower = lower_level(spectrum, bottom)
    # Between equal levels no eigenvalue is free.
    beyond = jnp.where(upper.value > bottom, upper.beyond, ~lower.beyond)
    return lower, Level(upper.value, beyond)
