"""Projected gradient descent."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_nearest

import jaxproj as jp


class Model(eqx.Module):
    matrix: jax.Array
    free: jax.Array
    name: str = "not an array"


def test_descent_finds_the_constrained_minimum_and_spares_other_leaves(dtype):
    target = np.array([[1, 1, -1], [1, 1, 1], [-1, 1, 1]], dtype)
    keep = jp.optim.keep_params_projected(jp.nearest_correlation, lambda m: m.matrix)
    optimizer = optax.chain(optax.sgd(0.25), keep)

    def loss(model):
        return jnp.sum((model.matrix - target) ** 2 + (model.free - target) ** 2)

    @eqx.filter_jit
    def step(model, state):
        updates, state = optimizer.update(eqx.filter_grad(loss)(model), state, model)
        return eqx.apply_updates(model, updates), state

    model = Model(jnp.eye(3, dtype=dtype), jnp.eye(3, dtype=dtype))
    state = optimizer.init(eqx.filter(model, eqx.is_array))
    for _ in range(40):
        model, state = step(model, state)
        assert jp.is_correlation(model.matrix)
    assert_nearest(model.matrix, (target + np.eye(3)) / 2, target)
    assert_nearest(model.free, target, target)


@pytest.mark.parametrize(
    ("where", "projected"),
    [(None, "abc"), (lambda p: (p["a"], p["c"]), "ac"), (lambda p: p["b"], "b")],
)
def test_where_picks_leaves_and_subtrees(where, projected):
    tree = {"a": jnp.ones(1), "b": [jnp.ones(1), None], "c": jnp.ones(1)}
    keep = jp.optim.keep_params_projected(jnp.clip, where, max=1.5)
    updates, _ = keep.update(tree, keep.init(tree), tree)
    expected = [[0.5 if name in projected else 1] for name in "abc"]
    np.testing.assert_array_equal(jax.tree.leaves(updates), expected)


def test_missing_params_are_explained():
    keep = jp.optim.keep_params_projected(jp.nearest_psd)
    with pytest.raises(ValueError, match="needs the parameters"):
        keep.update(jnp.eye(2), keep.init(jnp.eye(2)))
