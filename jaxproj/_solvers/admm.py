"""ADMM, as Douglas-Rachford splitting between the objective and the sets."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._linalg.arrays import Point, Scalar, divide, epsilon, norm, select
from .._linalg.loops import counter
from .._problems.base import Problem, Solution
from .._problems.intersection import Intersection, PerSet
from .._problems.metrics import LeastSquares
from ..sets._entries import Entries
from .splitting import Cycle, Splitting, SplittingState

_REVIEW_AFTER = 20  # Steps. Each change of stiffness clears the accelerator's memory.


class ADMMState(NamedTuple):
    splitting: SplittingState
    stiffness: Scalar
    steps: Int[Array, ""]
    next_review: Int[Array, ""]  # The step at which the stiffness is reconsidered.
    reviewed: tuple[PerSet, PerSet]  # The points and increments at the last review.


class ADMM(Splitting):
    """The alternating direction method of multipliers, with Anderson acceleration.

    It fits every intersection of sets, and is the method for weights and least squares.
    Its penalty adapts, so it also suits an input that is very far from the constraints.

    Args:
        memory: How many earlier steps to extrapolate from; 0 for plain ADMM.
    """

    memory: int = eqx.field(static=True, default=10)
    default_steps: ClassVar[int] = 20_000

    def fits(self, problem: Problem) -> bool:
        return problem.as_intersection() is not None

    def is_default_for(self, problem: Problem) -> bool:
        # With one copy of x it starts out as Dykstra's algorithm, and can then adapt.
        sets = problem.as_intersection()
        return sets.metric is not None or _copies(sets) == 1

    def start(self, problem: Problem, dual: Array) -> ADMMState:
        sets = problem.as_intersection()
        x, increments = sets.unpack(dual)
        increments = increments[: _copies(sets)]
        points = jnp.broadcast_to(x, increments.shape)
        state = self._begin(sets, points + increments)
        one = jnp.ones_like(state.residual)
        return ADMMState(
            state, one, counter(), counter() + _REVIEW_AFTER, (points, increments)
        )

    def step(self, problem: Problem, state: ADMMState, goal: Scalar) -> ADMMState:
        sets, last, stiffness = (
            problem.as_intersection(),
            state.splitting,
            state.stiffness,
        )
        pushed, memories, points = self._trial(last), list(last.memories), []
        for index, y in enumerate(pushed):
            point, memories[index] = sets.sets[index]._project_again(y, memories[index])
            points.append(point)
        points = jnp.stack(points)
        reflected = jnp.mean(2 * points - pushed, axis=0)
        x, normal = _minimise_near(sets, reflected, len(pushed) * stiffness)
        cycle = Cycle(x, points, stiffness * (pushed - points))
        if normal is not None:
            increments = jnp.concatenate([cycle.increments, normal[None]])
            cycle = Cycle(x, jnp.concatenate([points, x[None]]), increments)
        # H(x − a) + Σ zᵢ is the stiffness times the sum of the points' offsets from x.
        unbalanced = divide(
            stiffness * norm(jnp.mean(points, axis=0) - x), sets.size(x)
        )
        residual = jnp.maximum(sets.residual(x, points), unbalanced)
        new = SplittingState(
            cycle, residual, pushed + x[None] - points, tuple(memories)
        )
        state = state._replace(splitting=self._choose(last, new), steps=state.steps + 1)
        return self._review(state)

    def _review(self, state: ADMMState) -> ADMMState:
        """Now and then, move the stiffness toward the ratio of dual to primal travel.

        The rule is that of PDLP (Applegate and others, 2021).
        """
        _, points, increments = state.splitting.cycle
        points, increments = (x[: len(state.reviewed[0])] for x in (points, increments))
        travel = norm(increments - state.reviewed[1]), norm(points - state.reviewed[0])
        # Points that stand still, as at the apex of a cone, call for more stiffness.
        ratio = jnp.where(travel[1] > 0, divide(*travel), jnp.inf)
        factor = jnp.clip(jnp.sqrt(ratio / state.stiffness), 0.1, 10)
        is_due = state.steps == state.next_review
        noise = (
            100 * epsilon(points) * (norm(increments) + state.stiffness * norm(points))
        )
        changes = is_due & (jnp.abs(jnp.log(factor)) > 0.5)
        changes &= travel[0] + state.stiffness * travel[1] > noise
        stiffness = jnp.clip(state.stiffness * jnp.where(changes, factor, 1), 1e-4, 1e8)
        unknowns, pushed = state.splitting.unknowns, points + increments / stiffness
        if self.memory:
            unknowns = unknowns._replace(
                trial=jnp.where(changes, pushed, unknowns.trial),
                streak=jnp.where(changes, 0, unknowns.streak),
            )
        else:
            unknowns = jnp.where(changes, pushed, unknowns)
        return ADMMState(
            state.splitting._replace(unknowns=unknowns),
            stiffness,
            state.steps,
            jnp.where(
                is_due,
                state.steps + _REVIEW_AFTER + state.steps // 4,
                state.next_review,
            ),
            select(is_due, (points, increments), state.reviewed),
        )

    def solution(self, problem: Problem, state: ADMMState) -> Solution:
        return problem.as_intersection().solution(*state.splitting.cycle)

    def residual(self, state: ADMMState) -> Scalar:
        return state.splitting.residual


def _copies(problem: Intersection) -> int:
    """How many sets get a copy of x. Entries need none if H is entrywise."""
    is_entrywise = not isinstance(problem.metric, LeastSquares)
    merges = is_entrywise and isinstance(problem.sets[-1], Entries)
    return max(len(problem.sets) - merges, 1)


def _minimise_near(
    problem: Intersection, x: Point, stiffness: Scalar
) -> tuple[Point, Point | None]:
    """Minimise the objective plus `stiffness`/2 times the squared distance to x.

    If the entry constraints have no copy, meet them here, and return their multiplier.
    """
    metric = problem.metric
    curvature = jnp.ones_like(x) if metric is None else metric.curvature
    if isinstance(metric, LeastSquares):
        pull = curvature * metric.target + stiffness * metric.to_basis(x)
        return metric.from_basis(pull / (curvature + stiffness)), None
    pull, total = curvature * problem.a + stiffness * x, curvature + stiffness
    if _copies(problem) == len(problem.sets):
        return pull / total, None
    entries = problem.entries
    nearest = entries.project(entries.ties.mean(pull) / entries.ties.mean(total))
    return nearest, pull - total * nearest
