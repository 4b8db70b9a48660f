"""Solving one problem: choose a solver, scale, iterate, make valid, differentiate."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._implicit import differentiable
from .._info import History, Info, Status
from .._linalg.arrays import Point, Scalar, by_precision, unit_of
from .._linalg.loops import counter
from .._problems.base import Problem, Solution
from .._solvers.admm import ADMM
from .._solvers.base import Solver
from .._solvers.driver import Progress, Tolerance
from .._solvers.interior_point import InteriorPoint
from .._solvers.newton import Newton
from .._solvers.splitting import Anderson, Dykstra
from .controls import Settings
from .rounds import Outcome, Rounds, status_of

FASTEST_FIRST = (InteriorPoint(), Newton(), Dykstra(), ADMM(), Anderson())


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
        known = [(type(solver).__name__, solver.alias) for solver in fitting]
        names = ", ".join(f"{name}()" for pair in known for name in pair if name)
        raise ValueError(
            f"`solver` {type(settings.solver).__name__}() does not fit this problem. "
            f"These do: {names}."
        )
    return settings.solver


def search(
    problem: Problem, settings: Settings, solvers: Sequence[Solver]
) -> tuple[Solution, Point, Info]:
    """Solve a frozen problem. Return the raw solution, the valid one and the report."""
    solver = choose_solver(problem, settings, solvers)
    unit = unit_of(problem.magnitude())
    # Left to itself XLA regroups products with constants, and squares the factor.
    scaled = jax.lax.optimization_barrier(problem.scaled(1 / unit))
    steps = solver.default_steps if settings.max_steps is None else settings.max_steps
    tolerance, steps = _tolerance(settings.tol, unit), jnp.asarray(steps, jnp.int32)
    rounds = Rounds(problem, scaled, unit, solver, tolerance, steps)
    end = rounds.run(_start(problem, settings, unit))
    progress, history = end.progress, end.progress.history
    is_invalid = ~jnp.asarray(settings.is_valid_input)
    status = status_of(is_invalid, Status.INVALID_INPUT, end.status)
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
    return solution._replace(x=solution.x * factor, dual=solution.dual * factor)


def _start(problem: Problem, settings: Settings, unit: Scalar) -> Outcome:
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
        residual=jnp.where(is_solved, 0, jnp.full_like(unit, jnp.inf)),
        converged=is_solved,
        steps=counter(),
        history=History(blank, blank) if settings.record else None,
    )
    status = status_of(is_empty, Status.INFEASIBLE, Status.CONVERGED)
    is_over = is_solved | is_empty | ~jnp.asarray(settings.is_valid_input)
    return Outcome(progress, guess.x, status, is_over)
