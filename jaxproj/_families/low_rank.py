"""Nearest Toeplitz and correlation matrices of low rank. None of these is convex."""

from typing import Any, Unpack

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._engine.controls import Controls, Settings
from .._engine.operands import FINITE_DATA, Operand, as_square
from .._engine.run import Kernel, run
from .._engine.solve import search
from .._implicit import differentiable
from .._info import Info
from .._linalg.arrays import Matrix
from .._problems.loadings import LoadedCorrelation
from .._problems.nonconvex import LowRank
from .._problems.tones import LowRankToeplitz
from .._solvers.multistart import MultiStart
from .._solvers.sqp import SQP


def nearest_low_rank_toeplitz(
    a: ArrayLike,
    rank: int,
    *,
    return_factors: bool = False,
    **controls: Unpack[Controls],
) -> Any:
    """Return a nearest semidefinite Toeplitz matrix of rank at most `rank`.

    Its entry (i, j) is a sum of tones, `sum(powers * cos(frequencies * (i - j)))`. The
    problem is not convex. The default solver searches all frequencies from several
    starts, but the promise is a stationary point, and there is no duality gap.

    Args:
        a: Shape `(..., n, n)`. Only the means of its diagonals matter.
        rank: A static int from 1 to n. A tone takes two, or one at frequency 0 or π.
        return_factors: Return the named tuple `(matrix, frequencies, powers)`, all
            differentiable. The frequencies rise, in radians per sample, and zeros pad
            both to length `rank // 2 + 1`.
        **controls: The controls that all projections share. The solvers that fit are
            `MultiStart()` and the local `SQP()`.

    Example:
        >>> a = jax.scipy.linalg.toeplitz(2 * jnp.cos(0.7 * jnp.arange(8.0)))
        >>> fit = jp.nearest_low_rank_toeplitz(a, 2, return_factors=True)
        >>> print(np.array(fit.frequencies).round(3), np.array(fit.powers).round(3))
        [0.7 0. ] [2. 0.]

    Reference:
        Al-Homidan (2000).
    """
    return _run(_toeplitz, a, ("rank", rank), return_factors, controls)


def nearest_low_rank_correlation(
    a: ArrayLike,
    rank: int,
    *,
    return_factors: bool = False,
    **controls: Unpack[Controls],
) -> Any:
    """Return a nearest correlation matrix of rank at most `rank`.

    It is `L @ L.T` for loadings `L` whose rows have length one. The problem is not
    convex: the promise is a stationary point, and there is no duality gap.

    Args:
        a: Shape `(..., n, n)`. Only its symmetric part, off the diagonal, matters.
        rank: A static int from 1 to n.
        return_factors: Return the named tuple `(matrix, loadings)`, both
            differentiable. The columns of the loadings are orthogonal and fall in
            length, and none has a negative sum.
        **controls: The controls that all projections share.

    Example:
        >>> a = jnp.array([[1.0, 1.0, 0.0], [1.0, 1.0, 1.0], [0.0, 1.0, 1.0]])
        >>> print(np.array(jp.nearest_low_rank_correlation(a, 2)[0]).round(3))
        [1.    0.761 0.157]
    """
    return _run(_low_rank, a, ("rank", rank), return_factors, controls)


def nearest_factor_correlation(
    a: ArrayLike,
    factors: int,
    *,
    return_factors: bool = False,
    **controls: Unpack[Controls],
) -> Any:
    """Return a nearest correlation matrix with the structure of a factor model.

    It is `L @ L.T + diag(1 - sum(L**2, axis=1))` for loadings `L` whose rows have
    length at most one. The problem is not convex: the promise is a stationary point,
    and there is no duality gap.

    Args:
        a: Shape `(..., n, n)`. Only its symmetric part, off the diagonal, matters.
        factors: The number of columns of `L`, a static int from 1 to n.
        return_factors: Return the named tuple `(matrix, loadings)`, as
            `nearest_low_rank_correlation` does.
        **controls: The controls that all projections share.

    Example:
        >>> a = jnp.array([[1.0, 0.72, 0.45], [0.72, 1.0, 0.4], [0.45, 0.4, 1.0]])
        >>> fit = jp.nearest_factor_correlation(a, 1, return_factors=True)
        >>> print(np.array(fit.loadings[:, 0]).round(3))
        [0.9 0.8 0.5]
    """
    return _run(_factor, a, ("factors", factors), return_factors, controls)


def _run(
    kernel: Kernel,
    a: ArrayLike,
    argument: tuple[str, Any],
    return_factors: bool,
    controls: Controls,
) -> Any:
    square, (name, rank) = as_square(a), argument
    n = square.shape[-1]
    if isinstance(rank, bool) or not isinstance(rank, int | np.integer):
        raise TypeError(f"`{name}` must be a static int, not {rank!r}.")
    if not 1 <= rank <= n:
        raise ValueError(f"`{name}` must be from 1 to n = {n}, not {rank}.")
    operands = {"a": Operand(square, (n, n), FINITE_DATA)}
    return run(kernel, operands, controls, rank=int(rank), whole=bool(return_factors))


def _toeplitz(settings: Settings, a: Matrix, rank: int, whole: bool) -> Any:
    return _fit(LowRankToeplitz.build(a, rank), settings, whole)


def _low_rank(settings: Settings, a: Matrix, rank: int, whole: bool) -> Any:
    return _fit(LoadedCorrelation.build(a, rank, has_unit_rows=True), settings, whole)


def _factor(settings: Settings, a: Matrix, rank: int, whole: bool) -> Any:
    return _fit(LoadedCorrelation.build(a, rank, has_unit_rows=False), settings, whole)


def _fit(problem: LowRank, settings: Settings, whole: bool) -> tuple[Any, Info]:
    frozen = jax.lax.stop_gradient(problem)
    solution, _, info = search(frozen, settings, (MultiStart(), SQP()))
    factors = differentiable(problem, solution, frozen.factors(solution))
    return factors if whole else factors.matrix, info
