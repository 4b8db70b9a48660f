"""Damped Newton steps from several starts at once, for problems that are not convex."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._linalg.loops import counter
from .._linalg.ranking import position_of_max
from .._linalg.scales import epsilon
from .._linalg.shapes import Scalar
from .._linalg.tracing import select
from ..sets._base import require_count
from .nonconvex import Candidate, LowRank
from .solver import INNER_MARGIN, Formulation, Method, Solution, Solver

# A start whose residual is below this is near its local minimum, and is not waited for.
_SETTLED = 1e-4
# The other starts are waited for during 60 steps, plus 5 for each unit of rank.
_RIVAL_STEPS = 60, 5
# The Levenberg–Marquardt damping falls after a better step, and rises after any other.
# It is capped lower while the steps are still accepted.
_FIRST_DAMPING, _DAMPING_FALL, _DAMPING_RISE = 1e-2, 4, 8
_MOST_DAMPING_IF_KEPT, _MOST_DAMPING = 0.1, 1e4


class MultiStartState(NamedTuple):
    candidates: Candidate  # Stacked.
    damping: Float[Array, " starts"]
    age: Int[Array, ""]
    leader: Int[Array, ""]
    residual: Scalar

    @classmethod
    def between(cls, candidates: Candidate) -> "MultiStartState":
        damping = jnp.full_like(candidates.value, _FIRST_DAMPING)
        residual = jnp.full_like(candidates.value[0], jnp.inf)
        return cls(candidates, damping, counter(), counter(), residual)


class MultiStart(Solver):
    """Newton's method from several starts; the default for the low-rank problems.

    A step moves every start once. The best stationary point wins.

    Args:
        starts: More find the global minimum more often, and cost in proportion. An
            `init` takes the place of the last, so one start follows it alone.
    """

    starts: int = eqx.field(static=True, default=4)
    default_steps: ClassVar[int] = 2000

    def __check_init__(self) -> None:
        require_count("starts", self.starts)


class DampedNewton(Formulation[LowRank]):
    """The steps of `MultiStart` on a `LowRank` problem."""

    solver: MultiStart
    patience: ClassVar[int] = 5

    def start(self, dual: Array) -> MultiStartState:
        candidates = self.problem.candidates(dual, self.solver.starts)
        return MultiStartState.between(candidates)

    def step(self, state: MultiStartState, goal: Scalar) -> MultiStartState:
        problem = self.problem
        improve = jax.vmap(_improve, (None, 0, 0, None))
        candidates, damping = improve(problem, state.candidates, state.damping, goal)
        values, rounding_error, residuals, _ = candidates
        # Among equal values the first converged start leads, so that rounding does not
        # choose.
        is_best = values <= jnp.min(values + rounding_error)
        scores = jnp.where(is_best, -jnp.maximum(residuals, goal), -jnp.inf)
        leader = position_of_max(scores)
        is_open = state.age < _RIVAL_STEPS[0] + _RIVAL_STEPS[1] * problem.rank
        is_open &= values[leader] > rounding_error[leader]
        rivals = jnp.max(jnp.where(is_open & (residuals > _SETTLED), residuals, 0))
        residual = jnp.maximum(residuals[leader], rivals)
        return MultiStartState(candidates, damping, state.age + 1, leader, residual)

    def solution(self, state: MultiStartState) -> Solution:
        leader = jax.tree.map(lambda x: x[state.leader], state.candidates)
        return self.problem.recover(leader)


MULTI_START = Method(MultiStart(), DampedNewton)


def _improve(
    problem: LowRank, current: Candidate, damping: Scalar, goal: Scalar
) -> tuple[Candidate, Scalar]:
    trial = problem.propose(current, damping, goal)
    rise = trial.value - current.value
    is_unfinished = current.residual > goal / INNER_MARGIN
    is_kept = is_unfinished & (rise <= current.rounding_error)
    # Near the solution the change in value is below rounding, so the residual decides.
    has_gained = (rise < -current.rounding_error) | (trial.residual < current.residual)
    is_better = is_kept & has_gained
    raised = jnp.minimum(_DAMPING_RISE * damping, _MOST_DAMPING)
    raised = jnp.where(is_kept, jnp.minimum(raised, _MOST_DAMPING_IF_KEPT), raised)
    lowered = jnp.maximum(damping / _DAMPING_FALL, 4 * epsilon(damping))
    return select(is_kept, trial, current), jnp.where(is_better, lowered, raised)
