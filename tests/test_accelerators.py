"""What a CPU can tell about TPUs and GPUs. Only the last test compiles anything."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxproj as jp

MASK = np.eye(6, k=1, dtype=bool)
EVERYTHING = {"max_condition": 9.0, "lower": -0.5, "fixed": MASK, "weights": 1 + MASK}
ROWS, COLS = np.triu_indices(6, 1)
EQUALITIES = jp.sets.LinearEqualities(np.ones((1, 6, 6)), [1.0])
CALLS = {
    "correlation": jp.nearest_correlation,
    "large correlation": lambda a: jp.nearest_correlation(jnp.tile(a, (11, 11))),
    "anderson": lambda a: jp.nearest_correlation(a, solver=jp.Anderson(), record=3),
    "fixed": lambda a: jp.nearest_correlation(a, fixed=MASK),
    "covariance": lambda a: jp.nearest_covariance(a, pattern="hankel", **EVERYTHING),
    "psd": lambda a: jp.nearest_psd(a, max_eigenvalue=2.0),
    "toeplitz": jp.nearest_toeplitz,
    "sdd": jp.nearest_sdd,
    "dd": lambda a: jp.nearest_dd(a, sign="any"),
    "sparse": lambda a: jp.nearest_sparse_sdd(a[0], a[ROWS, COLS], ROWS, COLS)[1],
    "least squares": lambda a: jp.constrained_lstsq(a, a.T, lower=0.0),
    "project": lambda a: jp.project(a, [EQUALITIES, jp.sets.PSD(block_size=2)]),
    "membership": lambda a: jnp.where(jp.is_correlation(a) | jp.is_sdd(a), a, 0),
}


def assert_exports_precisely_in_float32(function):
    a, function = jax.ShapeDtypeStruct((6, 6), np.float32), jax.jit(function)
    text = jax.export.export(function, platforms=["tpu", "cuda"])(a).mlir_module()
    for line in text.splitlines():
        if "stablehlo.dot_general" in line:
            assert line.count("HIGHEST") == 2, line
    # A Python scalar shows as f64[] for the moment before it is converted.
    assert re.findall(r"(?:f64|c128)\[\d.*", str(function.trace(a).jaxpr)) == []
    return text


@pytest.mark.parametrize("name", CALLS)
def test_value_and_gradient_export_in_float32_at_highest_precision(x64, name):
    loss = jax.jit(lambda a: jnp.sum(CALLS[name](a) ** 2))
    assert_exports_precisely_in_float32(jax.value_and_grad(loss))


@pytest.mark.parametrize("name", ["correlation", "psd"])
def test_second_derivatives_do_too(x64, name):
    gradient = jax.grad(jax.jit(lambda a: jnp.sum(CALLS[name](a) ** 2)))
    text = assert_exports_precisely_in_float32(lambda a: jax.jvp(gradient, (a,), (a,)))
    assert "stablehlo.dot_general" in text


def test_new_parameter_values_do_not_recompile(rng):
    from jaxproj._engine.run import _run_batch

    a = rng.normal(size=(3, 3))

    def shrink(x):
        return x / jnp.maximum(jnp.abs(x), 1)

    def call_with(value):
        steps = int(1000 / value)
        jp.nearest_correlation(
            a, min_eigenvalue=value, tol=value / 1e4, max_steps=steps
        )
        jp.nearest_sdd(a, margin=value)
        jp.project(a, [shrink, jp.sets.Box(-value)])
        return _run_batch._cache_size()

    assert call_with(0.1) == call_with(0.2) > 0
