"""The convex Toeplitz problem, for the solvers that go through its rank."""

import dataclasses

import jax

from .._engine.controls import Settings
from .._engine.failure import poison
from .._engine.solve import solve
from .._info import Info
from .._linalg.arrays import Matrix, with_value
from .._problems.base import Problem
from .._solvers.hybrid import Hybrid, RisingRank
from .._solvers.sqp import SQP


def goes_by_rank(problem: Problem, settings: Settings) -> bool:
    return isinstance(settings.solver, Hybrid | SQP) and Hybrid().fits(problem)


def solve_by_rank(problem: Problem, settings: Settings) -> tuple[Matrix, Info]:
    """Take the value from the chosen solver, and the derivative from the default.

    SQP yields no matrix multiplier, and its own conditions are too ill-conditioned to
    differentiate. Without a derivative, the compiler drops the second solve.
    """
    if isinstance(settings.solver, SQP):
        settings = dataclasses.replace(settings, solver=RisingRank(rank=1))
    x, info = solve(jax.lax.stop_gradient(problem), settings)
    smooth, report = solve(problem, Settings(is_valid_input=settings.is_valid_input))
    return with_value(poison(smooth, ~report.converged), x), info
