"""`max_entropy` by the general ADMM. The barrier method finishes from its point."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._convex.admm import ADMMState, DouglasRachford
from .._convex.any_sets import AnySets
from .._convex.metrics import Weighted
from .._engine.solver import Formulation, Solution
from .._linalg.arrays import Flag, Scalar
from .._linalg.loops import when
from .._spectral.spectral_bounds import SpectralBounds
from .barrier import Barrier, BarrierState

# ADMM's multiplier nears the precision too slowly to be trusted as one.
_HANDOVER_RESIDUAL, _HANDOVER_STEPS = 1e-4, 50


class _State(NamedTuple):
    admm: ADMMState
    barrier: BarrierState
    is_handed_over: Flag


class ADMMThenBarrier(Formulation):
    patience: ClassVar[int] = Barrier.patience

    @property
    def _admm(self) -> DouglasRachford:
        """With no weight on any entry, a softness of one is the whole objective."""
        a, zero = self.problem.a, self.problem.offset
        sets = SpectralBounds(zero, softness=zero + 1), self.problem.box
        metric = Weighted(jnp.zeros_like(a), a, zero + 1)
        return DouglasRachford(AnySets(a, zero, sets, metric), self.solver)

    @property
    def _barrier(self) -> Barrier:
        return Barrier(self.problem, self.solver)

    def start(self, dual: Array) -> _State:
        x, precision = dual
        admm = self._admm.start(jnp.stack([x, -precision, precision]))
        return _State(admm, self._barrier.start(dual), jnp.zeros((), bool))

    def step(self, state: _State, goal: Scalar) -> _State:
        def split(state: _State) -> _State:
            admm = self._admm.step(state.admm, goal)
            is_near = self._admm.residual(admm) < _HANDOVER_RESIDUAL
            pair = self.problem.warm_start(self._admm.solution(admm).dual[::2])
            barrier = self._barrier.start(pair)
            return _State(admm, barrier, is_near | (admm.steps >= _HANDOVER_STEPS))

        def finish(state: _State) -> _State:
            return state._replace(barrier=self._barrier.step(state.barrier, goal))

        finishes = state.is_handed_over
        return when(finishes, finish, when(~finishes, split, state))

    def residual(self, state: _State) -> Scalar:
        return state.barrier.residual

    def solution(self, state: _State) -> Solution:
        return self._barrier.solution(state.barrier)

    def is_infeasible(self, state: _State) -> Flag:
        return state.barrier.is_singular
