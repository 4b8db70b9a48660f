"""The one loop in which every solver runs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._info import History
from .._linalg.arrays import Flag, Scalar, epsilon
from .._linalg.loops import while_loop
from .._problems.base import Problem, Solution
from .base import Solver

Count = Int[Array, ""]


class Tolerance(NamedTuple):
    """The residual to reach, and the one to settle for if rounding ends progress."""

    aim: Scalar
    limit: Scalar


class Progress(NamedTuple):
    solution: Solution
    residual: Scalar
    converged: Flag
    steps: Count
    history: History | None


class _Carry(NamedTuple):
    state: Any
    steps: Count
    record: Scalar  # The residual at the last step that made clear progress.
    idle: Count  # Steps since then.
    history: History | None


def drive(
    solver: Solver,
    problem: Problem,
    earlier: Progress,
    tolerance: Tolerance,
    max_steps: Count,
    max_idle: Count,
) -> Progress:
    """Go on from `earlier` until convergence, `max_steps` in all, or `max_idle`."""
    sensitivity = jnp.asarray(problem.sensitivity(), tolerance.aim.dtype)

    sensitivity = jnp.maximum(sensitivity, solver.caution(sensitivity))

    def magnification(carry: _Carry) -> Scalar:
        # Slow convergence betrays a problem whose small residuals hide larger errors.
        return sensitivity * jnp.maximum(
            carry.steps.astype(tolerance.aim.dtype) / 50, 1
        )

    def goal(carry: _Carry) -> Scalar:
        least = jnp.minimum(tolerance.aim, epsilon(tolerance.aim))
        return jnp.maximum(tolerance.aim / magnification(carry), least)

    def has_converged(carry: _Carry) -> Flag:
        residual = solver.residual(carry.state)
        # The larger the error may still be, the longer it is worth waiting.
        concern = jnp.clip(residual * magnification(carry) / tolerance.limit, 1, 8)
        wait = solver.patience * concern + carry.steps.astype(residual.dtype) / 8
        is_stalled = carry.idle.astype(residual.dtype) >= wait
        return (residual <= goal(carry)) | (is_stalled & (residual <= tolerance.limit))

    def proceed(carry: _Carry) -> Flag:
        residual = solver.residual(carry.state)
        is_hopeful = (carry.idle < max_idle) | (carry.record <= tolerance.limit)
        is_alive = (carry.steps < max_steps) & ~jnp.isnan(residual)
        return ~has_converged(carry) & is_hopeful & is_alive

    def advance(carry: _Carry) -> _Carry:
        # Under `vmap` a finished member steps on, and must not hold up inner loops.
        wanted = jnp.where(proceed(carry), goal(carry), jnp.inf)
        state = solver.step(problem, carry.state, wanted)
        residual, history = solver.residual(state), carry.history
        if history is not None:
            distance = problem.distance(solver.solution(problem, state).x)
            history = History(
                history.residual.at[carry.steps].set(residual, mode="drop"),
                history.distance.at[carry.steps].set(distance, mode="drop"),
            )
        improved = residual < 0.9 * carry.record
        return _Carry(
            state,
            carry.steps + 1,
            jnp.where(improved, residual, carry.record),
            jnp.where(improved, 0, carry.idle + 1),
            history,
        )

    state = solver.start(problem, earlier.solution.dual)
    idle = jnp.zeros_like(earlier.steps)
    start = _Carry(state, earlier.steps, solver.residual(state), idle, earlier.history)
    end = while_loop(proceed, advance, start)
    residual = solver.residual(end.state)
    converged = has_converged(end) | (residual <= tolerance.aim)
    solution = solver.solution(problem, end.state)
    return Progress(solution, residual, converged, end.steps, end.history)
