"""The nearest semidefinite Toeplitz matrix, of any rank or of a bounded one."""

from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.nonconvex import run_low_rank
from .._engine.operands import Rule, Values, as_array, as_square, is_finite
from .._engine.run import run
from .._info import Info
from .._linalg.arrays import Matrix, Vector
from .._linalg.hermitian import is_complex
from .._linalg.toeplitz import toeplitz
from .._spectral.keywords import is_given, matrix_operands, pose_nearest
from ..sets._patterns import Ties
from .exponentials import LowRankHermitian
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
    channels: int = 1,
    **controls: Unpack[Controls],
) -> Any:
    """Return the symmetric positive semidefinite Toeplitz matrix nearest to `a`.

    It is `nearest_psd(a, pattern="toeplitz", ...)`: exactly Toeplitz, with a Cholesky
    factor in its own dtype unless `a` is zero. A complex `a` gives a Hermitian result.
    With `channels=p`, a static int that divides n, it is block Toeplitz with p×p
    blocks, as the autocovariances of a series of p-vectors are.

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
        min_eigenvalue=min_eigenvalue,
        max_condition=max_condition,
        lower=lower,
        upper=upper,
        fixed=fixed,
        weights=weights,
        softness=softness,
        max_eigenvalue=max_eigenvalue,
    )
    n = operands["a"].core[0]
    if isinstance(channels, bool) or not isinstance(channels, int | np.integer):
        raise TypeError(f"`channels` must be a static int, not {channels!r}.")
    if channels < 1 or n % channels:
        raise ValueError(f"`channels` must be positive and divide n = {n}: {channels}.")
    ties = Ties("toeplitz", channels=int(channels))
    return run(pose_toeplitz_or_spectral, operands, controls, ties=ties)


def nearest_autocovariance(
    r: ArrayLike,
    *,
    keep_variance: bool = False,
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
    """Return the valid autocovariance sequence nearest to `r`, of shape `(..., n)`.

    It is the first column of `nearest_toeplitz`, for the symmetric or Hermitian matrix
    whose first column is `r`. So each lag counts as often as it stands in that matrix.
    `lower`, `upper`, `fixed` and `weights` have one entry for each lag.
    `keep_variance=True` keeps lag 0 exactly, and is faster than fixing it.

    Example:
        >>> r = jp.nearest_autocovariance([1.0, 1.0, 0.0], keep_variance=True)
        >>> print(np.array(r).round(3))
        [1.    0.761 0.157]
    """
    column = as_array(r, "r", may_be_complex=True)
    if column.ndim == 0:
        raise ValueError("`r` must have shape (..., n), not ().")
    operands = matrix_operands(
        column,
        min_eigenvalue=min_eigenvalue,
        max_condition=max_condition,
        lower=lower,
        upper=upper,
        fixed=fixed,
        weights=weights,
        softness=softness,
        max_eigenvalue=max_eigenvalue,
        core=column.shape[-1:],
    )
    operands = {"r": operands.pop("a")} | operands
    if keep_variance:
        operands["r"] = operands["r"]._replace(rule=_HAS_VARIANCE)
    return run(_autocovariance, operands, controls, keep_variance=bool(keep_variance))


def _has_variance(r: Any, values: Values) -> Any:
    is_later = (np.arange(r.shape[-1]) > 0).reshape((1,) * (r.ndim - 1) + r.shape[-1:])
    return is_given(r, values) & (is_later | is_finite(r))


_HAS_VARIANCE = Rule(
    "finite at lag 0, and wherever it has weight", _has_variance, is_data=True
)


def _autocovariance(r: Vector, **keywords: Any) -> Posed:
    if r.size == 0:
        return Posed.solved(r)
    for name in keywords.keys() & {"lower", "upper", "fixed", "weights"}:
        keywords[name] = toeplitz(keywords[name])
    a = jnp.where(jnp.tri(len(r), dtype=bool), toeplitz(r), toeplitz(r.conj()))
    posed = pose_toeplitz_or_spectral(a=a, ties=Ties("toeplitz"), **keywords)

    def present(answer: Any, info: Info) -> tuple[Any, Info]:
        x, info = posed.present(answer, info)
        return x[:, 0], info

    return posed._replace(present=present)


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
            `MultiStart()` and the local `SQP()`.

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


def pose_toeplitz_or_spectral(**arguments: Any) -> Posed:
    return pose_nearest(toeplitz_or_spectral_problem, **arguments)


def _sinusoids(a: Matrix, rank: int) -> LowRankToeplitz:
    return LowRankToeplitz.build(a, rank)


def _exponentials(a: Matrix, rank: int) -> LowRankToeplitz:
    return LowRankHermitian.build(a, rank)
