"""Complex input, against cvxpy's Hermitian variables and finite differences."""

import functools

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
    central_difference,
    resolved,
)

import jaxproj as jp
from benchmarks.families import FAMILIES, hermitian

LAGS = abs(np.subtract.outer(np.arange(N), np.arange(N)))
FIXED = np.zeros((N, N), bool)
FIXED[[0, 1, 2, 4], [1, 0, 4, 2]] = True

# For each program, the oracle's kind and keywords.
CASES = {
    "density": ("psd", {"trace": 1.0}),
    "spectrum": ("psd", {"trace": 4.0, "max_condition": 5.0, "softness": 0.2}),
    "correlation": ("correlation", {"min_eigenvalue": 0.05}),
    "entries": ("correlation", {"fixed": FIXED, "weights": 1.0 + LAGS}),
    "circulant": ("psd", {"pattern": "circulant", "max_eigenvalue": 0.5}),
    "toeplitz": ("toeplitz", {}),
    "block": ("toeplitz", {"channels": 2, "softness": 0.1}),
}


@functools.cache
def inputs():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(3, N, N)) + 1j * rng.normal(size=(3, N, N))
    a[:, FIXED] /= 4
    return (a + a.conj().swapaxes(1, 2)) / 2


@functools.cache
def expected(name):
    kind, keywords = CASES[name]
    return np.array([oracle.hermitian(a, kind, **keywords) for a in inputs()])


@uses(*(f"hermitian {name}" for name in CASES))
def test_values_and_gradients(program):
    name, a = program.name.removeprefix("hermitian "), inputs()
    keywords = {k: v for k, v in CASES[name][1].items() if k in program.keywords}
    program.assert_gradients(a, **keywords)
    for dtype, complex_type in [(np.float32, np.complex64), (np.float64, complex)]:
        x, info, _, _ = program(a, dtype=dtype, **keywords)
        assert x.dtype == complex_type
        assert_each_nearest(x, expected(name), a)
        assert_has_cholesky(x)
    squares = keywords.get("weights", 1) * abs(expected(name) - a) ** 2
    assert_close(info.distance, squares.sum((1, 2)) ** 0.5, 1e-7)


@uses("hermitian block")
def test_awkward_families_give_valid_soft_results(program, dtype):
    rng = np.random.default_rng(1)
    for family in FAMILIES.values():
        a = [hermitian(rng, family(rng, N)) for _ in range(4)]
        x, info, gradients, _ = program(a, softness=0.1, dtype=dtype)
        is_solved = resolved(info, a)
        assert all(np.isfinite(each[is_solved]).all() for each in gradients.values())
        assert_has_cholesky(x[is_solved])


def test_the_nearest_density_matrix_of_a_qubit():
    a = np.array([[0.875, 0.3 - 0.4j], [0.3 + 0.4j, 0.125]], np.complex64)
    state = np.array([[0.8, 0.24 - 0.32j], [0.24 + 0.32j, 0.2]])
    x = jp.nearest_psd(a, trace=1)
    assert x.dtype == np.complex64 and jp.is_psd(x) and not jp.is_psd(a)
    assert_close(x, state, atol=1e-5)
    assert_close(jp.nearest_psd(a), 1.125 * state, atol=1e-5)


def test_one_exponential_less_a_little_of_the_identity():
    v = np.exp(0.7j * np.arange(4))
    a = np.outer(v, v.conj())
    x = jp.nearest_toeplitz(a - 0.2 * np.eye(4))
    assert_close(x, 0.95 * a, atol=1e-4)
    np.testing.assert_array_equal(x[1:, 1:], x[:-1, :-1])


def test_gradients_follow_the_convention_of_jax(x64):
    a = inputs()[0]
    gradient = jax.grad(lambda a: jp.squared_distance(jp.nearest_psd, a))(a)
    values, vectors = np.linalg.eigh(a)
    outside = (vectors * np.minimum(values, 0)) @ vectors.conj().T
    assert_close(gradient, 2 * outside.conj(), atol=1e-9)


