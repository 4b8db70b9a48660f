"""A certificate that sets do not meet.

When they do not, Dykstra's multipliers grow by the same vectors dᵢ in every cycle, and
those sum to zero. Cycles that ignore the input find that growth much sooner.
Each dᵢ is normal to its set at a point pᵢ, so any common point y has ⟨dᵢ, y − pᵢ⟩ ≤ 0.
If the sum of these is positive for every y that could be feasible, there is none.

A cycle's normals are as short as the gap between the sets, so rounding hides a narrow
one. The solver's multipliers give normals of any length, and are tried first: for two
sets, by alternating projections between the normals of one and those of the other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._engine.solver import Solution
from .._linalg.arrays import (
    Count,
    Flag,
    Point,
    divide_or_zero,
    epsilon,
    inner,
    norm,
    select,
)
from .._linalg.loops import counter, while_loop
from .acceleration import Accelerator
from .intersection import Intersection

_MEMORY = 5  # The search is short, and a longer memory would not fill.
# The multiplier is tried at this many times the length of x, so that an error in x
# hardly matters. So long a normal carries the projections' errors into the separation.
_MULTIPLIER_LENGTH, _MULTIPLIER_ROUNDINGS = 1000, 4
_MOST_REFINEMENTS = 40  # Of the multiplier. They take at most half of the search.


class _Search(NamedTuple):
    accelerator: Accelerator
    normal: Point
    is_separated: Flag
    is_touching: Flag
    steps: Int[Array, ""]


def is_infeasible(problem: Intersection, solution: Solution, max_steps: Count) -> Flag:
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
    sets = [each._without_barrier() for each in problem.sets]

    multiplier = jnp.where(matters, problem.unpack(solution.dual)[1][0], 0)
    length = _MULTIPLIER_LENGTH * norm(jnp.where(matters, x, 0))
    first_normal = multiplier * divide_or_zero(length, norm(multiplier))
    refinements = jnp.minimum(max_steps // 2, _MOST_REFINEMENTS * (len(sets) == 2))

    def advance(search: _Search) -> _Search:
        uses_multiplier = search.steps < refinements
        start = search.accelerator.trial
        given = start + jnp.where(uses_multiplier, search.normal, 0)
        separation = width = jnp.zeros_like(size)
        point = normal = drift = jnp.zeros_like(start)
        for each in sets:
            point = jnp.where(matters, each._project_again(given, None)[0], 0)
            normal = given - point
            separation += inner(normal, start - point)
            width, drift = width + norm(normal), drift + normal
            given = jnp.where(uses_multiplier, start - drift, point)
        radius = jnp.where(is_bounded, bound + jnp.abs(start), 0)
        beyond = jnp.where(jnp.all(is_bounded), 0, horizon + norm(start))
        error_bound = (
            inner(jnp.abs(drift), radius)
            + norm(jnp.where(is_bounded, 0, drift)) * beyond
        )
        rounding = 2 * eps * jnp.maximum(norm(start), size) * (norm(radius) + beyond)
        rounding *= jnp.where(
            uses_multiplier,
            _MULTIPLIER_LENGTH * _MULTIPLIER_ROUNDINGS,
            jnp.ones_like(size),
        )
        return _Search(
            select(
                uses_multiplier, search.accelerator, search.accelerator.update(point)[0]
            ),
            -normal,
            separation > error_bound + rounding,
            (width**2 <= rounding) & ~uses_multiplier,
            search.steps + 1,
        )

    def proceed(search: _Search) -> Flag:
        return ~search.is_separated & ~search.is_touching & (search.steps < max_steps)

    unknown = jnp.zeros((), bool)
    start = _Search(
        Accelerator.start(jnp.where(matters, x, 0), _MEMORY),
        first_normal,
        unknown,
        unknown,
        counter(),
    )
    return while_loop(proceed, advance, start).is_separated
