"""The values of `estimate_covariance`, against NumPy, SciPy and scikit-learn."""

import functools

import jax
import numpy as np
import pytest
from rows import correlated, cross_validated, entry_errors
from scipy.stats import multivariate_normal
from sklearn.covariance import ledoit_wolf
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from support import as_float32, assert_close, assert_has_cholesky, promised_error

import jaxproj as jp
from benchmarks.estimation import counts, loss
from benchmarks.estimators import RIVALS

KINDS = pytest.mark.parametrize("shrinkage", ["cross-validated", "linear", 0.3])
fit = functools.partial(jp.estimate_covariance, return_factors=True)


@pytest.mark.core
@pytest.mark.parametrize("m", [5, 43])
def test_cross_validation_follows_its_formulas_on_raw_data(dtype, m):
    rows = as_float32(load_wine().data[::4][:m])
    x = jp.estimate_covariance(rows.astype(dtype))
    assert x.dtype == dtype
    assert_has_cholesky(x)
    assert entry_errors(x, cross_validated(rows)) < promised_error(x)


@pytest.mark.parametrize("centre", [True, False])
def test_so_it_does_for_complex_weighted_rows(dtype, rng, centre):
    rows, weights = as_float32(correlated(rng, 11, 4, True)), 0.8 ** np.arange(11)
    x = jp.estimate_covariance(rows, weights=7 * weights, assume_centered=not centre)
    assert x.real.dtype == dtype
    assert_has_cholesky(x)
    assert entry_errors(x, cross_validated(rows, weights, centre)) < promised_error(x)


@pytest.mark.core
def test_linear_is_ledoit_wolf_on_standardised_rows(dtype):
    rows = as_float32(load_breast_cancer().data[:560].reshape(28, 20, 30))
    x = jp.estimate_covariance(rows, shrinkage="linear")
    assert entry_errors(x, RIVALS["Ledoit–Wolf"](rows)) < 20 * np.finfo(dtype).eps


def test_linear_about_zero_is_too(x64, rng):
    rows = correlated(rng, 9, 4)
    scales = np.sqrt(np.mean(rows**2, axis=0))
    expected = ledoit_wolf(rows / scales, assume_centered=True)[0]
    x = jp.estimate_covariance(rows, shrinkage="linear", assume_centered=True)
    assert entry_errors(x, expected * np.outer(scales, scales)) < 1e-12


def test_complex_linear_has_the_share_of_its_definition(x64, rng):
    rows = correlated(rng, 12, 3, is_complex=True)
    z = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    r = np.cov(z.T, bias=True)
    noise = sum(np.linalg.norm(np.outer(x, x.conj()) - r) ** 2 for x in z) / 12**2
    share = noise / np.linalg.norm(r - np.eye(3)) ** 2
    assert 0.05 < share < 0.95
    expected = np.cov(rows.T, bias=True) * np.where(np.eye(3), 1, 1 - share)
    x = jp.estimate_covariance(rows, shrinkage="linear")
    assert entry_errors(x, expected) < 1e-12


def test_a_share_is_batched_and_weights_are_numpys(dtype, rng):
    rows, weights = as_float32(correlated(rng, 9, 4, True)), rng.uniform(size=9)
    shares = np.array([0, 0.3, 1])
    x = jp.estimate_covariance(rows, shrinkage=shares, weights=weights)
    sample = np.cov(rows.T, aweights=weights, bias=True)
    expected = [sample * np.where(np.eye(4), 1, 1 - share) for share in shares]
    assert entry_errors(x, expected) < 40 * np.finfo(dtype).eps


@pytest.mark.parametrize("load", [load_breast_cancer, load_digits, load_wine])
def test_the_default_predicts_raw_data_better_than_its_rivals(rng, load):
    """On average over four sizes, and at none is it 0.2 nats behind Ledoit–Wolf."""
    rows = load().data
    sizes, draws = counts(rows.shape[1]), [rng.permutation(rows) for _ in range(12)]
    given = np.array(draws)[:, : sizes[-1]]
    is_kept = np.arange(sizes[-1]) < np.array(sizes)[:, None, None]

    def mean_loss(xs, m):
        return np.mean([*map(loss, xs, (y[m:] - y[:m].mean(axis=0) for y in draws))])

    def losses(estimates):
        return np.array([*map(mean_loss, estimates, sizes)])

    ours = losses(np.asarray(jp.estimate_covariance(given, weights=is_kept)))
    theirs = {
        name: losses([RIVALS[name](given[:, :m]) for m in sizes])
        for name in ("Ledoit–Wolf", "OAS", "Nonlinear")
    }
    assert all(ours.mean() < each.mean() for each in theirs.values())
    assert np.all(ours < theirs["Ledoit–Wolf"] + 0.2)


