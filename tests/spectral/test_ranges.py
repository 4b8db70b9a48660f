"""`trace`, `variable_weights` and `shrink`."""

import jax
import numpy as np
import oracle
import pytest
import scipy.linalg
from registry import N, uses
from support import (
    assert_close,
    assert_each_nearest,
    assert_has_cholesky,
    assert_nearest,
    equicorrelation,
    symmetric,
    uniform_unit_diagonal,
)

import jaxproj as jp

A = uniform_unit_diagonal(np.random.default_rng(0), N, (3,))
W = 10 ** np.random.default_rng(1).uniform(-1, 1, (3, N))
TRACES = np.array([1.0, 5.0, 12.0])
# Each program's other keywords, and what the oracle must be told besides.
CASES = {
    "trace": ({"min_eigenvalue": 0.05}, {}),
    "trace bounds": ({"max_eigenvalue": 3.0}, {"lower": -0.1}),
    "scaled correlation": ({"min_eigenvalue": 0.05}, {"unit_diagonal": True}),
    "scaled psd": ({"min_eigenvalue": 0.05, "softness": 0.2}, {}),
    "soft missing": ({"weights": 2.0}, {"unit_diagonal": True}),
}


def keywords_of(program):
    own = {"trace": TRACES} if "trace" in program.name else {"variable_weights": W}
    return own | CASES[program.name][0]


def known_results(name):
    keywords = CASES[name][0] | CASES[name][1]
    for a, trace, w in zip(A, TRACES, W, strict=True):
        weights = keywords.get("weights", 1) * np.outer(w, w)
        own = {"trace": trace} if "trace" in name else {"weights": weights}
        yield oracle.nearest(a, **keywords | own)


@uses(*CASES)
def test_values(program, dtype):
    known = np.array(list(known_results(program.name)))
    x, info, _, _ = program(A, dtype=dtype, **keywords_of(program))
    assert_each_nearest(x, known, A)
    assert_has_cholesky(x)
    if program.name == "trace":
        assert (info.steps <= 1).all()
        assert_close(x.trace(0, 1, 2), TRACES, 4 * np.finfo(dtype).eps)
    if program.name == "scaled correlation":
        squares = W[:, :, None] * W[:, None, :] * (known - A) ** 2
        assert_close(info.distance**2, squares.sum((1, 2)), 1e-3)


@uses(*CASES)
def test_gradients(program):
    program.assert_gradients(A, **keywords_of(program))


@uses("trace")
def test_a_trace_below_the_floor_is_infeasible(program):
    info = program(A, trace=[0.29, 0.31, 1], min_eigenvalue=0.05, dtype=np.float32).info
    assert info.status.tolist() == [jp.Status.INFEASIBLE, 0, 0]


def test_admm_fits_variable_weights_too(x64):
    x = jp.nearest_correlation(
        A, variable_weights=W, min_eigenvalue=0.05, solver=jp.ADMM()
    )
    assert_each_nearest(x, list(known_results("scaled correlation")), A)


def test_variable_weights_must_be_positive():
    with pytest.raises(ValueError, match="`variable_weights` must be finite and above"):
        jp.nearest_covariance(np.eye(2), variable_weights=[1.0, 0.0])


def segments():
    """Inputs that share a block with their target, and the keywords."""
    target, a = equicorrelation(N, 0.2), A.copy()
    a[:, :2, :2] = target[:2, :2]
    return a, {"target": target, "min_eigenvalue": np.array([0.0, 0.1, 0.3])}


@uses("shrink")
def test_shrinking_is_one_generalised_eigenvalue(program, dtype):
    a, keywords = segments()
    x, target = program(a, dtype=dtype, **keywords).result, keywords["target"]
    for k, shift in enumerate(keywords["min_eigenvalue"][:, None, None] * np.eye(N)):
        least = scipy.linalg.eigvalsh(a[k] - shift, target - shift)[0]
        assert_nearest(x[k], a[k] + least / (least - 1) * (target - a[k]), a[k])
    np.testing.assert_array_equal(x[:, :2, :2], a[:, :2, :2].astype(dtype))
    assert_has_cholesky(x)


@uses("shrink")
def test_gradients_of_shrinking(program):
    a, keywords = segments()
    keywords["min_eigenvalue"] += 0.01
    program.assert_gradients(a, **keywords)


@uses("shrink")
def test_shrinking_starts_from_any_share_and_sooner_from_its_own(program, dtype):
    a, keywords = segments()
    cold = program(a, dtype=dtype, **keywords)
    for init in (1e-3, 0.9, 1.0, 50.0, -1.0, cold.info.dual):
        warm = program(a, dtype=dtype, init=init, **keywords)
        assert_each_nearest(warm.result, cold.result, a)
    assert (warm.info.steps < cold.info.steps).all()


@uses("shrink")
@pytest.mark.parametrize("init", [np.nan, 0.99])
def test_shrinking_needs_some_point_of_the_segment_but_no_valid_target(program, init):
    high, low, far = (equicorrelation(N, value) for value in (1.5, -0.5, 2.0))
    x, info, _, _ = program(
        [high, high, np.eye(N)], target=[low, far, far], init=init, dtype=np.float32
    )
    assert info.status.tolist() == [0, jp.Status.INFEASIBLE, 0]
    assert_close(x[0], np.ones((N, N)), atol=1e-4)
    np.testing.assert_array_equal(x[2], np.eye(N))


def test_the_default_target_keeps_variances_of_any_size():
    scales = np.outer(*[np.logspace(-6, 6, N)] * 2)
    a = np.float32(symmetric(A) * scales)
    x, least = np.array(jp.shrink(a)), np.linalg.eigvalsh(A)[:, :1, None]
    np.testing.assert_array_equal(x.diagonal(0, 1, 2), a.diagonal(0, 1, 2))
    assert_close(x / scales, (A - least * np.eye(N)) / (1 - least), atol=1e-4)
    assert np.isfinite(jax.numpy.linalg.cholesky(x)).all()
