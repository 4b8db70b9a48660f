"""What a CPU can tell about TPUs and GPUs."""

import functools
import inspect
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

import jaxproj as jp
from benchmarks.control import lyapunov
from jaxproj._linalg import backend, eigen

MASK = np.eye(6, k=1, dtype=bool)
EVERYTHING = {"max_condition": 9.0, "lower": -0.5, "fixed": MASK, "weights": 1 + MASK}
ROWS, COLS = np.triu_indices(6, 1)
EQUALITIES = jp.sets.LinearEqualities(np.ones((1, 6, 6)), [1.0])
MORILLAS = jp.Morillas(discard=True, intercalate=True)
BIJECTOR = jp.CorrelationBijector(4, lower=0.0)
CALLS = {
    "correlation": jp.nearest_correlation,
    "large correlation": lambda a: jp.nearest_correlation(jnp.tile(a, (86, 86))),
    "many tiny": lambda a: jp.nearest_correlation(jnp.tile(a, (32, 1, 1))),
    "anderson": lambda a: jp.nearest_correlation(a, solver=jp.Anderson(), record=3),
    "fixed": lambda a: jp.nearest_correlation(a, fixed=MASK),
    "covariance": lambda a: jp.nearest_covariance(a, pattern="hankel", **EVERYTHING),
    "large covariance": lambda a: jp.nearest_covariance(
        jnp.tile(a, (8, 8)), max_condition=9.0
    ),
    "psd": lambda a: jp.nearest_psd(a, max_eigenvalue=2.0),
    "toeplitz": jp.nearest_toeplitz,
    "sdd": jp.nearest_sdd,
    "large sdd": lambda a: jp.nearest_sdd(jnp.tile(a, (8, 8))),
    "dd": lambda a: jp.nearest_dd(a, sign="any"),
    "sparse": lambda a: jp.nearest_sparse_sdd(a[0], a[ROWS, COLS], ROWS, COLS)[1],
    "long rows": lambda a: jp.nearest_sparse_sdd(
        jnp.tile(a[0], 10), jnp.tile(a[0], 295), *np.triu_indices(60, 1)
    )[1],
    "least squares": lambda a: jp.constrained_lstsq(a, a.T, lower=0.0),
    "project": lambda a: jp.project(a, [EQUALITIES, jp.sets.PSD(block_size=2)]),
    "cone": lambda a: jp.project_cone(a[0], a),
    "cut cone": lambda a: jp.project_cut_cone(a, return_factors=True, solver=MORILLAS),
    # SQP ends with the steps of the default solver, so this covers both.
    "tones": lambda a: jp.nearest_low_rank_toeplitz(
        a, 3, solver=jp.SQP(), return_factors=True
    ),
    "rank": lambda a: jp.nearest_low_rank_correlation(a, 2, return_factors=True),
    "factors": lambda a: jp.nearest_factor_correlation(a, 2, return_factors=True),
    "hybrid": lambda a: jp.nearest_toeplitz(a, solver=jp.Hybrid()),
    "bounds that meet": lambda a: jp.nearest_correlation(a, lower=1.0 * MASK, upper=1),
    "soft correlation": lambda a: jp.nearest_correlation(a, softness=0.3),
    "soft sdd": lambda a: jp.nearest_sdd(a, softness=0.3),
    "trace": lambda a: jp.nearest_psd(a, trace=1.0, max_condition=9.0, softness=0.1),
    "variable weights": lambda a: jp.nearest_psd(a, variable_weights=1 + a[0] ** 2),
    "channels": lambda a: jp.nearest_toeplitz(a, channels=2, softness=0.1),
    "autocovariance": lambda a: jp.nearest_autocovariance(a[0], keep_variance=True),
    "complex correlation": lambda a: abs(jp.nearest_correlation(as_complex(a))),
    "complex toeplitz": lambda a: abs(jp.nearest_toeplitz(as_complex(a))),
    "exponentials": lambda a: abs(jp.nearest_low_rank_toeplitz(as_complex(a), 2)),
    "max entropy": lambda a: jp.max_entropy(a, 0.1, ridge=0.1, return_factors=True),
    "inequality": lambda a: jp.project_lmi(a, lyapunov, a.T, softness=0.1),
    "shrink": lambda a: jp.shrink(a, min_eigenvalue=0.1),
    "logm": jp.linalg.logm,
    "complex powm": lambda a: abs(jp.linalg.powm(as_complex(a), a[0, 0])),
    "membership": lambda a: jnp.where(
        jp.is_correlation(a) | jp.is_sdd(a) | jp.is_psd(a), a, 0
    ),
    "head": jp.nn.CovarianceHead(
        6, 3, link="projection", learn="min_eigenvalue", key=jax.random.key(0)
    ),
    "direct link": functools.partial(jp.nn.to_covariance, link="direct", lower=0.0),
    "toeplitz head": jp.nn.to_toeplitz,
    "log link": lambda a: BIJECTOR.log_det_jacobian(BIJECTOR(a[0])),
    "log link's inverse": lambda a: BIJECTOR.inverse(a[:4, :4]),
    "regularizer": jp.nn.CovarianceRegularizer(
        max_condition=9.0, learn="max_condition"
    ),
    "estimate": lambda a: jp.estimate_covariance(a, weights=a[0] ** 2),
    "complex estimate": lambda a: jp.estimate_covariance(
        as_complex(a), shrinkage="linear", return_factors=True
    ).log_likelihood(as_complex(a)),
    "penalty": lambda a: jp.squared_distance(jp.nearest_psd, a, weights=1 + MASK),
    "descent": lambda a: jp.optim.keep_params_projected(jp.nearest_dd).update(a, (), a),
}


