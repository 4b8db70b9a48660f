"""Covariances in their own units: each entry is judged on its own scale."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from sklearn.datasets import load_breast_cancer, load_wine
from support import as_float32, assert_close, assert_has_cholesky, seeded, symmetric

import jaxproj as jp
from benchmarks.data import pairwise_covariance
from benchmarks.exact import entrywise_error, exact_function, exact_spectrum
from benchmarks.families import (
    STANDARDISED,
    hermitian,
    in_mixed_units,
    uniform,
    valid_correlation,
)

N = 8
R = np.array([[1, 0.9, -0.7], [0.9, 1, 0.8], [-0.7, 0.8, 1]])
UNITS = np.outer([1e-3, 1, 1e4], [1e-3, 1, 1e4])
ENTRY_ERROR = {np.float32: 1e-3, np.float64: 1e-7}


def graded(rng, n, families=STANDARDISED):
    """One matrix of each family over three decades, and one over seven."""
    drawn = [in_mixed_units(rng, f(rng, n), span) for f in families for span in (3, 7)]
    return as_float32(drawn)


def scales_of(a):
    deviations = np.sqrt(abs(np.diagonal(a, axis1=-2, axis2=-1)))
    return deviations[..., :, None] * deviations[..., None, :]


def within_condition(values, condition):
    """Tanaka and Nakata's level is the root of the objective's slope."""

    def slope(exponent):
        level = np.exp(exponent)
        lowered = np.maximum(values - condition * level, 0).sum()
        return float(np.maximum(level - values, 0).sum() - condition * lowered)

    level = np.exp(brentq(slope, -80, 80, xtol=1e-13))
    return np.clip(values, level, condition * level)


BOUNDS = {
    "none": ({}, lambda values: np.maximum(values, 0)),
    "floor": ({"min_eigenvalue": 1e-5}, lambda values: np.maximum(values, 1e-5)),
    "ceiling": ({"max_eigenvalue": 0.1}, lambda values: np.clip(values, 0, 0.1)),
    "condition": ({"max_condition": 1e4}, partial(within_condition, condition=1e4)),
    "no condition": ({"max_condition": np.inf}, lambda values: np.maximum(values, 0)),
}


@pytest.mark.core
def test_a_small_variance_survives_beside_a_large_one():
    x = jp.nearest_psd(R * UNITS)
    assert_close(x.diagonal(), [6.4e-6, 1, 1e8], rtol=0.01)
    assert not jp.is_psd(R * UNITS) and jp.is_psd(x)


@pytest.mark.parametrize("n", [3, pytest.param(N, marks=pytest.mark.core), 30, 100])
def test_bounds_on_the_eigenvalues_are_met_entry_by_entry(rng, dtype, n):
    a = graded(rng, n)
    spectra = [exact_spectrum(each) for each in a]
    for keywords, fn in BOUNDS.values():
        x = jp.nearest_psd(a.astype(dtype), **keywords)
        assert_has_cholesky(x)
        for found, (values, vectors) in zip(x, spectra, strict=True):
            exact = (vectors * fn(values)) @ vectors.T
            assert entrywise_error(found, exact) <= ENTRY_ERROR[dtype], keywords


def test_a_condition_bound_beyond_the_precision_of_the_dtype(rng):
    a = graded(rng, N)
    for each, x in zip(a, jp.nearest_psd(a, max_condition=1e12), strict=True):
        exact = exact_function(each, partial(within_condition, condition=1e12))
        assert entrywise_error(x, exact) <= 1e-3
        values = exact_spectrum(x)[0]
        assert 0 < values.max() <= 1e12 * values.min()


@pytest.mark.parametrize(
    "project",
    [jp.sets.PSD().project, partial(jp.project, sets=[jp.sets.PSD()])],
    ids=["set", "project"],
)
def test_the_set_is_as_accurate(rng, project):
    a = graded(rng, N)
    for each, x in zip(a, jax.jit(jax.vmap(project))(a), strict=True):
        assert entrywise_error(x, exact_function(each, BOUNDS["none"][1])) <= 1e-3


@pytest.mark.core
def test_hermitian_matrices_are_as_accurate(rng):
    a = as_float32([hermitian(rng, each) for each in graded(rng, N)])
    a = (a + a.conj().mT) / 2
    for each, x in zip(a, jp.nearest_psd(a), strict=True):
        assert entrywise_error(x, exact_function(each, BOUNDS["none"][1])) <= 1e-3
    valid = a[2:4]
    root = np.array(jp.linalg.powm(valid, -0.5), complex)
    assert abs(root @ valid @ root - np.eye(N)).max() <= 1e-2


def test_singular_covariances_come_back_entry_by_entry(rng):
    rows = [rng.normal(size=(N, count)) for count in (2, 3, 5) for _ in range(4)]
    a = as_float32([in_mixed_units(rng, np.corrcoef(each), 7) for each in rows])
    x = jp.nearest_psd(a)
    assert_has_cholesky(x)
    assert max(map(entrywise_error, x, a)) <= 1e-3 and jp.is_psd(a).all()
    root = np.array(jp.linalg.sqrtm(a), float)
    assert max(map(entrywise_error, root @ root, a)) <= 1e-3


@pytest.mark.parametrize("nearest", [jp.nearest_psd, jp.nearest_sdd])
def test_a_variance_that_is_clipped_to_zero_is_lifted_on_its_own_scale(nearest):
    x = nearest(np.diag([1e8, -1e-6]))
    assert 0 < x[1, 1] <= 1e-3 * 1e-6


def test_a_result_of_zero_is_lifted_on_the_least_scale_under_a_condition_bound():
    x = jp.nearest_psd(np.diag([-1e4, 1e-6, 1e-6]), max_condition=1e6)
    assert_has_cholesky(x)
    assert x.max() <= 1e-3 * 1e-6


def test_raw_real_data(rng):
    pairwise = as_float32([pairwise_covariance(rng, share) for share in (0.2, 0.5)])
    assert not jp.is_psd(pairwise).any()
    for a, x in zip(pairwise, jp.nearest_psd(pairwise), strict=True):
        assert entrywise_error(x, exact_function(a, BOUNDS["none"][1])) <= 1e-3
    for load in (load_breast_cancer, load_wine):
        assert_functions_are_accurate(as_float32(np.cov(load().data.T))[None])


def assert_functions_are_accurate(a):
    n = a.shape[-1]
    pivots = np.diagonal(np.linalg.cholesky(a), axis1=1, axis2=2)
    trace = np.trace(jp.linalg.logm(a), axis1=1, axis2=2)
    assert_close(trace, 2 * np.log(pivots).sum(axis=1), atol=1e-3 * n, rtol=0)
    root = np.array(jp.linalg.powm(a, -0.5), float)
    assert abs(root @ a @ root - np.eye(n)).max() <= 1e-2
    for each, x in zip(a, jp.linalg.sqrtm(a), strict=True):
        assert entrywise_error(x, exact_function(each, np.sqrt)) <= 1e-3


@pytest.mark.parametrize("n", [3, pytest.param(N, marks=pytest.mark.core), 30, 100])
def test_logarithms_and_roots(rng, n):
    assert_functions_are_accurate(graded(rng, n, [valid_correlation]))


def test_a_negative_eigenvalue_among_small_variables_has_no_root():
    assert np.isnan(jp.linalg.sqrtm(R * UNITS)).all()


def exact_gradient(a, cotangent, fn, slope):
    """Daleckii and Krein's formula, for distinct eigenvalues."""
    values, vectors = exact_spectrum(a)
    gaps = np.subtract.outer(values, values) + np.eye(len(a))
    differences = np.subtract.outer(fn(values), fn(values)) / gaps
    differences += np.diag(slope(values))
    return vectors @ (differences * (vectors.T @ cotangent @ vectors)) @ vectors.T


