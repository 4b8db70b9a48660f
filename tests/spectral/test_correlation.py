"""Nearest correlation and covariance matrices."""

import cvxpy as cp
import jax
import numpy as np
import oracle
import pytest
from scipy.linalg import block_diag
from support import (
    PROMISED_ERROR,
    assert_has_cholesky,
    assert_nearest,
    equicorrelation,
    symmetric,
    uniform_unit_diagonal,
)

import jaxproj as jp

SOLVERS = [jp.Newton(), jp.Dykstra(), jp.Anderson(), jp.ADMM()]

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
FIXED_BLOCKS = {
    "fing97": ([3, 1, 1, 1, 1], 0.049515781),
    "usgs13": ([12, 5, 1, 14, 12, 1, 10, 4, 5, 9, 13, 8], 0.063698025),
}


def padded(a, n=94):
    """Independent variables change no distance, and let one program serve all sizes."""
    return block_diag(a, np.eye(n - len(a), dtype=a.dtype))


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda s: type(s).__name__)
def test_every_solver_agrees_with_scs(dtype, rng, solver):
    a = np.stack(
        [
            uniform_unit_diagonal(rng, 8),
            3 * rng.normal(size=(8, 8)),
            equicorrelation(8, -0.5),
            np.ones((8, 8)),
        ]
    ).astype(dtype)
    floors = np.array([0, 0.1, 1e-3, 0], dtype)
    x, info = jp.nearest_correlation(
        a, min_eigenvalue=floors, solver=solver, return_info=True
    )
    assert_has_cholesky(x)
    np.testing.assert_array_equal(np.diagonal(x, axis1=1, axis2=2), 1)
    assert np.all(np.linalg.eigvalsh(np.asarray(x, float))[:, 0] >= floors)
    for k, floor in enumerate(floors):
        expected = oracle.nearest(a[k], unit_diagonal=True, min_eigenvalue=float(floor))
        assert_nearest(x[k], expected, a[k])
    distances = np.linalg.norm(np.asarray(x) - a, axis=(1, 2))
    np.testing.assert_allclose(info.distance, distances, rtol=1e-5, atol=1e-12)
    assert np.all(np.asarray(info.gap) < (1e-5 if dtype == np.float32 else 1e-9))


@pytest.mark.parametrize("name", DISTANCES)
def test_distances_of_real_invalid_matrices(x64, invalid_correlation, name):
    a = padded(invalid_correlation(name))
    assert abs(np.linalg.norm(jp.nearest_correlation(a) - a) - DISTANCES[name]) < 2e-9


@pytest.mark.parametrize("name", FIXED_BLOCKS)
def test_distances_with_fixed_blocks(x64, invalid_correlation, name):
    sizes, distance = FIXED_BLOCKS[name]
    a = padded(invalid_correlation(name))
    fixed = padded(block_diag(*(np.ones((size, size), bool) for size in sizes)))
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


def test_entries_a_million_times_too_large(x64, rng):
    a = 1e6 * uniform_unit_diagonal(rng, 8, (10,))
    x = jp.nearest_correlation(a)
    assert_has_cholesky(x)
    for result, given in zip(x, a, strict=True):
        y, constraints = oracle.constrained(given, unit_diagonal=True)
        scaled = cp.sum_squares(y) / 2e6 - cp.trace(given / 1e6 @ y)
        assert_nearest(result, oracle.minimise(y, scaled, constraints), given)


def test_covariance_keeps_its_variances(dtype, rng):
    deviations = np.logspace(-3, 3, 8)
    scales = np.outer(deviations, deviations)
    broken = uniform_unit_diagonal(rng, 8)
    valid = symmetric(np.corrcoef(rng.normal(size=(8, 40))))
    constant = broken * np.outer(np.arange(8) != 2, np.arange(8) != 2)
    a = (np.stack([broken, valid, constant]) * scales).astype(dtype)
    x = jp.nearest_covariance(a)
    np.testing.assert_array_equal(np.einsum("bii->bi", x), np.einsum("bii->bi", a))
    expected = oracle.nearest(broken, unit_diagonal=True)
    assert_nearest((np.asarray(x[0]) / scales).astype(dtype), expected, broken)
    assert_has_cholesky(x[0])
    np.testing.assert_array_equal(x[1], a[1])
    np.testing.assert_array_equal(x[2, 2], 0)

    a[0, 1, 1] *= -1
    with pytest.warns(jp.ProjectionWarning, match=r"negative variance.*\(0, 1, 1\)"):
        assert np.isnan(jp.nearest_covariance(a)[0]).all()


def test_warm_start_saves_steps_and_survives_a_change_of_solver(x64, rng):
    a = uniform_unit_diagonal(rng, 8)
    nearby = a + 1e-6 * symmetric(rng.normal(size=a.shape))
    dual = jp.nearest_correlation(a, return_info=True)[1].dual

    @jax.jit
    def solve(init):
        return jp.nearest_correlation(
            nearby, solver=jp.Dykstra(), init=init, return_info=True
        )

    (cold, cold_info), (warm, warm_info) = solve(dual * np.nan), solve(dual)
    assert_nearest(warm, cold, a)
    assert int(warm_info.steps) < 0.6 * int(cold_info.steps)