def as_complex(a):
    return jax.lax.complex(a, a.T)


@pytest.fixture
def off_the_cpu(monkeypatch):
    """An export holds the program for the default back end, whatever its target."""
    jax.clear_caches()
    monkeypatch.setattr(backend, "name", lambda: "gpu")
    yield
    jax.clear_caches()


def loss_of(name):
    return jax.jit(
        lambda a: sum(jnp.sum(x**2) for x in jax.tree.leaves(CALLS[name](a)))
    )


def assert_exports_precisely_in_float32(function):
    a, function = jax.ShapeDtypeStruct((6, 6), np.float32), jax.jit(function)
    text = jax.export.export(function, platforms=["tpu", "cuda"])(a).mlir_module()
    for line in text.splitlines():
        if "stablehlo.dot_general" in line:
            assert line.count("HIGHEST") == 2, line
        assert "syevd" not in line or "complex" not in line, line
    # A Python scalar shows as f64[] for the moment before it is converted.
    assert re.findall(r"(?:f64|c128)\[\d.*", str(function.trace(a).jaxpr)) == []
    return text


@pytest.mark.parametrize("name", CALLS)
def test_value_and_gradient_export_in_float32_at_highest_precision(
    x64, off_the_cpu, name
):
    assert_exports_precisely_in_float32(jax.value_and_grad(loss_of(name)))


@pytest.mark.parametrize(
    "name", ["correlation", "psd", "logm", "estimate", "direct link"]
)
def test_second_derivatives_do_too(x64, off_the_cpu, name):
    gradient = jax.grad(loss_of(name))
    text = assert_exports_precisely_in_float32(lambda a: jax.jvp(gradient, (a,), (a,)))
    assert "stablehlo.dot_general" in text


def test_every_public_function_is_exported():
    functions = {
        name for name in jp.__all__ if inspect.isfunction(getattr(jp, name))
    } - {"repair"}
    source = inspect.getsource(sys.modules[__name__]).partition("def as_complex")[0]
    assert functions <= set(re.findall(r"jp\.(\w+)", source))


def test_no_nan_reaches_an_accelerators_eigensolver(off_the_cpu, monkeypatch):
    eigh, seen = jnp.linalg.eigh, []

    def watched(x, **options):
        jax.debug.callback(lambda x: seen.append(np.isfinite(x).all()), x)
        return eigh(x, **options)

    monkeypatch.setattr(jnp.linalg, "eigh", watched)
    batch = np.float32([A, A + np.nan, A + np.inf])
    total = jax.value_and_grad(lambda a: jp.nearest_correlation(a)[0, 0, 1])
    value, gradient = jax.jit(total)(batch)
    assert np.isfinite(value) and np.abs(gradient[0]).max() > 0
    assert seen and all(seen)