def assert_close_on_scale(found, expected, scales):
    """To 1%, for changes of the input that are of each entry's own size."""
    error = np.linalg.norm(np.array((found - expected) * scales, float))
    assert error <= 0.01 * np.linalg.norm(np.array(expected * scales, float))


@pytest.mark.parametrize("n", [3, N, 30])
@pytest.mark.parametrize(
    ("function", "fn", "slope", "families"),
    [
        (jp.nearest_psd, BOUNDS["none"][1], lambda x: x > 0, STANDARDISED),
        (
            partial(jp.nearest_psd, max_eigenvalue=1e-2),
            lambda x: np.clip(x, 0, 1e-2),
            lambda x: (x > 0) & (x < 1e-2),
            STANDARDISED[:3],
        ),
        (jp.linalg.logm, np.log, np.reciprocal, [valid_correlation]),
        (
            partial(jp.linalg.powm, p=-0.5),
            lambda x: x**-0.5,
            lambda x: -0.5 * x**-1.5,
            [valid_correlation],
        ),
    ],
    ids=["psd", "ceiling", "logm", "powm"],
)
def test_gradients_are_right_entry_by_entry(rng, n, function, fn, slope, families):
    a = graded(rng, n, families)
    x, pull = jax.vjp(function, jnp.asarray(a))
    cotangents = as_float32(symmetric(rng.normal(size=a.shape)) / scales_of(x))
    (gradients,) = pull(jnp.asarray(cotangents))
    for each, cotangent, found in zip(a, cotangents, np.array(gradients), strict=True):
        expected = exact_gradient(each, cotangent, fn, slope)
        assert_close_on_scale(found, expected, scales_of(exact_function(each, abs)))


