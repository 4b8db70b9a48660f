"""A head's links: where each starts, what it learns, and what it refuses."""

import io
import itertools
import pickle
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from registry import BIJECTOR, N, zeros_and_signs
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.datasets import load_wine
from support import assert_close

import jaxproj as jp

KEY = jax.random.key(0)


def head_of_the_readme(key):
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    source = re.search(r"^head = (.*)$", readme, re.M)[1]
    return eval(source.replace("jax.random.key(0)", "key"), {"jp": jp, "key": key})


def soft_head(key):
    return jp.nn.CovarianceHead(
        8, 4, link="projection", softness=0.3, lower=0.0, key=key
    )


def log_head(key):
    return jp.nn.CovarianceHead(8, 4, link="log", lower=0.0, key=key)


@pytest.mark.parametrize("untrained", [head_of_the_readme, log_head, soft_head])
def test_no_seed_gets_stuck_on_a_bound(untrained):
    """These correlations are 0.52 to 0.86, and the features say nothing about them."""
    rows = load_wine().data[:, [5, 6, 8, 11]]
    rows = np.float32((rows - rows.mean(axis=0)) / rows.std(axis=0))
    sample, optimiser = rows.T @ rows / len(rows), optax.adam(1e-2)

    def loss(head):
        x = head(jnp.ones(8))
        return jnp.linalg.slogdet(x)[1] + jnp.trace(jnp.linalg.solve(x, sample))

    def step(carry, _):
        gradient = jax.grad(loss)(carry[0])
        with jax.numpy_dtype_promotion("standard"):  # Adam needs it.
            updates, state = optimiser.update(gradient, carry[1])
        return (eqx.apply_updates(carry[0], updates), state), carry[0](jnp.ones(8))

    @jax.jit
    def trained(head):
        path = jax.lax.scan(step, (head, optimiser.init(head)), length=1000)[1]
        return path[-100:].mean(axis=0)  # At a constant rate, Adam circles the optimum.

    for key in map(jax.random.key, range(6)):
        assert_close(trained(untrained(key)), sample, atol=0.01)


@pytest.mark.parametrize(
    "bounds",
    [
        {"lower": 0.0},
        {"upper": 0.0},
        {"lower": 0.6, "upper": 0.62},
        {"upper": -0.15},
        zeros_and_signs(N),
    ],
    ids=range(5),
)
@pytest.mark.parametrize("softness", [0.0, 0.3, 3.0])
def test_the_projection_starts_strictly_between_its_bounds(bounds, softness, rng):
    head = jp.nn.CovarianceHead(
        8, N, link="projection", correlation=True, softness=softness, key=KEY, **bounds
    )
    lower, upper = (
        np.broadcast_to(np.float32(bounds.get(name, end)), (N, N))
        for name, end in [("lower", -1), ("upper", 1)]
    )
    x = head(np.float32(rng.normal(size=(8, 8))), lower=lower, upper=upper)
    is_free = np.triu(lower < upper, 1)
    assert np.minimum(x - lower[None], upper[None] - x)[:, is_free].min() > 1e-3


@pytest.mark.parametrize("lower", [1.0, np.zeros((2, 1, 1))], ids=["edge", "batch"])
def test_the_projection_still_takes_bounds_that_have_no_one_start(lower):
    head = jp.nn.CovarianceHead(
        8, 3, link="projection", lower=lower, min_eigenvalue=0.0, key=KEY
    )
    assert np.abs(head.correlations.bias).max() < 0.1


def test_a_saved_log_head_is_the_bijector_and_ignores_known_entries(rng):
    """It has the projection's leaves. `test_bijector.py` pins what they mean."""
    bounds = zeros_and_signs(N)
    like = jp.nn.CovarianceHead(
        2, N, link="log", min_eigenvalue=0.02, key=KEY, **bounds
    )
    leaves = [np.float32(rng.normal(size=s)) for s in [(15, 2), 15, (N, 2), N]]
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, leaves)
    file.seek(0)
    head = pickle.loads(pickle.dumps(eqx.tree_deserialise_leaves(file, like)))
    features = np.float32([0.3, -0.2])
    pairs, logs = leaves[0] @ features + leaves[1], leaves[2] @ features + leaves[3]
    is_free = np.less(*bounds.values())[np.triu_indices(N, 1)]
    expected = BIJECTOR(pairs[is_free]) * np.exp(logs[:, None] + logs[None])
    assert_close(head(features), expected, 1e-4, 1e-5)
    outputs = np.r_[np.where(is_free, pairs, 1e30), logs].astype(np.float32)
    x = jp.nn.to_covariance(outputs, link="log", min_eigenvalue=0.02, **bounds)
    assert_close(x, expected, 1e-4, 1e-5)


