"""A primal-dual interior-point method for Toeplitz matrices, in n unknowns.

The result less its floor, x, and its multiplier z are both semidefinite. They satisfy
lag_sums(x − a − z) = 0 and x z = 0, and the method follows x z = μI as μ falls.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array

from .._linalg.arrays import (
    Flag,
    Matrix,
    Scalar,
    add_diagonal,
    by_precision,
    divide,
    inner,
    norm,
    select,
    set_diagonal,
    symmetrize,
)
from .._linalg.cholesky import is_definite
from .._linalg.loops import when, while_loop
from .._linalg.toeplitz import lag_counts, lag_products, lag_sums, toeplitz
from .._problems.base import Problem, Solution
from .._problems.toeplitz import PSDToeplitz
from .base import Solver
from .newton import Newton, NewtonState


class _Pair(NamedTuple):
    x: Matrix
    z: Matrix

    def moved(self, change: "_Pair", length: Scalar) -> "_Pair":
        return _Pair(self.x + length * change.x, self.z + length * change.z)


class InteriorState(NamedTuple):
    pair: _Pair
    residual: Scalar
    is_on_path: Flag
    has_path_ahead: Flag
    newton: NewtonState


class InteriorPoint(Solver):
    """Mehrotra's predictor-corrector method, finished by Newton steps.

    It fits the nearest Toeplitz matrix with an eigenvalue floor. On singular input the
    error of an interior point is the square root of its gap, hence the finish.
    """

    default_steps: ClassVar[int] = 500
    patience: ClassVar[int] = 4

    def fits(self, problem: Problem) -> bool:
        return isinstance(problem, PSDToeplitz)

    def start(self, problem: PSDToeplitz, dual: Array) -> InteriorState:
        a = problem.excess
        z = set_diagonal(jnp.zeros_like(a), norm(a))
        newton = Newton().start(problem, dual)
        # A start that is close already, as a warm one is, may need only the finish.
        is_far = newton.point.residual > 1e-3
        pair = _Pair(a + 2 * z, 2 * z)
        return InteriorState(pair, newton.point.residual, is_far, ~is_far, newton)

    def step(
        self, problem: PSDToeplitz, state: InteriorState, goal: Scalar
    ) -> InteriorState:
        pair = when(
            state.is_on_path, lambda p: _follow_path(problem.excess, p), state.pair
        )
        gap, earlier = inner(*pair), inner(*state.pair)
        pair = select(gap < earlier, pair, state.pair)
        # The path has done its part once the gap is small beside the squared distance.
        enough = by_precision(gap, single=1e-5, double=1e-9)
        is_far = gap > enough * norm(pair.x - problem.excess) ** 2
        stays = state.is_on_path & (gap < 0.95 * earlier) & is_far

        finishes = ~state.is_on_path
        wanted = jnp.where(finishes, goal, jnp.inf)
        newton = when(
            finishes, lambda last: Newton().step(problem, last, wanted), state.newton
        )
        newton = when(
            state.is_on_path & ~stays,
            lambda _: Newton().start(problem, _dual(problem, pair)),
            newton,
        )
        # On the path, the error is at most the square root of twice the gap.
        bound = divide(jnp.sqrt(2 * gap), problem.size(problem.a))
        residual = jnp.where(stays, bound, newton.point.residual)
        enters = state.has_path_ahead & (
            residual > jnp.maximum(state.residual / 2, 3 * goal)
        )
        return InteriorState(
            pair, residual, stays | enters, state.has_path_ahead & ~enters, newton
        )

    def solution(self, problem: PSDToeplitz, state: InteriorState) -> Solution:
        x = problem.a + (state.pair.x - problem.excess)
        gap = problem.relative_gap(inner(*state.pair), x)
        interior = Solution(x, _dual(problem, state.pair), gap)
        return select(state.is_on_path, interior, problem.recover(state.newton.point))


def _dual(problem: PSDToeplitz, pair: _Pair) -> Array:
    return jnp.stack([-pair.z, problem.excess - pair.x + pair.z])


def _follow_path(a: Matrix, pair: _Pair) -> _Pair:
    """One step, in the direction of Helmberg, Kojima and Monteiro."""
    x, z = pair
    n = x.shape[0]
    inverse = symmetrize(cho_solve(cho_factor(x), jnp.eye(n, dtype=x.dtype)))
    schur = cho_factor(add_diagonal(lag_products(inverse, z), lag_counts(x[0])))

    def direction(aim: Matrix) -> _Pair:
        """Newton's step toward z = aim, less the change that dx causes in z."""
        dx = toeplitz(cho_solve(schur, lag_sums(a - x + aim)))
        return _Pair(dx, symmetrize(aim - z - inverse @ dx @ z))

    predictor = direction(jnp.zeros_like(x))
    gap = inner(x, z)
    centring = (inner(*pair.moved(predictor, _longest(pair, predictor))) / gap) ** 3
    corrector = direction(
        centring * gap / n * inverse - inverse @ predictor.x @ predictor.z
    )
    length = _longest(pair, corrector)
    return pair.moved(corrector, (0.9 + 0.08 * length) * length)


def _longest(pair: _Pair, change: _Pair) -> Scalar:
    """The longest step up to one that stays definite, by bisection.

    A few Cholesky factorisations cost far less than an eigenvalue does.
    """

    def halve(carry: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        length, width = carry
        trial = jnp.stack(pair.moved(change, length + width))
        is_inside = jnp.all(jax.vmap(is_definite)(trial))
        return jnp.where(is_inside, length + width, length), width / 2

    zero = jnp.zeros_like(pair.x[0, 0])
    return while_loop(lambda carry: carry[1] > 0.02, halve, (zero, zero + 0.5))[0]
