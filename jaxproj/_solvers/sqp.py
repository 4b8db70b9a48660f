"""Al-Homidan's filter SQP, as a solver for the Toeplitz matrix of bounded rank."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.arrays import Flag, Scalar, select
from .._linalg.loops import counter, when
from .._linalg.ranking import position_of_max
from .._linalg.toeplitz import toeplitz
from .._problems.base import Problem, Solution
from .._problems.tones import LowRankToeplitz
from . import filter_sqp
from .base import Solver
from .filter_sqp import FilterState
from .multistart import MultiStart, Race


class SQPState(NamedTuple):
    search: FilterState
    is_searching: Flag
    tones: Race
    residual: Scalar


class SQP(Solver):
    """Filter SQP on the Schur complement that vanishes at a given rank.

    For `nearest_low_rank_toeplitz` it is a local method. Newton steps on the tones of
    its answer finish it, and make the rank exact. For `nearest_toeplitz` with at most
    an eigenvalue floor, it raises the rank by one until the answer is certified. That
    often fails beyond n = 10, where `Hybrid()` does not.
    """

    default_steps: ClassVar[int] = 2000
    patience: ClassVar[int] = 5

    def fits(self, problem: Problem) -> bool:
        return isinstance(problem, LowRankToeplitz)

    def start(self, problem: LowRankToeplitz, dual: Array) -> SQPState:
        # From the input itself, SQP mostly runs into a singular leading block.
        tones = Race.between(problem.candidates_near(problem.a[0], dual, 1))
        tones = tones._replace(leader=position_of_max(-tones.candidates.value))
        column = MultiStart().solution(problem, tones).x[0]
        search = filter_sqp.begin(column, counter() + problem.rank)
        return SQPState(search, jnp.ones((), bool), tones, search.residual)

    def step(self, problem: LowRankToeplitz, state: SQPState, goal: Scalar) -> SQPState:
        search = when(
            state.is_searching,
            lambda search: filter_sqp.advance(problem.a[0], search),
            state.search,
        )
        is_searching = state.is_searching & ~search.is_over(goal)
        has_ended = state.is_searching & ~is_searching
        tones = when(has_ended, lambda _: _tones_of(problem, search), state.tones)
        tones = when(
            ~is_searching, lambda t: MultiStart().step(problem, t, goal), tones
        )
        # The tones give the answer, so the search alone never counts as converged.
        unfinished = jnp.fmax(search.residual, jnp.sqrt(goal))
        residual = jnp.where(is_searching, unfinished, tones.residual)
        return SQPState(search, is_searching, tones, residual)

    def solution(self, problem: LowRankToeplitz, state: SQPState) -> Solution:
        finished = MultiStart().solution(problem, state.tones)
        current = finished._replace(x=toeplitz(state.search.column))
        return select(state.is_searching, current, finished)


def _tones_of(problem: LowRankToeplitz, search: FilterState) -> Race:
    return Race.between(problem.candidates_near(search.column, problem.cold_start(), 1))