def test_a_log_head_learns_its_floor_and_starts_warm():
    head, state = eqx.nn.make_with_state(jp.nn.CovarianceHead)(
        2, 3, link="log", lower=0.0, learn="min_eigenvalue", warm_start=(3, 3), key=KEY
    )

    @eqx.filter_jit
    def run(head, state):
        def loss(head):
            (x, info), new = head(jnp.ones(2), state, return_info=True)
            return x.sum(), (info.steps, new)

        return eqx.filter_grad(loss, has_aux=True)(head)

    gradient, (cold, state) = run(head, state)
    assert run(head, state)[1][0] < cold
    assert 0 < abs(gradient.projection.unconstrained[0]) < np.inf
    assert_close(head.projection.params["min_eigenvalue"], 0.01, rtol=1e-5)


@pytest.mark.parametrize("link", ["direct", "log"])
@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"link": "logit"}, ValueError, 'must be "direct", "log" or "projection"'),
        ({"softness": 0.3}, TypeError, 'not `softness`.*link="projection"'),
        ({"fixed": np.eye(3, dtype=bool)}, TypeError, "`lower == upper`"),
        ({"upper": -0.5}, ValueError, "no interior"),
        ({"lower": 0.5, "min_eigenvalue": 0.6}, ValueError, "no interior"),
        ({"min_eigenvalue": 1.0}, ValueError, r"`min_eigenvalue` must be.*\[0, 1\)"),
        ({"min_eigenvalue": -0.1}, ValueError, "`min_eigenvalue` must be"),
        ({"lower": [0, -1, -1]}, ValueError, r"have shape \(3, 3\)"),
        ({"link": "projection", "upper": [1, 0, 1]}, ValueError, "vector is ambiguous"),
    ],
)
def test_bad_keywords_are_refused_at_once(link, keywords, error, message):
    keywords = {"link": link} | keywords
    with pytest.raises(error, match=message):
        jp.nn.CovarianceHead(2, 3, key=KEY, **keywords)
    with pytest.raises(error, match=message):
        jp.nn.to_covariance(np.zeros(6), **keywords)


def test_the_link_must_be_named():
    message = '"direct" for a new model, or "projection" for weights that were trained'
    with pytest.raises(TypeError, match=message):
        jp.nn.CovarianceHead(2, 3, key=KEY)
    with pytest.raises(TypeError, match=message):
        jp.nn.to_covariance(np.zeros(6))


def test_the_projection_warns_that_fixed_misleads():
    link, fixed = {"link": "projection"}, {"fixed": np.eye(3, k=1, dtype=bool)}
    for call in [
        lambda: jp.nn.CovarianceHead(2, 3, key=KEY, **link, **fixed),
        lambda: jp.nn.CovarianceHead(2, 3, key=KEY, **link)(jnp.ones(2), **fixed),
        lambda: jp.nn.to_covariance(jnp.zeros(6), **link, **fixed),
    ]:
        with pytest.warns(UserWarning, match="`lower == upper`"):
            jax.eval_shape(call)


@pytest.mark.parametrize("n", [16, 23])
def test_the_log_link_converges_where_all_entries_are_equal(n):
    """Outside `jit`, where the line search's sum has the most rounding."""
    for upper, output in itertools.product([0.3, 0.8, 0.9, 1.0], [0.0, 0.1, -1.0]):
        outputs = np.full(n * (n - 1) // 2, output, np.float32)
        bounds = {"lower": 0.0, "upper": upper}
        x = jp.nn.to_covariance(outputs, link="log", correlation=True, **bounds)

        def excess(r, upper=upper, output=output):
            s = np.log((0.99 + (n - 1) * r) / (0.99 - r)) / n
            return r - upper * expit((output - s) / 0.3)

        assert_close(x[np.triu_indices(n, 1)], brentq(excess, 0, 0.98), atol=1e-4)
