"""Semismooth Newton on the dual, with a line search."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.arrays import Scalar, divide, inner, select
from .._problems.base import DualPoint, Problem, SmoothDual, Solution
from .._problems.toeplitz import PSDToeplitz
from .base import Solver

_SHORTEST = 1e-6  # Below this step length, Newton's direction is given up.


class NewtonState(NamedTuple):
    point: DualPoint
    direction: Array
    length: Scalar  # Of the next trial. One means that a new direction is due.


class Newton(Solver):
    """Newton's method on the multipliers, with conjugate gradients inside.

    It fits correlation matrices and `fixed` entries, with at most a floor, and SDD.
    A step is one trial point, so the line search counts toward `max_steps`.
    """

    default_steps: ClassVar[int] = 1000
    patience: ClassVar[int] = 3

    def fits(self, problem: Problem) -> bool:
        # For a Toeplitz matrix it is reliable only near the solution.
        return isinstance(problem, SmoothDual) and not isinstance(problem, PSDToeplitz)

    def start(self, problem: SmoothDual, dual: Array) -> NewtonState:
        point = problem.evaluate(problem.multipliers(dual))
        return NewtonState(point, point.gradient, jnp.ones_like(point.value))

    def step(
        self, problem: SmoothDual, state: NewtonState, goal: Scalar
    ) -> NewtonState:
        point, length = state.point, state.length
        # Solve as accurately as quadratic convergence needs, but not beyond the goal.
        needed = jnp.maximum(point.residual, divide(goal, point.residual) / 4)
        is_new = (length == 1) & (goal < jnp.inf)
        tol = jnp.where(is_new, jnp.minimum(needed, 0.05), jnp.inf)
        direction = jnp.where(is_new, problem.direction(point, tol), state.direction)
        # The last resort is a gradient step: for a correlation matrix, Dykstra's.
        is_fallback = length < _SHORTEST
        change = jnp.where(is_fallback, -point.gradient, length * direction)
        trial = problem.evaluate_from(point, change, goal)

        slope = jnp.minimum(inner(point.gradient, change), 0)
        rise = trial.value - point.value
        # Near the solution the value drowns in rounding, and the residual decides.
        accepted = (rise < 1e-4 * slope - point.noise) | (
            (rise <= point.noise) & ((trial.residual < point.residual) | is_fallback)
        )
        shrink = jnp.clip(divide(-slope, 2 * (rise - slope)), 0.1, 0.5)
        length = jnp.where(accepted | is_fallback, 1, length * jnp.fmax(shrink, 0.1))
        return NewtonState(
            select(accepted, problem.settle(trial), point), direction, length
        )

    def solution(self, problem: SmoothDual, state: NewtonState) -> Solution:
        return problem.recover(state.point)

    def residual(self, state: NewtonState) -> Scalar:
        return state.point.residual
