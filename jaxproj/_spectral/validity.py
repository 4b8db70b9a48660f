"""From nearly valid to valid: spectral bounds that hold in the result's own dtype.

A converged iterate meets its entry constraints exactly and its spectral bounds only
nearly. Moving it a little toward a matrix that is strictly inside both mends that.
"""

from typing import NamedTuple

import equinox as eqx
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
    on_diagonal,
    rescale_diagonal,
    scaled_norm,
    set_diagonal,
    shared_kernels,
    symmetrize,
    unfused,
)
from .._linalg.cholesky import cholesky_margin, is_definite
from .._linalg.eigen import eigenvalues
from .._linalg.loops import counter, when, while_loop
from ..sets import PSD
from ..sets._entries import Entries

LARGE_ORDER = 32  # From here on, errors of n roundings matter.
# An eigenvalue's error, in roundings of the largest: a TPU's, plus a user's check.
_EIGH_ROUNDINGS = 10
_LEAST_LIFT = 16  # Smallest normal numbers. A factorisation flushes what is below one.
# How each step of the repair outgrows the last: slowly, where overshooting is costly.
_GROWTH, _FINE_GROWTH = 2, 1.2
_LIMIT_GROWTH = 8


@shared_kernels
def is_strictly_inside(x: Matrix, psd: PSD) -> Flag:
    """Whether symmetric `x` has a Cholesky factor and meets the bounds for certain."""
    margin, floor, variances = cholesky_margin(x), psd.min_eigenvalue, diagonal(x)
    inside = is_definite(add_diagonal(x, -floor - margin * variances))
    # The spectrum of a diagonal matrix is known exactly, so it may touch the bounds.
    least, most = jnp.min(variances), jnp.max(variances)
    exact = jnp.all(on_diagonal(x) | (x == 0)) & (least >= floor) & (least > 0)
    if psd._has_top:
        inside = when(inside, lambda _: _top_is_clear(x, psd), inside)
        exact &= _is_below_top(psd, least, most)
    return inside | exact


def _top_is_clear(x: Matrix, psd: PSD) -> Flag:
    values, error = eigenvalues(x), _EIGH_ROUNDINGS * epsilon(x)
    error_bound = error * values[-1]
    bottom, top = values[0] - error_bound, values[-1] + error_bound
    if psd.max_condition is not None and error * len(x) > tolerances.FLOOR_CLEARANCE:
        bottom = _sharper_floor(x, top / psd.max_condition, bottom, error_bound)
    return _is_below_top(psd, bottom, top)


def _sharper_floor(
    x: Matrix, needed: Scalar, known: Scalar, error_bound: Scalar
) -> Scalar:
    """A factorisation resolves a small eigenvalue that `eigvalsh` loses under λmax."""
    variances = diagonal(x)
    spare = tolerances.FLOOR_CLEARANCE * jnp.mean(variances)
    lowered = add_diagonal(x, -needed - spare - cholesky_margin(x) * variances)
    return when(
        (error_bound > spare) & (known < needed),
        lambda known: jnp.where(is_definite(lowered), needed + spare, known),
        known,
    )


def _is_below_top(psd: PSD, least: Scalar, most: Scalar) -> Flag:
    below = most <= psd._ceiling
    if psd.max_condition is None:
        return below
    return below & (jnp.isinf(psd.max_condition) | (most <= psd.max_condition * least))


class Interior(NamedTuple):
    """A matrix whose eigenvalues should be up to `room` inside their bounds."""

    x: Matrix
    room: Scalar


def central(x: Matrix, psd: PSD, entries: Entries, input_size: Scalar) -> Interior:
    """A first guess at the interior: a multiple of the pattern's centre, sized by x."""
    floor, centre = psd.min_eigenvalue, 2 * scaled_norm(x)
    if psd.max_condition is not None:
        centre = jnp.fmin(centre, psd.max_condition * jnp.mean(diagonal(x)))
    # A result of zero is lifted too, unless the input was zero.
    least = jnp.maximum(floor, _normal(epsilon(x) * input_size / len(x), input_size))
    shape, least_pivot = entries.ties.centre(x)
    centre = jnp.maximum(centre, least) / max(least_pivot, epsilon(x))
    centre = jnp.minimum(centre, floor / 2 + psd._ceiling / 2)
    if psd._trace is not None:
        centre = psd._trace / jnp.sum(diagonal(shape))
    anchor = unfused(entries.project(centre * shape))
    return Interior(anchor, jnp.min(diagonal(anchor)) - floor)


def move_inside(
    x: Matrix, interior: Interior, psd: PSD, entries: Entries, allowance: Scalar
) -> tuple[Matrix, Flag]:
    """Make `x` valid by moving it at most `allowance`, and say if that worked.

    With a fixed diagonal, a step that lifts the eigenvalues by δ moves x by δ‖x‖, which
    may be nδ. Where that is too far, the spectrum is mended first.
    """
    if len(x) < LARGE_ORDER:
        return _step_inside(x, interior, psd, entries, allowance)
    budget = jnp.minimum(allowance, tolerances.REPAIR_BUDGET.of(x) * scaled_norm(x))

    # As a loop of two turns, the steps are compiled once.
    def attempt(last: tuple[Matrix, Flag, Count]) -> tuple[Matrix, Flag, Count]:
        is_second = last[2] > 0
        start = when(is_second, lambda x: _mend_spectrum(x, psd, entries), x)
        limit = jnp.where(is_second, allowance, budget)
        return *_step_inside(start, interior, psd, entries, limit), last[2] + 1

    turns = jnp.where(allowance > 0, 2, counter() + 1)
    start = x, jnp.zeros((), bool), counter()
    return while_loop(lambda last: ~last[1] & (last[2] < turns), attempt, start)[:2]


