"""Projected gradient descent with Optax."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import optax
from jaxtyping import Array, PyTree

__all__ = ["keep_params_projected"]


def keep_params_projected(
    fn: Callable[..., Array],
    where: Callable[[PyTree], PyTree] | None = None,
    **keywords: Any,
) -> optax.GradientTransformation:
    """Change each update so that it lands on `fn(parameter + update, **keywords)`.

    Put it last in an `optax.chain`. Optax adds the update to the parameter, which
    rounds once more: ask for a small `min_eigenvalue` or `margin` if the parameter must
    be strictly valid. A projection that fails makes its parameter NaN.

    Args:
        fn: A projection such as `jaxproj.nearest_correlation`.
        where: Picks the leaves or subtrees to project, as in `eqx.tree_at`. By default
            every leaf is projected.
        **keywords: Keywords and controls of `fn`.

    Example:
        >>> import optax
        >>> keep = jp.optim.keep_params_projected(jp.nearest_sdd, lambda p: p["matrix"])
        >>> optimizer = optax.chain(optax.sgd(1.0), keep)
        >>> params = {"matrix": jnp.eye(2), "bias": jnp.zeros(2)}
        >>> grads = {"matrix": 3 * (jnp.eye(2) - 1), "bias": jnp.ones(2)}
        >>> updates, _ = optimizer.update(grads, optimizer.init(params), params)
        >>> print(optax.apply_updates(params, updates)["matrix"][0].round(3))
        [2. 2.]
    """

    def redirect(update: Array | None, parameter: Array) -> Array | None:
        if update is None:  # Equinox's mark of a leaf that is not trained.
            return None
        target = fn(parameter + update.astype(parameter.dtype), **keywords)
        return target.astype(parameter.dtype) - parameter

    def redirect_all(updates: PyTree, params: PyTree) -> PyTree:
        return jax.tree.map(redirect, updates, params, is_leaf=_is_none)

    def update(
        updates: PyTree, state: Any, params: PyTree = None
    ) -> tuple[PyTree, Any]:
        if params is None:
            raise ValueError(
                "`keep_params_projected` needs the parameters: call "
                "`optimizer.update(grads, state, params)`."
            )
        if where is None:
            return redirect_all(updates, params), state
        chosen = redirect_all(where(updates), where(params))
        return eqx.tree_at(where, updates, chosen, is_leaf=_is_none), state

    return optax.GradientTransformation(lambda params: optax.EmptyState(), update)


def _is_none(node: Any) -> bool:
    return node is None
