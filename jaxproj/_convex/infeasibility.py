"""A certificate that sets do not meet.

When they do not, the multipliers grow by the same vectors dᵢ in every step, and those
sum to zero. Each dᵢ is normal to its set at a point pᵢ, so any common point y has
⟨dᵢ, y − pᵢ⟩ ≤ 0. If the sum of these is positive for every y that could be feasible,
there is none.

For two sets the solver's multiplier is refined into such a pair, by alternating
projections between the normals of one set and those of the other. For more, accelerated
cycles that ignore the input find the growth. Their normals are only as long as the gap
between the sets, so rounding hides a narrow one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._engine.solver import Solution
from .._linalg.loops import counter, while_loop
from .._linalg.scales import divide_or_zero, epsilon, inner, norm
from .._linalg.shapes import Count, Flag, Point
from .acceleration import Accelerator
from .intersection import Intersection

_MEMORY = 5  # The search is short, and a longer memory would not fill.
# The multiplier is scaled to this many times ‖x‖, so that an error in x hardly matters.
# That magnifies the projections' rounding errors, which are allowed for.
_MULTIPLIER_LENGTH, _MULTIPLIER_ROUNDINGS = 1000, 4
_MOST_REFINEMENTS = 100


class _Search(NamedTuple):
    unknown: Any  # The first set's normal, or the accelerator of the cycles.
    is_separated: Flag
    is_over: Flag
    steps: Count


def is_infeasible(problem: Intersection, solution: Solution, max_steps: Count) -> Flag:
    """Search from the `solution` so far, for a problem of order one."""
    eps, size = epsilon(problem.a), problem.size(problem.sets[-1].project(problem.a))
    upper = jnp.full_like(problem.a, jnp.inf)
    lower = -upper
    for each in problem.sets * 2:
        lower, upper = each._envelope(lower, upper)
    bound = jnp.maximum(jnp.abs(lower), jnp.abs(upper))
    matters = problem.contested_entries(bound)
    bound, x = jnp.where(matters, bound, 0), jnp.where(matters, solution.x, 0)
    # In an unbounded entry, the certificate covers the points within size/√eps.
    is_bounded, horizon = jnp.isfinite(bound), size / eps**0.5
    sets = [each._without_barrier() for each in problem.sets]
    is_pair = len(sets) == 2

    def advance(search: _Search) -> _Search:
        start = x if is_pair else search.unknown.trial
        given = start + search.unknown if is_pair else start
        separation = width = jnp.zeros_like(size)
        point = normal = drift = jnp.zeros_like(start)
        for each in sets:
            point = jnp.where(matters, each._project_again(given, None)[0], 0)
            normal = given - point
            separation += inner(normal, start - point)
            width, drift = width + norm(normal), drift + normal
            given = start - drift if is_pair else point
        radius = jnp.where(is_bounded, bound + jnp.abs(start), 0)
        beyond = jnp.where(jnp.all(is_bounded), 0, horizon + norm(start))
        error_bound = inner(jnp.abs(drift), radius)
        error_bound += norm(jnp.where(is_bounded, 0, drift)) * beyond
        rounding = 2 * eps * jnp.maximum(norm(start), size) * (norm(radius) + beyond)
        steps = search.steps + 1
        if is_pair:
            rounding *= _MULTIPLIER_LENGTH * _MULTIPLIER_ROUNDINGS
            unknown, is_over = -normal, steps >= _MOST_REFINEMENTS
        else:
            unknown, is_over = search.unknown.update(point)[0], width**2 <= rounding
        return _Search(unknown, separation > error_bound + rounding, is_over, steps)

    def proceed(search: _Search) -> Flag:
        return ~search.is_separated & ~search.is_over & (search.steps < max_steps)

    if is_pair:
        multiplier: Point = jnp.where(matters, problem.unpack(solution.dual)[1][0], 0)
        length = _MULTIPLIER_LENGTH * norm(x)
        first = multiplier * divide_or_zero(length, norm(multiplier))
    else:
        first = Accelerator.start(x, _MEMORY)
    no = jnp.zeros((), bool)
    return while_loop(proceed, advance, _Search(first, no, no, counter())).is_separated
