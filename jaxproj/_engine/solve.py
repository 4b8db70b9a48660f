"""Solving one problem: choose a solver, scale, iterate, make valid, differentiate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._implicit import differentiable
from .._info import History, Info, Status
from .._linalg.arrays import Flag, Point, Scalar, by_precision, select, unit_of
from .._linalg.loops import counter, while_loop
from .._problems.base import Problem, Solution
from .._solvers.admm import ADMM
from .._solvers.base import Solver
from .._solvers.driver import Progress, Tolerance, drive
from .._solvers.infeasibility import is_infeasible
from .._solvers.interior_point import InteriorPoint
from .._solvers.newton import Newton
from .._solvers.splitting import Anderson, Dykstra
from .controls import Settings

FASTEST_FIRST = (InteriorPoint(), Newton(), Dykstra(), ADMM(), Anderson())

_REFINEMENTS = 4
_FIRST_STALL = 15  # Idle steps before the first search for a separating certificate.


def solve(
    problem: Problem, settings: Settings, solvers: Sequence[Solver] = FASTEST_FIRST
) -> tuple[Any, Info]:
    """Return the valid, differentiable solution of `problem`, and the report on it."""
    solution, x, info = search(jax.lax.stop_gradient(problem), settings, solvers)
    return differentiable(problem, solution, x), info


def choose_solver(
    problem: Problem, settings: Settings, solvers: Sequence[Solver]
) -> Solver:
    fitting = [solver for solver in solvers if solver.fits(problem)]
    if settings.solver is None:
        return next((s for s in fitting if s.is_default_for(problem)), fitting[0])
    if not settings.solver.fits(problem):
        names = ", ".join(f"{type(solver).__name__}()" for solver in fitting)
        raise ValueError(
            f"`solver` {type(settings.solver).__name__}() does not fit this problem. "
            f"These do: {names}."
        )
    return settings.solver


class _Round(NamedTuple):
    """The state between runs of the solver.

    A run that stalls is followed by a search for infeasibility. One that converges to a
    point that cannot be made valid is followed by a refinement.
    """

    progress: Progress  # Scaled to order one.
    x: Point  # In the user's units.
    status: Int[Array, ""]
    is_over: Flag
    refinements: Int[Array, ""]
    first_steps: Int[Array, ""]  # What the solver took to converge the first time.


def search(
    problem: Problem, settings: Settings, solvers: Sequence[Solver]
) -> tuple[Solution, Point, Info]:
    """Solve a frozen problem. Return the raw solution, the valid one and the report."""
    solver = choose_solver(problem, settings, solvers)
    unit = unit_of(problem.magnitude())
    # Left to itself XLA regroups products with constants, and squares the factor.
    scaled = jax.lax.optimization_barrier(problem.scaled(1 / unit))
    sets = problem.as_intersection()
    may_be_infeasible = sets is not None and sets.may_be_infeasible
    tolerance = _tolerance(settings.tol, unit)
    max_steps = (
        solver.default_steps if settings.max_steps is None else settings.max_steps
    )
    max_steps = jnp.asarray(max_steps, jnp.int32)
    # Repairs may use up half of the error that is promised at the default tolerance.
    allowance = jnp.maximum(
        by_precision(unit, single=5e-5, double=5e-9), 50 * tolerance.aim
    )

    def advance(last: _Round) -> _Round:
        earlier, is_refining = last.progress, last.refinements > 0
        size, level = (
            scaled.size(earlier.solution.x),
            last.refinements.astype(unit.dtype),
        )
        margin = allowance * size / last.x.size**0.25 * 4 ** (level - _REFINEMENTS - 1)
        target = scaled.tightened(jnp.where(is_refining, margin, 0), earlier.solution.x)
        limit = jnp.minimum(earlier.steps + last.first_steps + 20, max_steps)
        max_idle = _FIRST_STALL + earlier.steps if may_be_infeasible else max_steps
        progress = drive(
            solver,
            target,
            earlier,
            tolerance._replace(aim=tolerance.aim / 16**level),
            jnp.where(is_refining, limit, max_steps),
            max_idle,
        )
        converged = progress.converged | (
            is_refining & (progress.residual <= tolerance.limit)
        )
        room = jnp.where(
            converged, allowance * scaled.size(progress.solution.x) * unit, 0
        )
        x, is_valid = problem.finish(progress.solution.x * unit, room)
        is_spent = (progress.steps >= max_steps) | jnp.isnan(progress.residual)
        is_separated = jnp.zeros_like(converged)
        if may_be_infeasible:
            effort = jnp.where(
                converged | is_refining, 0, jnp.minimum(2 * progress.steps, 2000)
            )
            is_separated = is_infeasible(
                scaled.as_intersection(), progress.solution.x, effort
            )

        # If no refinement helps there is no interior, and the bounds hold to `tol`.
        is_done = converged & is_valid
        gives_up = (last.refinements == _REFINEMENTS) & ~is_spent
        status = jnp.where(
            is_done | gives_up, Status.CONVERGED.value, Status.MAX_STEPS.value
        )
        status = jnp.where(is_separated, Status.INFEASIBLE.value, status)
        fallback = (
            earlier._replace(steps=progress.steps, history=progress.history),
            last.x,
        )
        return _Round(
            *select(is_refining & ~is_done, fallback, (progress, x)),
            status=status.astype(jnp.int32),
            is_over=is_done | gives_up | is_spent | is_separated,
            refinements=last.refinements + (converged | is_refining).astype(jnp.int32),
            first_steps=jnp.where(is_refining, last.first_steps, progress.steps),
        )

    end = while_loop(
        lambda last: ~last.is_over, advance, _start(problem, settings, unit)
    )
    progress, history = end.progress, end.progress.history
    status = jnp.where(settings.is_valid_input, end.status, Status.INVALID_INPUT.value)
    solution = _rescale(progress.solution, unit)
    info = Info(
        converged=status == Status.CONVERGED.value,
        status=status,
        steps=progress.steps,
        residual=progress.residual,
        distance=problem.distance(end.x),
        gap=jnp.abs(solution.gap),
        dual=solution.dual,
        history=history and History(history.residual, history.distance * unit),
    )
    return solution, end.x, info


def _tolerance(tol: Any, like: Scalar) -> Tolerance:
    aim = by_precision(like, single=1e-6, double=1e-10) if tol is None else tol
    aim = jnp.asarray(aim, like.dtype)
    return Tolerance(aim, 10 * aim if tol is None else aim)


def _rescale(solution: Solution, factor: Scalar) -> Solution:
    return Solution(solution.x * factor, solution.dual * factor, solution.gap)


def _start(problem: Problem, settings: Settings, unit: Scalar) -> _Round:
    guess, is_solved = problem.shortcut()
    dual, init = problem.cold_start(), settings.init
    if init is not None:
        if init.shape != dual.shape:
            raise ValueError(
                f"`init` has the core shape {init.shape}, not {dual.shape}. Pass the "
                "`info.dual` of a call like this one."
            )
        init = jax.lax.stop_gradient(init)
        # Multipliers of a far larger problem would drown this one in their rounding.
        dual = jnp.where(jnp.all(jnp.abs(init) / unit < 1e4), init, dual)
    is_empty = problem.is_empty()
    is_solved &= ~is_empty
    blank = jnp.full(settings.record, jnp.nan, unit.dtype)
    progress = Progress(
        _rescale(guess._replace(dual=jnp.where(is_solved, guess.dual, dual)), 1 / unit),
        residual=jnp.where(is_solved, 0, jnp.inf).astype(unit.dtype),
        converged=is_solved,
        steps=counter(),
        history=History(blank, blank) if settings.record else None,
    )
    status = jnp.where(is_empty, Status.INFEASIBLE.value, Status.CONVERGED.value)
    is_over = is_solved | is_empty | ~jnp.asarray(settings.is_valid_input)
    return _Round(
        progress, guess.x, status.astype(jnp.int32), is_over, counter(), counter()
    )