def test_with_many_rows_it_tends_to_the_sample_covariance(rng):
    truth = 0.3 ** abs(np.arange(5)[:, None] - np.arange(5))
    rows = rng.multivariate_normal(np.zeros(5), truth, 100_000)
    assert entry_errors(jp.estimate_covariance(rows), np.cov(rows.T)) < 1e-3


def test_no_period_in_the_rows_lines_up_with_the_folds(rng):
    periods = np.array([2, 3, 4, 5, 7, 8, 12, 16, 24, 64])
    rows = rng.normal(size=(len(periods), 10_000, 5))
    rows[..., 0] = np.arange(10_000) % periods[:, None] == 0
    expected = [np.cov(x.T) for x in rows]
    assert entry_errors(jp.estimate_covariance(rows), expected) < 0.02


def test_a_correlation_that_rests_on_one_row_is_not_trusted(rng):
    rows = rng.normal(size=(300, 20))
    rows[:, :2] = 0
    rows[5, :2], rows[9, 1] = 1, 0.1
    x = jp.estimate_covariance(rows)
    assert x[0, 1] < 0.7 * np.sqrt(x[0, 0] * x[1, 1])


@pytest.mark.parametrize("m", [30, 1000, 10_000])
def test_a_variance_that_rests_on_one_or_two_rows_is_kept(rng, m):
    rows = rng.normal(size=(12, m, 5))
    for k, x in enumerate(rows):
        x[:, 0] *= k % 2 * 1e-3
        x[rng.choice(m, 1 + k // 6, replace=False), 0] = 1
    variances = np.diagonal(jp.estimate_covariance(rows), axis1=1, axis2=2)
    assert np.all(variances[:, 0] > 0.7 * rows[..., 0].var(axis=1))


@KINDS
def test_units_and_origins_of_columns_change_nothing_else(dtype, rng, shrinkage):
    rows = np.round(64 * rng.normal(size=(9, 5)) @ rng.normal(size=(5, 5)))
    scales = np.array([2.0**-50, 3, -1, 0.125, 2.0**45])
    moved = (rows + [0, 1e6, -1e6, 5, 0]) * scales
    np.testing.assert_array_equal(moved, as_float32(moved))
    x, y = jp.estimate_covariance(np.stack([rows, moved]), shrinkage=shrinkage)
    assert entry_errors(y, np.asarray(x) * np.outer(scales, scales)) < promised_error(x)


@KINDS
@pytest.mark.parametrize("kept", [3, 11])
def test_rows_of_weight_zero_are_left_out_wherever_they_are(rng, shrinkage, kept):
    rows, weights = correlated(rng, 20, 4), rng.permutation(20) < kept
    rows[~weights] = rng.choice([np.nan, np.inf, 1e30], (20 - kept, 4))
    x = jp.estimate_covariance(rows, weights=weights, shrinkage=shrinkage)
    expected = jp.estimate_covariance(rows[weights], shrinkage=shrinkage)
    assert entry_errors(x, expected) < 1e-5


@pytest.mark.parametrize("is_complex", [False, True])
def test_factors_whiten_and_score_rows(dtype, rng, is_complex):
    rows = as_float32(np.stack([correlated(rng, 12, 4, is_complex) for _ in range(2)]))
    found = fit(rows[:, :7])
    white, scores = found.whiten(rows[:, 7:]), found.log_likelihood(rows[:, 7:])
    tol = promised_error(found.matrix)
    assert_close(found.mean, rows[:, :7].mean(axis=1), rtol=tol)
    assert_has_cholesky(found.precision)
    for k, x in enumerate(np.asarray(found.matrix, rows.dtype)):
        assert entry_errors(found.precision[k], np.linalg.inv(x)) < tol
        centred, root = rows[k, 7:] - rows[k, :7].mean(axis=0), np.linalg.cholesky(x)
        expected = np.linalg.solve(root, centred.T).T
        assert_close(white[k], expected, rtol=tol, atol=tol)
        if is_complex:  # The real and imaginary parts share the variance.
            parts = multivariate_normal(np.zeros(8), 0.5).logpdf(
                expected.copy().view(float)
            )
        else:
            parts = multivariate_normal(np.zeros(4)).logpdf(expected)
        volume = np.linalg.slogdet(x)[1] * (1 if is_complex else 0.5)
        assert_close(scores[k], parts - volume, rtol=tol, atol=tol)
    one = jax.jit(lambda found, row: found.log_likelihood(row))(found, rows[1, 7])
    assert_close(one[1], scores[1, 0], rtol=tol)