@pytest.mark.parametrize("values", [[-1, 0, 2, 3, 7], [0, 0, 0, 4, 4], [1, 1, 1, 1, 1]])
def test_a_complex_matrix_is_decomposed_by_its_embedding(off_the_cpu, rng, values):
    basis = np.linalg.qr(rng.normal(size=(5, 5)) + 1j * rng.normal(size=(5, 5)))[0]
    x = np.complex64(basis * values @ basis.conj().T)
    found, vectors = map(np.asarray, eigen.decompose_complex(x))
    assert_close(found, values, atol=1e-5)
    assert_close(vectors.conj().T @ vectors, np.eye(5), atol=1e-5)
    assert_close(vectors * found @ vectors.conj().T, x, atol=2e-5)


def shrink(x):
    return x / jnp.maximum(jnp.abs(x), 1)


def keywords(value):
    return {"min_eigenvalue": value, "max_condition": 1 / value, "upper": 2 + value}


A = np.cos(np.arange(9.0)).reshape(3, 3) + np.eye(3)


def bijection(u, lower, min_eigenvalue, **controls):
    bijector = jp.CorrelationBijector(3, lower=lower, min_eigenvalue=min_eigenvalue)
    return bijector(u, **controls)


WITH_PARAMETERS = {
    jp.nearest_correlation: lambda v: ([A], keywords(v) | {"weights": v + A**2}),
    jp.nearest_covariance: lambda v: ([A], keywords(v) | {"fixed": 5 * v < A}),
    jp.nearest_psd: lambda v: ([A], keywords(v) | {"max_eigenvalue": 1 + v}),
    jp.nearest_toeplitz: lambda v: ([A], keywords(v) | {"lower": -v}),
    jp.nearest_autocovariance: lambda v: ([A[0]], keywords(v) | {"softness": v}),
    jp.max_entropy: lambda v: ([A, v], {"ridge": v}),
    jp.shrink: lambda v: ([A, A + v], {"min_eigenvalue": v}),
    jp.nearest_sdd: lambda v: ([A], {"margin": v}),
    jp.nearest_dd: lambda v: ([A], {"margin": v}),
    jp.nearest_sparse_sdd: lambda v: ([A[0], [v], [0], [int(10 * v)]], {"margin": v}),
    jp.constrained_lstsq: lambda v: ([A, A + v], {"min_eigenvalue": v, "lower": -v}),
    jp.project: lambda v: ([A, [shrink, jp.sets.Box(-v), jp.sets.PSD(v)]], {}),
    bijection: lambda v: ([A[0]], {"lower": -v, "min_eigenvalue": v}),
    jp.project_cone: lambda v: ([A[0], A + v], {}),
    jp.project_cut_cone: lambda v: ([A[0] + v], {}),
    jp.nearest_low_rank_toeplitz: lambda v: ([A + v, 2], {}),
    jp.nearest_low_rank_correlation: lambda v: ([A + v, 2], {}),
    jp.nearest_factor_correlation: lambda v: ([A + v, 2], {}),
}


@pytest.mark.parametrize("door", WITH_PARAMETERS, ids=lambda door: door.__name__)
def test_new_parameter_values_reuse_the_program(door):
    def program(value):
        arguments, options = WITH_PARAMETERS[door](value)
        options |= {"tol": value / 1e4, "max_steps": int(1000 / value)}
        *_, call = jax.make_jaxpr(lambda: door(*arguments, **options))().eqns
        return call.params["jaxpr"]

    # Of the four masks, the last fixes no pair, and so needs no search for an interior.
    expected = 2 if door is jp.nearest_covariance else 1
    programs = [program(value) for value in (0.1, 0.12, 0.18, 0.2)]
    assert len(set(map(id, programs))) == expected
