"""Al-Homidan's hybrids, which reach the convex optimum by SQP at a fixed rank.

They are in their safe form: the projection method never restarts from an SQP result,
and such a result counts only with the certificate of convex optimality.
"""

import functools
import warnings
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._engine import tolerances
from .._engine.solver import INNER_MARGIN, Formulation, Solution, Solver
from .._linalg.eigen import decompose
from .._linalg.loops import counter, when
from .._linalg.scales import divide_or_zero, epsilon, inner, norm
from .._linalg.shapes import Flag, Matrix, Scalar, Vector
from .._linalg.spectral_maps import POSITIVE_PART
from .._linalg.square import symmetrize
from .._linalg.toeplitz import lag_means, toeplitz
from .._linalg.tracing import select
from .._spectral.problem import Spectral
from ..sets._base import require_count
from . import filter_sqp
from .cosines import peaks, waves
from .filter_sqp import FilterState
from .multiplier import central_multiplier
from .schur import Rank

_WINDOW = 5  # The default of `window`.
_FIRST_DELAY = 5  # Projection steps after a failed SQP. Each failure doubles them.
# An eigenvalue below this times √residual is taken to be converging to zero.
_RANK_CUTOFF = 0.03


class _Estimate(NamedTuple):
    column: Vector
    rank: Rank
    residual: Scalar


class _ProjectionState(NamedTuple):
    estimate: _Estimate
    correction: Matrix
    streak: Int[Array, ""]  # Steps for which the rank has not changed.
    steps: Int[Array, ""]  # Since the last SQP.


class HybridState(NamedTuple):
    projection: _ProjectionState
    search: FilterState
    is_searching: Flag
    failures: Int[Array, ""]
    best: _Estimate

    @property
    def residual(self) -> Scalar:
        return self.best.residual


class Hybrid(Solver):
    """The projection method finds the rank, and SQP converges fast at that rank.

    It fits `nearest_toeplitz` for real input of one channel, with at most an eigenvalue
    floor. An SQP result that fails the optimality certificate is followed by 5, 10, 20,
    ... more projection steps. A step is one of either method.

    Args:
        rank: A guess at which SQP starts at once: the paper's second hybrid. `None`
            gives the first, which starts with the projection method.
        window: For how many steps the first hybrid wants the rank to stay the same.
    """

    rank: int | None = eqx.field(static=True, default=None)
    window: int = eqx.field(static=True, default=_WINDOW)
    default_steps: ClassVar[int] = 50_000

    def __check_init__(self) -> None:
        require_count("rank", 1 if self.rank is None else self.rank)
        require_count("window", self.window)
        if self.rank is not None and self.window != _WINDOW:
            message = "`window` has no effect beside `rank`, where SQP starts at once."
            warnings.warn(message, stacklevel=2)


