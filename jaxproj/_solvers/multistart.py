"""Damped Newton steps from several starts at once, for problems that are not convex."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._linalg.arrays import Scalar, epsilon, select
from .._linalg.loops import counter
from .._linalg.ranking import position_of_max
from .._problems.base import Problem, Solution
from .._problems.nonconvex import Candidate, LowRank
from .base import Solver

_SETTLED = 1e-4  # A rival with a residual below this has shown what it can reach.


class Race(NamedTuple):
    candidates: Candidate  # Stacked.
    damping: Float[Array, " starts"]
    age: Int[Array, ""]
    leader: Int[Array, ""]
    residual: Scalar

    @classmethod
    def between(cls, candidates: Candidate) -> "Race":
        damping = jnp.full_like(candidates.value, 1e-2)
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
    patience: ClassVar[int] = 5

    def __check_init__(self) -> None:
        if not isinstance(self.starts, int) or self.starts < 1:
            raise ValueError(f"`starts` must be a positive int: {self.starts!r}.")

    def fits(self, problem: Problem) -> bool:
        return isinstance(problem, LowRank)

    def start(self, problem: LowRank, dual: Array) -> Race:
        return Race.between(problem.candidates(dual, self.starts))

    def step(self, problem: LowRank, state: Race, goal: Scalar) -> Race:
        improve = jax.vmap(_improve, (None, 0, 0, None))
        candidates, damping = improve(problem, state.candidates, state.damping, goal)
        values, noise, residuals, _ = candidates
        # In a tie the first that has converged leads, so rounding decides nothing.
        is_best = values <= jnp.min(values + noise)
        leader = position_of_max(
            jnp.where(is_best, -jnp.maximum(residuals, goal), -jnp.inf)
        )
        is_open = (state.age < 60 + 5 * problem.rank) & (values[leader] > noise[leader])
        rivals = jnp.max(jnp.where(is_open & (residuals > _SETTLED), residuals, 0))
        residual = jnp.maximum(residuals[leader], rivals)
        return Race(candidates, damping, state.age + 1, leader, residual)

    def solution(self, problem: LowRank, state: Race) -> Solution:
        return problem.recover(
            jax.tree.map(lambda x: x[state.leader], state.candidates)
        )


def _improve(
    problem: LowRank, current: Candidate, damping: Scalar, goal: Scalar
) -> tuple[Candidate, Scalar]:
    trial = problem.propose(current, damping, goal)
    rise = trial.value - current.value
    is_kept = (rise <= current.noise) & (current.residual > goal / 4)
    # Near the solution the value drowns in rounding, and the residual decides.
    is_better = is_kept & (
        (rise < -current.noise) | (trial.residual < current.residual)
    )
    raised = jnp.minimum(
        8 * damping, jnp.where(is_kept, 0.1, jnp.full_like(damping, 1e4))
    )
    lowered = jnp.maximum(damping / 4, 4 * epsilon(damping))
    return select(is_kept, trial, current), jnp.where(is_better, lowered, raised)
