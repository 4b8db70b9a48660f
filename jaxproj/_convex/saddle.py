"""Inverting the Jacobian of an intersection's optimality conditions.

The unknowns are stacked: the result first, then the point that each set projects.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._engine.backward import MAX_STEPS, solve_or_nan
from .._linalg.arrays import (
    ByPrecision,
    Flag,
    Point,
    Scalar,
    epsilon,
    norm,
    scaled_norm,
)
from .._linalg.krylov import Operator, conjugate_gradients, minimal_residual
from .._linalg.loops import while_loop
from .metrics import Metric

_FIRST_RIDGE, _RIDGE_GROWTH = ByPrecision(single=1e-5, double=1e-9), 20
_STEPS_PER_UNKNOWN = 8  # Then a ridge is tried, which makes the system easier.


def invert_pair(
    jacobian: Operator, free: Operator, rhs: Array, precondition: Operator | None = None
) -> Array:
    """With V = `jacobian` and the projector E = I − `free`, solve (E V E) w = E(…)."""

    def project_normal(x: Point) -> Point:
        return x - free(x)

    # The ridge keeps rounding from making a singular system inconsistent.
    source, ridge = rhs[0] + free(rhs[2]), 4 * epsilon(rhs)
    w = solve_or_nan(
        conjugate_gradients,
        lambda w: project_normal(jacobian(w)) + ridge * w,
        # Twice, since `free` may round at the scale of its argument.
        project_normal(project_normal(jacobian(source) + rhs[1] - rhs[2])),
        source_size=scaled_norm(rhs),
        precondition=precondition or project_normal,
    )
    x = jacobian(source - w) + rhs[1]
    x = free(x) + project_normal(rhs[2])  # Entries that cannot move get exactly zero.
    return jnp.stack([x, source - w, x + w - free(rhs[2])])


def invert_saddle(
    metric: Metric | None, jacobians: list[Operator], rhs: Array
) -> Array:
    """Solve the whole indefinite system, which needs no inverse of H."""

    def multiply(x: Point, by: Callable[[Array], Array]) -> Point:
        if metric is None:
            return x * by(jnp.ones((), x.dtype))
        return metric.from_basis(by(metric.curvature) * metric.to_basis(x))

    def balance(unknowns: Array) -> Array:
        damped = multiply(unknowns[0], lambda h: jax.lax.rsqrt(h + len(jacobians)))
        return jnp.concatenate([damped[None], unknowns[1:]])

    def system(unknowns: Array, ridge: Scalar) -> Array:
        x, x_plus_z = unknowns[0], unknowns[1:]
        pull = multiply(x, lambda h: jnp.where(h == 0, ridge, h))
        misses = [x - f(y) for f, y in zip(jacobians, x_plus_z, strict=True)]
        return jnp.stack([pull + jnp.sum(x_plus_z - x[None], axis=0), *misses])

    def binding(residual: Array) -> Array:
        """The part to solve for. Along a flat of the objective the result stays put."""
        curved = multiply(residual[0], jnp.sign)
        is_free = norm(residual[0] - curved) > norm(curved)
        return jnp.where(is_free, jnp.zeros_like(residual).at[0].set(curved), residual)

    is_flat = jnp.any(jnp.array(metric is not None and metric.curvature == 0))

    def attempt(last: tuple[Scalar, Array, Flag]) -> tuple[Scalar, Array, Flag]:
        ridge = last[0]
        solved = solve_or_nan(
            minimal_residual,
            lambda u: balance(system(balance(u), ridge)),
            balance(jnp.where(last[2], 0, rhs)),
            may_be_flat=is_flat & (ridge == 0),
            binding=binding,
            max_steps=jnp.where(
                is_flat, min(_STEPS_PER_UNKNOWN * rhs.size, MAX_STEPS), MAX_STEPS
            ),
        )
        is_final = jnp.all(jnp.isfinite(solved)) | ~is_flat | ~(ridge < 1)
        is_final |= ~jnp.all(jnp.isfinite(rhs))
        return (
            jnp.maximum(_RIDGE_GROWTH * ridge, _FIRST_RIDGE.of(rhs)),
            solved,
            is_final,
        )

    # On a kink, a direction may be neither flat nor curved. A little weight settles it.
    start = jnp.zeros((), rhs.dtype), rhs, jnp.zeros((), bool)
    return balance(while_loop(lambda last: ~last[2], attempt, start)[1])
