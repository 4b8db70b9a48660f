"""One rule: move the given entries least, and then maximise the determinant."""

from functools import partial

import cvxpy as cp
import jax
import numpy as np
import oracle
import pytest
from scipy.linalg import block_diag, toeplitz
from support import (
    PROMISED_ERROR,
    as_float32,
    assert_close,
    assert_each_nearest,
    assert_has_cholesky,
    symmetric,
)

import jaxproj as jp
from benchmarks import completion
from benchmarks.families import INCOMPLETE

CHAIN = toeplitz([1, 0.8, np.nan])
FLAW = np.array([[1, 0.9, 0.9], [0.9, 1, 0.5], [0.9, 0.5, 1]])
correlation, psd = jp.nearest_correlation, jp.nearest_psd


def filled(nearest, a, entry):
    """That entry of the result, and its gradient, for each input."""

    def value(a):
        return nearest(a, weights=jax.numpy.isfinite(a))[entry]

    return jax.jit(jax.vmap(jax.value_and_grad(value)))(a)


@pytest.mark.parametrize(
    "nearest",
    [
        partial(correlation, solver=jp.InteriorPoint()),
        partial(correlation, solver=jp.Newton(), lower=-0.5),
        partial(correlation, max_condition=100.0),
        partial(psd, max_eigenvalue=9.0),
        partial(psd, trace=6.0),
        jp.nearest_covariance,
    ],
    ids=["path", "newton", "condition", "ceiling", "trace", "covariance"],
)
def test_a_chain_is_markov_beside_a_flaw_and_under_idle_constraints(dtype, nearest):
    a = np.array([block_diag(other, CHAIN) for other in (np.eye(3), FLAW)], dtype)
    x, gradient = filled(nearest, a, (3, 5))
    keywords = getattr(nearest, "keywords", {})
    if keywords.get("trace"):  # The flaw takes some trace.
        x, gradient = x[:1], gradient[:1]
    assert_close(x, 0.64, atol=PROMISED_ERROR[dtype])
    if keywords.get("max_condition") and dtype == np.float32:
        # Beside the flaw the chain is within 1% of the bound, where float32 feels it.
        gradient = gradient[:1]
    assert_close(2 * gradient[:, 3, 4], 0.8, atol=100 * PROMISED_ERROR[dtype])


def test_a_loose_condition_bound_ends_beside_a_flaw(rng):
    """It lowers the largest eigenvalue to a kink, across which Newton's steps cycle."""
    rows = rng.normal(size=(200, 10, 40)) + 0.5 * rng.normal(size=(200, 1, 40))
    a, is_given = np.float32(list(map(np.corrcoef, rows))), np.ones((10, 10), bool)
    a[:, :3, :3] = [[1, 0.9, 0.9], [0.9, 1, 0.3], [0.9, 0.3, 1]]
    is_given[:4, 6:] = is_given[6:, :4] = False
    x = correlation(a, weights=is_given, max_condition=1e4, chunk_size=1)
    assert_has_cholesky(x)
    assert np.linalg.cond(np.float64(x)).max() <= 1e4


def test_a_bound_that_binds_moves_the_completion_continuously(x64):
    """The chain's condition number is 17.3, and no completion has one of 10."""

    def solved(condition):
        return correlation(CHAIN, weights=np.isfinite(CHAIN), max_condition=condition)

    conditions = np.array([18, 17.4, 17.2, 16, 15, 10])
    x = jax.vmap(solved)(conditions)
    slopes = jax.vmap(jax.grad(lambda c: solved(c)[0, 2]))(conditions)
    higher, lower = (jax.vmap(solved)(conditions + h)[:, 0, 2] for h in (1e-3, -1e-3))
    assert_close(slopes, (higher - lower) / 2e-3, rtol=1e-3, atol=1e-5)
    assert (np.linalg.cond(x) <= conditions).all()
    for each, condition in zip(x, conditions, strict=True):
        assert_close(each, largest_determinant_within(condition), atol=2e-5)


def largest_determinant_within(condition):
    is_given, eye = np.isfinite(CHAIN), np.eye(3)
    x, level = cp.Variable((3, 3), symmetric=True), cp.Variable()
    within = [cp.diag(x) == 1, x >> level * eye, x << condition * level * eye]
    miss = cp.multiply(is_given, x - np.nan_to_num(CHAIN))
    settings = {"solver": "SCS", "eps": 1e-11}
    if cp.Problem(cp.Minimize(cp.norm(miss, "fro")), within).solve(**settings) < 1e-8:
        largest = cp.Problem(cp.Maximize(cp.log_det(x)), [*within[1:], miss == 0])
        largest.solve(**settings)
    return x.value


