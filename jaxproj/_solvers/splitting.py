"""Methods that need nothing of a set but its projection."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.arrays import Point, Scalar, select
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


class _Splitting(Solver):
    """A fixed-point iteration over cycles, accelerated if it has a memory."""

    memory: eqx.AbstractVar[int]
    patience: ClassVar[int] = 10

    def __check_init__(self) -> None:
        if not isinstance(self.memory, int) or self.memory < 0:
            raise ValueError(f"`memory` must be an int of at least 0: {self.memory!r}.")

    @abc.abstractmethod
    def _unknowns(self, x: Point, increments: PerSet) -> Array: ...

    @abc.abstractmethod
    def _cycle(
        self, problem: Intersection, unknowns: Array, memories: tuple[Any, ...]
    ) -> tuple[Cycle, Array, tuple[Any, ...]]: ...

    def start(self, problem: Problem, dual: Array) -> SplittingState:
        sets = problem.as_intersection()
        x, increments = sets.unpack(dual)
        unknowns = self._unknowns(x, increments)
        return SplittingState(
            Cycle(sets.a, jnp.zeros_like(increments), jnp.zeros_like(increments)),
            jnp.full_like(problem.offset, jnp.inf),
            Accelerator.start(unknowns, self.memory) if self.memory else unknowns,
            tuple(each._memory(x) for each in sets.sets),
        )

    def step(self, problem: Problem, state: SplittingState, goal: Scalar) -> Any:
        sets = problem.as_intersection()
        trial = state.unknowns.trial if self.memory else state.unknowns
        cycle, unknowns, memories = self._cycle(sets, trial, state.memories)
        latest = cycle, sets.residual(cycle.x, cycle.points)
        if self.memory:
            unknowns, accepted = state.unknowns.update(unknowns)
            latest = select(accepted, latest, (state.cycle, state.residual))
        return SplittingState(*latest, unknowns, memories)

    def solution(self, problem: Problem, state: SplittingState) -> Solution:
        return problem.as_intersection().solution(*state.cycle)


class _Cyclic(_Splitting):
    def fits(self, problem: Problem) -> bool:
        sets = problem.as_intersection()
        return sets is not None and sets.metric is None

    def _unknowns(self, x: Point, increments: PerSet) -> Array:
        return increments[1:]  # The first is overwritten before it is used.

    def _cycle(
        self, problem: Intersection, unknowns: Array, memories: tuple[Any, ...]
    ) -> tuple[Cycle, Array, tuple[Any, ...]]:
        x, points, increments, kept = problem.a - jnp.sum(unknowns, axis=0), [], [], []
        for index, each in enumerate(problem.sets):
            pushed = x + unknowns[index - 1] if index else x
            x, memory = each._project_again(pushed, memories[index])
            points.append(x)
            increments.append(pushed - x)
            kept.append(memory)
        cycle = Cycle(x, jnp.stack(points), jnp.stack(increments))
        return cycle, cycle.increments[1:], tuple(kept)


class Dykstra(_Cyclic):
    """Dykstra's algorithm: project onto each set in turn, with a correction for each.

    It fits every unweighted convex projection. A step is one cycle over the sets.
    """

    memory: ClassVar[int] = 0
    default_steps: ClassVar[int] = 50_000


class Anderson(_Cyclic):
    """Dykstra's algorithm with safeguarded Anderson acceleration.

    Args:
        memory: How many earlier cycles to extrapolate from.
    """

    memory: int = eqx.field(static=True, default=10)
    default_steps: ClassVar[int] = 20_000


class ADMM(_Splitting):
    """The alternating direction method of multipliers, with Anderson acceleration.

    It fits every convex projection, and is the method for weights and least squares.

    Args:
        memory: How many earlier steps to extrapolate from; 0 for plain ADMM.
    """

    memory: int = eqx.field(static=True, default=10)
    default_steps: ClassVar[int] = 20_000

    def fits(self, problem: Problem) -> bool:
        return problem.as_intersection() is not None

    def _unknowns(self, x: Point, increments: PerSet) -> Array:
        return x[None] + increments

    def _cycle(
        self, problem: Intersection, unknowns: Array, memories: tuple[Any, ...]
    ) -> tuple[Cycle, Array, tuple[Any, ...]]:
        """Douglas-Rachford between the objective and one copy of x for each set."""
        count = len(problem.sets)
        projected = [
            each._project_again(pushed, memory)
            for each, pushed, memory in zip(
                problem.sets, unknowns, memories, strict=True
            )
        ]
        points = jnp.stack([point for point, _ in projected])
        reflected = jnp.mean(2 * points - unknowns, axis=0)
        if problem.metric is None:
            x = (problem.a + count * reflected) / (1 + count)
        else:
            x = problem.metric.proximal(reflected, count)
        cycle = Cycle(x, points, unknowns - points)
        return cycle, unknowns + x[None] - points, tuple(kept for _, kept in projected)
