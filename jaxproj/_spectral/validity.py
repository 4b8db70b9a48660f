"""Repairing a result so that its spectral bounds hold in its own dtype.

A converged iterate meets its entry constraints exactly, but its spectral bounds only to
the tolerance. A short step toward a matrix that is strictly inside both makes it valid.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._engine import tolerances
from .._linalg.cholesky import cholesky_margin, first_valid, is_definite
from .._linalg.eigen import eigenvalues
from .._linalg.loops import counter, when, while_loop
from .._linalg.scales import (
    ByPrecision,
    divide_or_zero,
    epsilon,
    largest,
    norm,
    scaled_norm,
)
from .._linalg.shapes import Count, Flag, Matrix, Scalar, Vector
from .._linalg.square import (
    add_diagonal,
    diagonal,
    on_diagonal,
    rescale_diagonal,
    set_diagonal,
    symmetrize,
)
from .._linalg.tracing import shared_kernels, unfused
from ..sets._entries import Entries
from .spectral_bounds import SpectralBounds

LARGE_ORDER = 32  # From here on, errors of n roundings matter.
# The error allowed for in an eigenvalue, in roundings of the largest. It covers a TPU's
# `eigh`, and a user's own check.
_EIGH_ROUNDINGS = 10
# The least lift, in smallest normal numbers. A factorisation flushes subnormal ones to
# zero.
_LEAST_LIFT = 16
# Each step of the repair is this much longer than the last, or less where that is
# costly.
_GROWTH, _FINE_GROWTH = 2, 1.2
_LIMIT_GROWTH = 3
_NEAR_MARGINS = 4  # The rounding in a computed covariance, in Cholesky margins.


def is_strictly_inside(x: Matrix, bounds: SpectralBounds) -> Flag:
    """Whether symmetric `x` has a Cholesky factor and meets the bounds for certain."""
    return jnp.logical_and(*_clears_bounds(x, bounds))


def is_nearly_above(x: Matrix, floor: Scalar) -> Flag:
    """Whether `x` misses the floor by no more than the rounding of each variance."""
    spare = _NEAR_MARGINS * cholesky_margin(x) * diagonal(x)
    least = _LEAST_LIFT * float(jnp.finfo(x.dtype).tiny)  # For a row of zeros.
    return is_definite(add_diagonal(x, jnp.maximum(spare, least) - floor))


@shared_kernels
def _clears_bounds(x: Matrix, bounds: SpectralBounds) -> tuple[Flag, Flag | bool]:
    """Whether the least eigenvalue is large enough, and the largest small enough.

    A factorisation judges the least on each variable's scale, where `eigvalsh` cannot.
    """
    floor, is_variance, variances = bounds.floor, on_diagonal(x), diagonal(x)
    # The spectrum of a diagonal matrix is known exactly, so it may touch the bounds.
    exact = jnp.all(jnp.where(is_variance, (x >= floor) & (x > 0), x == 0))

    def clears(level: Array) -> Flag:
        return is_definite(add_diagonal(x, -level - cholesky_margin(x) * variances))

    is_above = clears(floor) | exact
    if not bounds.has_top:
        return is_above, True

    def with_top(_: object) -> tuple[Flag, Flag]:
        values, most, is_clear = eigenvalues(x), jnp.max(variances), is_above
        error_bound = _EIGH_ROUNDINGS * epsilon(x) * values[-1]
        top = values[-1] + error_bound
        if (condition := bounds.condition) is not None:
            clearance = jnp.minimum(error_bound, tolerances.FLOOR_CLEARANCE * variances)
            bottom = values[0] - error_bound
            is_clear = jnp.isinf(condition) | (top <= condition * bottom)
            is_clear |= exact & (most <= condition * jnp.min(variances))
            is_clear = when(
                ~is_clear & (jnp.min(clearance) < error_bound),
                lambda _: clears(top / condition + clearance),
                is_clear,
            )
        return is_clear, jnp.where(exact, most, top) <= bounds.top

    return when(is_above, with_top, (is_above, is_above))


class Anchor(NamedTuple):
    """A matrix whose eigenvalues should be up to `room` inside their bounds."""

    x: Matrix
    room: Scalar | Vector  # A vector has one for each variable.


def central(x: Matrix, bounds: SpectralBounds, entries: Entries, a: Matrix) -> Anchor:
    """A first guess at the interior: a multiple of the pattern's centre, sized by x."""
    if entries.diagonal is not None and entries.ties.admits_identity:
        anchor = entries.bound(set_diagonal(jnp.zeros_like(x), entries.diagonal))
        return Anchor(anchor, entries.diagonal - bounds.floor)
    input_size = scaled_norm(a)
    floor, centre = bounds.floor, 2 * scaled_norm(x)
    if bounds.condition is not None:
        centre = jnp.fmin(centre, bounds.condition * jnp.mean(diagonal(x)))
    # A result of zero is lifted too, unless the input was zero.
    least = jnp.maximum(floor, _normal(epsilon(x) * input_size / len(x), input_size))
    shape, least_pivot = entries.ties.centre(x)
    centre = jnp.maximum(centre, least) / max(least_pivot, epsilon(x))
    centre = jnp.minimum(centre, floor / 2 + bounds.top / 2)
    if bounds.trace is not None:
        centre = bounds.trace / jnp.sum(diagonal(shape))
    meet = entries.bound if entries.ties.admits_identity else entries.project
    anchor = unfused(meet(centre * shape))
    return Anchor(anchor, diagonal(anchor) - floor)