@pytest.mark.parametrize(
    ("function", "family"),
    [
        (jp.nearest_psd, uniform),
        (partial(jp.nearest_psd, max_condition=1e10), uniform),
        (jp.linalg.logm, valid_correlation),
    ],
    ids=["psd", "condition", "logm"],
)
def test_second_derivatives_match_differences_in_float64(rng, function, family):
    a = graded(rng, N, [family])
    scales = scales_of(a)
    direction = symmetric(rng.normal(size=a.shape)) * scales
    cotangent = rng.normal(size=a.shape) / scales_of(function(a))
    gradient = jax.grad(lambda a: (function(a) * cotangent.astype(a.dtype)).sum())
    found = jax.jvp(gradient, (jnp.asarray(a),), (jnp.asarray(direction),))[1]
    with jax.enable_x64(True):
        ahead, behind = (np.array(gradient(a + h * direction)) for h in (1e-6, -1e-6))
    for each in zip(np.array(found), (ahead - behind) / 2e-6, scales, strict=True):
        assert_close_on_scale(*each)


@pytest.mark.parametrize(
    "nearest",
    [
        jp.nearest_covariance,
        partial(jp.nearest_covariance, min_eigenvalue=1e-3, lower=-0.99),
        partial(jp.nearest_covariance, weights=1 + np.add.outer(range(N), range(N))),
        partial(jp.nearest_psd, fixed=np.eye(N, dtype=bool)),
        partial(jp.nearest_psd, weights=1 + np.add.outer(range(N), range(N))),
    ],
    ids=["covariance", "bounds", "weights", "psd fixed", "psd weights"],
)
def test_the_gradient_at_a_valid_covariance_is_the_cotangent(rng, nearest):
    a = graded(rng, N, 3 * [valid_correlation])
    x, pull = jax.vjp(nearest, jnp.asarray(a))
    np.testing.assert_array_equal(x, a)
    for cotangent in (np.ones_like(a), symmetric(rng.uniform(1, 2, a.shape))):
        assert_close(pull(jnp.asarray(cotangent))[0], cotangent, rtol=1e-5)


