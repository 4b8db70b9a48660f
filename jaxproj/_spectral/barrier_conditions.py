"""The conditions of a result that the barrier method found: w (x − a) = μ x⁻¹.

Its missing entries maximise the determinant, so their derivative is that of the
completion of largest determinant.
"""

from typing import Any

import jax
import jax.numpy as jnp

from .._barrier.system import System, pivots
from .._engine.backward import least_damped, solve_or_nan
from .._engine.problem import Optimality
from .._engine.solver import Solution
from .._linalg.arrays import (
    Flag,
    Matrix,
    Scalar,
    add_diagonal,
    divide_or_zero,
    epsilon,
    on_diagonal,
    scaled_norm,
    symmetrize,
)
from .._linalg.cholesky import inverse, known_inverse
from .._linalg.krylov import conjugate_gradients
from .bounded import ReducedConditions
from .saddle import Saved

_RIDGE_ROUNDINGS = 4  # A direction with less curvature than this is lost in rounding.


class BarrierConditions(ReducedConditions):
    """A member that another method finished has no μ, and gets the reduced system."""

    def blank_saved(self) -> Saved:
        zero = jnp.zeros_like(self.problem.offset)
        return super().blank_saved()._replace(barrier_weight=zero)

    def accepts_zero_fill(self) -> Flag:
        return jnp.logical_not(self.problem.has_missing)

    def optimality(self, solution: Solution) -> Optimality:
        is_central = solution.saved.barrier_weight > 0
        both = self._central(solution, is_central), super().optimality(solution)

        def solve(rhs: Any) -> Any:
            return (
                both[0].solve(jnp.where(is_central, rhs[0], 0)),
                both[1].solve(jnp.where(is_central, 0, rhs[1])),
            )

        return Optimality(
            (both[0].root, both[1].root),
            lambda u: (both[0].conditions(u[0]), both[1].conditions(u[1])),
            solve,
            lambda u: jnp.where(is_central, both[0].primal(u[0]), both[1].primal(u[1])),
        )

    def _central(self, solution: Solution, is_central: Flag) -> Optimality:
        problem, frozen = self.problem, jax.lax.stop_gradient(self.problem)
        (lower, upper), normal = problem.entry_bounds, solution.dual[-1]
        is_free = is_central & (normal == 0) & (lower < upper)
        bounds = jnp.where(is_central, jnp.where(normal > 0, upper, lower), 0)
        excess = add_diagonal(solution.x, -frozen.spectrum.floor)
        p = inverse(
            jnp.where(is_central, excess, on_diagonal(excess).astype(excess.dtype))
        )
        assert frozen.entries.diagonal is not None
        room = frozen.entries.diagonal - frozen.spectrum.floor
        weight = frozen_weight = solution.saved.barrier_weight * room**2
        # Without a softness, any positive weight would make a missing entry jump to the
        # input. So the derivative ignores that weight.
        is_smooth = frozen.weights > 0
        if (softness := problem.spectrum.softness) is not None:
            softness = jnp.where(is_central, softness, 0)
            weight += softness**2 - jax.lax.stop_gradient(softness) ** 2
            is_smooth |= softness > 0

        def primal(unknowns: Matrix) -> Matrix:
            return jnp.where(is_free, symmetrize(unknowns), bounds)

        def conditions(unknowns: Matrix) -> Matrix:
            x = primal(unknowns)
            slope = jnp.where(is_smooth, problem.weights * (x - problem.a), 0)
            barrier_slope = weight * known_inverse(
                add_diagonal(x, -problem.spectrum.floor), p
            )
            return jnp.where(is_free, slope - barrier_slope, 0)

        def solve(rhs: Matrix) -> Matrix:
            def damped(damping: Scalar) -> Matrix:
                z, w = frozen_weight * p, frozen.weights
                share = jnp.where(w == 0, damping, 0) + _RIDGE_ROUNDINGS * epsilon(p)
                system = System.build(excess, p, z, share * pivots(p, z), is_free, w)
                return _solve(system, rhs)

            return least_damped(damped, rhs, is_central)

        return Optimality(solution.x, conditions, solve, primal)


def _solve(system: System, rhs: Matrix) -> Matrix:
    """Scale the residual, as a missing entry's equation is μ times the others."""
    rhs = jnp.where(system.is_free, symmetrize(rhs), 0)
    scales = divide_or_zero(scaled_norm(rhs), scaled_norm(system.jacobi * rhs))
    scales = jnp.maximum(scales * system.jacobi, 1)

    def measure(residual: Matrix) -> Scalar:
        return scaled_norm(scales * residual)

    return solve_or_nan(
        conjugate_gradients,
        system.operator,
        rhs,
        precondition=system.precondition,
        measure=measure,
        # In this measure the residual may stay above its start until near the end.
        extra_patience=rhs.size,
    )
