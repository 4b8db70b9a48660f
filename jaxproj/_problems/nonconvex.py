"""What a problem with several local minima owes to the search from many starts."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.arrays import Point, Scalar
from .._linalg.krylov import Operator, conjugate_gradients
from .._linalg.loops import when
from .backward import solve_or_nan
from .base import Problem, Solution


class Candidate(NamedTuple):
    """A feasible point, and how good it is.

    Attributes:
        value: The objective, which is zero if nothing can fit better.
        noise: The rounding error in `value`.
        residual: How far the point is from stationary.
        position: The unknowns, with whatever the next step needs.
    """

    value: Scalar
    noise: Scalar
    residual: Scalar
    position: Any


class LowRank(Problem):
    """A search among matrices of bounded `rank`, in the unknowns of a factorisation."""

    rank: int = eqx.field(static=True)

    @abc.abstractmethod
    def candidates(self, dual: Array, starts: int) -> Candidate:
        """A stack of starting points. A warm start takes the place of the last."""

    @abc.abstractmethod
    def propose(self, candidate: Candidate, damping: Scalar, goal: Scalar) -> Candidate:
        """Try a Newton step, which more `damping` turns into a short gradient step."""

    @abc.abstractmethod
    def recover(self, candidate: Candidate) -> Solution: ...

    @abc.abstractmethod
    def factors(self, solution: Solution) -> Any:
        """The named tuple of the matrix and its factors, as `optimality` answers it."""


def solve_hessian(hessian: Operator, rhs: Point, **options: Any) -> Point:
    """Solve for the derivative at a minimiser that need not be isolated.

    If it is not, the system may have no solution. The least-squares one then holds the
    minimiser still in the directions that the objective leaves free.
    """

    def least_squares(_: Point) -> Point:
        return solve_or_nan(
            conjugate_gradients, lambda x: hessian(hessian(x)), hessian(rhs)
        )

    x = solve_or_nan(conjugate_gradients, hessian, rhs, **options)
    return when(jnp.any(jnp.isnan(x)), least_squares, x)