def test_the_gradient_of_a_repaired_covariance_matches_float64(rng):
    a = graded(rng, N, 3 * [uniform])
    gradient = jax.grad(lambda a: jp.nearest_covariance(a).sum())
    found = np.array(gradient(a))
    with jax.enable_x64(True):
        expected = np.array(gradient(a))
    for each in zip(found, expected, scales_of(a), strict=True):
        assert_close_on_scale(*each)


def test_each_dominant_row_is_solved_to_its_own_size(rng):
    a = graded(rng, N, 25 * [valid_correlation, uniform])
    x = np.array(jp.nearest_sdd(a), float)
    # The optimality conditions: each entry shrinks by the mean of two rises.
    rises = np.diagonal(x - a, axis1=1, axis2=2)
    thresholds = (rises[:, :, None] + rises[:, None, :]) / 2
    expected = np.sign(a) * np.maximum(abs(a) - thresholds, 0)
    is_pair = ~np.eye(N, dtype=bool)
    assert (is_pair * abs(x - expected) / scales_of(x)).max() <= 1e-2
    variances = np.diagonal(x, axis1=1, axis2=2)
    slack = 2 * variances - abs(x).sum(axis=2)
    assert (
        slack.min() >= 0 and (np.minimum(slack, abs(rises)) / variances).max() <= 1e-3
    )


ITERATIVE = {
    "fixed": partial(jp.nearest_psd, fixed=np.eye(N, dtype=bool)),
    "lower": partial(jp.nearest_psd, lower=0.0),
    "weights": partial(jp.nearest_psd, weights=1 + np.add.outer(range(N), range(N))),
    "correlation": jp.nearest_correlation,
}


@pytest.mark.parametrize("name", ITERATIVE)
def test_an_iteration_resolves_every_variable_or_fails(rng, name):
    spans = np.repeat([1, 2, 2.5, 3, 4, 7], 5)
    a = [1e6 * in_mixed_units(rng, uniform(rng, N), span) for span in spans]
    a = as_float32(a)
    with pytest.warns(jp.ProjectionWarning, match="`nearest_covariance`.*float64"):
        x, info = jax.tree.map(np.array, ITERATIVE[name](a, return_info=True))
    assert info.converged[spans == 1].all() and not info.converged[spans == 7].any()
    assert (info.status[~info.converged] == jp.Status.BADLY_SCALED).all()
    assert_has_cholesky(x[info.converged])
    with jax.enable_x64(True):
        # As the message says, float64 reaches further.
        exact = np.array(ITERATIVE[name](a[spans <= 4]))
    assert_has_cholesky(exact)
    for k in np.flatnonzero(info.converged):
        assert entrywise_error(x[k], exact[k]) <= 0.03


@pytest.mark.parametrize("name", ["fixed", "weights"])
def test_a_singular_covariance_needs_no_iteration(rng, name):
    rows = [rng.normal(size=(N, count)) for count in (2, 5) for _ in range(10)]
    a = as_float32([symmetric(in_mixed_units(rng, np.corrcoef(x), 7)) for x in rows])
    x, pull = jax.vjp(ITERATIVE[name], jnp.asarray(a))
    assert_has_cholesky(x)
    assert max(map(entrywise_error, x, a)) <= 1e-3
    assert_close(pull(jnp.ones_like(x))[0], 1, rtol=1e-5)


def test_least_squares_refuses_a_variance_that_its_basis_loses(rng):
    design, x = rng.normal(size=(40, 3)), (0.5 + 0.5 * np.eye(3)) * UNITS
    with pytest.warns(jp.ProjectionWarning, match="BADLY_SCALED"):
        assert np.isnan(jp.constrained_lstsq(design, design @ x)).all()


