"""`max_entropy` where the box holds few definite matrices, or none."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from registry import uses
from support import (
    PROMISED_ERROR,
    as_float32,
    assert_close,
    assert_has_cholesky,
    errors,
    padded,
    uniform_unit_diagonal,
)

import jaxproj as jp

N = 8
shared = uses("max entropy")


def assert_optimal(a, radius, x, precision):
    """The optimality conditions, on the scale of the correlations."""
    eps, promise = np.finfo(x.dtype).eps, PROMISED_ERROR[x.dtype.type]
    assert_has_cholesky(x)
    deviations = np.sqrt(np.diag(a))
    scales, is_pair = np.outer(deviations, deviations), ~np.eye(len(a), dtype=bool)
    moved, radius = (x - a) / scales, radius / scales
    x, precision = x / scales, precision * scales
    binds = is_pair & (precision != 0)
    assert (np.abs(moved) <= radius + 4 * eps).all()
    assert_close(moved[binds], np.sign(precision[binds]) * radius[binds], atol=4 * eps)
    rounding = eps * np.linalg.cond(x)
    assert np.linalg.eigvalsh(precision)[0] > 0
    assert_close(np.linalg.eigvals(x @ precision), 1, atol=10 * promise + 4 * rounding)


@shared
def test_the_precision_of_a_rank_one_input_is_definite(program, dtype):
    v, radius, least = {
        np.float32: ([1, 2, 4], 1e-3, 0.0476),
        np.float64: ([4, 5, 10], 1e-6, 0.0071),
    }[dtype]
    outcome = program([padded(np.outer(v, v), N)], radius=radius, dtype=dtype)
    precision = outcome.result.precision[0].astype(float)
    assert outcome.is_sound
    assert_close(np.linalg.eigvalsh(precision)[0], least, rtol=0.01)


@shared
@pytest.mark.parametrize("decades", [0, 12])
@pytest.mark.parametrize("share", [1e-2, 1e-3, 1e-4])
def test_fewer_rows_than_columns(program, dtype, rng, share, decades):
    deviations = np.logspace(-decades / 4, decades / 4, N)
    scales = np.outer(deviations, deviations)
    a = [np.corrcoef(rng.normal(size=(N, rows))) for rows in (2, 3, 3, 4, 5, 7)]
    a, radius = as_float32(scales * a), as_float32(share * scales)
    a = np.triu(a) + np.triu(a, 1).mT
    outcome = program(a, radius=radius, dtype=dtype)
    assert outcome.is_sound and outcome.info.steps.max() <= 40
    for each, x, precision in zip(a, *outcome.result, strict=True):
        assert_optimal(each, radius, x, precision)


def test_five_rows_and_a_hundred_columns(dtype, rng):
    a = np.cov(rng.normal(size=(100, 5))).astype(dtype)
    result, pull = jax.vjp(lambda a: jp.max_entropy(a, 1e-3, return_factors=True), a)
    assert_optimal(a.astype(float), 1e-3, *map(np.asarray, result))
    assert np.isfinite(pull(result)[0]).all()


@pytest.mark.parametrize("solver", [None, jp.ADMM()], ids=["default", "admm"])
def test_a_ring_is_completed(x64, solver):
    """A ring's correlations at lag k are in proportion to rᵏ + r¹²⁻ᵏ, for some r."""
    lags = np.abs(np.subtract.outer(range(12), range(12)))
    roots = np.roots([-0.95, 1, *[0] * 9, 1, -0.95])
    r = min(roots[np.isreal(roots) & (roots.real > 0)].real)
    radius = np.where((lags == 1) | (lags == 11), 0, np.inf)
    a = np.where(lags == 0, 1, np.where(radius == 0, 0.95, np.nan))
    x, precision = jp.max_entropy(a, radius, solver=solver, return_factors=True)
    assert_close(x, (r**lags + r ** (12 - lags)) / (1 + r**12), atol=1e-8)
    np.testing.assert_array_equal(precision != 0, np.isfinite(a))


def test_admm_finds_the_same_lasso(rng):
    a = np.float32([np.cov(rng.normal(size=(N, rows))) for rows in (3, 5, 30)])
    x, precision = jp.max_entropy(a, 0.05, solver=jp.ADMM(), return_factors=True)
    assert errors(x, jp.max_entropy(a, 0.05), a).max() <= PROMISED_ERROR[np.float32]
    for case in zip(a.astype(float), np.asarray(x), np.asarray(precision), strict=True):
        assert_optimal(case[0], 0.05, *case[1:])


def least_radius(a):
    """That at which the box first meets the semidefinite matrices."""
    x = cp.Variable(a.shape, PSD=True)
    problem = cp.Problem(cp.Minimize(cp.max(cp.abs(x - a))), [cp.diag(x) == 1])
    return problem.solve(cp.SCS, eps=1e-8)


@shared
def test_infeasible_means_that_no_definite_matrix_fits(program, dtype, rng):
    a = as_float32(uniform_unit_diagonal(rng, N, (12,)))
    least = np.array([np.full((N, N), least_radius(each)) for each in a])
    assert program(a, radius=least + 1e-3, dtype=dtype).is_sound
    info = program(a, radius=least - 1e-3, dtype=dtype).info
    assert (info.status == jp.Status.INFEASIBLE).all()


def test_large_boxes_near_the_cone_get_a_verdict(rng):
    a = np.float32(uniform_unit_diagonal(rng, 30, (12,)))
    radius = np.linspace(0.53, 0.63, 12, dtype=np.float32)[:, None, None]
    info = jax.jit(lambda a: jp.max_entropy(a, radius, return_info=True)[1])(a)
    assert set(info.status.tolist()) == {jp.Status.CONVERGED, jp.Status.INFEASIBLE}
    assert info.steps.max() <= 40


@pytest.mark.parametrize(
    "last_row, message",
    [([0, 0, 0], "variable 2 has the variance 0.*`ridge`"), ([1, -1, 1], "in float32")],
)
def test_the_message_names_the_obstacle(last_row, message):
    a = np.array([[1, 0.5, 0], [0.5, 1, 0], last_row])
    with pytest.warns(jp.ProjectionWarning, match=message):
        jp.max_entropy(np.tril(a) + np.tril(a, -1).T, 0.1)
