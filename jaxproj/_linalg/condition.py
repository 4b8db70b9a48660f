"""Where to clip a spectrum to bound its condition number (Tanaka and Nakata, 2013)."""

import jax
import jax.numpy as jnp

from .arrays import Matrix, Scalar, Vector, diagonal, divide_or_zero, with_value
from .clipping import Level, Mask, clip_spectrum, lower_level, upper_level
from .eigen import Spectrum

_CLEARLY_APART = 1e3  # Roundings. Nearer eigenvalues have no eigenvectors to speak of.


def best_level(x: Matrix, spectrum: Spectrum, condition: Scalar) -> tuple[Scalar, Mask]:
    """Return the μ for which clipping to [μ, condition μ] moves `x` least.

    It is differentiable in `x` and `condition`, and may be negative. Also mark the
    eigenvalues that count as lowered.
    """
    values, frozen = spectrum.values, jax.lax.stop_gradient(condition)

    def balance(low: Mask, high: Mask, sums: list[Scalar], ratio: Scalar) -> Scalar:
        # Dividing through by the condition keeps its square from overflowing.
        weight = _count(low, values) / ratio**2 + _count(high, values)
        return divide_or_zero((sums[0] / ratio + sums[1]) / ratio, weight)

    low, high = _sides(values, frozen)
    sums = [jnp.sum(jnp.where(side, values, 0)) for side in (low, high)]
    # Any level between these clips nothing from a matrix that is within the bound.
    unused = (values[0] + values[-1] / frozen) / 2
    level = jnp.where(jnp.any(low | high), balance(low, high, sums, frozen), unused)

    # The Jacobian is symmetric only if the level follows just the eigenvalues that the
    # clipping counts as beyond it, which leaves out those within rounding.
    low = lower_level(spectrum, level).beyond
    top, rounding = level * frozen, spectrum.rounding()
    # At a large condition the top ones move by mere rounding. One alone still sets the
    # level; tied ones leave it still, which is off by one part in the condition.
    is_lone_top = values > jnp.max(values[:-1], initial=0) + _CLEARLY_APART * rounding
    high = jnp.where(
        values[-1] > top + 4 * rounding,
        upper_level(spectrum, top).beyond,
        is_lone_top & jnp.any(low),
    )
    high = jnp.where(frozen == 1, ~low, high)
    sums = [_sum(x, spectrum, low, True), _sum(x, spectrum, high, False)]
    smooth = jnp.where(jnp.any(high), balance(low, high, sums, condition), 0)
    return with_value(smooth, level), high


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


def _count(mask: Mask, values: Vector) -> Scalar:
    return jnp.sum(mask, dtype=values.dtype)


def _sum(x: Matrix, spectrum: Spectrum, mask: Mask, is_bottom: bool) -> Scalar:
    """Sum the eigenvalues at one end of the spectrum, differentiably in `x`."""
    values = spectrum.values
    below = mask if is_bottom else ~mask
    # Any cut between the two groups will do; the middle is furthest from a kink.
    span = jnp.maximum(jnp.abs(values[0]), jnp.abs(values[-1]))
    under = jnp.max(jnp.where(below, values, values[0] - span))
    over = jnp.min(jnp.where(below, values[-1] + span, values))
    cut = Level(under / 2 + over / 2, below)
    above = jnp.sum(diagonal(clip_spectrum(x, cut, None, spectrum)))
    smooth = jnp.sum(diagonal(x)) - above if is_bottom else above
    return with_value(smooth, jnp.sum(jnp.where(mask, values, 0)))