class ProjectionThenSQP(Formulation[Spectral]):
    """The two methods of a `Hybrid`, of which one takes each step."""

    solver: Hybrid
    patience: ClassVar[int] = 10

    @property
    def first_rank(self) -> int:
        """At which to start with SQP, or zero to start with the projection method."""
        return self.solver.rank or 0

    def start(self, dual: Array) -> HybridState:
        problem = self.problem
        n, rank = len(problem.a), self.first_rank
        if rank > n:
            raise ValueError(f"`rank` must be from 1 to n = {n}, not {rank}.")
        search = filter_sqp.begin(problem.excess[0], counter() + rank)
        blank = _Estimate(problem.excess[0], counter(), search.residual)
        correction = problem.entries.project(dual[1]) - symmetrize(dual[1])
        projection = _ProjectionState(blank, correction, counter(), counter())
        return HybridState(projection, search, jnp.array(rank > 0), counter(), blank)

    def step(self, state: HybridState, goal: Scalar) -> HybridState:
        problem = self.problem

        def certify(result: _Estimate) -> _Estimate:
            miss = jnp.maximum(result.residual, certificate(problem, result.column))
            return result._replace(residual=miss)

        was_searching = state.is_searching
        project = functools.partial(_project, problem)
        projection = when(~was_searching, project, state.projection)
        advance = functools.partial(filter_sqp.advance, problem.excess[0])
        search = when(was_searching, advance, state.search)
        has_ended = was_searching & search.is_over(goal / INNER_MARGIN)
        result = _Estimate(search.column, search.rank, search.residual)
        certified = when(has_ended, certify, result)
        latest = select(has_ended, certified, projection.estimate)
        state = HybridState(
            projection._replace(steps=jnp.where(has_ended, 0, projection.steps)),
            search,
            was_searching & ~has_ended,
            state.failures + has_ended.astype(jnp.int32),
            select(latest.residual < state.best.residual, latest, state.best),
        )
        return self._restart(state)

    def _restart(self, state: HybridState) -> HybridState:
        """Begin the next SQP if it is due."""
        estimate, _, streak, steps = state.projection
        delay = _FIRST_DELAY << jnp.clip(state.failures - 1, 0, 20)
        is_steady = streak >= self.solver.window
        is_due = jnp.where(state.failures == 0, is_steady, steps >= delay)
        is_due &= ~state.is_searching
        start = estimate.column, estimate.rank
        search = when(is_due, lambda _: filter_sqp.begin(*start), state.search)
        return state._replace(search=search, is_searching=state.is_searching | is_due)

    def solution(self, state: HybridState) -> Solution:
        problem, best = self.problem, state.best
        x = toeplitz(best.column)
        change = x - problem.excess
        size = problem.size(problem.a + change)
        goal = jnp.maximum(best.residual, epsilon(x)) * size
        z, miss = central_multiplier(x, best.rank, problem.excess, goal)
        # An inaccurate multiplier becomes NaN, so that it cannot give a wrong gradient.
        z = jnp.where(miss <= goal + tolerances.BACKWARD_LIMIT.of(x) * size, z, jnp.nan)
        gap = problem.relative_gap(inner(x, change), problem.a + change)
        dual = jnp.stack([-z, z - change])
        return Solution(problem.a + change, dual, gap, problem.blank_saved())


class RisingRank(ProjectionThenSQP):
    """SQP alone: each failure of the certificate raises the rank by one."""

    @property
    def first_rank(self) -> int:
        return 1

    def _restart(self, state: HybridState) -> HybridState:
        def following(last: FilterState) -> FilterState:
            # The tone that the certificate missed makes the larger block definite.
            n = len(last.column)
            frequency, gain = peaks(self.problem.excess[0] - last.column, 1)
            tone = waves(frequency, jnp.arange(n, dtype=gain.dtype))[0]
            column = last.column + jnp.maximum(gain, 0) / n @ tone
            return filter_sqp.begin(column, (last.rank + 1) % (n + 1))

        search = when(~state.is_searching, following, state.search)
        return state._replace(search=search, is_searching=jnp.ones((), bool))


def certificate(problem: Spectral, column: Vector) -> Scalar:
    """By how much `column` misses the conditions of the convex optimum.

    Its matrix must be semidefinite and orthogonal to what it leaves unexplained, and no
    cosine may have a positive product with that remainder.
    """
    x = toeplitz(column)
    rest = problem.excess - x
    size = problem.size(problem.a - rest)
    misses = [
        -decompose(x).values[0],
        divide_or_zero(jnp.abs(inner(x, rest)), size),
        jnp.max(peaks(rest[0], len(column))[1]),
    ]
    return divide_or_zero(jnp.max(jnp.stack(misses)), size)


def _project(problem: Spectral, last: _ProjectionState) -> _ProjectionState:
    """One step of the projection method, which is Dykstra's."""
    x_plus_z = problem.excess + last.correction
    spectrum = decompose(x_plus_z)
    clipped = POSITIVE_PART.image(x_plus_z, spectrum)
    column = lag_means(clipped)
    change = toeplitz(column) - clipped
    size = problem.size(clipped)
    residual = divide_or_zero(norm(change), size)
    # Eigenvalues that are on their way to zero would make the rank too high.
    cutoff = _RANK_CUTOFF * jnp.sqrt(residual) * size
    rank = jnp.sum(spectrum.values > cutoff, dtype=jnp.int32)
    return _ProjectionState(
        _Estimate(column, rank, residual),
        last.correction + change,
        jnp.where(rank == last.estimate.rank, last.streak + 1, 0),
        last.steps + 1,
    )