def move_inside(
    x: Matrix,
    interior: Anchor,
    bounds: SpectralBounds,
    entries: Entries,
    allowance: Scalar,
    mends_spectrum: bool,
    a: Matrix,
) -> tuple[Matrix, Flag]:
    """Make `x` valid by moving it at most `allowance`, and say if that worked.

    With a fixed diagonal, a step that lifts the eigenvalues by δ moves x by δ‖x‖, which
    may be nδ. Where that is too far, the eigenvalues can be clipped first.
    """
    if not mends_spectrum:
        return _step_inside(x, interior, bounds, entries, allowance, a)
    budget = jnp.minimum(allowance, tolerances.REPAIR_BUDGET.of(x) * scaled_norm(x))

    # As a loop of two turns, the steps are compiled once.
    def attempt(last: tuple[Matrix, Flag, Count]) -> tuple[Matrix, Flag, Count]:
        is_second = last[2] > 0
        start = when(is_second, lambda x: _mend_spectrum(x, bounds, entries), x)
        limit = jnp.where(is_second, allowance, budget)
        return *_step_inside(start, interior, bounds, entries, limit, a), last[2] + 1

    turns = jnp.where(allowance > 0, 2, counter() + 1)
    start = x, jnp.zeros((), bool), counter()
    return while_loop(lambda last: ~last[1] & (last[2] < turns), attempt, start)[:2]


def _mend_spectrum(x: Matrix, bounds: SpectralBounds, entries: Entries) -> Matrix:
    # Composed from its clipped eigenvalues, x meets the bounds even if they are
    # inexact.
    spectrum = bounds.decompose(bounds.restrict(x))
    values = bounds._without_barrier().map_of(x).values(spectrum)
    x = symmetrize(spectrum.compose(values))
    if entries.diagonal is not None:
        x = rescale_diagonal(x, entries.diagonal)
    return entries.project(bounds.with_equalities(x))


def _step_inside(
    x: Matrix,
    interior: Anchor,
    bounds: SpectralBounds,
    entries: Entries,
    allowance: Scalar,
    a: Matrix,
) -> tuple[Matrix, Flag]:
    """Take the shortest of a series of steps toward `interior` that works."""
    n, eps, (anchor, room) = x.shape[0], epsilon(x), interior
    # Float64 can afford to clear the rounding of `eigvalsh` too, which grows with λmax.
    roundings = ByPrecision(single=4 / n**0.5, double=8.0).of(x)
    # The check of the top eigenvalue needs this margin.
    if bounds.has_top and n < LARGE_ORDER:
        roundings = _EIGH_ROUNDINGS
    if entries.diagonal is None:
        variance, size, span = jnp.mean(diagonal(x)), *map(scaled_norm, (x, anchor - x))
    else:  # No entry is much larger than the diagonal, which so serves as the unit.
        variance = entries.diagonal
        span = variance * norm((anchor - x) * divide_or_zero(1, variance))
        size = span + variance * n**0.5
    lift = jnp.maximum(2 * cholesky_margin(x) * variance, roundings * eps * size)
    lift = _normal(lift, size)
    longest = jnp.where(span > allowance, allowance / span, 1)
    if room.ndim:  # A variable with little room may need as little of the lift.
        room = jnp.min(room * jnp.fmax(variance / jnp.abs(diagonal(x)), 1))
    shortest = jnp.where((room > 0) & (lift > 0), jnp.maximum(lift / room, eps / n), 1)

    is_costly = shortest * span > tolerances.COSTLY_REPAIR * size
    growth = jnp.where(is_costly, _FINE_GROWTH, jnp.full_like(span, _GROWTH))

    # A lift that suits the largest variance would swamp a small one. So each is raised
    # by at most a share of itself. That limit grows only if a longer step is no help.
    variances, budget = diagonal(x), tolerances.REPAIR_BUDGET.of(x)
    # A variance that was clipped to zero counts as the least, before or after.
    sizes = jnp.where(variances > 0, variances, jnp.abs(diagonal(a)))
    least = jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))
    first_limits = _normal(budget * jnp.where(variances > 0, variances, least), least)
    rises = diagonal(anchor) - variances

    def attempt(step: tuple[Scalar, Vector | None]) -> tuple[Matrix, Flag, Any, Flag]:
        share, limits = jnp.minimum(step[0], longest), step[1]
        trial = jnp.where(share < 1, x + share * (anchor - x), anchor)
        is_limited = False
        if limits is not None:
            is_limited = jnp.any(share * rises > limits)
            limited = set_diagonal(trial, variances + (share * rises).clip(max=limits))
            trial = jnp.where(is_limited, bounds.with_equalities(limited), trial)
        trial = entries.project(trial)
        is_above, is_below = _clears_bounds(trial, bounds)
        is_inside = is_above & is_below
        if n >= LARGE_ORDER and x.dtype == jnp.float32:
            # Near rank one a factorisation can lose more than the margin, so x itself
            # is factorised too.
            is_inside = when(is_inside, lambda _: is_definite(trial), is_inside)
        if limits is not None:
            is_long = (share == longest) | (4 * share * room > budget * largest(x))
            is_limited &= is_long & ~is_above
            limits = jnp.where(is_limited, _LIMIT_GROWTH * limits, limits)
        following = jnp.where(is_limited, share, growth * share), limits
        return trial, is_inside, following, is_limited | (share < longest)

    limits = first_limits if entries.diagonal is None else None
    return first_valid(attempt, (shortest, limits), x)


def _normal(share: Scalar, whole: Scalar) -> Scalar:
    """Keep a share of something that is not zero clear of underflow."""
    least = _LEAST_LIFT * float(jnp.finfo(share.dtype).tiny)
    return jnp.where(whole > 0, jnp.maximum(share, least), share)
