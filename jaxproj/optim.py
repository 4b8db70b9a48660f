"""Projected gradient descent with Optax."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, PyTree

from .nn import Projection

__all__ = ["keep_params_projected"]

_NOT_GIVEN: Any = ...  # `None` has a meaning for `constrained_lstsq`.


def keep_params_projected(
    fn: Callable[..., Array],
    where: Callable[[PyTree], PyTree] | None = None,
    *,
    jointly: bool = False,
    min_eigenvalue: ArrayLike | None = _NOT_GIVEN,
    max_eigenvalue: ArrayLike | None = _NOT_GIVEN,
    max_condition: ArrayLike | None = _NOT_GIVEN,
    margin: ArrayLike = _NOT_GIVEN,
    lower: ArrayLike | None = _NOT_GIVEN,
    upper: ArrayLike | None = _NOT_GIVEN,
    weights: ArrayLike | None = _NOT_GIVEN,
    softness: ArrayLike | None = _NOT_GIVEN,
    **keywords: Any,
) -> optax.GradientTransformation:
    """Change each update so that it lands on `fn(parameter + update, **keywords)`.

    Put it last in an `optax.chain`. Optax adds the update to the parameter, which
    rounds once more: ask for a small `min_eigenvalue` or `margin` if the parameter must
    be strictly valid. Entries that are `fixed` keep the parameter's value.

    The keywords that are listed by name go to `fn` if they are given, and can be
    scheduled by `optax.inject_hyperparams(keep_params_projected, ("fn", "where"))`.

    Args:
        fn: A projection such as `jaxproj.nearest_correlation`.
        where: Picks the leaves or subtrees to project, as in `eqx.tree_at`. By default
            every leaf is projected.
        jointly: Give them to `fn` as one pytree, as `project_lmi` needs for several
            unknowns. By default each leaf is projected by itself.
        **keywords: Keywords and controls of `fn`. A projection that fails makes its
            matrix NaN; with `on_failure="keep"` that matrix is not updated instead.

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
    bounds = {
        "min_eigenvalue": min_eigenvalue,
        "max_eigenvalue": max_eigenvalue,
        "max_condition": max_condition,
        "margin": margin,
        "lower": lower,
        "upper": upper,
        "weights": weights,
        "softness": softness,
    }
    # `inject_hyperparams` hands the other keywords over as one dictionary.
    keywords = keywords.pop("keywords", {}) | keywords
    keywords |= {name: x for name, x in bounds.items() if x is not _NOT_GIVEN}
    keeps_on_failure = keywords.get("on_failure") == "keep"
    if keeps_on_failure:
        del keywords["on_failure"]
    fixed = (_bound_keywords(fn) | keywords).get("fixed")

    def moved(update: Array | None, parameter: Array) -> Array | None:
        if update is None:  # Equinox's mark of a leaf that is not trained.
            return None
        update = update.astype(parameter.dtype)
        if fixed is not None:
            is_fixed = jnp.broadcast_to(jnp.asarray(fixed), update.shape)
            update = jnp.where(is_fixed, 0, update)
        return parameter + update

    def step_to(x: Array | None, parameter: Array) -> Array | None:
        if x is None:
            return None
        update = x.astype(parameter.dtype) - parameter
        return jnp.where(jnp.isnan(update), 0, update) if keeps_on_failure else update

    def redirect_all(updates: PyTree, params: PyTree) -> PyTree:
        project = functools.partial(fn, **keywords)
        raw = jax.tree.map(moved, updates, params, is_leaf=_is_none)
        projected = project(raw) if jointly else jax.tree.map(project, raw)
        return jax.tree.map(step_to, projected, params, is_leaf=_is_none)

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


def _bound_keywords(fn: Callable[..., Array]) -> dict[str, Any]:
    if isinstance(fn, Projection):
        return fn.params
    return fn.keywords if isinstance(fn, functools.partial) else {}


def _is_none(node: Any) -> bool:
    return node is None
