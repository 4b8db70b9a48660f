"""The nearest semidefinite Toeplitz matrix, or autocovariance sequence."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.operands import FINITE_DATA, Operand, Rule, Values, as_array, is_finite
from .._linalg.shapes import Vector
from .._linalg.toeplitz import toeplitz
from ..sets._patterns import Ties
from .call import GIVEN, input_operand, is_given, run_nearest
from .keywords import Keywords, Structure
from .pose import pose_nearest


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
    keywords = Keywords(
        min_eigenvalue=min_eigenvalue,
        max_eigenvalue=max_eigenvalue,
        max_condition=max_condition,
        lower=lower,
        upper=upper,
        fixed=fixed,
        weights=weights,
        softness=softness,
    )
    data = {"a": input_operand(a, weights)}
    n = data["a"].core[0]
    if isinstance(channels, bool) or not isinstance(channels, int | np.integer):
        raise TypeError(f"`channels` must be a static int, not {channels!r}.")
    if channels < 1 or n % channels:
        raise ValueError(f"`channels` must be positive and divide n = {n}: {channels}.")
    structure = Structure(Ties("toeplitz", channels=int(channels)))
    return run_nearest(pose_nearest, data, keywords, structure, controls)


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
    keywords = Keywords(
        min_eigenvalue=min_eigenvalue,
        max_eigenvalue=max_eigenvalue,
        max_condition=max_condition,
        lower=lower,
        upper=upper,
        fixed=fixed,
        weights=weights,
        softness=softness,
    )
    column = as_array(r, "r", may_be_complex=True)
    if column.ndim == 0:
        raise ValueError("`r` must have shape (..., n), not ().")
    rule = FINITE_DATA if weights is None else GIVEN
    rule = _HAS_VARIANCE if keep_variance else rule
    data = {"r": Operand(column, column.shape[-1:], rule, may_be_complex=True)}
    structure = Structure(Ties("toeplitz"), keep_variance=bool(keep_variance))
    return run_nearest(_autocovariance, data, keywords, structure, controls)


def _has_variance(r: Any, values: Values) -> Any:
    is_later = (np.arange(r.shape[-1]) > 0).reshape((1,) * (r.ndim - 1) + r.shape[-1:])
    return is_given(r, values) & (is_later | is_finite(r))


_HAS_VARIANCE = Rule(
    "finite at lag 0, and wherever it has weight", _has_variance, is_data=True
)


def _autocovariance(
    keywords: Keywords[Array], structure: Structure, r: Vector
) -> Posed:
    if r.size == 0:
        return Posed.solved(r)
    # The keywords that have an axis hold one entry for each lag.
    keywords = jax.tree.map(lambda x: toeplitz(x) if x.ndim else x, keywords)
    a = jnp.where(jnp.tri(len(r), dtype=bool), toeplitz(r), toeplitz(r.conj()))
    return pose_nearest(keywords, structure, a).then(lambda x, info: (x[:, 0], info))
