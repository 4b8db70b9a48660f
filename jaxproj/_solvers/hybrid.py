"""Al-Homidan's ways to the convex Toeplitz optimum through SQP at a fixed rank.

They are in their safe form: the projection method is never restarted from an SQP result,
and such a result counts only with the certificate of convex optimality.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._linalg.arrays import Flag, Matrix, Scalar, Vector, divide, norm, select
from .._linalg.cosines import peaks, waves
from .._linalg.loops import counter, when
from .._linalg.schur import Rank
from .._linalg.spectral import decompose
from .._linalg.toeplitz import lag_means, toeplitz
from .._problems.base import Problem, Solution
from .._problems.ranked import RankedToeplitz
from .._problems.toeplitz import PSDToeplitz
from . import filter_sqp
from .base import Solver
from .filter_sqp import FilterState
from .sqp import SQP


class Estimate(NamedTuple):
    column: Vector
    rank: Rank
    residual: Scalar


class Projection(NamedTuple):
    estimate: Estimate
    correction: Matrix
    streak: Int[Array, ""]  # Steps for which the rank has not changed.
    steps: Int[Array, ""]  # Since the last SQP.


class HybridState(NamedTuple):
    projection: Projection
    search: FilterState
    is_searching: Flag
    failures: Int[Array, ""]
    best: Estimate

    @property
    def residual(self) -> Scalar:
        return self.best.residual


class Hybrid(Solver):
    """The projection method finds the rank, and SQP converges fast at that rank.

    It fits `nearest_toeplitz` with at most an eigenvalue floor. An SQP result that fails
    the optimality certificate is followed by 5, 10, 20, ... more projection steps. A
    step is one of either method.

    Args:
        rank: A guess at which SQP starts at once: the paper's second hybrid. `None`
            gives the first, which starts with the projection method.
        window: For how many steps the first hybrid wants the rank to stay the same.
    """

    rank: int | None = eqx.field(static=True, default=None)
    window: int = eqx.field(static=True, default=5)
    default_steps: ClassVar[int] = 50_000
    patience: ClassVar[int] = 10

    def __check_init__(self) -> None:
        rank = 1 if self.rank is None else self.rank
        for name, value in [("rank", rank), ("window", self.window)]:
            if not isinstance(value, int) or value < 1:
                raise ValueError(f"`{name}` must be a positive int: {value!r}.")

    def fits(self, problem: Problem) -> bool:
        return isinstance(problem, RankedToeplitz)

    def start(self, problem: RankedToeplitz, dual: Array) -> HybridState:
        n, rank = len(problem.a), self.rank or 0
        if rank > n:
            raise ValueError(f"`rank` must be from 1 to n = {n}, not {rank}.")
        search = filter_sqp.begin(problem.target, counter() + rank)
        blank = Estimate(problem.target, counter(), search.residual)
        correction = (dual[:-1] + dual[:-1].T) / 2
        correction -= toeplitz(lag_means(correction))
        projection = Projection(blank, correction, counter(), counter())
        return HybridState(projection, search, jnp.array(rank > 0), counter(), blank)

    def step(
        self, problem: RankedToeplitz, state: HybridState, goal: Scalar
    ) -> HybridState:
        def certify(result: Estimate) -> Estimate:
            miss = jnp.maximum(result.residual, problem.certificate(result.column))
            return result._replace(residual=miss)

        was_searching = state.is_searching
        projection = when(
            ~was_searching, lambda p: _project(problem, p), state.projection
        )
        search = when(
            was_searching, lambda s: filter_sqp.advance(problem.target, s), state.search
        )
        has_ended = was_searching & search.is_over(goal / 4)
        result = Estimate(search.column, search.rank, search.residual)
        latest = select(
            has_ended, when(has_ended, certify, result), projection.estimate
        )
        state = HybridState(
            projection._replace(steps=jnp.where(has_ended, 0, projection.steps)),
            search,
            was_searching & ~has_ended,
            state.failures + has_ended.astype(jnp.int32),
            select(latest.residual < state.best.residual, latest, state.best),
        )
        return self._restart(problem, state)

    def _restart(self, problem: RankedToeplitz, state: HybridState) -> HybridState:
        """Begin the next SQP if it is due."""
        estimate, _, streak, steps = state.projection
        wait = 5 << jnp.clip(state.failures - 1, 0, 20)
        is_due = jnp.where(state.failures == 0, streak >= self.window, steps >= wait)
        is_due &= ~state.is_searching
        search = when(
            is_due,
            lambda _: filter_sqp.begin(estimate.column, estimate.rank),
            state.search,
        )
        return state._replace(search=search, is_searching=state.is_searching | is_due)

    def solution(self, problem: RankedToeplitz, state: HybridState) -> Solution:
        column, rank, _ = state.best
        return problem.recover(column, rank, state.projection.correction)


class _RisingRank(Hybrid):
    """SQP alone: each failure of the certificate raises the rank by one."""

    default_steps: ClassVar[int] = 5000

    def _restart(self, problem: RankedToeplitz, state: HybridState) -> HybridState:
        def following(last: FilterState) -> FilterState:
            # The tone that the certificate found missing makes the larger block definite.
            n = len(last.column)
            frequency, gain = peaks(problem.target - last.column, 1)
            column = last.column + jnp.maximum(gain, 0) / n @ waves(frequency, n)[0]
            return filter_sqp.begin(column, (last.rank + 1) % (n + 1))

        search = when(~state.is_searching, following, state.search)
        return state._replace(search=search, is_searching=jnp.ones((), bool))


def by_rank(problem: Problem, solver: Solver | None) -> tuple[Problem, Solver | None]:
    """Restate a Toeplitz problem and its solver, if that works through the rank."""
    if not (isinstance(problem, PSDToeplitz) and isinstance(solver, Hybrid | SQP)):
        return problem, solver
    ranked = RankedToeplitz(problem.a, problem.offset, problem)
    return ranked, solver if isinstance(solver, Hybrid) else _RisingRank(rank=1)


def _project(problem: RankedToeplitz, last: Projection) -> Projection:
    """One step of the projection method, which is Dykstra's."""
    pushed = toeplitz(problem.target) + last.correction
    spectrum = decompose(pushed)
    clipped = spectrum.replace_values(pushed, jnp.maximum(spectrum.values, 0))
    column = lag_means(clipped)
    change = toeplitz(column) - clipped
    rank = jnp.sum(spectrum.values > 4 * spectrum.rounding(), dtype=jnp.int32)
    return Projection(
        Estimate(column, rank, divide(norm(change), problem.size(clipped))),
        last.correction + change,
        jnp.where(rank == last.estimate.rank, last.streak + 1, 0),
        last.steps + 1,
    )
