"""ADMM takes over from a faster method, on the few problems that defeat it."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._convex.admm import ADMM, ADMMState, DouglasRachford
from .._engine.solver import Formulation, Solution
from .._linalg.arrays import Count, Flag, Scalar, select
from .._linalg.loops import counter, when
from .proximal import SUBLINEAR_STEPS, ProximalNewton

_NEWTON_STEPS = 600


class FallbackState(NamedTuple):
    first: Any
    admm: ADMMState
    steps: Count


class ThenADMM(Formulation):
    patience: ClassVar[int] = 0  # Each part has its own.
    setup_steps: ClassVar[int] = 1

    @property
    @abc.abstractmethod
    def first(self) -> Formulation: ...

    @abc.abstractmethod
    def uses_admm(self, steps: Count) -> Flag: ...

    @property
    def _admm(self) -> DouglasRachford:
        return DouglasRachford(self.problem, ADMM())

    def start(self, dual: Array) -> FallbackState:
        return self.resume(dual, counter())

    def resume(self, dual: Array, steps: Count) -> FallbackState:
        return FallbackState(self.first.start(dual), self._admm.start(dual), steps)

    def step(self, state: FallbackState, goal: Scalar) -> FallbackState:
        is_wanted, uses_admm = goal < jnp.inf, self.uses_admm(state.steps + 1)

        def first_step(last: Any) -> Any:
            return self.first.step(last, jnp.where(uses_admm, jnp.inf, goal))

        def admm_step(last: ADMMState) -> ADMMState:
            start = self._admm.start(self.first.solution(state.first).dual)
            last = select(self.uses_admm(state.steps), last, start)
            return self._admm.step(last, goal)

        return FallbackState(
            when(is_wanted & ~uses_admm, first_step, state.first),
            when(is_wanted & uses_admm, admm_step, state.admm),
            state.steps + 1,
        )

    def _of_current(self, state: FallbackState, method: str) -> Any:
        by_admm = getattr(self._admm, method)(state.admm)
        by_first = getattr(self.first, method)(state.first)
        return select(self.uses_admm(state.steps), by_admm, by_first)

    def residual(self, state: FallbackState) -> Scalar:
        return self._of_current(state, "residual")

    def solution(self, state: FallbackState) -> Solution:
        return self._of_current(state, "solution")

    def patience_at(self, state: FallbackState) -> ArrayLike:
        return self._of_current(state, "patience_at")

    def is_stalled(self, state: FallbackState) -> Flag:
        return self._of_current(state, "is_stalled")

    def sensitivity(self, state: FallbackState) -> Scalar:
        factor = self._admm.tolerance_factor.of(self.problem.a)
        least = jnp.where(self.uses_admm(state.steps), factor, 1)
        return jnp.maximum(self._of_current(state, "sensitivity"), least)


class NewtonThenADMM(ThenADMM):
    """Missing entries can make Newton's method sublinear."""

    @property
    def first(self) -> ProximalNewton:
        return ProximalNewton(self.problem, self.solver)

    def uses_admm(self, steps: Count) -> Flag:
        return self.problem.has_missing & (steps > _NEWTON_STEPS)

    def is_stalled(self, state: FallbackState) -> Flag:
        return self.problem.has_missing & (state.steps > SUBLINEAR_STEPS)
