"""The one derivative: the implicit function theorem on the optimality conditions.

It depends on the solution and its multipliers alone, not on the solver or its steps.
"""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._linalg.arrays import precise
from ._problems.base import Problem, Solution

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
    moving, still = eqx.partition(
        problem, jax.tree.map(lambda _, t: t is not None, problem, tangents[0])
    )
    _, tangent, awaited = jax.jvp(
        lambda moving: _answer(eqx.combine(moving, still), solution),
        (moving,),
        (tangents[0],),
        has_aux=True,
    )
    return _after(awaited, _attach(*primals)), tangent


def _after(awaited: Array | None, value: _Value) -> _Value:
    """Return `value`, but not before `awaited` is ready.

    Else the caller's factorisation of the result runs beside the derivative's own,
    which deadlocks jaxlib 0.10 on two cores. A barrier would not outlast compilation.
    """
    if awaited is None:
        return value
    never = 0 * jnp.sum(awaited) > 0
    return jax.tree.map(lambda x: jnp.where(never, jnp.nan, x), value)


def _answer(problem: Problem, solution: Solution) -> tuple[Any, Array | None]:
    root, conditions, solve, answer, awaited = problem.optimality(solution)

    def solve_tangent(jacobian: Any, rhs: Any) -> Any:
        # As a linear solve it can be transposed, and differentiated again.
        return jax.lax.custom_linear_solve(
            jacobian, rhs, lambda _, rhs: solve(rhs), symmetric=True
        )

    root = jax.lax.custom_root(conditions, root, lambda _, r: r, solve_tangent)
    return answer(root), jax.lax.stop_gradient(awaited)
