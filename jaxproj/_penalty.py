"""The squared distance to a set, as a term of a loss."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ._combined.correlation import nearest_correlation
from ._combined.project import project
from ._combined.psd import nearest_psd
from ._combined.toeplitz import nearest_autocovariance, nearest_toeplitz
from ._cones.functions import project_cone, project_cut_cone
from ._dominance.functions import nearest_dd, nearest_sdd
from ._engine.operands import as_array
from ._factors.functions import nearest_factor_correlation, nearest_low_rank_correlation
from ._linalg.toeplitz import lag_counts
from ._toeplitz.low_rank import nearest_low_rank_toeplitz
from .nn import Projection

_ON_VECTORS = (nearest_autocovariance, project_cone, project_cut_cone)
# These minimise the sum that is returned, over a set that does not depend on the input.
_EUCLIDEAN = (
    nearest_correlation,
    nearest_dd,
    nearest_factor_correlation,
    nearest_low_rank_correlation,
    nearest_low_rank_toeplitz,
    nearest_psd,
    nearest_sdd,
    nearest_toeplitz,
    project,
    *_ON_VECTORS,
)
_NOT_EUCLIDEAN = ("weights", "variable_weights", "fixed", "softness")


def squared_distance(
    fn: Callable[..., Array],
    a: Float[ArrayLike, "*shape"],
    *,
    ndim: int | None = None,
    **keywords: Any,
) -> Float[Array, "*batch"]:
    """Return `sum((a - fn(a, **keywords))**2)` for each matrix, times any `weights`.

    A projection passes no gradient across the boundary of its set, so nothing brings
    back raw outputs that drift away. This penalty does.

    Its gradient in `a` is `2 * (a - x)`, with no linear solve, if the set is unweighted
    and does not depend on `a`. `weights`, `fixed`, `softness`, `keep_variance`,
    `nearest_covariance`, gradients of parameters, forward mode and your own functions
    use the implicit derivative.

    Args:
        fn: A projection, a `functools.partial` of one, or a `jaxproj.nn.Projection`.
        a: The input of `fn`.
        ndim: The number of axes to sum over. The default is 2, or 1 for the cones and
            for `nearest_autocovariance`, whose lags count as often as they stand in
            the Toeplitz matrix.
        **keywords: Keywords and controls of `fn`.

    Example:
        >>> a = jnp.array([[1.0, 3.0], [3.0, 1.0]])
        >>> print(jp.squared_distance(jp.nearest_sdd, a).round(3))
        4.0
    """
    projection = fn
    if isinstance(fn, Projection):
        projection, keywords = fn.fn, fn.params | keywords
        if type(fn).__call__ is Projection.__call__:  # A subclass may do more.
            fn = projection
    elif isinstance(fn, functools.partial) and not fn.args:
        projection, keywords = fn.func, fn.keywords | keywords
        fn = projection
    if ndim is None:
        ndim = int(keywords.get("ndim", 1 if projection in _ON_VECTORS else 2))
    if projection is project:
        keywords["ndim"] = ndim

    a = jnp.asarray(as_array(a, "a", may_be_complex=True))
    if _envelope_theorem_applies(fn, keywords):
        x = _project_without_solve((a, keywords), fn)
    else:
        x = fn(a, **keywords)
    if not eqx.is_array(x) or x.shape != a.shape:
        raise ValueError(
            f"`fn` must return one array of the shape of `a`, {a.shape}, not "
            f"{eqx.tree_pformat(x)}."
        )

    weights = keywords.get("weights")
    weights = jnp.asarray(1 if weights is None else weights, x.real.dtype)
    weights = jnp.broadcast_to(weights, x.shape)
    if (w := keywords.get("variable_weights")) is not None:
        w = jnp.broadcast_to(jnp.asarray(w, weights.dtype), x.shape[:-1])
        weights *= w[..., :, None] * w[..., None, :]
    if projection is nearest_autocovariance:
        counts = lag_counts(jnp.zeros(x.shape[-1], weights.dtype))
        weights *= jnp.broadcast_to(counts, x.shape)
    is_missing = (weights == 0) & ~jnp.isfinite(a)
    offset = jnp.where(is_missing, 0, a.astype(x.dtype) - x)
    # A failure enters linearly, so masking it leaves a zero cotangent, not 0 * NaN.
    failed = jnp.isnan(offset)
    kept = jnp.where(failed, 0, offset)
    squares = jnp.where(failed, offset.real, weights * (kept * kept.conj()).real)
    return squares.sum(axis=tuple(range(-ndim, 0)))


def _envelope_theorem_applies(
    fn: Callable[..., Array], keywords: dict[str, Any]
) -> bool:
    """Whether `x` is known to move only at right angles to `a - x` when `a` moves."""
    return (
        fn in _EUCLIDEAN
        and all(keywords.get(name) is None for name in _NOT_EUCLIDEAN)
        and not keywords.get("keep_variance")
        and keywords.get("autodiff") != "forward"
        and keywords.get("on_failure") != "last"
        and not keywords.get("return_info")
        # A function among the sets may close over `a`.
        and not any(map(callable, jax.tree.leaves(keywords)))
    )


@eqx.filter_custom_vjp
def _project_without_solve(arguments: Any, fn: Callable[..., Array]) -> Array:
    """`fn`, for a cotangent along `a - x`, which contributes nothing to that of `a`.

    `stop_gradient` would give the same gradient, but a wrong Hessian.
    """
    a, keywords = arguments
    return fn(a, **keywords)


@_project_without_solve.def_fwd
def _forward(perturbed: Any, arguments: Any, fn: Callable[..., Array]) -> Any:
    moving, still = eqx.partition(arguments, perturbed)

    def call(moving: Any) -> Array:
        a, keywords = eqx.combine(moving, still)
        return fn(a, **keywords)

    x, pullback = jax.vjp(call, moving)
    has_moving_parameters = any(jax.tree.leaves(perturbed[1]))
    return x, (jnp.isnan(x), pullback if has_moving_parameters else None)


@_project_without_solve.def_bwd
def _backward(
    saved: Any, cotangent: Any, perturbed: Any, arguments: Any, fn: Any
) -> Any:
    failed, pullback = saved
    if cotangent is None:
        return jax.tree.map(lambda _: None, arguments)
    if pullback is not None:
        return pullback(cotangent)[0]
    a, keywords = arguments
    gradient = jnp.where(failed & (cotangent != 0), jnp.nan, jnp.zeros_like(a))
    return gradient, jax.tree.map(lambda _: None, keywords)
