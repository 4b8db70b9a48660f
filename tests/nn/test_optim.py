"""Projected gradient descent."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close, assert_nearest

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


def descend(keep, params, gradient, steps):
    optimizer = optax.chain(optax.sgd(1.0), keep)

    def step(carry, _):
        updates, state = optimizer.update(gradient, carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    with jax.numpy_dtype_promotion("standard"):  # Optax's schedules need it.
        return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[1]


MASK = np.eye(3, k=1, dtype=bool)


@pytest.mark.parametrize(
    "arguments",
    [
        {"fn": jp.nearest_psd, "fixed": MASK},
        {"fn": functools.partial(jp.nearest_psd, fixed=MASK)},
        {"fn": jp.nn.NearestPSD(fixed=MASK)},
    ],
    ids=["keyword", "partial", "layer"],
)
def test_fixed_entries_keep_the_parameters_value(arguments):
    keep = jp.optim.keep_params_projected(**arguments)
    path = descend(keep, jnp.eye(3), -jnp.ones((3, 3)), steps=3)
    assert_close(path[-1], [[4, 0, 3], [0, 4, 0], [3, 0, 4]], atol=1e-4)
    assert not np.asarray(path)[:, MASK | MASK.T].any()


@pytest.mark.parametrize(("policy", "failed"), [("keep", np.eye(2)), ("nan", np.nan)])
def test_a_failed_matrix_can_skip_its_step(policy, failed):
    keep = jp.optim.keep_params_projected(jp.nearest_dd, on_failure=policy)
    gradient = -jnp.ones((2, 2, 2)).at[1, 0, 0].set(jnp.inf)
    last = descend(keep, jnp.stack([jnp.eye(2)] * 2), gradient, steps=2)[-1]
    np.testing.assert_array_equal(last[0], np.eye(2) + 2)
    np.testing.assert_array_equal(last[1], failed)


def test_a_floor_can_be_scheduled():
    scheduled = optax.inject_hyperparams(
        jp.optim.keep_params_projected, static_args=("fn", "where")
    )
    floor = optax.linear_schedule(0.5, 0.1, transition_steps=2)
    keep = scheduled(jp.nearest_psd, min_eigenvalue=floor, on_failure="keep")
    path = descend(keep, jnp.eye(2), jnp.eye(2), steps=3)
    assert_close(path[:, 0, 0], [0.5, 0.3, 0.1], atol=1e-5)
