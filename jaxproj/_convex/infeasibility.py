"""A certificate that sets do not meet.

When they do not, Dykstra's multipliers grow by the same vectors dᵢ in every cycle, and
those sum to zero. Cycles without the pull of the input find that growth much sooner.
Each dᵢ is normal to its set at a point pᵢ, so any common point y has ⟨dᵢ, y − pᵢ⟩ ≤ 0.
If the sum of these is positive for every y that could be feasible, there is none.

A cycle's normals are as short as the gap between the sets, so rounding hides a narrow
one. The solver's multipliers give normals of any length, and are tried first.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._engine.solver import Solution
from .._linalg.arrays import Count, Flag, divide_or_zero, epsilon, inner, norm, select
from .._linalg.loops import counter, while_loop
from .acceleration import Accelerator

if TYPE_CHECKING:
    from .intersection import Intersection

_MEMORY = 5  # The search is short, and a longer memory would not fill.
_PUSHED_ROUNDINGS = 4  # Long normals carry the projections' errors into the separation.


class _Search(NamedTuple):
    accelerator: Accelerator
    is_separated: Flag
    is_touching: Flag
    steps: Int[Array, ""]


def is_infeasible(
    problem: "Intersection", solution: Solution, max_steps: Count
) -> Flag:
    """Search from the `solution` so far, for a problem of order one."""
    x = solution.x
    eps, size = epsilon(x), problem.size(problem.sets[-1].project(problem.a))
    lower, upper = jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf)
    for each in problem.sets * 2:
        lower, upper = each._envelope(lower, upper)
    bound = jnp.maximum(jnp.abs(lower), jnp.abs(upper))
    matters = problem.contested_entries(bound)
    bound = jnp.where(matters, bound, 0)
    # Where the sets give no bound, the certificate reaches as far as precision allows.
    horizon = size / eps**0.5
    is_bounded = jnp.isfinite(bound)
    sets = [each._at_penalty(jnp.inf) for each in problem.sets]

    multiplier = jnp.where(matters, problem.unpack(solution.dual)[1][0], 0)
    push = multiplier * divide_or_zero(norm(jnp.where(matters, x, 0)), norm(multiplier))

    def advance(search: _Search) -> _Search:
        is_pushed = (search.steps == 0) & (len(sets) == 2)
        start = search.accelerator.trial
        given = start + jnp.where(is_pushed, push, 0)
        separation = width = jnp.zeros_like(size)
        point, drift = given, jnp.zeros_like(start)
        for each in sets:
            point = jnp.where(matters, each._project_again(given, None)[0], 0)
            separation += inner(given - point, start - point)
            width += norm(given - point)
            drift += given - point
            given = jnp.where(is_pushed, start - drift, point)
        reach = jnp.where(is_bounded, bound + jnp.abs(start), 0)
        beyond = jnp.where(jnp.all(is_bounded), 0, horizon + norm(start))
        error_bound = (
            inner(jnp.abs(drift), reach)
            + norm(jnp.where(is_bounded, 0, drift)) * beyond
        )
        rounding = 2 * eps * jnp.maximum(norm(start), size) * (norm(reach) + beyond)
        rounding = jnp.where(is_pushed, _PUSHED_ROUNDINGS * rounding, rounding)
        return _Search(
            select(is_pushed, search.accelerator, search.accelerator.update(point)[0]),
            separation > error_bound + rounding,
            (width**2 <= rounding) & ~is_pushed,
            search.steps + 1,
        )

    def proceed(search: _Search) -> Flag:
        return ~search.is_separated & ~search.is_touching & (search.steps < max_steps)

    unknown = jnp.zeros((), bool)
    start = _Search(
        Accelerator.start(jnp.where(matters, x, 0), _MEMORY),
        unknown,
        unknown,
        counter(),
    )
    return while_loop(proceed, advance, start).is_separated
