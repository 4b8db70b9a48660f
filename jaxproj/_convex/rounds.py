"""Deciding, after each run of a solver, whether to go on or report failure."""

import jax.numpy as jnp

from .._engine.driver import Outcome, Progress, Search, status_of
from .._info import Status
from .._linalg.shapes import Count, Flag, Point
from .infeasibility import is_infeasible

_FIRST_STALL = 15  # Idle steps before the first search for a certificate.
# The search may take this many cycles for each step so far, up to the limit. After
# a solver has diverged, it gets them all.
_CYCLES_PER_STEP, _MAX_CYCLES = 2, 2000


def idle_limit(earlier: Progress) -> Count:
    """Grow with the run, so that failed searches stay a fraction of the cost."""
    return _FIRST_STALL + earlier.steps


def conclude(
    search: Search,
    progress: Progress,
    x: Point,
    is_done: Flag,
    is_feasible: Flag | None,
) -> Outcome:
    """Look for a certificate of infeasibility, unless the sets are known to meet.

    `None` says that this was known on the host, so that no search is compiled.
    """
    status = status_of(is_done, Status.CONVERGED, Status.MAX_STEPS)
    if is_feasible is not None:
        cycles = jnp.minimum(_CYCLES_PER_STEP * progress.steps, _MAX_CYCLES)
        cycles = jnp.where(jnp.isnan(progress.residual), _MAX_CYCLES, cycles)
        cycles = jnp.where(is_feasible, 0, cycles)
        is_separated = is_infeasible(search.scaled, progress.solution, cycles)
        status = status_of(is_separated, Status.INFEASIBLE, status)
        is_done |= is_separated
    is_spent = (progress.steps >= search.max_steps) | jnp.isnan(progress.residual)
    return Outcome(progress, x, status, is_done | is_spent)
