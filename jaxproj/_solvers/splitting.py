"""Methods that need nothing of a set but its projection."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.arrays import Point, Scalar, by_precision, select
from .._problems.base import Problem, Solution
from .._problems.intersection import Intersection, PerSet
from .acceleration import Accelerator
from .base import Solver


class Cycle(NamedTuple):
    """The outcome of projecting once onto every set."""

    x: Point
    points: PerSet
    increments: PerSet


class SplittingState(NamedTuple):
    cycle: Cycle
    residual: Scalar
    unknowns: Any  # The next argument of the cycle, or an accelerator that holds it.
    memories: tuple[Any, ...]


class Splitting(Solver):
    """A fixed-point iteration over cycles, accelerated if it has a memory."""

    memory: eqx.AbstractVar[int]
    patience: ClassVar[int] = 10

    def __check_init__(self) -> None:
        if not isinstance(self.memory, int) or self.memory < 0:
            raise ValueError(f"`memory` must be an int of at least 0: {self.memory!r}.")

    def caution(self, like: Scalar) -> float:
        # On degenerate problems the error has been seen at 350 times the residual.
        return by_precision(like, single=4.0, double=20.0)

    def _begin(self, sets: Intersection, unknowns: Array) -> SplittingState:
        nothing = jnp.stack([jnp.zeros_like(sets.a)] * len(sets.sets))
        return SplittingState(
            Cycle(sets.a, nothing, nothing),
            jnp.full_like(sets.offset, jnp.inf),
            Accelerator.start(unknowns, self.memory) if self.memory else unknowns,
            tuple(each._memory(sets.a) for each in sets.sets),
        )

    def _trial(self, state: SplittingState) -> Array:
        return state.unknowns.trial if self.memory else state.unknowns

    def _choose(self, last: SplittingState, new: SplittingState) -> SplittingState:
        """Extrapolate, and keep the last cycle if the safeguard rejects the new one."""
        if not self.memory:
            return new
        accelerator, accepted = last.unknowns.update(new.unknowns)
        cycle, residual = select(accepted, new[:2], last[:2])
        return SplittingState(cycle, residual, accelerator, new.memories)


class _Cyclic(Splitting):
    def fits(self, problem: Problem) -> bool:
        sets = problem.as_intersection()
        return sets is not None and sets.metric is None

    def start(self, problem: Problem, dual: Array) -> SplittingState:
        sets = problem.as_intersection()
        # The first set's increment is overwritten before it is used.
        return self._begin(sets, sets.unpack(dual)[1][1:])

    def step(self, problem: Problem, state: SplittingState, goal: Scalar) -> Any:
        sets, earlier = problem.as_intersection(), self._trial(state)
        x, points, increments, memories = sets.a - jnp.sum(earlier, axis=0), [], [], []
        for index, each in enumerate(sets.sets):
            pushed = x + earlier[index - 1] if index else x
            x, memory = each._project_again(pushed, state.memories[index])
            points.append(x)
            increments.append(pushed - x)
            memories.append(memory)
        cycle = Cycle(x, jnp.stack(points), jnp.stack(increments))
        residual = sets.residual(x, cycle.points)
        new = SplittingState(cycle, residual, cycle.increments[1:], tuple(memories))
        return self._choose(state, new)

    def solution(self, problem: Problem, state: SplittingState) -> Solution:
        return problem.as_intersection().solution(*state.cycle)


class Dykstra(_Cyclic):
    """Dykstra's algorithm: project onto each set in turn, with a correction for each.

    It fits every unweighted convex projection. A step is one cycle over the sets.
    """

    memory: int = eqx.field(static=True, default=0, init=False, repr=False)
    default_steps: ClassVar[int] = 50_000

    def is_default_for(self, problem: Problem) -> bool:
        return problem.as_intersection().needs_one_cycle


class Anderson(_Cyclic):
    """Dykstra's algorithm with safeguarded Anderson acceleration.

    Args:
        memory: How many earlier cycles to extrapolate from.
    """

    memory: int = eqx.field(static=True, default=10)
    default_steps: ClassVar[int] = 20_000
