"""Clipping a spectrum to bound its condition number (Tanaka and Nakata, 2013)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .clipping import Level, Mask, eigenvalue_sum, upper_level
from .eigen import Spectrum
from .scales import ByPrecision, divide_or_zero, inner, norm, unit_of
from .shapes import Flag, Matrix, Scalar, Vector
from .softening import soften
from .spectral_maps import Interval, SpectralMap, finite_level, floor_map, level_pair
from .tracing import computed_once, select, shared_kernels, with_value

# A larger bound, whose square would overflow, acts like an infinite one.
_NO_BOUND = ByPrecision(single=1e17, double=1e75)
_SECULAR_STEPS = 8  # Enough for float64, and for the derivative of the iteration.
# Eigenvalues within so many roundings of each other have ill-defined eigenvectors.
_CLEARLY_APART = 1e3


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
        return _clipped_values(self, spectrum)

    def jacobian(self, spectrum: Spectrum) -> Callable[[Matrix], Matrix]:
        """That of clipping, plus a term of rank one for the levels that move."""
        direction = spectrum.compose(self.level_direction(spectrum))
        clipping = super().jacobian(spectrum)
        return lambda dx: clipping(dx) + inner(direction, dx) * direction

    def level_direction(self, spectrum: Spectrum) -> Vector:
        """The v for which moving levels add v vᵀ to the eigenvalues' Jacobian."""
        level, low, high = _balance(self, spectrum)
        shares = jnp.where(low, 1 / self._ratio, high.astype(level.dtype))
        shares = jnp.where(self._within_bounds(level)[2] & jnp.any(high), shares, 0)
        if self.softness is None:
            return divide_or_zero(shares, norm(shares))
        # The barrier adds curvature at both ends, so the level moves less.
        ends = jnp.where(low, level, level * self._ratio) - self.floor
        stiffened = shares * jnp.hypot(1, divide_or_zero(self.softness, ends))
        return divide_or_zero(shares, norm(stiffened))

    @property
    def _ratio(self) -> Scalar:
        return jnp.minimum(self.condition, _NO_BOUND.of(self.condition))

    def _fixed_levels(self, spectrum: Spectrum) -> tuple[Level, Level]:
        level, _, high = _balance(self, spectrum)
        return self._placed(level, high, spectrum)

    def _levels(self, x: Matrix, spectrum: Spectrum) -> tuple[Level, Level]:
        level, low, high = _balance(jax.lax.stop_gradient(self), spectrum)
        sums = [
            eigenvalue_sum(x, spectrum, low, 1),
            eigenvalue_sum(x, spectrum, high, -1),
        ]
        smooth = jnp.where(jnp.any(high), _level(self, low, high, sums), 0)
        return self._placed(with_value(smooth, level), high, spectrum)

    def _within_bounds(self, level: Scalar) -> tuple[Scalar, Scalar, Flag]:
        """The interval for `level`, and whether the floor and ceiling allow it."""
        floor, ceiling, ratio = self.floor, self.ceiling, self._ratio
        is_capped = level * ratio > ceiling
        bottom = jnp.where(is_capped, jnp.where(is_capped, ceiling, 0) / ratio, level)
        bottom = jnp.where(bottom > floor, bottom, floor)
        top = jnp.where(bottom * ratio < ceiling, bottom * ratio, ceiling)
        is_bound = self.condition <= ratio
        bottom, top = select(is_bound, (bottom, top), (floor, ceiling))
        return bottom, finite_level(top), (level > floor) & ~is_capped & is_bound

    def _placed(
        self, level: Scalar, high: Mask, spectrum: Spectrum
    ) -> tuple[Level, Level]:
        bottom, top, is_free = self._within_bounds(level)
        softened = self._softened(spectrum)
        beyond = jnp.where(is_free, high, upper_level(softened, top).beyond)
        return level_pair(softened, bottom, Level(top, beyond))


def bounded_map(
    like: Matrix,
    floor: ArrayLike,
    ceiling: ArrayLike | None = None,
    condition: ArrayLike | None = None,
    softness: Scalar | None = None,
) -> SpectralMap:
    """The simplest map that meets these bounds."""
    floor = jnp.asarray(floor, like.dtype)
    if ceiling is None and condition is None:
        return floor_map(floor, softness)
    ceiling = jnp.asarray(jnp.inf if ceiling is None else ceiling, like.dtype)
    if condition is None:
        return Interval(floor, ceiling, softness)
    return ConditionBound(floor, ceiling, softness, jnp.asarray(condition, like.dtype))


@shared_kernels
def _clipped_values(bound: ConditionBound, spectrum: Spectrum) -> Vector:
    ends = bound._within_bounds(_best_level(bound, spectrum.values))[:2]
    return jnp.clip(bound._softened(spectrum).values, *computed_once(ends))


