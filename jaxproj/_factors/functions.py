"""Nearest correlation matrices of low rank or with few factors. Neither is convex."""

from typing import Any, Unpack

from jaxtyping import ArrayLike

from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.multistart import MULTI_START
from .._engine.nonconvex import run_low_rank
from .._linalg.shapes import Matrix
from .loadings import LoadedCorrelation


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
    return run_low_rank(_low_rank, a, ("rank", rank), return_factors, controls)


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
    return run_low_rank(_factor, a, ("factors", factors), return_factors, controls)


def _low_rank(a: Matrix, rank: int) -> Posed[LoadedCorrelation]:
    return Posed(LoadedCorrelation.build(a, rank, has_unit_rows=True), [MULTI_START])


def _factor(a: Matrix, rank: int) -> Posed[LoadedCorrelation]:
    return Posed(LoadedCorrelation.build(a, rank, has_unit_rows=False), [MULTI_START])