def test_a_covariance_keeps_its_variances_and_a_valid_one_its_bits():
    scales = np.outer(*[np.logspace(-2, 2, N)] * 2)
    a = (np.where(LAGS == 0, 1, inputs()[0]) * scales).astype(np.complex64)
    x = jp.nearest_covariance(a, min_eigenvalue=0.05)
    np.testing.assert_array_equal(x.diagonal(), a.diagonal())
    assert_close(np.array(x) / scales, expected("correlation")[0], atol=1e-4)
    valid = np.array(x) + np.diag(a.diagonal())
    np.testing.assert_array_equal(
        jp.nearest_covariance(valid, min_eigenvalue=0.05), valid
    )


def test_project_takes_complex_equalities_and_functions(x64):
    a, normal = inputs()[0], np.zeros((N, N), complex)
    normal[0, 1] = 2j
    sets = [
        jp.sets.Hyperplane(normal, 2j * a[0, 1]),
        lambda x: x.at[2, 4].set(a[2, 4]),
        jp.sets.UnitDiagonal(),
        jp.sets.PSD(),
    ]
    known = oracle.hermitian(a, "correlation", fixed=FIXED)
    assert_close(jp.project(a, sets), known, atol=1e-7)


def test_labels_tie_the_upper_triangle(x64):
    x = jp.nearest_psd(inputs(), pattern=LAGS)
    assert_close(x, expected("toeplitz"), atol=1e-7)


def test_a_block_size_is_used_or_else_named(x64, rng):
    rows = rng.normal(size=(12, 80)) + 1j * rng.normal(size=(12, 80))
    a = np.corrcoef(rows)
    a[0, 1:3] = a[1:3, 0] = 0.9
    sets = [jp.sets.PSD(0.1, block_size=2), jp.sets.UnitDiagonal()]
    known = oracle.hermitian(a, "correlation", min_eigenvalue=0.1)
    assert_close(jp.project(a, sets, solver=jp.Dykstra()), known, atol=1e-8)
    with pytest.warns(UserWarning, match="`block_size` has no effect"):
        jax.eval_shape(lambda a: jp.project(a, sets), a)


def test_matrix_functions(x64):
    a = scipy.linalg.expm(inputs()[0])
    assert_close(jp.linalg.logm(a), inputs()[0], atol=1e-12)
    entry = jax.jit(jax.value_and_grad(lambda x: jp.linalg.logm(x)[0, 1].imag))
    for at in (a, np.eye(N, dtype=complex)):
        slope = central_difference(lambda x: entry(x)[0], at, inputs()[1])
        assert np.sum(np.array(entry(at)[1]) * inputs()[1]).real == pytest.approx(slope)


def test_membership():
    a = np.array([[1, 0.6 + 0.6j], [0.6 - 0.6j, 1]])
    candidates = np.stack([a, a + 0.3j * np.eye(2), np.where(np.eye(2), 1, 1.2 * a)])
    for test in (jp.is_psd, jp.is_correlation, jp.is_sdd):
        assert test(candidates).tolist() == [True, False, False]


def test_the_regularizer_projects_numpys_covariance():
    features = inputs().reshape(-1, N).astype(np.complex64)
    x = jp.nn.CovarianceRegularizer(jp.nearest_psd)(features)
    assert_close(x, np.cov(features.T), atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: jp.nearest_psd(a, lower=0.0), "no meaning for complex"),
        (lambda a: jp.nearest_psd(a, weights=a), "`weights` must hold real"),
        (lambda a: jp.project(a, [jp.sets.Box(0.0)]), "`Box` has no complex form"),
        (lambda a: jp.project(a.real, [jp.sets.Hyperplane(a)]), "need a complex `a`"),
        (jp.nearest_sdd, "no complex form"),
        (jp.max_entropy, "no complex form"),
        (lambda a: jp.project_cone(a[0], a.real), "no complex form"),
    ],
)
def test_what_has_no_complex_form_says_so(call, message):
    with pytest.raises(TypeError, match=message):
        call(inputs()[0])