@shared_kernels
def _best_level(bound: ConditionBound, values: Vector) -> Scalar:
    low, high = _sides(bound, values)
    sums = [jnp.sum(jnp.where(side, values, 0)) for side in (low, high)]
    if bound.softness is not None:
        values = bound.floor + soften(values - bound.floor, bound.softness)
    # Any level between these clips nothing from a matrix that is within the bound.
    unused = (values[0] + values[-1] / bound._ratio) / 2
    return jnp.where(jnp.any(low | high), _level(bound, low, high, sums), unused)


@shared_kernels
def _balance(bound: ConditionBound, spectrum: Spectrum) -> _Balance:
    level, condition = _best_level(bound, spectrum.values), bound._ratio
    softened = bound._softened(spectrum)
    values, rounding = softened.values, softened.rounding()
    # The Jacobian is symmetric only if the level follows just the eigenvalues that the
    # clipping counts as beyond it, which leaves out those within rounding.
    low, top = values < level - rounding, level * condition
    # Under a large bound the top eigenvalues are clipped by less than rounding. If the
    # largest is simple, the level still follows it. If it is tied, the level is held
    # constant, which makes a relative error of 1/condition.
    is_lone_top = values > jnp.max(values[:-1], initial=0) + _CLEARLY_APART * rounding
    high = jnp.where(
        values[-1] > top + 4 * rounding[-1],
        values > top + rounding,
        is_lone_top & jnp.any(low),
    )
    return _Balance(level, low, jnp.where(condition == 1, ~low, high))


def _level(bound: ConditionBound, low: Mask, high: Mask, sums: list[Scalar]) -> Scalar:
    """The best level, given which eigenvalues it moves, and their sums."""
    # Dividing through by the condition keeps its square from overflowing.
    condition = bound._ratio
    raised, lowered = (jnp.sum(side, dtype=condition.dtype) for side in (low, high))
    total, weight = (sums[0] / condition + sums[1]) / condition, raised / condition**2
    level = divide_or_zero(total, weight + lowered)
    if bound.softness is None:
        return level
    # The barrier adds s² (raised/u + lowered/(u + d)) to the balance, where u is the
    # level less the floor. As in a secular equation, the second term is matched by
    # α + β/u, which leaves a quadratic. That converges from above, quadratically.
    some = jnp.maximum(raised + lowered * condition**2, 1)
    excess, s = level - bound.floor, bound.softness / jnp.sqrt(some)
    d = bound.floor - bound.floor / condition
    unit = unit_of(jnp.maximum(jnp.maximum(jnp.abs(excess), s), d))
    excess, s, d = excess / unit, s / unit, d / unit

    def improve(_: int, u: Scalar) -> Scalar:
        share = jnp.where(u + d > 0, divide_or_zero(u, u + d), 1)
        alpha = lowered * (1 - share) * divide_or_zero(s**2, u + d)
        beta = jnp.maximum(raised, 1) + lowered * share**2
        return soften(excess + alpha, s * jnp.sqrt(beta))

    start = soften(excess, s * jnp.sqrt(jnp.maximum(raised, 1) + lowered))
    return bound.floor + unit * jax.lax.fori_loop(0, _SECULAR_STEPS, improve, start)


def _sides(bound: ConditionBound, values: Vector) -> tuple[Mask, Mask]:
    """Mark the eigenvalues that the best level raises, and those that it lowers.

    The objective's slope in μ is g(μ) = Σ(μ − λ)₊ − κ Σ(λ − κμ)₊, where with softness μ
    and κμ stand for the eigenvalues that soften to them. It never falls, so its sign at
    a breakpoint says on which side the root lies.
    """
    floor, condition, s = bound.floor, bound._ratio, bound.softness

    def slope(level: Scalar, top: Scalar) -> Scalar:
        raised = jnp.sum(jnp.maximum(level - values, 0))
        return raised / condition - jnp.sum(jnp.maximum(values - top, 0))

    def unsoftened(excess: Vector) -> Vector:
        assert s is not None
        return floor + excess - s * divide_or_zero(s, excess)

    tops, levels = values * condition, values / condition
    if s is not None:
        excess = soften(values - floor, s)
        tops = unsoftened(excess * condition + floor * (condition - 1))
        excess = (floor + excess) / condition - floor
        levels = jnp.where(excess > 0, unsoftened(excess), -jnp.inf)
    low = jax.vmap(slope)(values, tops) < 0
    high = jax.vmap(slope)(levels, values) > 0
    # At a condition of one every eigenvalue is tied to the level, even if it is there.
    return low, jnp.where(condition == 1, ~low, high)
