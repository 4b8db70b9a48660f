"""The interface between a low-rank problem and the search from many starts."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._linalg.krylov import Operator, conjugate_gradients
from .._linalg.loops import when
from .._linalg.shapes import Matrix, Point, Scalar
from .backward import solve_or_nan
from .controls import Controls
from .member import Posed
from .operands import FINITE_DATA, Operand, as_rank, as_square
from .problem import Problem
from .run import run
from .solver import Solution


class Candidate(NamedTuple):
    """A feasible point, and how good it is.

    Attributes:
        value: The objective, which is zero if nothing can fit better.
        rounding_error: That of `value`.
        residual: How far the point is from stationary.
        position: The unknowns, with whatever the next step needs.
    """

    value: Scalar
    rounding_error: Scalar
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
    def answer(self, solution: Solution, x: Point) -> Any:
        """The named tuple of the matrix and its factors."""


def run_low_rank(
    pose: Callable[[Matrix, int], Posed[Any]],
    a: ArrayLike,
    rank: tuple[str, Any],
    return_factors: bool,
    controls: Controls,
    may_be_complex: bool = False,
) -> Any:
    """Solve `pose(a, rank)`. The rank comes with the name of its argument."""
    square = as_square(a, "a", may_be_complex)
    n = square.shape[-1]
    operands = {
        "a": Operand(square, (n, n), FINITE_DATA, may_be_complex=may_be_complex)
    }
    static = {"rank": as_rank(rank[1], rank[0], n), "whole": bool(return_factors)}
    return run(_pose_low_rank, operands, controls, family=pose, **static)


def _pose_low_rank(
    a: Matrix, family: Callable[[Matrix, int], Posed[Any]], rank: int, whole: bool
) -> Posed:
    return family(a, rank).then(lambda fit, info: (fit if whole else fit.matrix, info))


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
