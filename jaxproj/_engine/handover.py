"""One formulation, and then another from its point."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._linalg.loops import counter, when
from .._linalg.shapes import Count, Flag, Scalar
from .._linalg.tracing import select
from .solver import Formulation, P, Solution


class _State(NamedTuple):
    first: Any
    second: Any
    steps: Count
    is_handed_over: Flag


class Handover(Formulation[P]):
    """`second` takes over once `first` has stalled, or has taken `steps`."""

    first: Formulation[P]
    second: Formulation[P]
    steps: Count | int
    patience: ClassVar[int] = 0  # Each part has its own.

    @property
    def setup_steps(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.first.setup_steps

    def start(self, dual: Array) -> _State:
        states = self.first.start(dual), self.second.start(dual)
        return _State(*states, counter(), counter() >= self.steps)

    def step(self, state: _State, goal: Scalar) -> _State:
        is_due = (state.steps >= self.steps) | self.first.is_stalled(state.first)

        def first_step(last: Any) -> Any:
            return self.first.step(last, jnp.where(is_due, jnp.inf, goal))

        def second_start(_: Any) -> Any:
            return self.second.start(self.first.solution(state.first).dual)

        def second_step(last: Any) -> Any:
            return self.second.step(last, jnp.where(is_due, goal, jnp.inf))

        second = when(is_due & ~state.is_handed_over, second_start, state.second)
        second = when((goal < jnp.inf) & is_due, second_step, second)
        first = when((goal < jnp.inf) & ~is_due, first_step, state.first)
        return _State(first, second, state.steps + 1, is_due)

    def _of_current(self, state: _State, method: str) -> Any:
        by_second = getattr(self.second, method)(state.second)
        by_first = getattr(self.first, method)(state.first)
        return select(state.is_handed_over, by_second, by_first)

    def residual(self, state: _State) -> Scalar:
        return self._of_current(state, "residual")

    def solution(self, state: _State) -> Solution:
        return self._of_current(state, "solution")

    def patience_at(self, state: _State) -> ArrayLike:
        return self._of_current(state, "patience_at")

    def is_stalled(self, state: _State) -> Flag:
        return self._of_current(state, "is_stalled")

    def is_infeasible(self, state: _State) -> Flag:
        return self._of_current(state, "is_infeasible")

    def sensitivity(self, state: _State) -> Scalar:
        return self._of_current(state, "sensitivity")
