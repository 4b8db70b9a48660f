"""The barrier method for a correlation matrix with missing entries.

If the given entries have a semidefinite completion, or nearly so, the barrier method
finishes by itself. Otherwise its systems become ill-conditioned, and Newton's method is
tried from its point. If that converges slowly, the completion is nearly not unique. The
barrier method then goes on as far as rounding allows, and Newton's method finishes.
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

# Newton's method is tried once the barrier's curvature is this many typical weights.
# The cost of a solve grows with its square root.
_STIFF = 100
# Newton's method counts as slow after so many steps, or so many moves of its centre in
# one direction.
_TRIAL_STEPS, _TRIAL_STREAK = 25, 2
# A warm start whose multiplier exceeds this share of x goes straight to Newton's
# method.
_STRONG_MULTIPLIER = 1e-2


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
        is_slow = (newton.streak >= _TRIAL_STREAK) | (tried >= _TRIAL_STEPS)
        uses_newton = barrier.is_spent | (barrier.stiffness > _STIFF) & ~is_slow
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
