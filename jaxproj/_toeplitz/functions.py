"""The nearest semidefinite Toeplitz matrix, of any rank or of a bounded one."""

from typing import Any, Unpack

from jaxtyping import ArrayLike

from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.nonconvex import run_low_rank
from .._engine.run import run
from .._linalg.arrays import Matrix
from .._spectral.keywords import matrix_operands, pose_nearest
from ..sets._patterns import Ties
from .problem import toeplitz_or_spectral_problem
from .sinusoids import LowRankToeplitz


def nearest_toeplitz(
    a: ArrayLike,
    *,
    min_eigenvalue: ArrayLike = 0.0,
    max_eigenvalue: ArrayLike | None = None,
    max_condition: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    softness: ArrayLike | None = None,
    **controls: Unpack[Controls],
) -> Any:
    """Return the symmetric positive semidefinite Toeplitz matrix nearest to `a`.

    It is `nearest_psd(a, pattern="toeplitz", ...)`: exactly Toeplitz, with a Cholesky
    factor in its own dtype unless `a` is zero.

    Example:
        >>> a = jax.scipy.linalg.toeplitz(jnp.array([1.0, 0.9, 0.0, 0.0]))
        >>> x = jp.nearest_toeplitz(a)
        >>> print(np.array(x[0]).round(3))
        [ 1.127  0.764  0.107 -0.059]

    Reference:
        Al-Homidan (2000).
    """
    operands = matrix_operands(
        a,
        min_eigenvalue,
        max_eigenvalue,
        max_condition,
        lower,
        upper,
        fixed,
        weights,
        softness,
    )
    return run(
        pose_toeplitz_or_spectral, operands, controls, ties=Ties.parse("toeplitz")
    )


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
    return run_low_rank(_sinusoids, a, ("rank", rank), return_factors, controls)


def pose_toeplitz_or_spectral(**arguments: Any) -> Posed:
    return pose_nearest(toeplitz_or_spectral_problem, **arguments)


def _sinusoids(a: Matrix, rank: int) -> LowRankToeplitz:
    return LowRankToeplitz.build(a, rank)
