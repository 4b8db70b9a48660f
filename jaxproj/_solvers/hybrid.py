"""Al-Homidan's ways to the convex Toeplitz optimum through SQP at a fixed rank.

They are in their safe form: the projection method never restarts from an SQP result,
and such a result counts only with the certificate of convex optimality.
"""

import warnings
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._linalg.arrays import Flag, Matrix, Scalar, Vector, divide, inner, norm, select
from .._linalg.cosines import peaks, waves
from .._linalg.loops import counter, when
from .._linalg.schur import Rank
from .._linalg.spectral import decompose
from .._linalg.toeplitz import lag_means, toeplitz
from .._problems.base import Problem, Solution
from .._problems.toeplitz import PSDToeplitz
from . import filter_sqp
from .base import Solver
from .filter_sqp import FilterState

_WINDOW = 5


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

    It fits `nearest_toeplitz` with at most an eigenvalue floor. An SQP result that
    fails the optimality certificate is followed by 5, 10, 20, ... more projection
    steps. A step is one of either method.

    Args:
        rank: A guess at which SQP starts at once: the paper's second hybrid. `None`
            gives the first, which starts with the projection method.
        window: For how many steps the first hybrid wants the rank to stay the same.
    """

    rank: int | None = eqx.field(static=True, default=None)
    window: int = eqx.field(static=True, default=_WINDOW)
    alias: ClassVar[str | None] = "SQP"
    default_steps: ClassVar[int] = 50_000
    patience: ClassVar[int] = 10

    def __check_init__(self) -> None:
        rank = 1 if self.rank is None else self.rank
        for name, value in [("rank", rank), ("window", self.window)]:
            if not isinstance(value, int) or value < 1:
                raise ValueError(f"`{name}` must be a positive int: {value!r}.")
        if self.rank is not None and self.window != _WINDOW:
            message = (
                "`window` has no effect beside `rank`, at which SQP starts at once."
            )
            warnings.warn(message, stacklevel=2)

    def fits(self, problem: Problem) -> bool:
        return isinstance(problem, PSDToeplitz)

    def start(self, problem: PSDToeplitz, dual: Array) -> HybridState:
        n, rank = len(problem.a), self.rank or 0
        if rank > n:
            raise ValueError(f"`rank` must be from 1 to n = {n}, not {rank}.")
        search = filter_sqp.begin(problem.excess[0], counter() + rank)
        blank = Estimate(problem.excess[0], counter(), search.residual)
        correction = problem.multipliers(dual)
        projection = Projection(blank, correction, counter(), counter())
        return HybridState(projection, search, jnp.array(rank > 0), counter(), blank)

    def step(
        self, problem: PSDToeplitz, state: HybridState, goal: Scalar
    ) -> HybridState:
        def certify(result: Estimate) -> Estimate:
            miss = jnp.maximum(result.residual, certificate(problem, result.column))
            return result._replace(residual=miss)

        was_searching = state.is_searching
        projection = when(
            ~was_searching, lambda p: _project(problem, p), state.projection
        )
        search = when(
            was_searching,
            lambda s: filter_sqp.advance(problem.excess[0], s),
            state.search,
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

    def _restart(self, problem: PSDToeplitz, state: HybridState) -> HybridState:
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

    def solution(self, problem: PSDToeplitz, state: HybridState) -> Solution:
        x, y = toeplitz(state.best.column), state.projection.correction
        change = x - problem.excess
        gap = problem.relative_gap(inner(x, change), problem.a + change)
        return Solution(problem.a + change, jnp.stack([y - change, -y]), gap)


class RisingRank(Hybrid):
    """SQP alone: each failure of the certificate raises the rank by one."""

    default_steps: ClassVar[int] = 2000

    def _restart(self, problem: PSDToeplitz, state: HybridState) -> HybridState:
        def following(last: FilterState) -> FilterState:
            # The tone that the certificate missed makes the larger block definite.
            n = len(last.column)
            frequency, gain = peaks(problem.excess[0] - last.column, 1)
            column = last.column + jnp.maximum(gain, 0) / n @ waves(frequency, n)[0]
            return filter_sqp.begin(column, (last.rank + 1) % (n + 1))

        search = when(~state.is_searching, following, state.search)
        return state._replace(search=search, is_searching=jnp.ones((), bool))


def certificate(problem: PSDToeplitz, column: Vector) -> Scalar:
    """By how much `column` misses the conditions of the convex optimum.

    Its matrix must be semidefinite and orthogonal to what it leaves unexplained, and no
    cosine may have a positive product with that remainder.
    """
    x = toeplitz(column)
    rest = problem.excess - x
    size = problem.size(problem.a - rest)
    misses = [
        -decompose(x).values[0],
        divide(jnp.abs(inner(x, rest)), size),
        jnp.max(peaks(rest[0], len(column))[1]),
    ]
    return divide(jnp.max(jnp.stack(misses)), size)


def _project(problem: PSDToeplitz, last: Projection) -> Projection:
    """One step of the projection method, which is Dykstra's."""
    pushed = problem.excess + last.correction
    spectrum = decompose(pushed)
    clipped = spectrum.replace_values(pushed, jnp.maximum(spectrum.values, 0))
    column = lag_means(clipped)
    change = toeplitz(column) - clipped
    size = problem.size(clipped)
    residual = divide(norm(change), size)
    # Eigenvalues that are on their way to zero would make the rank too high.
    rank = jnp.sum(spectrum.values > 0.03 * jnp.sqrt(residual) * size, dtype=jnp.int32)
    return Projection(
        Estimate(column, rank, residual),
        last.correction + change,
        jnp.where(rank == last.estimate.rank, last.streak + 1, 0),
        last.steps + 1,
    )