def test_a_missing_variance_exceeds_what_is_explained_by_a_typical_entry(dtype):
    def expected(a):
        typical = jax.numpy.sqrt(
            (a[0, 0] ** 2 + 2 * ((a[0, 1] + a[1, 0]) / 2) ** 2) / 3
        )
        return ((a[0, 1] + a[1, 0]) / 2) ** 2 / a[0, 0] + typical

    a = np.array([[[1, c], [c, np.nan]] for c in (0.0, 0.6, -5.0)], dtype)
    found = filled(psd, a, (1, 1))
    known = jax.vmap(jax.value_and_grad(expected))(np.nan_to_num(a))
    assert_close(found[0], known[0], rtol=10 * PROMISED_ERROR[dtype])
    assert_close(found[1], known[1], 1e3 * PROMISED_ERROR[dtype], 1e-4)


def test_a_missing_variance_in_large_units_is_right_or_refused(dtype):
    deviations = np.array([30, 100, 1e3, 1e5, 1e8])
    a = np.array([[[np.nan, d], [d, 1]] for d in deviations], dtype)
    x, info = jax.jit(partial(psd, weights=np.isfinite(a), return_info=True))(a)
    is_kept = deviations <= (100 if dtype == np.float32 else 1e5)
    assert_close(info.status, np.where(is_kept, 0, jp.Status.BADLY_SCALED))
    expected = deviations**2 + np.sqrt((2 * deviations**2 + 1) / 3)
    assert_close(x[is_kept, 0, 0], expected[is_kept], rtol=PROMISED_ERROR[dtype])
    assert_close(x[is_kept, 1, 1], 1, atol=PROMISED_ERROR[dtype])


def test_a_small_softness_hardly_moves_a_missing_variance():
    a = np.array([[np.nan, 1], [1, 1]])
    x = psd(a, weights=np.isfinite(a), softness=np.array([0, 1e-3]))
    assert_close(x[:, 0, 0], 2, atol=1e-4)


def test_an_idle_condition_bound_changes_nothing_in_mixed_units(x64):
    deviations = np.array([[d, 1, 1] for d in (30, 1e4)])
    units = deviations[:, :, None] * deviations[:, None, :]
    bound = 1.1 * np.linalg.cond(np.nan_to_num(CHAIN, nan=0.64) * units)
    x = psd(CHAIN * units, weights=np.isfinite(CHAIN), max_condition=bound)
    assert_close((x / units)[:, 0, 2], 0.64, atol=1e-8)


def test_a_missing_variance_beside_a_flaw_stops_at_its_cap(x64):
    """It is ten times the largest entry plus Σ aᵢⱼ²/aⱼⱼ."""
    a = block_diag(FLAW, np.nan)
    a[3, :3] = a[:3, 3] = 0.5, -0.2, -0.2
    x, cap = psd(a, weights=np.isfinite(a)), 10 * (1 + 0.25 + 0.04 + 0.04)
    upper = np.where(np.isnan(a), cap, np.inf)
    known = oracle.nearest(np.nan_to_num(a), weights=1.0 * np.isfinite(a), upper=upper)
    assert_close(x, known, atol=1e-6)
    assert_close(x[3, 3], cap, atol=1e-6)


@pytest.mark.parametrize("family", INCOMPLETE, ids=lambda family: family.__name__)
def test_tables_without_a_completion(family, rng):
    a, is_given = map(np.array, zip(*(family(rng, 10) for _ in range(16)), strict=True))
    a = as_float32(symmetric(a))
    found = completion.compare(a, is_given, rng)
    known = [
        oracle.nearest(each, weights=1.0 * w, unit_diagonal=True)
        for each, w in zip(a[:4], is_given, strict=False)
    ]
    for x in found.results:
        assert_has_cholesky(x)
        assert_each_nearest(x[:4] * is_given[:4], known * is_given[:4], a[:4])
    assert found.is_stable.sum() >= 10
    assert found.double_errors[found.is_stable].max() < 0.01
    assert np.median(found.single_errors) < 0.1
