"""Solving one frozen problem: scale it, start, and report."""

from typing import Any

import jax.numpy as jnp

from .._info import History, Info, Status
from .._linalg.loops import counter
from .._linalg.shapes import Flag, Scalar
from .._linalg.tracing import computed_once, unfused
from . import tolerances
from .controls import Settings
from .driver import Outcome, Progress, Search, Tolerance, blank_history, status_of
from .problem import Problem
from .solver import Method, Solution

# A warm start this many times larger than the problem would swamp it in rounding error.
_LARGEST_WARM_START = 1e4


def find_solution(
    problem: Problem, method: Method[Any], settings: Settings, is_valid: Flag
) -> tuple[Solution, Any, Info]:
    """Return the raw solution, the problem's valid answer and the report.

    No steps are spent unless the input `is_valid`.
    """
    problem.check_solver(method.solver)
    problem = computed_once(problem)
    unit = unfused(problem.unit())
    # Left to itself XLA regroups products with constants, and squares the factor.
    scaled = unfused(problem.scaled(1 / unit))
    steps = settings.max_steps
    if steps is None:
        steps = method.default_steps or method.solver.default_steps
    steps = jnp.asarray(steps, jnp.int32)
    search = Search(scaled, unit, method, _tolerance(settings.tol, unit), steps)
    start = _start(problem, settings, unit, is_valid)
    end = problem.solve(search, start)
    progress, history = end.progress, end.progress.history
    status = status_of(~is_valid, Status.INVALID_INPUT, end.status)
    solution = _rescale(progress.solution, unit)._replace(is_shortcut=start.is_final)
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
    return solution, problem.answer(solution, end.x), info


def _tolerance(tol: Any, like: Scalar) -> Tolerance:
    if tol is not None:
        return Tolerance(tol, tol)
    tol = jnp.asarray(tolerances.TOL.of(like), like.dtype)
    return Tolerance(tol, tolerances.STALL_FACTOR * tol)


def _rescale(solution: Solution, factor: Scalar) -> Solution:
    return solution._replace(x=solution.x * factor, dual=solution.dual * factor)


def _start(
    problem: Problem, settings: Settings, unit: Scalar, is_valid: Flag
) -> Outcome:
    guess, is_solved = problem.shortcut()
    dual, init = problem.cold_start(), settings.init
    if init is not None:
        if init.shape != dual.shape:
            raise ValueError(
                f"`init` has the core shape {init.shape}, not {dual.shape}. Pass the "
                "`info.dual` of a call like this one."
            )
        is_usable = jnp.all(jnp.abs(init) / unit < _LARGEST_WARM_START)
        dual = jnp.where(is_usable, problem.warm_start(init), dual)
    is_empty = problem.is_empty()
    is_solved &= ~is_empty
    progress = Progress(
        _rescale(guess._replace(dual=jnp.where(is_solved, guess.dual, dual)), 1 / unit),
        residual=jnp.where(is_solved, 0, jnp.full_like(unit, jnp.inf)),
        status=status_of(is_solved, Status.CONVERGED, Status.MAX_STEPS),
        steps=counter(),
        history=blank_history(settings.record, unit),
    )
    status = status_of(is_empty, Status.INFEASIBLE, Status.CONVERGED)
    return Outcome(progress, guess.x, status, is_solved | is_empty | ~is_valid)
