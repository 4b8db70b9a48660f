"""Inverting the Jacobian of an intersection's optimality conditions.

The unknowns are stacked: the result first, then the point that each set projects.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._engine import tolerances
from .._engine.backward import MAX_STEPS, solve_or_nan
from .._linalg.krylov import Operator, conjugate_gradients, minimal_residual
from .._linalg.loops import counter, while_loop
from .._linalg.scales import epsilon, largest, norm, scaled_norm, unit_of
from .._linalg.shapes import Count, Point, Scalar
from .metrics import Metric

# Each pass removes the part in the range that the last one left by rounding.
_FLAT_PASSES = 3


def invert_pair(
    jacobian: Operator,
    free: Operator,
    rhs: Array,
    bound: Scalar | float,
    precondition: Operator | None = None,
) -> Array:
    """With V = `jacobian` and the projector E = I − `free`, solve (E V E) w = E(…).

    `bound` is on the norm of V, and so on its rounding error.
    """

    def project_normal(x: Point) -> Point:
        return x - free(x)

    source = rhs[0] + free(rhs[2])
    image = jacobian(source)
    # The ridge keeps rounding from making a singular system inconsistent.
    ridge = 4 * epsilon(rhs) * bound
    w = solve_or_nan(
        conjugate_gradients,
        lambda w: project_normal(jacobian(w)) + ridge * w,
        # Twice, since `free` may round at the scale of its argument.
        project_normal(project_normal(image + rhs[1] - rhs[2])),
        source_size=bound * scaled_norm(source) + scaled_norm(rhs[1:]),
        precondition=precondition or project_normal,
    )
    x = jacobian(source - w) + rhs[1]
    x = free(x) + project_normal(rhs[2])  # Entries that cannot move get exactly zero.
    return jnp.stack([x, source - w, x + w - free(rhs[2])])


def invert_saddle(
    metric: Metric | None, jacobians: list[Operator], is_polyhedral: bool, rhs: Array
) -> Array:
    """Apply the pseudo-inverse of the indefinite system. It needs no inverse of H.

    If the last set `is_polyhedral`, its Jacobian is a projector, and it is eliminated.
    """
    unit = unit_of(largest(rhs))
    rhs = rhs / unit
    source_size = norm(rhs)
    if metric is not None:
        rhs = rhs.at[0].add(-_flat_part(metric, jacobians, jnp.sum(rhs, axis=0)))
    curvature = jnp.ones_like(rhs[0]) if metric is None else metric.curvature

    def multiply(x: Point, factors: Point) -> Point:
        return x * factors if metric is None else metric.multiply(x, factors)

    def system(unknowns: Array) -> Array:
        x, x_plus_z = unknowns[0], unknowns[1:]
        misses = [x - f(y) for f, y in zip(jacobians, x_plus_z, strict=False)]
        balance = multiply(x, curvature) + jnp.sum(x_plus_z - x[None], axis=0)
        return jnp.stack([balance, *misses])

    def on_first(f: Operator) -> Operator:
        return lambda unknowns: unknowns.at[0].set(f(unknowns[0]))

    def solve(operator: Operator, rhs: Array) -> Array:
        scales = jax.lax.rsqrt(curvature + len(jacobians))
        balance = on_first(lambda x: multiply(x, scales))
        return solve_or_nan(
            minimal_residual, operator, rhs, source_size=source_size, balance=balance
        )

    if not is_polyhedral:
        return unit * solve(system, rhs)
    free, last = jacobians[-1], rhs[-1]
    restrict, fixed_part = on_first(free), last - free(last)
    known = jnp.zeros_like(rhs[:-1]).at[0].set(fixed_part)
    left = restrict(restrict(rhs[:-1].at[0].add(last) - system(known)))
    solved = known + restrict(solve(lambda u: restrict(system(restrict(u))), left))
    # The last set's multiplier balances what the others leave.
    normal = rhs[0] - system(solved)[0]
    normal -= free(normal) + free(last)
    return unit * jnp.concatenate([solved, (solved[0] + normal)[None]])


def _flat_part(metric: Metric, jacobians: list[Operator], x: Point) -> Point:
    """Project `x` onto the directions in which the minimiser is not unique.

    The objective ignores them, and every set's Jacobian leaves them as they are. They
    are the null space of `resistance`, so `x` less its part in the range is the answer.
    """
    is_ignored = (metric.curvature == 0).astype(x.dtype)

    def resistance(v: Point) -> Point:
        return metric.multiply(sum((v - f(v) for f in jacobians), 0 * v), is_ignored)

    rounding = tolerances.FLAT_ROUNDINGS * epsilon(x)
    negligible = tolerances.BACKWARD_TOL.of(x) * norm(x) / 4

    def is_flat(v: Point, image: Point) -> Array:
        return norm(image) <= rounding * norm(v)

    def remove(last: tuple[Point, Point, Count]) -> tuple[Point, Point, Count]:
        v, image, passes = last
        tol = rounding * norm(v) / norm(image) / 2
        v -= conjugate_gradients(resistance, image, tol=tol, max_steps=MAX_STEPS).x
        return v, resistance(v), passes + 1

    def proceed(last: tuple[Point, Point, Count]) -> Array:
        v, image, passes = last
        return ~is_flat(v, image) & (norm(v) > negligible) & (passes < _FLAT_PASSES)

    v = metric.multiply(x, is_ignored)
    v, image, _ = while_loop(proceed, remove, (v, resistance(v), counter()))
    # A part that is not clearly flat stays in the system, whose residual then judges
    # it.
    return jnp.where(is_flat(v, image), v, 0)
