"""Solving under constraints that may leave little interior, or none.

First the problem is solved. If the result cannot be repaired by a short step toward a
multiple of the identity, the problem is solved again, roughly and with its spectral
bounds moved inward, for an interior point to repair it with. Both kinds of run go
through one call of the solver, so that it is compiled once.

If the input is far larger than the constraints, the solver cannot resolve their
interior. So the last round takes no steps, and allows a longer step toward the
identity.
"""

import jax.numpy as jnp

from .._convex.rounds import conclude, idle_limit
from .._engine import tolerances
from .._engine.driver import Outcome, Progress, Search, Tolerance
from .._linalg.loops import counter, when, while_loop
from .._linalg.scales import ByPrecision, epsilon
from .._linalg.shapes import Count, Flag, Scalar
from .._linalg.tracing import select
from .problem import Spectral
from .validity import Anchor

_ATTEMPTS = 4  # How many ever thinner interiors to look for.
_FIRST_MARGIN = 2e-3  # As a share of a typical eigenvalue.
# Each attempt divides the margin by this, so that the last is near the promised error.
_THINNING = ByPrecision(single=6.0, double=100.0)
_ROUGHNESS = 4  # An interior point is needed only to this fraction of its margin.
_LEAST_STEPS = 50  # An attempt gets so many steps, plus a share of those taken so far.
# An attempt may go without progress for the steps so far, divided by this.
_IDLE_DIVISOR = 8
_GUESS_TOLS = 20  # At a loose `tol` the repair may move the result by this many of it.
# The last round may move the result by so many budgets, which is about the promised
# error.
_LAST_BUDGETS = 5


def solve_with_interior_search(
    problem: Spectral, search: Search, start: Outcome
) -> Outcome:
    constraints, face = problem.constraints, problem.spectrum.face
    # A result that must be singular is not repaired.
    is_definite = jnp.logical_not(face is not None and face.is_singular)

    def one_round(last: Outcome, attempts: Count) -> tuple[Outcome, Count]:
        earlier = last.progress
        seeks_interior = earlier.converged  # Solved, but not repaired.
        is_last = attempts == _ATTEMPTS
        margin = _margin(search, earlier, attempts)
        margin = jnp.where(seeks_interior & ~is_last, margin, 0)
        run = _inward(search, earlier, seeks_interior, margin, attempts)
        # An interior that is too thin shows as a stall, and needs no proof.
        waited = earlier.steps // jnp.where(seeks_interior, _IDLE_DIVISOR, 1)
        latest = run.drive(earlier, idle_limit(earlier._replace(steps=waited)))
        # An interior point serves the repair, and never replaces the solution.
        solved = earlier._replace(steps=latest.steps, history=latest.history)
        progress = select(seeks_interior, solved, latest)

        # A step toward a true interior point is as short as the bounds allow, so it
        # needs no budget.
        budget = _guess_budget(search, progress)
        allowance = jnp.where(seeks_interior, jnp.inf, budget)
        allowance = jnp.where(latest.converged, allowance, 0)
        allowance = jnp.where(is_last, _LAST_BUDGETS * budget, allowance)
        x, is_valid = problem.repair_within(
            progress.solution.x * search.unit,
            jnp.where(is_definite, allowance, 0),
            Anchor(latest.solution.x * search.unit, margin * search.unit),
        )
        may_excuse = is_last & _is_accurate(search, progress)
        has_centre = when(may_excuse, lambda _: problem.has_valid_centre(x), may_excuse)
        is_excused = may_excuse & ~has_centre
        is_done = progress.converged & (is_valid | is_excused | ~is_definite)
        is_feasible = progress.converged | (is_valid & (not constraints.others))
        is_feasible = None if constraints.has_interior else is_feasible
        outcome = conclude(search, progress, x, is_done, is_feasible)
        attempts += seeks_interior.astype(attempts.dtype)
        return outcome._replace(is_final=outcome.is_final | is_last), attempts

    return while_loop(
        lambda carry: ~carry[0].is_final,
        lambda carry: one_round(*carry),
        (start, counter()),
    )[0]


def _margin(search: Search, solved: Progress, attempts: Count) -> Scalar:
    x = solved.solution.x
    share = _FIRST_MARGIN / _THINNING.of(x) ** attempts.astype(x.dtype)
    return share * search.scaled.size(x) / len(x) ** 0.5


def _inward(
    search: Search, earlier: Progress, is_wanted: Flag, margin: Scalar, attempts: Count
) -> Search:
    """The rough search for an interior point if that `is_wanted`, else `search`."""
    x, steps = earlier.solution.x, earlier.steps
    loose = jnp.maximum(margin / search.scaled.size(x) / _ROUGHNESS, epsilon(x))
    # Without an interior the solver never converges, so its steps are capped.
    more = jnp.where(margin > 0, _LEAST_STEPS + steps // (attempts + 1), 0)
    cap = jnp.minimum(steps + more, search.max_steps)
    tolerance, max_steps = select(
        is_wanted,
        (Tolerance(loose, _ROUGHNESS * loose), cap),
        (search.tolerance, search.max_steps),
    )
    scaled = search.scaled.tightened(margin, x)
    return search._replace(scaled=scaled, tolerance=tolerance, max_steps=max_steps)


def _guess_budget(search: Search, progress: Progress) -> Scalar:
    """How far the repair may move toward the identity, in the user's units."""
    share = tolerances.GUESS_BUDGET.of(search.unit)
    share = jnp.maximum(share, _GUESS_TOLS * search.tolerance.tol)
    return share * search.scaled.size(progress.solution.x) * search.unit


def _is_accurate(search: Search, progress: Progress) -> Flag:
    """Without an interior, the spectral bounds hold to the tolerance only.

    If the multipliers diverge too, the residual understates the error. The duality gap
    over the distance moved estimates it.
    """
    (x, _, gap, *_), limit = progress.solution, search.tolerance.limit
    moved = search.scaled.distance(x) / search.scaled.size(x) + limit
    return jnp.abs(gap) / moved <= tolerances.NO_INTERIOR_FACTOR * limit
