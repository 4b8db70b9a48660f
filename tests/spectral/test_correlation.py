"""Nearest correlation and covariance matrices."""

import cvxpy as cp
import numpy as np
import oracle
import pytest
from registry import PROGRAMS, SPLITTING, N, uses
from scipy.linalg import block_diag
from support import (
    PROMISED_ERROR,
    assert_close,
    assert_has_cholesky,
    assert_nearest,
    equicorrelation,
    padded,
    symmetric,
    uniform_unit_diagonal,
)

import jaxproj as jp

# Higham and Strabić's collection.
DISTANCES = {
    "high02": 0.527790464,
    "tec03": 0.037416673,
    "bhwi01": 0.150554221,
    "mmb13": 30.332357037,
    "fing97": 0.049078081,
    "tyda99r1": 1.404550724,
    "tyda99r2": 0.774652150,
    "tyda99r3": 0.672260039,
    "beyu11": 0.009591118,
    "usgs13": 0.055051059,
}
LARGEST = 94  # Padded to that order, they all share one program.
FIXED_BLOCKS = {
    "fing97": ([3, 1, 1, 1, 1], 0.049515781),
    "usgs13": ([12, 5, 1, 14, 12, 1, 10, 4, 5, 9, 13, 8], 0.063698025),
}


@uses("correlation", *(f"correlation by {name}" for name in SPLITTING))
def test_every_solver_agrees_with_scs(program, dtype, rng):
    a = np.stack(
        [
            uniform_unit_diagonal(rng, N),
            3 * rng.normal(size=(N, N)),
            equicorrelation(N, -0.5),
            np.ones((N, N)),
        ]
    ).astype(dtype)
    floors = np.array([0, 0.1, 1e-3, 0], dtype)
    x, info, _, _ = program(a, min_eigenvalue=floors, dtype=dtype)
    assert_has_cholesky(x)
    np.testing.assert_array_equal(np.diagonal(x, axis1=1, axis2=2), 1)
    assert np.all(np.linalg.eigvalsh(np.asarray(x, float))[:, 0] >= floors)
    for k, floor in enumerate(floors):
        expected = oracle.nearest(a[k], unit_diagonal=True, min_eigenvalue=float(floor))
        assert_nearest(x[k], expected, a[k])
    distances = np.linalg.norm(np.asarray(x) - a, axis=(1, 2))
    assert_close(info.distance, distances, rtol=1e-5, atol=1e-12)
    assert np.all(np.asarray(info.gap) < (1e-5 if dtype == np.float32 else 1e-9))


@pytest.mark.parametrize("name", DISTANCES)
def test_distances_of_real_invalid_matrices(x64, invalid_correlation, name):
    a = padded(invalid_correlation(name), LARGEST)
    assert abs(np.linalg.norm(jp.nearest_correlation(a) - a) - DISTANCES[name]) < 2e-9


@pytest.mark.parametrize("name", FIXED_BLOCKS)
def test_distances_with_fixed_blocks(x64, invalid_correlation, name):
    sizes, distance = FIXED_BLOCKS[name]
    a = padded(invalid_correlation(name), LARGEST)
    fixed = padded(
        block_diag(*(np.ones((size, size), bool) for size in sizes)), LARGEST
    )
    x = np.asarray(jp.nearest_correlation(a, fixed=fixed))
    np.testing.assert_array_equal(x[fixed], a[fixed])
    assert_has_cholesky(x)
    assert abs(np.linalg.norm(x - a) - distance) < 2e-9


def test_fertility_matrix(dtype):
    from statsmodels.datasets import fertility

    years = fertility.load_pandas().data.select_dtypes("number")
    a = years[years.notna().sum(axis=1) >= 20].T.corr().to_numpy(dtype)
    x, info = jp.nearest_correlation(a, return_info=True)
    assert_has_cholesky(x)
    assert abs(info.distance - 11.2347002) < PROMISED_ERROR[dtype] * np.linalg.norm(a)
    assert info.steps <= 10


def test_the_first_newton_step_gains_more_than_a_plain_one(x64, rng):
    """Newton's method on the diagonal itself leaves a residual of 1e-3 here."""
    a = uniform_unit_diagonal(rng, 200)
    _, info = jp.nearest_correlation(a, record=1, return_info=True)
    assert info.history.residual[0] < 4e-4 and info.steps <= 4


@uses("correlation")
def test_entries_a_million_times_too_large(program, rng):
    a = 1e6 * uniform_unit_diagonal(rng, N, (10,))
    x = program(a).result
    assert_has_cholesky(x)
    for result, given in zip(x, a, strict=True):
        y, constraints = oracle.constrained(given, unit_diagonal=True)
        scaled = cp.sum_squares(y) / 2e6 - cp.trace(given / 1e6 @ y)
        assert_nearest(result, oracle.minimise(y, scaled, constraints), given)


@uses("covariance")
def test_covariance_keeps_its_variances(program, dtype, rng):
    deviations = np.logspace(-3, 3, N)
    scales = np.outer(deviations, deviations)
    broken = uniform_unit_diagonal(rng, N)
    valid = symmetric(np.corrcoef(rng.normal(size=(N, 40))))
    constant = broken * np.outer(np.arange(N) != 2, np.arange(N) != 2)
    a = (np.stack([broken, valid, constant]) * scales).astype(dtype)
    x = program(a, dtype=dtype).result
    np.testing.assert_array_equal(np.einsum("bii->bi", x), np.einsum("bii->bi", a))
    expected = oracle.nearest(broken, unit_diagonal=True)
    assert_nearest((np.asarray(x[0]) / scales).astype(dtype), expected, broken)
    assert_has_cholesky(x[0])
    np.testing.assert_array_equal(x[1], a[1])
    np.testing.assert_array_equal(x[2, 2], 0)


def test_a_negative_variance_is_named():
    with pytest.warns(jp.ProjectionWarning, match=r"negative variance.*\(1, 1\)"):
        assert np.isnan(jp.nearest_covariance(np.diag([1.0, -1.0]))).all()


@uses("large covariance")
def test_a_large_covariance_bounds_the_condition_of_its_correlations(program, rng):
    n, scales = 32, np.outer(*[np.logspace(-3, 3, 32)] * 2)
    given = uniform_unit_diagonal(rng, n)
    a = np.float32(given * scales)
    (x,) = program([a], max_condition=9.0, dtype=np.float32).result
    known = oracle.nearest(given, unit_diagonal=True, max_condition=9.0)
    assert_nearest(np.float32(x / scales), known, given)
    assert_has_cholesky(x)


@uses("correlation by dykstra")
def test_warm_start_saves_steps_and_survives_a_change_of_solver(program, rng):
    a = uniform_unit_diagonal(rng, N, (1,))
    nearby = a + 1e-6 * symmetric(rng.normal(size=a.shape))
    dual = PROGRAMS["correlation"](a).info.dual
    cold, warm = program(nearby), program(nearby, init=dual)
    assert_nearest(warm.result, cold.result, a)
    assert warm.info.steps < 0.6 * cold.info.steps
