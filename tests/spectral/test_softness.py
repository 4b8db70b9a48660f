"""The barrier of `softness`, in every family and with every other keyword."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from probe import Probe, errors
from support import PROMISED_ERROR, assert_has_cholesky, central_difference, symmetric

import jaxproj as jp

N = 6
SOFTNESS = np.array([0.3, 0.05, 2.0, 0.3, 0.0])
FIXED = np.zeros((N, N), bool)
FIXED[[0, 1, 2, 4], [1, 0, 4, 2]] = True
WEIGHTS = 3 * 10 ** np.sin(np.add.outer(np.arange(N), np.arange(N)))

CASES = {
    "psd": ("psd", {"min_eigenvalue": 0.1}),
    "ceiling": ("psd", {"min_eigenvalue": 0.1, "max_eigenvalue": 1.2}),
    "condition": ("psd", {"min_eigenvalue": 0.1, "max_condition": 3.0}),
    "fixed": ("psd", {"fixed": FIXED}),
    "correlation": ("correlation", {"min_eigenvalue": 0.05}),
    "bounds": ("correlation", {"lower": -0.1, "upper": 0.3, "max_condition": 4.0}),
    "weights": ("correlation", {"weights": WEIGHTS, "pattern": "circulant"}),
    "toeplitz": ("toeplitz", {"min_eigenvalue": 0.1}),
    "sdd": ("sdd", {"margin": 0.1}),
}


@functools.cache
def probe(name):
    kind, keywords = CASES[name]
    nearest = getattr(jp, f"nearest_{kind}")
    return Probe(
        lambda a, s, **controls: nearest(a, softness=s, **keywords, **controls), 5
    )


@functools.cache
def inputs():
    """The fourth is valid already, and has tied eigenvalues."""
    a = symmetric(np.random.default_rng(0).normal(size=(5, N, N)))
    a[3] = 0.95 * np.eye(N) + 0.05
    return a


@functools.cache
def expected(name):
    kind, keywords = CASES[name]
    solve = oracle.dominant if kind == "sdd" else oracle.nearest
    keywords = keywords | {
        "correlation": {"unit_diagonal": True},
        "toeplitz": {"pattern": "toeplitz"},
    }.get(kind, {})
    pairs = zip(inputs(), SOFTNESS, strict=True)
    return np.array([solve(a, softness=s, **keywords) for a, s in pairs])


@pytest.mark.parametrize("name", CASES)
def test_values_agree_with_cvxpy(dtype, name):
    x, info, gradients, _ = probe(name)(inputs(), SOFTNESS, dtype=dtype)
    assert info.converged.all() and all(np.isfinite(g).all() for g in gradients)
    assert errors(x, expected(name), inputs()).max() <= PROMISED_ERROR[dtype]
    assert_has_cholesky(x)


@pytest.mark.parametrize("name", CASES)
def test_gradients_agree_with_differences(x64, name):
    probe(name).assert_gradients(inputs()[:4], SOFTNESS[:4], step=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_float32_gradients_agree_with_float64(name):
    single = probe(name)(inputs(), SOFTNESS, dtype=np.float32).gradients
    with jax.enable_x64(True):
        double = probe(name)(inputs(), SOFTNESS).gradients
    for low, high in zip(single, double, strict=True):
        np.testing.assert_allclose(low, high, atol=2e-3 * np.abs(high).max())


@pytest.mark.parametrize("name", ["psd", "correlation", "toeplitz", "sdd"])
def test_extremes_of_softness_converge(dtype, name):
    softness = np.array([1e-30, 1e-8, 1e-3, 1e3, 1e12])
    x, info, gradients, _ = probe(name)(inputs(), softness, dtype=dtype)
    assert info.converged.all() and all(np.isfinite(g).all() for g in gradients)
    assert_has_cholesky(x)
    hard = probe(name)(inputs(), 0 * softness, dtype=dtype).result
    assert errors(x[:1], hard[:1], inputs()[:1]) <= 2 * PROMISED_ERROR[dtype]


@pytest.mark.parametrize("name", ["correlation", "toeplitz", "sdd"])
def test_dykstra_solves_the_same_problem(x64, name):
    kind, keywords = CASES[name]
    x = getattr(jp, f"nearest_{kind}")(
        inputs(), softness=SOFTNESS, solver=jp.Dykstra(), **keywords
    )
    assert errors(x, expected(name), inputs()).max() <= 1e-8


@pytest.mark.parametrize("name", ["condition", "correlation", "sdd"])
def test_second_derivatives(x64, rng, name):
    kind, keywords = CASES[name]

    def total(packed):
        a, s = packed[:-1].reshape(N, N), packed[-1]
        x = getattr(jp, f"nearest_{kind}")(a, softness=s, **keywords)
        return jnp.sum(WEIGHTS * x**2)

    both = jax.jit(lambda x, v: jax.jvp(jax.grad(total), (x,), (v,)))
    for a in inputs()[[0, 3]]:
        point, direction = np.append(a, 0.3), rng.normal(size=N * N + 1)
        slope = central_difference(lambda x: both(x, x)[0], point, direction, 1e-4)
        np.testing.assert_allclose(both(point, direction)[1], slope, atol=1e-4)


def test_a_completion_is_unique_and_its_precision_has_zeros(dtype):
    """At a missing entry only the barrier pulls, so its gradient vanishes there."""
    a = np.where(FIXED, np.nan, inputs()[0] / 3).astype(dtype)
    x = jp.nearest_correlation(a, weights=~FIXED, softness=0.2)
    known = oracle.nearest(a, 1.0 * ~FIXED, softness=0.2, unit_diagonal=True)
    assert errors([x], [known], [known]) <= PROMISED_ERROR[dtype]
    assert np.abs(np.linalg.inv(known)[FIXED]).max() < 1e-6


def test_a_covariance_is_softened_on_the_scale_of_its_correlations():
    scales = np.outer(*[np.logspace(-3, 3, N)] * 2)
    a = np.where(np.eye(N), 1, inputs()[0]) * scales
    x = jp.nearest_covariance(a, softness=0.3, min_eigenvalue=0.05)
    np.testing.assert_allclose(x / scales, expected("correlation")[0], atol=1e-4)


def test_no_room_above_the_floor_is_infeasible():
    with pytest.warns(jp.ProjectionWarning, match="INFEASIBLE"):
        jp.nearest_correlation(np.eye(2), min_eigenvalue=1.0, softness=0.1)


def test_negative_softness_is_refused():
    with pytest.raises(ValueError, match="`softness` must be finite and at least 0"):
        jp.nearest_sdd(np.eye(2), softness=-0.1)


@pytest.mark.parametrize("name", ["NearestPSD", "NearestSDD"])
def test_a_layer_learns_its_softness(name):
    layer = getattr(jp.nn, name)(softness=1.0, learn="softness")
    a = np.float32(inputs()[0])
    target = layer(a, softness=0.25)

    @jax.jit
    def step(layer):
        gradient = jax.grad(lambda layer: jnp.sum((layer(a) - target) ** 2))(layer)
        return jax.tree.map(lambda u, g: u - jnp.clip(g, -0.3, 0.3), layer, gradient)

    for _ in range(200):
        layer = step(layer)
    assert layer.params["softness"] == pytest.approx(0.25, rel=0.01)
