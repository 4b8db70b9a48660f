"""From the solver's starting point to a valid result and its status.

Where a multiple of the identity is strictly feasible, that takes one run of the solver
and a repair. Other constraints may leave little room, or none. Then a run that stalls
is followed by a search for a separating certificate, and a result that the repair
cannot mend is followed by a search for an interior point to repair it with.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._info import Status
from .._linalg.arrays import Flag, Point, Scalar, by_precision, epsilon, select
from .._linalg.loops import counter, when, while_loop
from .._problems.base import Problem
from .._problems.intersection import Intersection
from .._problems.validity import Interior
from .._solvers.base import Solver
from .._solvers.driver import Progress, Tolerance, drive
from .._solvers.infeasibility import is_infeasible

_FIRST_STALL = 15  # Idle steps before the first search for a certificate.
_DEPTHS = 4  # How many ever thinner interiors to look for.


class Outcome(NamedTuple):
    progress: Progress  # Scaled to order one.
    x: Point  # In the user's units.
    status: Int[Array, ""]
    is_over: Flag


def status_of(condition: Flag, then: Status, otherwise: Status | Array) -> Array:
    other = otherwise.value if isinstance(otherwise, Status) else otherwise
    return jnp.where(condition, then.value, other).astype(jnp.int32)


class Rounds(eqx.Module):
    """A frozen problem, and the means to solve it. `scaled` is it, over `unit`."""

    problem: Problem
    scaled: Problem
    unit: Scalar
    solver: Solver
    tolerance: Tolerance
    max_steps: Int[Array, ""]

    def run(self, start: Outcome) -> Outcome:
        if not (
            isinstance(self.problem, Intersection) and self.problem.may_be_infeasible
        ):
            return when(~start.is_over, self._only_round, start)
        return while_loop(
            lambda carry: ~carry[0].is_over,
            lambda carry: self._round(*carry),
            (start, counter()),
        )[0]

    def _only_round(self, start: Outcome) -> Outcome:
        steps = self.max_steps
        progress = drive(
            self.solver, self.scaled, start.progress, self.tolerance, steps, steps
        )
        allowance = jnp.where(progress.converged, jnp.inf, 0).astype(self.unit.dtype)
        x, _ = self.problem.finish(progress.solution.x * self.unit, allowance)
        status = status_of(progress.converged, Status.CONVERGED, Status.MAX_STEPS)
        return Outcome(progress, x, status, jnp.ones_like(start.is_over))

    def _round(self, last: Outcome, depth: Int[Array, ""]) -> tuple[Outcome, Array]:
        """Go on solving if `depth` is zero, else solve with the bounds moved inward."""
        problem, scaled = self.problem.as_intersection(), self.scaled.as_intersection()
        earlier, is_inward = last.progress, depth > 0
        size = scaled.size(earlier.solution.x)
        thinning = by_precision(size, single=6.0, double=100.0)
        share = 2e-3 / thinning ** (depth - 1).astype(size.dtype)
        margin = jnp.where(is_inward, share * size / last.x.size**0.25, 0)
        loose = jnp.maximum(margin / size / 4, epsilon(size))
        # Without an interior the solver never converges, so its steps are capped.
        cap = earlier.steps + 50 + earlier.steps // jnp.maximum(depth, 1)
        progress = drive(
            self.solver,
            scaled.tightened(margin, earlier.solution.x),
            earlier,
            select(is_inward, Tolerance(loose, 4 * loose), self.tolerance),
            jnp.where(is_inward, jnp.minimum(cap, self.max_steps), self.max_steps),
            _FIRST_STALL + earlier.steps,
        )
        kept = earlier._replace(steps=progress.steps, history=progress.history)
        kept = select(is_inward, kept, progress)

        # The identity is a poor guess at the interior, and may use only part of the
        # promised error. A true interior point costs no more than the bounds do.
        allowance = jnp.maximum(
            by_precision(size, single=2e-5, double=2e-9), 20 * self.tolerance.aim
        )
        allowance = jnp.where(
            is_inward, jnp.inf, allowance * scaled.size(kept.solution.x)
        )
        x, is_valid = problem.finish(
            kept.solution.x * self.unit,
            jnp.where(progress.converged, allowance * self.unit, 0),
            Interior(progress.solution.x * self.unit, margin * self.unit),
        )
        effort = jnp.where(
            kept.converged | is_valid, 0, jnp.minimum(2 * kept.steps, 2000)
        )
        is_separated = is_infeasible(scaled, kept.solution.x, effort)
        is_spent = (kept.steps >= self.max_steps) | jnp.isnan(kept.residual)
        # Without an interior, the spectral bounds hold to the tolerance only. If the
        # multipliers diverge as well, the error is not the residual but this quotient.
        moved = scaled.distance(kept.solution.x) / size + self.tolerance.limit
        is_accurate = jnp.abs(kept.solution.gap) / moved <= 5 * self.tolerance.limit
        is_last = (depth == _DEPTHS) & ~is_spent
        is_done = kept.converged & (is_valid | (is_last & is_accurate))
        status = status_of(is_done, Status.CONVERGED, Status.MAX_STEPS)
        status = status_of(is_separated, Status.INFEASIBLE, status)
        outcome = Outcome(kept, x, status, is_done | is_last | is_spent | is_separated)
        return outcome, depth + kept.converged.astype(depth.dtype)
