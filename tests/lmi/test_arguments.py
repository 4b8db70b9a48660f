"""What `project_lmi` takes and refuses, and what it composes with."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close, assert_nearest, central_difference

import jaxproj as jp
from benchmarks.control import feedback, lyapunov

A = np.array([[1.0, 2.0], [2.0, -1.0]], np.float32)
EYE = np.eye(2, dtype=np.float32)
PLANT = np.array([[0.0, 1.0], [-2.0, -1.0]], np.float32)


@pytest.mark.parametrize(
    ("a", "fn", "keywords", "error", "words"),
    [
        (A + 0j, lambda p: p, {}, TypeError, "`a` must hold real numbers"),
        ({"q": A + 0j}, lambda p: p["q"], {}, TypeError, r"`a\['q'\]`.*complex"),
        (A, lambda p: p.astype("complex64"), {}, TypeError, "`fn`.*complex"),
        (A, lambda p: p[:1], {}, ValueError, r"square matrices.*\(1, 2\)"),
        (A, lambda p: (p, p.trace()), {}, ValueError, "1×1 matrices"),
        (A, lambda p: None, {}, ValueError, "at least one matrix"),
        (A, A, {}, TypeError, "`fn` must be a function"),
        ((), lambda p: p, {}, ValueError, "from 1 to"),
        (
            np.ones((51, 50)),
            lambda p: 1 / 0,
            {},
            ValueError,
            "2,500 entries, not 2,550",
        ),
        (A, lambda p: p, {"softness": -1.0}, ValueError, "`softness`.*at least 0"),
        (A, lambda p: p, {"softness": [1.0]}, ValueError, "`softness`.*scalar"),
        (A, lambda p: p, {"solver": jp.ADMM()}, ValueError, r"InteriorPoint\(\)"),
    ],
)
def test_malformed_arguments_raise_by_name(a, fn, keywords, error, words):
    with pytest.raises(error, match=words):
        jp.project_lmi(a, fn, **keywords)


def jumps_at_the_result(p):
    """No probe comes near the point at which it is not affine."""
    return p - EYE - 9 * EYE * (jnp.abs(p - EYE).max() < 0.01).astype(p.dtype)


@pytest.mark.parametrize(
    ("a", "fn", "words"),
    [
        (A, lambda p: p @ p - EYE, "INVALID_INPUT: `fn` is not affine"),
        (0 * A, lambda p: p @ p - EYE, "not affine"),
        (1e-9 * A, lambda p: p + p @ p - EYE, "not affine"),
        (A, lambda p: jax.nn.relu(p) - EYE, "not affine"),
        (A, lambda p: jax.lax.stop_gradient(p) - EYE, "not affine"),
        (-EYE, jumps_at_the_result, "not affine"),
        (A, lambda p: jnp.linalg.inv(p), "affine"),
        (A, lambda p: p + np.nan, "`fn` gives NaN"),
        (A + np.inf, lambda p: p, r"`a` must be finite, but entry \(0, 0\)"),
        (A, lambda p: p - p.trace() * EYE / 2 - EYE, "INFEASIBLE: no x gives"),
        (A, lambda p: p - p.trace() * EYE / 2, "INFEASIBLE"),
        (A, lambda p: p * np.array([[1, 1], [1, 0]], "f"), "INFEASIBLE"),
    ],
)
def test_a_failure_is_nan_and_names_its_cause(a, fn, words):
    with pytest.warns(jp.ProjectionWarning, match=words):
        assert np.isnan(jp.project_lmi(a, fn)).all()


def test_lists_integers_and_no_steps_to_spare():
    expected = jp.nearest_psd(A)
    assert_nearest(jp.project_lmi([[1, 2], [2, -1]], lambda p: p), expected, A)
    x, info = jp.project_lmi(0 * A, lambda p: p, return_info=True)
    assert info.converged and np.isfinite(jnp.linalg.cholesky(x)).all()
    assert np.abs(x).max() < 1e-6
    with pytest.raises(jp.ProjectionError, match="MAX_STEPS.*max_steps"):
        jp.project_lmi(A, lambda p: p, max_steps=2, on_failure="raise")


def test_matrices_of_several_orders_and_stacks_of_them(dtype, rng):
    """The unknowns are independent, so each has a closed form."""
    a = {"big": rng.normal(size=(5, 5)), "pair": rng.normal(size=(2, 2, 2))}
    a = jax.tree.map(lambda x: (x + x.mT).astype(dtype), a)
    a["numbers"] = np.linspace(-2, 2, 9, dtype=dtype).reshape(3, 3)

    def fn(x):
        return [1e6 * x["pair"], x["big"], (1 - x["numbers"])[..., None, None]]

    x = jp.project_lmi(a, fn)
    expected = {"numbers": np.minimum(a["numbers"], 1)}
    for name in "big", "pair":
        values, vectors = np.linalg.eigh(a[name].astype(float))
        assert np.array_equal(x[name], x[name].mT)
        expected[name] = vectors * np.maximum(values, 0)[..., None, :] @ vectors.mT
    assert_nearest(
        *(np.concatenate([t[k].ravel() for k in a]) for t in (x, expected, a))
    )


def test_a_function_that_cancels_large_terms_still_gets_a_certificate(rng):
    def decreases(p, step):
        return p - 0.1 * EYE, p - step.T @ p @ step - 1e-3 * EYE

    def factors(a, step):
        return jnp.linalg.cholesky(
            jnp.stack(decreases(jp.project_lmi(a, decreases, step), step))
        )

    a = rng.normal(size=(256, 2, 2)).astype(np.float32)
    steps = EYE[None] + 0.01 * (PLANT[None] + 0.1 * a[::-1])
    assert np.isfinite(jax.jit(jax.vmap(factors))(a + a.mT, steps)).all()


def test_closures_scans_and_second_derivatives(x64, rng):
    a, plant, turn = (np.asarray(x, float) for x in (A, PLANT, rng.normal(size=(2, 2))))

    def loss(plant, **controls):
        def step(p, push):
            p = jp.project_lmi(p + push, lambda p: lyapunov(p, plant), **controls)
            return p, jnp.sum(p**3)

        return jax.lax.scan(step, a, np.stack([a, -a]))[1].sum()

    both = jax.jit(jax.value_and_grad(loss))
    expected = central_difference(lambda x: both(x)[0], plant, turn, 1e-3)
    assert abs(expected) > 1
    assert_close(np.sum(both(plant)[1] * turn), expected, 1e-6)

    def one(plant):
        return jnp.sum(jp.project_lmi(a, lyapunov, plant, autodiff="forward") ** 3)

    second = jax.jit(lambda x: jax.jvp(jax.grad(one), (x,), (turn,)))
    expected = central_difference(lambda x: second(x)[0], plant, turn, 1e-3)
    assert_close(second(plant)[1], expected, 1e-5)


STABILISES = functools.partial(feedback, plant=-PLANT, inputs=EYE[:, 1:])
PAIR = A, np.ones((1, 2), np.float32)


def assert_stabilises(q, y):
    assert np.linalg.eigvals(-PLANT + EYE[:, 1:] @ y @ np.linalg.inv(q)).real.max() < 0


def test_a_layer_learns_its_softness_and_starts_warm():
    layer, state = eqx.nn.make_with_state(jp.nn.Projection)(
        functools.partial(jp.project_lmi, fn=STABILISES),
        softness=0.1,
        learn="softness",
        warm_start=jax.eval_shape(lambda: PAIR),
        return_info=True,
    )

    @eqx.filter_jit
    @functools.partial(eqx.filter_grad, has_aux=True)
    def train(layer, state):
        (x, info), state = layer(PAIR, state)
        return x[0].trace(), (x, info.steps, state)

    gradient, (x, cold, state) = train(layer, state)
    assert_stabilises(*x)
    assert gradient.unconstrained[0] > 0 and train(layer, state)[1][1] < cold
    with pytest.raises(ValueError, match="`warm_start` was set up"):
        layer((A, A), state)


def test_descent_keeps_several_parameters_projected_together():
    keep = jp.optim.keep_params_projected(
        functools.partial(jp.project_lmi, fn=STABILISES),
        lambda params: (params["q"], params["y"]),
        jointly=True,
    )
    optimiser = optax.chain(optax.sgd(0.3), keep)
    start = {"q": PAIR[0], "y": PAIR[1], "other": np.float32(1)}

    def step(params, _):  # Down the slope of half the squared norm.
        updates = optimiser.update(params, optimiser.init(params), params)[0]
        return (optax.apply_updates(params, updates),) * 2

    end, path = jax.lax.scan(step, start, length=60)
    for q, y in zip(path["q"], path["y"], strict=True):
        assert_stabilises(q, y)
    least = jp.project_lmi(jax.tree.map(np.zeros_like, PAIR), STABILISES)
    assert_close(np.vstack([end["q"], end["y"]]), np.vstack(least), atol=1e-4)
    assert abs(end["other"]) < 1e-6
