"""The accuracy of the linear solves inside derivatives, and their failure."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._linalg.krylov import LinearSolution, Operator
from .._linalg.scales import divide_or_zero, epsilon, largest, norm, unit_of
from .._linalg.shapes import Point, Scalar
from .._linalg.tracing import unfused
from . import tolerances

MAX_STEPS = 20_000
# Roundings of error in a right-hand side, which is made by a few matrix products.
_SOURCE_ROUNDINGS = 8
_LIMIT_FACTOR = 8  # A solve that ends this far above that error has failed.


def solve_or_nan(
    method: Callable[..., LinearSolution],
    operator: Operator,
    rhs: Point,
    *,
    source_size: Scalar | None = None,
    max_steps: ArrayLike | None = None,
    tightening: float = 1.0,
    **options: Any,
) -> Point:
    """Solve for a derivative. An unconverged solution is NaN, never a wrong number.

    `source_size` is the norm of whatever `rhs` was computed from. Its rounding error is
    not solved for: in a singular system that would be amplified without bound.
    `tightening` multiplies the tolerance, but not the residual that counts as failure.
    """
    unit = unit_of(largest(rhs))
    rhs = unfused(rhs / unit)
    size, rounding = options.get("measure", norm)(rhs), 0.0
    if source_size is not None:
        error = _SOURCE_ROUNDINGS * epsilon(rhs) * source_size
        rounding = divide_or_zero(error, unit * size)
    tol = tolerances.BACKWARD_TOL.of(rhs) + rounding
    limit = tolerances.BACKWARD_LIMIT.of(rhs) + _LIMIT_FACTOR * rounding
    max_steps = MAX_STEPS if max_steps is None else max_steps
    tol = tol * tightening
    x, residual = method(operator, rhs, tol=tol, max_steps=max_steps, **options)
    is_solved = (residual <= limit) & jnp.isfinite(size)
    return jnp.where(is_solved, x * unit, jnp.nan)
