"""The barrier method for a correlation matrix with missing entries.

Where the given entries fit, or nearly, it finishes by itself. Where the cone binds, its
systems grow stiff and Newton's method is tried from its point. If that only creeps, the
completion is nearly not unique. Then the barrier goes on as far as rounding allows, and
Newton's method has little left to do.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._engine.newton import Newton
from .._engine.solver import Formulation, Solution
from .._linalg.arrays import Count, Flag, Scalar, norm, select
from .._linalg.loops import counter, when
from .barrier import Barrier, BarrierState
from .proximal import SUBLINEAR_STEPS, ProximalNewton, ProximalState

_STIFF = 100  # Beside a typical weight. The products in a solve grow with its root.
_TRIAL_STEPS, _TRIAL_STREAK = 25, 2  # Either shows that Newton's method creeps.
_STRONG_MULTIPLIER = 1e-2  # As a share of x. Such a warm start needs no barrier.


class _State(NamedTuple):
    barrier: BarrierState
    newton: ProximalState
    uses_newton: Flag
    tried: Count  # The steps of Newton's method.


class BarrierThenNewton(Formulation):
    # Newton's residual starts small, and stays so while its penalty is lowered.
    patience: ClassVar[int] = 10
    setup_steps: ClassVar[int] = 1

    @property
    def _barrier(self) -> Barrier:
        return Barrier(self.problem, self.solver)

    @property
    def _newton(self) -> ProximalNewton:
        return ProximalNewton(self.problem, Newton())

    def start(self, dual: Array) -> _State:
        return self.resume(dual, counter())

    def resume(self, dual: Array, steps: Count) -> _State:
        x, (cone, _) = self.problem.unpack(dual)
        is_warm = (steps > 0) | (norm(cone) > _STRONG_MULTIPLIER * norm(x))
        barrier = self._barrier.start(dual)
        uses_newton = barrier.is_spent | is_warm | ~self.problem.has_missing
        barrier = barrier._replace(is_spent=uses_newton)
        return _State(barrier, self._newton.start(dual), uses_newton, counter())

    def step(self, state: _State, goal: Scalar) -> _State:
        barrier, newton, used_newton, tried = state
        creeps = (newton.streak >= _TRIAL_STREAK) | (tried >= _TRIAL_STEPS)
        uses_newton = barrier.is_spent | (barrier.stiffness > _STIFF) & ~creeps
        goals = jnp.where(jnp.stack([~uses_newton, uses_newton]), goal, jnp.inf)

        def newton_step(last: ProximalState) -> ProximalState:
            start = self._newton.start(
                self._barrier.solution(barrier).dual, is_near=True
            )
            return self._newton.step(select(used_newton, last, start), goals[1])

        return _State(
            when(
                goals[0] < jnp.inf, lambda b: self._barrier.step(b, goals[0]), barrier
            ),
            when(goals[1] < jnp.inf, newton_step, newton),
            uses_newton,
            tried + uses_newton.astype(tried.dtype),
        )

    def residual(self, state: _State) -> Scalar:
        newton, barrier = state.newton.residual, state.barrier.residual
        return jnp.where(state.uses_newton, newton, barrier)

    def solution(self, state: _State) -> Solution:
        newton = self._newton.solution(state.newton)
        return select(state.uses_newton, newton, self._barrier.solution(state.barrier))

    def is_stalled(self, state: _State) -> Flag:
        is_at_kink = self._barrier.is_stalled(state.barrier)
        return jnp.where(state.uses_newton, state.tried > SUBLINEAR_STEPS, is_at_kink)

    def sensitivity(self, state: _State) -> Scalar:
        return jnp.where(state.uses_newton, self._newton.sensitivity(state.newton), 1)
