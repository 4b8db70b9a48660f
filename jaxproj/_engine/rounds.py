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

Depth = Int[Array, ""]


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
        x = self.problem.finish(progress.solution.x * self.unit, progress.converged)
        status = status_of(progress.converged, Status.CONVERGED, Status.MAX_STEPS)
        return Outcome(progress, x, status, jnp.ones_like(start.is_over))

    def _round(self, last: Outcome, depth: Depth) -> tuple[Outcome, Depth]:
        """Go on solving if `depth` is zero, else solve with the bounds moved inward.

        Both go through one call of the solver, so that it is compiled once.
        """
        earlier, margin = last.progress, self._margin(last, depth)
        latest = self._solve_within(margin, earlier, depth)
        kept = earlier._replace(steps=latest.steps, history=latest.history)
        kept = select(depth > 0, kept, latest)
        x, is_valid = self.problem.as_intersection().repair(
            kept.solution.x * self.unit,
            jnp.where(latest.converged, self._allowance(kept, depth), 0),
            Interior(latest.solution.x * self.unit, margin * self.unit),
        )
        outcome = Outcome(kept, x, *self._judge(kept, is_valid, depth))
        return outcome, depth + kept.converged.astype(depth.dtype)

    def _margin(self, last: Outcome, depth: Depth) -> Scalar:
        size = self.scaled.size(last.progress.solution.x)
        thinning = by_precision(size, single=6.0, double=100.0)
        share = 2e-3 / thinning ** (depth - 1).astype(size.dtype)
        return jnp.where(depth > 0, share * size / last.x.size**0.25, 0)

    def _solve_within(
        self, margin: Scalar, earlier: Progress, depth: Depth
    ) -> Progress:
        x = earlier.solution.x
        loose = jnp.maximum(margin / self.scaled.size(x) / 4, epsilon(x))
        # Without an interior the solver never converges, so its steps are capped.
        cap = earlier.steps + 50 + earlier.steps // jnp.maximum(depth, 1)
        return drive(
            self.solver,
            self.scaled.as_intersection().tightened(margin, x),
            earlier,
            select(depth > 0, Tolerance(loose, 4 * loose), self.tolerance),
            jnp.where(depth > 0, jnp.minimum(cap, self.max_steps), self.max_steps),
            _FIRST_STALL + earlier.steps,
        )

    def _allowance(self, progress: Progress, depth: Depth) -> Scalar:
        """How far the repair may move the result, in the user's units.

        The identity is a poor guess at the interior, and may use only part of the
        promised error. A true interior point costs no more than the bounds do.
        """
        share = by_precision(self.unit, single=2e-5, double=2e-9)
        share = jnp.maximum(share, 20 * self.tolerance.aim)
        size = self.scaled.size(progress.solution.x)
        return jnp.where(depth > 0, jnp.inf, share * size * self.unit)

    def _judge(
        self, progress: Progress, is_valid: Flag, depth: Depth
    ) -> tuple[Array, Flag]:
        """Return the status so far, and whether it is final."""
        scaled, (x, _, gap, _) = self.scaled.as_intersection(), progress.solution
        effort = jnp.minimum(2 * progress.steps, 2000)
        effort = jnp.where(progress.converged | is_valid, 0, effort)
        is_separated = is_infeasible(scaled, x, effort)
        is_spent = (progress.steps >= self.max_steps) | jnp.isnan(progress.residual)
        # Without an interior, the spectral bounds hold to the tolerance only. If the
        # multipliers diverge as well, the error is not the residual but this quotient.
        moved = scaled.distance(x) / scaled.size(x) + self.tolerance.limit
        is_accurate = jnp.abs(gap) / moved <= 5 * self.tolerance.limit
        is_last = (depth == _DEPTHS) & ~is_spent
        is_done = progress.converged & (is_valid | (is_last & is_accurate))
        status = status_of(is_done, Status.CONVERGED, Status.MAX_STEPS)
        status = status_of(is_separated, Status.INFEASIBLE, status)
        return status, is_done | is_last | is_spent | is_separated