def test_a_badly_scaled_result_is_kept_on_request(rng):
    a = 1e6 * uniform(rng, N)
    with pytest.warns(jp.ProjectionWarning, match="BADLY_SCALED"):
        x = jp.nearest_correlation(a, on_failure="last")
    assert_has_cholesky(x)


def test_a_variance_of_zero_needs_a_row_of_zeros():
    assert jp.is_psd(np.diag([1e8, 0]))
    assert not jp.is_psd(np.diag([1e8, -1e-6]))
    assert not jp.is_psd(np.array([[1e8, 1e-3], [1e-3, 0]]))
    assert not jp.is_psd(np.array([[1e8, 1e-3], [2e-3, 1e-12]]))


def rescaled(function):
    """The function commutes with a change of units."""

    def check(c, units):
        assert (
            entrywise_error(function(c * units), np.array(function(c)) * units) < 1e-3
        )

    return check


def spectral(function, fn):
    def check(c, units):
        a = as_float32(c * units)
        assert entrywise_error(function(a), exact_function(a, fn)) <= 1e-3

    return check


def like_float64(function):
    def check(c, units):
        a = as_float32(c * units)
        x = np.array(function(a))
        with jax.enable_x64(True):
            assert entrywise_error(x, np.array(function(a))) <= 1e-2

    return check


def same_verdict(c, units):
    assert jp.is_psd(c * units) == (np.linalg.eigvalsh(c)[0] > 0)


def same_completion(c, units):
    radius = np.where(abs(np.subtract.outer(range(N), range(N))) > 1, np.inf, 0)
    rescaled(partial(jp.max_entropy, radius=radius))(0.9 * c + 0.1 * np.eye(N), units)


def by_penalty(a):
    """The penalty's gradient is 2 (a − x)."""
    return a - np.array(jax.grad(partial(jp.squared_distance, jp.nearest_psd))(a)) / 2


def same_root(c, units):
    a = as_float32(c * units)
    if np.linalg.eigvalsh(c)[0] < 0:
        assert np.isnan(jp.linalg.sqrtm(a)).all() and np.isnan(jp.linalg.logm(a)).all()
    else:
        assert_functions_are_accurate(a[None])


def sparse_sdd(a):
    rows, columns = np.triu_indices(N, 1)
    pivots, values = jp.nearest_sparse_sdd(
        a.diagonal(), a[rows, columns], rows, columns
    )
    x = np.diag(np.array(pivots))
    x[rows, columns] = x[columns, rows] = values
    return x


PROPERTIES = {
    "is_psd": same_verdict,
    "nearest_covariance": rescaled(jp.nearest_covariance),
    "shrink": rescaled(jp.shrink),
    "max_entropy": same_completion,
    "repair": rescaled(lambda a: jp.repair(a, "covariance").matrix),
    "repair psd": spectral(lambda a: jp.repair(a, "psd").matrix, BOUNDS["none"][1]),
    "nearest_psd": spectral(jp.nearest_psd, BOUNDS["none"][1]),
    "NearestPSD": spectral(jp.nn.NearestPSD(), BOUNDS["none"][1]),
    "funm": spectral(partial(jp.linalg.funm, fn=jnp.abs), abs),
    "roots": same_root,
    "squared_distance": spectral(by_penalty, BOUNDS["none"][1]),
    "nearest_sdd": like_float64(jp.nearest_sdd),
    "nearest_dd": like_float64(jp.nearest_dd),
    "nearest_sparse_sdd": like_float64(sparse_sdd),
}


@pytest.mark.parametrize("name", PROPERTIES)
@seeded
@given(
    family=st.sampled_from(STANDARDISED[:3]),
    decades=st.floats(0, 7),
    seed=st.integers(0, 2**16),
)
def test_every_function_of_a_covariance_survives_a_change_of_units(
    name, family, decades, seed
):
    rng = np.random.default_rng(seed)
    PROPERTIES[name](family(rng, N), in_mixed_units(rng, np.ones((N, N)), decades))
