"""Clipping a spectrum to bound its condition number (Tanaka and Nakata, 2013)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .arrays import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    divide_or_zero,
    epsilon,
    inner,
    norm,
    shared_kernels,
    unfused,
    with_value,
)
from .clipping import Level, Mask, clip_jacobian, eigenvalue_sum, upper_level
from .eigen import Spectrum, eigenvalue_rounding
from .spectral_maps import Interval, finite_level, level_pair

_NO_BOUND = 1.25  # From this power of 1/eps on, a bound acts like an infinite one.
_CLEARLY_APART = 1e3  # Roundings. Nearer eigenvalues have no eigenvectors to speak of.


class _Balance(NamedTuple):
    """The μ for which clipping to [μ, κμ] moves a matrix least. It may be negative.

    It follows the eigenvalues that are marked as raised and as lowered.
    """

    level: Scalar
    low: Mask
    high: Mask


class ConditionBound(Interval):
    """Clips to the best [μ, condition μ] within [floor, ceiling]."""

    condition: Scalar

    def values(self, spectrum: Spectrum) -> Vector:
        return _clipped_values(self, spectrum.values)

    def jacobian(self, spectrum: Spectrum) -> Callable[[Matrix], Matrix]:
        """That of clipping, plus a term of rank one for the levels that move."""
        balance = _balance(spectrum.values, self._ratio)
        lower, upper, is_free = self._placed(balance.level, balance.high, spectrum)
        shares = jnp.where(
            balance.low, 1 / self._ratio, balance.high.astype(self.floor.dtype)
        )
        shares = jnp.where(is_free & jnp.any(balance.high), shares, 0)
        direction = spectrum.compose(divide_or_zero(shares, norm(shares)))
        clipping = clip_jacobian(lower, upper, spectrum)
        return lambda dx: clipping(dx) + inner(direction, dx) * direction

    @property
    def _ratio(self) -> Scalar:
        return jnp.minimum(self.condition, epsilon(self.condition) ** -_NO_BOUND)

    def _levels(self, x: Matrix, spectrum: Spectrum) -> tuple[Level, Level]:
        ratio = self._ratio
        level, low, high = _balance(spectrum.values, jax.lax.stop_gradient(ratio))
        sums = [
            eigenvalue_sum(x, spectrum, low, 1),
            eigenvalue_sum(x, spectrum, high, -1),
        ]
        smooth = jnp.where(jnp.any(high), _level(low, high, sums, ratio), 0)
        return self._placed(with_value(smooth, level), high, spectrum)[:2]

    def _within_bounds(self, level: Scalar) -> tuple[Scalar, Scalar, Flag]:
        """The two ends for the best `level`, and whether no other bound moved them."""
        floor, ceiling, ratio = self.floor, self.ceiling, self._ratio
        is_capped = level * ratio > ceiling
        bottom = jnp.where(is_capped, jnp.where(is_capped, ceiling, 0) / ratio, level)
        bottom = jnp.where(bottom > floor, bottom, floor)
        top = jnp.where(bottom * ratio < ceiling, bottom * ratio, ceiling)
        return bottom, finite_level(top), (level > floor) & ~is_capped

    def _placed(
        self, level: Scalar, high: Mask, spectrum: Spectrum
    ) -> tuple[Level, Level, Flag]:
        bottom, top, is_free = self._within_bounds(level)
        beyond = jnp.where(is_free, high, upper_level(spectrum, top).beyond)
        return *level_pair(spectrum, bottom, Level(top, beyond)), is_free


@shared_kernels
def _clipped_values(bound: ConditionBound, values: Vector) -> Vector:
    ends = bound._within_bounds(_best_level(values, bound._ratio))[:2]
    return jnp.clip(values, *unfused(ends))


@shared_kernels
def _best_level(values: Vector, condition: Scalar) -> Scalar:
    low, high = _sides(values, condition)
    sums = [jnp.sum(jnp.where(side, values, 0)) for side in (low, high)]
    # Any level between these clips nothing from a matrix that is within the bound.
    unused = (values[0] + values[-1] / condition) / 2
    return jnp.where(jnp.any(low | high), _level(low, high, sums, condition), unused)


@shared_kernels
def _balance(values: Vector, condition: Scalar) -> _Balance:
    level, rounding = _best_level(values, condition), eigenvalue_rounding(values)
    # The Jacobian is symmetric only if the level follows just the eigenvalues that the
    # clipping counts as beyond it, which leaves out those within rounding.
    low, top = values < level - rounding, level * condition
    # At a large condition the top ones move by mere rounding. One alone still sets the
    # level; tied ones leave it still, which is off by one part in the condition.
    is_lone_top = values > jnp.max(values[:-1], initial=0) + _CLEARLY_APART * rounding
    high = jnp.where(
        values[-1] > top + 4 * rounding,
        values > top + rounding,
        is_lone_top & jnp.any(low),
    )
    return _Balance(level, low, jnp.where(condition == 1, ~low, high))


def _level(low: Mask, high: Mask, sums: list[Scalar], condition: Scalar) -> Scalar:
    # Dividing through by the condition keeps its square from overflowing.
    raised, lowered = (jnp.sum(side, dtype=condition.dtype) for side in (low, high))
    total = (sums[0] / condition + sums[1]) / condition
    return divide_or_zero(total, raised / condition**2 + lowered)


def _sides(values: Vector, condition: Scalar) -> tuple[Mask, Mask]:
    """Mark the eigenvalues that the best level raises, and those that it lowers.

    Half the slope of the squared distance in μ is g(μ) = Σ(μ − λ)₊ − κ Σ(λ − κμ)₊.
    It never falls, so its sign at a breakpoint says on which side the root lies.
    """

    def slope(level: Scalar, top: Scalar) -> Scalar:
        raised = jnp.sum(jnp.maximum(level - values, 0))
        return raised / condition - jnp.sum(jnp.maximum(values - top, 0))

    low = jax.vmap(slope)(values, values * condition) < 0
    high = jax.vmap(slope)(values / condition, values) > 0
    # At a condition of one every eigenvalue is tied to the level, even if it is there.
    return low, jnp.where(condition == 1, ~low, high)
