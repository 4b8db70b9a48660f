"""The one derivative: the implicit function theorem on the optimality conditions.

It depends on the solution and its multipliers alone, not on the solver or its steps.
"""

from typing import Any, TypeVar

import equinox as eqx
import jax

from .._linalg.tracing import precise
from .problem import Problem
from .solver import Solution

_Value = TypeVar("_Value")


def differentiable(problem: Problem, solution: Solution, value: _Value) -> _Value:
    """Return `value`, with the derivatives of the exact solution of `problem`.

    `value` is the answer after its rounding repairs, which have no derivative.
    """
    return _attach(problem, *jax.lax.stop_gradient((solution, value)))


@eqx.filter_custom_jvp
def _attach(problem: Problem, solution: Solution, value: Any) -> Any:
    return value


@_attach.def_jvp
@precise
def _attach_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    problem, solution, _ = primals
    has_tangent = jax.tree.map(lambda _, t: t is not None, problem, tangents[0])
    moving, still = eqx.partition(problem, has_tangent)
    _, tangent = jax.jvp(
        lambda moving: _answer(eqx.combine(moving, still), solution),
        (moving,),
        (tangents[0],),
    )
    return _attach(*primals), tangent


def _answer(problem: Problem, solution: Solution) -> Any:
    root, conditions, solve, primal = problem.optimality(solution)
    if root is None:
        return primal(root)

    def solve_tangent(jacobian: Any, rhs: Any) -> Any:
        # As a linear solve it can be transposed, and differentiated again.
        return jax.lax.custom_linear_solve(
            jacobian, rhs, lambda _, rhs: solve(rhs), symmetric=True
        )

    root = jax.lax.custom_root(conditions, root, lambda _, r: r, solve_tangent)
    return primal(root)
