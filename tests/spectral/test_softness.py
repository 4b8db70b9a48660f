"""The barrier of `softness`, in every family and with every other keyword."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from registry import SPLITTING, N, uses
from support import (
    PROMISED_ERROR,
    as_float32,
    assert_close,
    assert_each_nearest,
    assert_has_cholesky,
    errors,
    symmetric,
    uniform_unit_diagonal,
)

import jaxproj as jp

SOFTNESS = np.array([0.3, 0.05, 2.0, 0.3, 0.0])
FIXED = np.zeros((N, N), bool)
FIXED[[0, 1, 2, 4], [1, 0, 4, 2]] = True
WEIGHTS = 3 * 10 ** np.sin(np.add.outer(np.arange(N), np.arange(N)))

UNIT, TOEPLITZ = {"unit_diagonal": True}, {"pattern": "toeplitz"}

# Each program's other keywords, and what the oracle must be told besides.
CASES = {
    "soft psd": ({"min_eigenvalue": 0.1}, {}),
    "soft ceiling": ({"min_eigenvalue": 0.1, "max_eigenvalue": 1.2}, {}),
    "soft condition": ({"min_eigenvalue": 0.1, "max_condition": 3.0}, {}),
    "soft correlation": ({"min_eigenvalue": 0.05}, UNIT),
    "soft bounds": ({"lower": -0.1, "upper": 0.3, "max_condition": 4.0}, UNIT),
    "soft missing": ({"fixed": FIXED, "weights": WEIGHTS}, UNIT),
    "soft circulant": ({"weights": WEIGHTS}, UNIT | {"pattern": "circulant"}),
    "soft toeplitz": ({"min_eigenvalue": 0.1}, TOEPLITZ),
    "soft sdd": ({"margin": 0.1}, {}),
}
BY_SPLITTING = {
    f"{kind} by {solver}": f"soft {kind}"
    for kind in ("correlation", "toeplitz", "sdd")
    for solver in SPLITTING
}


@functools.cache
def inputs():
    """The fourth is valid already, and has tied eigenvalues."""
    a = symmetric(np.random.default_rng(0).normal(size=(5, N, N)))
    a[:, FIXED] /= 2
    a[3] = 0.95 * np.eye(N) + 0.05
    return a


@functools.cache
def expected(name):
    solve = oracle.dominant if name == "soft sdd" else oracle.nearest
    pairs, (keywords, more) = zip(inputs(), SOFTNESS, strict=True), CASES[name]
    return np.array([solve(a, softness=s, **keywords, **more) for a, s in pairs])


@uses(*CASES)
def test_values_agree_with_cvxpy(program, dtype):
    keywords = CASES[program.name][0]
    outcome = program(inputs(), softness=SOFTNESS, dtype=dtype, **keywords)
    assert outcome.is_sound
    assert_each_nearest(outcome.result, expected(program.name), inputs())
    assert_has_cholesky(outcome.result)


@uses(*CASES)
def test_gradients(program):
    keywords = CASES[program.name][0]
    program.assert_gradients(inputs()[:4], softness=SOFTNESS[:4], **keywords)


@uses("soft missing", "soft bounds", "soft circulant")
def test_gradients_under_a_softness_that_dwarfs_the_distance(program, rng):
    """The barrier then decides nearly everything, so most gradients are tiny."""
    a = as_float32(0.7 * uniform_unit_diagonal(rng, N, (8,)))
    keywords = {
        "soft missing": {"variable_weights": 10 ** rng.uniform(-1, 1, (8, N))},
        "soft bounds": {},
        "soft circulant": {"weights": WEIGHTS},
    }[program.name] | {"softness": 30.0}
    if "fixed" in program.keywords:
        keywords["fixed"] = FIXED
    keywords["cotangent"] = 1e4 * rng.normal(size=(N, N))
    program.assert_gradients(
        a, moving=["a", "softness"], step=1e-3, tol=1e-4, **keywords
    )


@uses("soft psd", "soft correlation", "soft toeplitz", "soft sdd")
def test_extremes_of_softness_converge(program, dtype):
    keywords = CASES[program.name][0] | {"dtype": dtype}
    outcome = program(inputs(), softness=[1e-30, 1e-8, 1e-3, 1e3, 1e12], **keywords)
    assert outcome.is_sound
    assert_has_cholesky(outcome.result)
    hard = program(inputs()[:1], **keywords).result
    assert errors(outcome.result[:1], hard, inputs()[:1]) <= 2 * PROMISED_ERROR[dtype]


@uses(*BY_SPLITTING)
def test_the_papers_solvers_solve_the_same_problem(program):
    name = BY_SPLITTING[program.name]
    x = program(inputs(), softness=SOFTNESS, max_steps=50_000, **CASES[name][0]).result
    assert_each_nearest(x, expected(name), inputs())


@uses("soft missing")
def test_a_completion_is_unique_and_its_precision_has_zeros(program, dtype):
    """At a missing entry only the barrier pulls, so its gradient vanishes there."""
    a = np.where(FIXED, np.nan, inputs()[0] / 3).astype(dtype)
    x = program([a], weights=~FIXED, softness=0.2, dtype=dtype).result
    known = oracle.nearest(a, 1.0 * ~FIXED, softness=0.2, unit_diagonal=True)
    assert_each_nearest(x, [known], [known])
    precision = np.linalg.inv(x[0].astype(float))
    limit = PROMISED_ERROR[dtype] * np.linalg.norm(precision)
    assert np.abs(precision[FIXED]).max() < limit < np.abs(precision[~FIXED]).min()


@uses("soft missing")
@pytest.mark.parametrize("softness", [0.2, 0.03])
def test_the_filled_values_have_gradients(program, softness):
    a = np.where(FIXED, np.nan, inputs()[:3] / 3)
    keywords = {"weights": ~FIXED, "softness": softness, "cotangent": FIXED}
    program.assert_gradients(a, moving=["a"], single=1e-2, **keywords)
    double = program.assert_differences(a, moving=["softness"], **keywords).gradients
    single = program(a, dtype=np.float32, **keywords).gradients
    # The barrier's slope in s is 2/s times an error in the filled values themselves.
    limit = 2 / softness * PROMISED_ERROR[np.float32]
    assert_close(single["softness"], double["softness"], atol=limit, rtol=0)


def test_a_covariance_is_softened_on_the_scale_of_its_correlations():
    scales = np.outer(*[np.logspace(-3, 3, N)] * 2)
    a = np.where(np.eye(N), 1, inputs()[0]) * scales
    x = jp.nearest_covariance(a, softness=0.3, min_eigenvalue=0.05)
    assert_close(x / scales, expected("soft correlation")[0], atol=1e-4)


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
