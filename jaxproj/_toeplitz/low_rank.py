"""The nearest semidefinite Toeplitz matrix of a bounded rank."""

from typing import Any, Unpack

from jaxtyping import ArrayLike

from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.multistart import MULTI_START
from .._engine.nonconvex import run_low_rank
from .._engine.operands import as_square
from .._engine.solver import Method
from .._linalg.hermitian import is_complex
from .._linalg.shapes import Matrix
from .exponentials import LowRankHermitian, as_hermitian
from .sinusoids import LowRankToeplitz
from .sqp import SQP, FixedRank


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

    For a complex `a` it is `sum(powers * exp(1j * frequencies * (i - j)))`. Each term
    adds one to the rank, the frequencies lie in (−π, π], and there are `rank` of them.

    Args:
        a: Shape `(..., n, n)`. Only the means of its diagonals matter.
        rank: A static int from 1 to n. A tone takes two, or one at frequency 0 or π.
        return_factors: Return the named tuple `(matrix, frequencies, powers)`, all
            differentiable. The frequencies rise, in radians per sample, and zeros pad
            both to length `rank // 2 + 1`.
        **controls: The controls that all projections share. The solvers that fit are
            `MultiStart()` and, for real input, the local `SQP()`.

    Example:
        >>> a = jax.scipy.linalg.toeplitz(2 * jnp.cos(0.7 * jnp.arange(8.0)))
        >>> fit = jp.nearest_low_rank_toeplitz(a, 2, return_factors=True)
        >>> print(np.array(fit.frequencies).round(3), np.array(fit.powers).round(3))
        [0.7 0. ] [2. 0.]

    Reference:
        Al-Homidan (2000).
    """
    a = as_square(a, may_be_complex=True)
    build = _exponentials if is_complex(a) else _sinusoids
    return run_low_rank(build, a, ("rank", rank), return_factors, controls, True)


def _sinusoids(a: Matrix, rank: int) -> Posed[LowRankToeplitz]:
    problem = LowRankToeplitz.build(a, rank)
    return Posed(problem, [MULTI_START, Method(SQP(), FixedRank)])


def _exponentials(a: Matrix, rank: int) -> Posed[LowRankHermitian]:
    return Posed(
        LowRankHermitian.build(a, rank),
        [MULTI_START],
        lambda fit, info: (fit._replace(matrix=as_hermitian(fit.matrix)), info),
    )
