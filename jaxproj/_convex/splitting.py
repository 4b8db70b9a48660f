"""Methods that need nothing of a set but its projection."""

import warnings
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._engine import tolerances
from .._engine.solver import Formulation, Method, Solution, Solver
from .._linalg.scales import divide_or_zero, inner, norm
from .._linalg.shapes import Point, Scalar
from .._linalg.tracing import select
from ..sets._base import require_count
from .acceleration import Accelerator
from .intersection import Intersection, PerSet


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


class Accelerated(Solver):
    """A fixed-point iteration, with Anderson acceleration if it has a memory."""

    memory: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        require_count("memory", self.memory, least=0)


class Dykstra(Accelerated):
    """Dykstra's algorithm: project onto each set in turn, with a correction for each.

    A step is one cycle over the sets. It takes no weights.
    """

    memory: int = eqx.field(static=True, default=0, init=False, repr=False)
    default_steps: ClassVar[int] = 50_000


class Anderson(Accelerated):
    """Dykstra's algorithm with safeguarded Anderson acceleration.

    Args:
        memory: How many earlier cycles to extrapolate from.
    """

    memory: int = eqx.field(static=True, default=10)
    default_steps: ClassVar[int] = 20_000


class Splitting(Formulation[Intersection]):
    """An iteration on an `Intersection`, in which a step projects onto every set."""

    solver: Accelerated
    patience: ClassVar[int] = 10

    def sensitivity(self, state: Any) -> Scalar:
        least = tolerances.SPLITTING_FACTOR.of(self.problem.a)
        return jnp.maximum(self.problem.sensitivity(), least)

    def solution(self, state: Any) -> Solution:
        x, points, increments = state.cycle
        gap = self.problem.relative_gap(inner(increments, points - x[None]), x)
        dual = self.problem.pack(x, increments)
        return Solution(x, dual, gap, self.problem.blank_saved())

    def _begin(self, unknowns: Array) -> SplittingState:
        a, sets, memory = self.problem.a, self.problem.sets, self.solver.memory
        nothing = jnp.stack([jnp.zeros_like(a)] * len(sets))
        return SplittingState(
            Cycle(a, nothing, nothing),
            jnp.full_like(self.problem.offset, jnp.inf),
            Accelerator.start(unknowns, memory) if memory else unknowns,
            tuple(each._memory(a) for each in sets),
        )

    def _trial(self, state: SplittingState) -> Array:
        return state.unknowns.trial if self.solver.memory else state.unknowns

    def _spread(self, x: Point, points: PerSet) -> Scalar:
        """Bound the optimality residual, given `points` with pᵢ = Pᵢ(pᵢ + zᵢ).

        Since I − Pᵢ is non-expansive, ‖x − Pᵢ(x + zᵢ)‖ is at most ‖x − pᵢ‖. Dykstra's
        iterates are stationary by construction, and ADMM's to within the same bound.
        """
        return divide_or_zero(norm(points - x[None]), self.problem.size(x))

    def _choose(self, last: SplittingState, new: SplittingState) -> SplittingState:
        """Extrapolate, and keep the last cycle if the safeguard rejects the new one."""
        if not self.solver.memory:
            return new
        accelerator, accepted = last.unknowns.update(new.unknowns)
        cycle, residual = select(accepted, new[:2], last[:2])
        return SplittingState(cycle, residual, accelerator, new.memories)


class Cycles(Splitting):
    """The unknowns are Dykstra's increments."""

    def start(self, dual: Array) -> SplittingState:
        # The first set's increment is overwritten before it is used.
        return self._begin(self.problem.unpack(dual)[1][1:])

    def step(self, state: SplittingState, goal: Scalar) -> SplittingState:
        earlier, points, increments, memories = self._trial(state), [], [], []
        x = self.problem.a - jnp.sum(earlier, axis=0)
        for index, each in enumerate(self.problem.sets):
            x_plus_z = x + earlier[index - 1] if index else x
            x, memory = each._project_again(x_plus_z, state.memories[index])
            points.append(x)
            increments.append(x_plus_z - x)
            memories.append(memory)
        cycle = Cycle(x, jnp.stack(points), jnp.stack(increments))
        residual = self._spread(x, cycle.points)
        new = SplittingState(cycle, residual, cycle.increments[1:], tuple(memories))
        return self._choose(state, new)


DYKSTRA, ANDERSON = Method(Dykstra(), Cycles), Method(Anderson(), Cycles)


def warn_unless_splitting(solver: Solver, option: str) -> None:
    """Warn if `solver` ignores this option of a set's projection."""
    if not isinstance(solver, Accelerated):
        warnings.warn(
            f"`{option}` has no effect, since {type(solver).__name__}() does not "
            "project onto the sets one by one. Drop it, or use `Dykstra()`.",
            stacklevel=2,
        )