def _mend_spectrum(x: Matrix, psd: PSD, entries: Entries) -> Matrix:
    # Composed afresh, the errors of the decomposition cannot cross a bound.
    x, spectrum = psd._decompose(x)
    x = symmetrize(spectrum.compose(psd._at_penalty(jnp.inf)._map(x).values(spectrum)))
    if entries.diagonal is not None:
        x = rescale_diagonal(x, entries.diagonal)
    return entries.project(psd._with_equalities(x))


class _Trial(NamedTuple):
    share: Scalar
    limits: Vector  # On the rise of each variance, in the next trial.
    is_limited: Flag
    x: Matrix
    is_inside: Flag


def _step_inside(
    x: Matrix, interior: Interior, psd: PSD, entries: Entries, allowance: Scalar
) -> tuple[Matrix, Flag]:
    """Take the shortest of a series of steps toward `interior` that works."""
    n, eps, (anchor, room) = x.shape[0], epsilon(x), interior
    # Float64 can afford to clear the rounding of `eigvalsh` too, which grows with λmax.
    roundings = ByPrecision(single=4 / n**0.5, double=8.0).of(x)
    if psd._has_top and n < LARGE_ORDER:  # Its check wants this much, so start there.
        roundings = _EIGH_ROUNDINGS
    lift = jnp.maximum(
        2 * cholesky_margin(x) * jnp.mean(diagonal(x)),
        roundings * eps * scaled_norm(x),
    )
    lift, span = _normal(lift, scaled_norm(x)), scaled_norm(anchor - x)
    longest = jnp.where(span > allowance, allowance / span, 1)
    shortest = jnp.where((room > 0) & (lift > 0), jnp.maximum(lift / room, eps / n), 1)

    is_costly = shortest * span > tolerances.COSTLY_REPAIR * scaled_norm(x)
    growth = jnp.where(is_costly, _FINE_GROWTH, jnp.full_like(span, _GROWTH))

    # A lift that suits the largest variance would swamp a small one. So each is raised
    # by a share of itself at first, and that limit grows until it no longer binds.
    variances = diagonal(x)
    least = jnp.min(jnp.where(variances > 0, variances, jnp.inf))
    first_limits = tolerances.REPAIR_BUDGET.of(x) * jnp.maximum(variances, least)
    rises = diagonal(anchor) - variances

    def attempt(last: _Trial) -> _Trial:
        share = jnp.where(last.is_limited, last.share, growth * last.share)
        share = jnp.minimum(jnp.maximum(share, shortest), longest)
        trial = jnp.where(share < 1, x + share * (anchor - x), anchor)
        is_limited = jnp.zeros((), bool)
        if entries.diagonal is None:
            is_limited = jnp.any(share * rises > last.limits)
            limited = set_diagonal(
                trial, variances + (share * rises).clip(max=last.limits)
            )
            trial = jnp.where(is_limited, psd._with_equalities(limited), trial)
        trial = entries.project(trial)
        is_inside = is_strictly_inside(trial, psd)
        if n >= LARGE_ORDER and x.dtype == jnp.float32:
            # Near rank one a factorisation loses more than the margin, and by chance.
            is_inside = when(is_inside, lambda _: is_definite(trial), is_inside)
        return _Trial(share, _LIMIT_GROWTH * last.limits, is_limited, trial, is_inside)

    no = jnp.zeros((), bool)
    end = while_loop(
        lambda last: ~last.is_inside & (last.is_limited | (last.share < longest)),
        attempt,
        _Trial(-jnp.ones_like(span), _normal(first_limits, least), no, x, no),
    )
    return jnp.where(end.is_inside, end.x, x), end.is_inside


def _normal(share: Scalar, whole: Scalar) -> Scalar:
    """Keep a share of something that is not zero clear of underflow."""
    least = _LEAST_LIFT * float(jnp.finfo(share.dtype).tiny)
    return jnp.where(whole > 0, jnp.maximum(share, least), share)


def tighten(psd: PSD, margin: Scalar, x: Matrix) -> PSD:
    """Move each bound inward by about `margin` on the scale of the eigenvalues."""
    floor = jnp.minimum(psd.min_eigenvalue + margin, psd._ceiling)
    psd = eqx.tree_at(lambda bounds: bounds.min_eigenvalue, psd, floor)
    if psd.max_eigenvalue is not None:
        ceiling = jnp.maximum(psd.max_eigenvalue - margin, floor)
        psd = eqx.tree_at(lambda bounds: bounds.max_eigenvalue, psd, ceiling)
    if psd.max_condition is not None:
        top = eigenvalues(x)[-1]
        condition = 1 / jnp.minimum(
            1 / psd.max_condition + divide_or_zero(2 * margin, top), 1
        )
        condition = jnp.where(margin > 0, condition, psd.max_condition)
        psd = eqx.tree_at(lambda bounds: bounds.max_condition, psd, condition)
    return psd
