"""ADMM, as Douglas-Rachford splitting between the objective and the sets."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._engine.solver import Method, Solution
from .._linalg.loops import counter
from .._linalg.scales import ByPrecision, divide_or_zero, epsilon, norm
from .._linalg.shapes import Point, Scalar
from .._linalg.tracing import select
from ..sets import Set
from .intersection import Intersection, PerSet
from .metrics import Metric
from .splitting import ANDERSON, DYKSTRA, Accelerated, Cycle, Splitting, SplittingState

# The penalty is reviewed after so many steps. Each change clears Anderson's memory.
_REVIEW_AFTER = 20
_LEAST_LOG_CHANGE = 0.5  # A smaller change is not worth that loss.
_LARGEST_CHANGE = 10  # One review sees too little to justify a larger factor.
_PENALTY_RANGE = 1e-4, 1e8
# With ‖z‖/(penalty ‖x‖) beyond this, x is lost to rounding in x + z/penalty.
_LARGEST_RATIO = ByPrecision(single=10.0, double=1e4)
# Iterates that move by fewer roundings than this say nothing about the penalty.
_LEAST_TRAVEL = 100
_LEAST_OFFSET = 16  # Points within so many roundings of x coincide with it.
# The iterates drift if they move by this share of the residual in each step. A drifting
# run may take so many steps without progress.
_DRIFT, _DRIFT_PATIENCE = 0.25, 100
# Up to this penalty, such an offset leaves the residual below the tolerance.
_HARMLESS_PENALTY = 4.0


class ADMMState(NamedTuple):
    splitting: SplittingState
    penalty: Scalar
    steps: Int[Array, ""]
    last_review: Int[Array, ""]
    next_review: Int[Array, ""]  # The step at which the penalty is reconsidered.
    reviewed: tuple[PerSet, PerSet]  # The points and increments at the last review.


class ADMM(Accelerated):
    """The alternating direction method of multipliers, with Anderson acceleration.

    It takes any weights, and least squares. Its penalty adapts, so it also suits an
    input that is very far from the constraints.

    Args:
        memory: How many earlier steps to extrapolate from; 0 for plain ADMM.
    """

    memory: int = eqx.field(static=True, default=10)
    default_steps: ClassVar[int] = 20_000


class DouglasRachford(Splitting):
    """The unknowns are the points x + zᵢ/penalty that the sets project."""

    def start(self, dual: Array) -> ADMMState:
        sets = self.problem
        x, increments = sets.unpack(dual)
        increments = increments[: _copies(sets.sets, sets.metric)]
        points = jnp.broadcast_to(x, increments.shape)
        # At a penalty of one, the pull of a very small weight is lost to rounding.
        penalty = jnp.ones_like(sets.offset)
        if sets.metric is not None and sets.metric.is_entrywise:
            penalty = jnp.minimum(10 * sets.metric.sensitivity() ** -0.5, 1)
        state = self._begin(points + increments / penalty)
        return ADMMState(
            state,
            penalty,
            counter(),
            counter(),
            counter() + _REVIEW_AFTER,
            (points, increments),
        )

    def step(self, state: ADMMState, goal: Scalar) -> ADMMState:
        sets, last, penalty = self.problem, state.splitting, state.penalty
        x_plus_z, memories, points = self._trial(last), list(last.memories), []
        for index, y in enumerate(x_plus_z):
            each = sets.sets[index]._divide_barrier(penalty)
            point, memories[index] = each._project_again(y, memories[index])
            points.append(point)
        points = jnp.stack(points)
        reflected = jnp.mean(2 * points - x_plus_z, axis=0)
        x, normal = _minimise_near(sets, reflected, len(x_plus_z) * penalty)
        cycle = Cycle(x, points, penalty * (x_plus_z - points))
        if normal is not None:
            increments = jnp.concatenate([cycle.increments, normal[None]])
            cycle = Cycle(x, jnp.concatenate([points, x[None]]), increments)
        # H(x − a) + Σ zᵢ is the penalty times the sum of the points' offsets from x.
        imbalance = penalty * norm(jnp.mean(points, axis=0) - x)
        unbalanced = divide_or_zero(imbalance, sets.size(x))
        residual = jnp.maximum(self._spread(x, points), unbalanced)
        image = x_plus_z + x[None] - points
        new = SplittingState(cycle, residual, image, tuple(memories))
        state = state._replace(splitting=self._choose(last, new), steps=state.steps + 1)
        return self._review(state)

    def _review(self, state: ADMMState) -> ADMMState:
        """Move the penalty toward the change in the multipliers over that in x.

        The rule is that of PDLP (Applegate and others, 2021).
        """
        x, points, increments = state.splitting.cycle
        points, increments = (y[: len(state.reviewed[0])] for y in (points, increments))
        travel = norm(increments - state.reviewed[1]), norm(points - state.reviewed[0])
        # Points that stand still, as at the apex of a cone, call for a higher penalty.
        ratio = jnp.where(travel[1] > 0, divide_or_zero(*travel), jnp.inf)
        factor = jnp.sqrt(ratio / state.penalty)
        factor = factor.clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        is_due = state.steps == state.next_review
        size = norm(increments) + state.penalty * norm(points)
        rounding = _LEAST_TRAVEL * epsilon(points) * size
        changes = is_due & (jnp.abs(jnp.log(factor)) > _LEAST_LOG_CHANGE)
        changes &= travel[0] + state.penalty * travel[1] > rounding
        # The residual is the penalty times the offset of the points from x. Once that
        # offset is rounding error, only a lower penalty can reduce it.
        offset = divide_or_zero(norm(points - x[None]), norm(x))
        is_rounding = offset < _LEAST_OFFSET * epsilon(x)
        is_too_high = is_rounding & (state.penalty > _HARMLESS_PENALTY)
        factor = jnp.where(is_too_high, 1 / _HARMLESS_PENALTY, factor)
        changes |= is_due & is_too_high
        penalty = (state.penalty * jnp.where(changes, factor, 1)).clip(*_PENALTY_RANGE)
        # Missing entries drift, which calls for ever lower penalties.
        least = divide_or_zero(norm(increments[0]), norm(x)) / _LARGEST_RATIO.of(x)
        penalty = jnp.maximum(penalty, jnp.minimum(least, state.penalty))
        unknowns, x_plus_z = state.splitting.unknowns, points + increments / penalty
        if self.solver.memory:
            unknowns = unknowns._replace(
                trial=jnp.where(changes, x_plus_z, unknowns.trial),
                streak=jnp.where(changes, 0, unknowns.streak),
            )
        else:
            unknowns = jnp.where(changes, x_plus_z, unknowns)
        return ADMMState(
            state.splitting._replace(unknowns=unknowns),
            penalty,
            state.steps,
            jnp.where(is_due, state.steps, state.last_review),
            jnp.where(
                is_due,
                state.steps + _REVIEW_AFTER + state.steps // 4,
                state.next_review,
            ),
            select(is_due, (points, increments), state.reviewed),
        )

    def patience_at(self, state: ADMMState) -> Array:
        """Wait longer while the iterates drift, as the residual may yet fall."""
        (x, points, _), residual = state.splitting.cycle, state.splitting.residual
        travel = norm(points[: len(state.reviewed[0])] - state.reviewed[0])
        steps = (state.steps - state.last_review).astype(x.dtype)
        is_drifting = travel >= _DRIFT * steps * residual * self.problem.size(x)
        usual = jnp.full_like(travel, self.patience)
        return jnp.where(is_drifting, _DRIFT_PATIENCE, usual)

    def solution(self, state: ADMMState) -> Solution:
        return super().solution(state.splitting)

    def residual(self, state: ADMMState) -> Scalar:
        return state.splitting.residual


DOUGLAS_RACHFORD = Method(ADMM(), DouglasRachford)


def splitting_methods(
    sets: Sequence[Set], metric: Metric | None
) -> list[Method[Intersection]]:
    """The methods that fit any intersection, fastest first."""
    if metric is not None:
        return [DOUGLAS_RACHFORD]
    if len(sets) == 1:
        return [DYKSTRA, DOUGLAS_RACHFORD, ANDERSON]
    # With one copy of x, ADMM starts out as Dykstra's algorithm, and then adapts.
    if _copies(sets, metric) == 1:
        return [DOUGLAS_RACHFORD, ANDERSON, DYKSTRA]
    return [ANDERSON, DOUGLAS_RACHFORD, DYKSTRA]


def _copies(sets: Sequence[Set], metric: Metric | None) -> int:
    """How many sets get a copy of x. The last needs none if it can absorb H."""
    is_entrywise = metric is None or metric.is_entrywise
    return max(len(sets) - (is_entrywise and sets[-1]._takes_weights), 1)


def _minimise_near(
    problem: Intersection, x: Point, penalty: Scalar
) -> tuple[Point, Point | None]:
    """Minimise the objective plus `penalty`/2 times the squared distance to x.

    If the last set has no copy, do so within it, and return its multiplier too.
    """
    metric = problem.metric
    if metric is not None and not metric.is_entrywise:
        rhs = metric.curvature * metric.target + penalty * metric.to_basis(x)
        return metric.from_basis(rhs / (metric.curvature + penalty)), None
    curvature = jnp.ones_like(x) if metric is None else metric.curvature
    rhs, total = curvature * problem.a + penalty * x, curvature + penalty
    if _copies(problem.sets, metric) == len(problem.sets):
        return rhs / total, None
    nearest = problem.sets[-1]._project_weighted(rhs, total)
    return nearest, rhs - total * nearest
