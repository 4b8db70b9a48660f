"""Projected Newton steps on log det x (Bertsekas, 1982), from a definite x."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linalg.arrays import Flag, Matrix, Scalar, diagonal, inner, norm, symmetrize
from .._linalg.cholesky import cholesky, inverse
from .._linalg.krylov import Operator, conjugate_gradients
from .._linalg.loops import while_loop
from ..sets import Box

_CG_TOL, _CG_STEPS_PER_ORDER = 0.01, 50
_SHORTEST = 1e-4
_SAFE_DECREMENT = 0.25  # Below it a full step gains, though rounding may hide that.


class NewtonStep(NamedTuple):
    x: Matrix
    precision: Matrix
    error: Scalar  # The length of the full step that led here, relative to x.
    is_full: Flag


def congruence(factor: Matrix, mask: Bool[Array, "n n"]) -> Operator:
    """With the precision it is the Hessian, and with x nearly the Hessian's inverse."""
    return lambda d: jnp.where(mask, symmetrize(factor @ d @ factor), 0)


def newton_step(x: Matrix, box: Box, is_wanted: Flag) -> NewtonStep:
    precision = inverse(x)
    # An entry binds if a step along that entry alone would cross its bound.
    pivots = diagonal(precision)
    unclipped = x + precision / jnp.outer(pivots, pivots)
    is_free = (unclipped > box.lower) & (unclipped < box.upper)
    to_bounds = jnp.where(is_free, 0, box.project(unclipped) - x)
    gradient = jnp.where(is_free, precision, 0)
    direction = conjugate_gradients(
        congruence(precision, is_free),
        gradient,
        tol=jnp.where(is_wanted, _CG_TOL, jnp.inf).astype(x.dtype),
        max_steps=_CG_STEPS_PER_ORDER * len(x),
        precondition=congruence(x, is_free),
        keep_last=True,
    ).x
    direction += to_bounds
    is_safe = inner(precision, direction) < _SAFE_DECREMENT**2
    least = jnp.where(is_safe, -jnp.inf, _log_det(x))

    def shorten(last: tuple[Scalar, Matrix, Flag]) -> tuple[Scalar, Matrix, Flag]:
        trial = box.project(x + last[0] * direction)
        gains = _log_det(trial) > least
        return last[0] / 2, jnp.where(gains, trial, x), gains

    length, moved, gains = while_loop(
        lambda last: is_wanted & ~last[2] & (last[0] > _SHORTEST),
        shorten,
        (jnp.ones_like(least), x, jnp.zeros((), bool)),
    )
    precision = jnp.where(is_free, 0, inverse(moved))
    return NewtonStep(
        moved, precision, norm(direction) / norm(x), gains & (length == 0.5)
    )


def _log_det(x: Matrix) -> Scalar:
    return 2 * jnp.sum(jnp.log(diagonal(cholesky(x))))
