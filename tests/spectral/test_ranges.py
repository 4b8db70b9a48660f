"""`trace`, `variable_weights` and `shrink`."""

import functools

import jax
import numpy as np
import oracle
import pytest
import scipy.linalg
from probe import Probe, errors
from support import (
    PROMISED_ERROR,
    assert_has_cholesky,
    central_difference,
    equicorrelation,
    symmetric,
    uniform_unit_diagonal,
)

import jaxproj as jp

N = 6
A = uniform_unit_diagonal(np.random.default_rng(0), N, (3,))
W = 10 ** np.random.default_rng(1).uniform(-1, 1, (3, N))
TRACES = np.array([1.0, 5.0, 12.0])
CASES = {
    "trace": ("psd", "trace", {"min_eigenvalue": 0.05}),
    "trace, bounds": ("psd", "trace", {"lower": -0.1, "max_eigenvalue": 3.0}),
    "correlation": ("correlation", "variable_weights", {"min_eigenvalue": 0.05}),
    "psd": ("psd", "variable_weights", {"min_eigenvalue": 0.05, "softness": 0.2}),
    "weights too": ("correlation", "variable_weights", {"weights": 2.0, "lower": -0.4}),
}
NAMES = [
    pytest.param(x, marks=[pytest.mark.exhaustive] * (x == "weights too"))
    for x in CASES
]


@functools.cache
def probe(name):
    kind, keyword, others = CASES[name]
    nearest = functools.partial(getattr(jp, f"nearest_{kind}"), **others)
    return Probe(lambda a, x, **controls: nearest(a, **{keyword: x}, **controls), 3)


@pytest.mark.parametrize("name", NAMES)
def test_values_and_gradients(dtype, name):
    kind, keyword, others = CASES[name]
    values, known = TRACES if keyword == "trace" else W, []
    for a, x in zip(A, values, strict=True):
        own = {"trace": x} if keyword == "trace" else {"weights": np.outer(x, x)}
        known.append(oracle.nearest(a, **others | own, unit_diagonal=kind != "psd"))
    x, info, gradients, _ = probe(name)(A, values, dtype=dtype)
    assert errors(x, known, A).max() <= PROMISED_ERROR[dtype]
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    assert_has_cholesky(x)
    if name == "trace":
        assert (info.steps <= 1).all()
        np.testing.assert_allclose(x.trace(0, 1, 2), TRACES, 4 * np.finfo(dtype).eps)
    if name == "correlation":
        squares = W[:, :, None] * W[:, None, :] * (known - A) ** 2
        np.testing.assert_allclose(info.distance**2, squares.sum((1, 2)), 1e-3)
    if dtype == np.float64:
        probe(name).assert_gradients(A, values)


def test_a_trace_has_second_derivatives(x64, rng):
    def total(a):
        return (jp.nearest_psd(a, trace=3.0) ** 3).sum()

    both, v = jax.jit(lambda x, v: jax.jvp(jax.grad(total), (x,), (v,))), A[1]
    slope = central_difference(lambda x: both(x, x)[0], A[0], v)
    np.testing.assert_allclose(both(A[0], v)[1], slope, atol=1e-6)


def test_a_trace_below_the_floor_is_infeasible():
    info = probe("trace")(A, [0.29, 0.31, 1], dtype=np.float32).info
    assert info.status.tolist() == [jp.Status.INFEASIBLE, 0, 0]


@pytest.mark.exhaustive
def test_admm_fits_variable_weights_too(x64):
    x = jp.nearest_correlation(
        A, variable_weights=W, min_eigenvalue=0.05, solver=jp.ADMM()
    )
    assert errors(x, probe("correlation")(A, W).result, A).max() < 1e-8


def test_variable_weights_must_be_positive():
    with pytest.raises(ValueError, match="`variable_weights` must be finite and above"):
        jp.nearest_covariance(np.eye(2), variable_weights=[1.0, 0.0])


SHRINK = Probe(
    lambda a, t, f, **controls: jp.shrink(a, t, min_eigenvalue=f, **controls), 3
)


def test_shrinking_is_one_generalised_eigenvalue(dtype):
    target, floors = equicorrelation(N, 0.2), np.array([0.0, 0.1, 0.3])
    a = A.copy()
    a[:, :2, :2] = target[:2, :2]
    targets = np.tile(target, (3, 1, 1))
    x = SHRINK(a, targets, floors, dtype=dtype).result
    for k, shift in enumerate(floors[:, None, None] * np.eye(N)):
        least = scipy.linalg.eigvalsh(a[k] - shift, target - shift)[0]
        known = a[k] + least / (least - 1) * (target - a[k])
        assert errors([x[k]], [known], [a[k]]) <= PROMISED_ERROR[dtype]
    np.testing.assert_array_equal(x[:, :2, :2], a[:, :2, :2].astype(dtype))
    assert_has_cholesky(x)
    if dtype == np.float64:
        SHRINK.assert_gradients(a, targets, floors + 0.01)


def test_shrinking_needs_some_point_of_the_segment_but_no_valid_target():
    high, low, far = (equicorrelation(N, value) for value in (1.5, -0.5, 2.0))
    x, info, _, _ = SHRINK(
        [high, high, np.eye(N)], [low, far, far], [0] * 3, dtype=np.float32
    )
    assert info.status.tolist() == [0, jp.Status.INFEASIBLE, 0]
    np.testing.assert_allclose(x[0], np.ones((N, N)), atol=1e-4)
    np.testing.assert_array_equal(x[2], np.eye(N))


def test_the_default_target_keeps_variances_of_any_size():
    scales = np.outer(*[np.logspace(-6, 6, N)] * 2)
    a = np.float32(symmetric(A) * scales)
    x, least = np.array(jp.shrink(a)), np.linalg.eigvalsh(A)[:, :1, None]
    np.testing.assert_array_equal(x.diagonal(0, 1, 2), a.diagonal(0, 1, 2))
    np.testing.assert_allclose(
        x / scales, (A - least * np.eye(N)) / (1 - least), atol=1e-4
    )
    assert np.isfinite(jax.numpy.linalg.cholesky(x)).all()
