"""Al-Homidan's filter SQP, as a solver for the Toeplitz matrix of bounded rank."""

import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._engine.multistart import DampedNewton, MultiStart, MultiStartState
from .._engine.solver import Formulation, Solution, Solver
from .._linalg.loops import counter, when
from .._linalg.ranking import position_of_max
from .._linalg.shapes import Flag, Scalar
from .._linalg.toeplitz import toeplitz
from .._linalg.tracing import select
from . import filter_sqp
from .filter_sqp import FilterState
from .sinusoids import LowRankToeplitz


class SQPState(NamedTuple):
    search: FilterState
    is_searching: Flag
    tones: MultiStartState
    residual: Scalar


class SQP(Solver):
    """Filter SQP on the Schur complement that vanishes at a given rank.

    It takes real input only. For `nearest_low_rank_toeplitz` it is a local method.
    Newton steps on the tones of its answer finish it, and make the rank exact. For
    `nearest_toeplitz` it fits where `Hybrid()` does, and raises the rank by one until
    the answer is certified. That often fails beyond n = 10, where `Hybrid()` does not.
    """

    default_steps: ClassVar[int] = 2000


class FixedRank(Formulation[LowRankToeplitz]):
    """SQP on a `LowRankToeplitz` problem, and then Newton's steps on the tones."""

    patience: ClassVar[int] = 5

    @property
    def _finish(self) -> DampedNewton:
        return DampedNewton(self.problem, MultiStart())

    def start(self, dual: Array) -> SQPState:
        problem = self.problem
        # From the input itself, SQP mostly runs into a singular leading block.
        tones = MultiStartState.between(problem.candidates_near(problem.a[0], dual, 1))
        tones = tones._replace(leader=position_of_max(-tones.candidates.value))
        column = self._finish.solution(tones).x[0]
        search = filter_sqp.begin(column, counter() + problem.rank)
        return SQPState(search, jnp.ones((), bool), tones, search.residual)

    def step(self, state: SQPState, goal: Scalar) -> SQPState:
        problem = self.problem
        advance = functools.partial(filter_sqp.advance, problem.a[0])
        search = when(state.is_searching, advance, state.search)
        is_searching = state.is_searching & ~search.is_over(goal)
        has_ended = state.is_searching & ~is_searching
        tones = when(has_ended, lambda _: self._tones_of(search), state.tones)
        tones = when(~is_searching, lambda t: self._finish.step(t, goal), tones)
        # The tones give the answer, so the search alone never counts as converged.
        unfinished = jnp.fmax(search.residual, jnp.sqrt(goal))
        residual = jnp.where(is_searching, unfinished, tones.residual)
        return SQPState(search, is_searching, tones, residual)

    def _tones_of(self, search: FilterState) -> MultiStartState:
        return MultiStartState.between(
            self.problem.candidates_near(search.column, self.problem.cold_start(), 1)
        )

    def solution(self, state: SQPState) -> Solution:
        finished = self._finish.solution(state.tones)
        current = finished._replace(x=toeplitz(state.search.column))
        return select(state.is_searching, current, finished)
