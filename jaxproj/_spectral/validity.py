"""Repairing a result so that its spectral bounds hold in its own dtype.

A converged iterate meets its entry constraints exactly, but its spectral bounds only to
the tolerance. A short step toward a matrix that is strictly inside both makes it valid.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._engine import tolerances
from .._linalg.arrays import (
    ByPrecision,
    Count,
    Flag,
    Matrix,
    Scalar,
    Vector,
    add_diagonal,
    diagonal,
    divide_or_zero,
    epsilon,
    norm,
    on_diagonal,
    rescale_diagonal,
    scaled_norm,
    set_diagonal,
    shared_kernels,
    symmetrize,
    unfused,
)
from .._linalg.cholesky import cholesky_margin, first_valid, is_definite
from .._linalg.eigen import eigenvalues
from .._linalg.loops import counter, when, while_loop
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
_LIMIT_GROWTH = 8


@shared_kernels
def is_strictly_inside(x: Matrix, bounds: SpectralBounds) -> Flag:
    """Whether symmetric `x` has a Cholesky factor and meets the bounds for certain."""
    floor, is_variance = bounds.floor, on_diagonal(x)
    lowered = jnp.where(is_variance, x - (floor + cholesky_margin(x) * x), x)
    inside = is_definite(lowered)
    # The spectrum of a diagonal matrix is known exactly, so it may touch the bounds.
    exact = jnp.all(jnp.where(is_variance, (x >= floor) & (x > 0), x == 0))
    if bounds.has_top:
        inside = when(inside, lambda _: _top_is_clear(x, bounds), inside)
        exact &= _is_below_top(bounds, jnp.min(diagonal(x)), jnp.max(diagonal(x)))
    return inside | exact


def _top_is_clear(x: Matrix, bounds: SpectralBounds) -> Flag:
    values, error = eigenvalues(x), _EIGH_ROUNDINGS * epsilon(x)
    error_bound = error * values[-1]
    bottom, top = values[0] - error_bound, values[-1] + error_bound
    if bounds.condition is not None and error * len(x) > tolerances.FLOOR_CLEARANCE:
        bottom = _sharper_floor(x, top / bounds.condition, bottom, error_bound)
    return _is_below_top(bounds, bottom, top)


def _sharper_floor(
    x: Matrix, needed: Scalar, known: Scalar, error_bound: Scalar
) -> Scalar:
    """A factorisation resolves a small eigenvalue that `eigvalsh` loses under λmax."""
    variances = diagonal(x)
    clearance = tolerances.FLOOR_CLEARANCE * jnp.mean(variances)
    lowered = add_diagonal(x, -needed - clearance - cholesky_margin(x) * variances)
    return when(
        (error_bound > clearance) & (known < needed),
        lambda known: jnp.where(is_definite(lowered), needed + clearance, known),
        known,
    )


def _is_below_top(bounds: SpectralBounds, least: Scalar, most: Scalar) -> Flag:
    below = most <= bounds.top
    if bounds.condition is None:
        return below
    return below & (jnp.isinf(bounds.condition) | (most <= bounds.condition * least))


class Anchor(NamedTuple):
    """A matrix whose eigenvalues should be up to `room` inside their bounds."""

    x: Matrix
    room: Scalar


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
    return Anchor(anchor, jnp.min(diagonal(anchor)) - floor)


def move_inside(
    x: Matrix,
    interior: Anchor,
    bounds: SpectralBounds,
    entries: Entries,
    allowance: Scalar,
    mends_spectrum: bool,
) -> tuple[Matrix, Flag]:
    """Make `x` valid by moving it at most `allowance`, and say if that worked.

    With a fixed diagonal, a step that lifts the eigenvalues by δ moves x by δ‖x‖, which
    may be nδ. Where that is too far, the eigenvalues can be clipped first.
    """
    if not mends_spectrum:
        return _step_inside(x, interior, bounds, entries, allowance)
    budget = jnp.minimum(allowance, tolerances.REPAIR_BUDGET.of(x) * scaled_norm(x))

    # As a loop of two turns, the steps are compiled once.
    def attempt(last: tuple[Matrix, Flag, Count]) -> tuple[Matrix, Flag, Count]:
        is_second = last[2] > 0
        start = when(is_second, lambda x: _mend_spectrum(x, bounds, entries), x)
        limit = jnp.where(is_second, allowance, budget)
        return *_step_inside(start, interior, bounds, entries, limit), last[2] + 1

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
    shortest = jnp.where((room > 0) & (lift > 0), jnp.maximum(lift / room, eps / n), 1)

    is_costly = shortest * span > tolerances.COSTLY_REPAIR * size
    growth = jnp.where(is_costly, _FINE_GROWTH, jnp.full_like(span, _GROWTH))

    # A lift that suits the largest variance would swamp a small one. So each is raised
    # by a share of itself at first, and that limit grows until it no longer binds.
    variances = diagonal(x)
    least = jnp.min(jnp.where(variances > 0, variances, jnp.inf))
    first_limits = tolerances.REPAIR_BUDGET.of(x) * jnp.maximum(variances, least)
    rises = diagonal(anchor) - variances

    def attempt(step: tuple[Scalar, Vector | None]) -> tuple[Matrix, Flag, Any, Flag]:
        share, limits = jnp.minimum(step[0], longest), step[1]
        trial = jnp.where(share < 1, x + share * (anchor - x), anchor)
        is_limited = False
        if limits is not None:
            is_limited = jnp.any(share * rises > limits)
            limited = set_diagonal(trial, variances + (share * rises).clip(max=limits))
            trial = jnp.where(is_limited, bounds.with_equalities(limited), trial)
            limits *= _LIMIT_GROWTH
        trial = entries.project(trial)
        is_inside = is_strictly_inside(trial, bounds)
        if n >= LARGE_ORDER and x.dtype == jnp.float32:
            # Near rank one a factorisation can lose more than the margin, so x itself
            # is factorised too.
            is_inside = when(is_inside, lambda _: is_definite(trial), is_inside)
        following = jnp.where(is_limited, share, growth * share), limits
        return trial, is_inside, following, is_limited | (share < longest)

    limits = _normal(first_limits, least) if entries.diagonal is None else None
    return first_valid(attempt, (shortest, limits), x)


def _normal(share: Scalar, whole: Scalar) -> Scalar:
    """Keep a share of something that is not zero clear of underflow."""
    least = _LEAST_LIFT * float(jnp.finfo(share.dtype).tiny)
    return jnp.where(whole > 0, jnp.maximum(share, least), share)
