"""Inputs of the kinds that break other libraries, each with its right answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from registry import N, uses
from scipy.linalg import toeplitz
from support import (
    PROMISED_ERROR,
    assert_close,
    assert_has_cholesky,
    assert_nearest,
    equicorrelation,
    padded,
    resolved,
)

import jaxproj as jp

DOORS = {
    "correlation": jp.nearest_correlation,
    "covariance": jp.nearest_covariance,
    "psd": jp.nearest_psd,
    "toeplitz": jp.nearest_toeplitz,
    "sdd": jp.nearest_sdd,
    "dd": jp.nearest_dd,
    "least-squares": lambda a, **controls: jp.constrained_lstsq(a, a, **controls),
    "project": lambda a, **controls: jp.project(a, [jp.sets.PSD()], **controls),
}
TRUSTED = np.array([[1, 0.9, 0.2], [0.9, 1, 0.9], [0.2, 0.9, 1]])


def upper_triangle(x):
    return np.asarray(x)[np.triu_indices(len(x), 1)]


@uses("psd")
def test_zero_variance(program):
    a = padded(np.diag([2.0, 0.0]), N)
    x = program([a, a], min_eigenvalue=[0, 1e-8]).result
    assert_close(x, [a, np.maximum(a, 1e-8 * np.eye(N))], atol=1e-14)


@uses("psd", "psd entries", "soft psd", "trace", core=["psd"])
def test_the_margin_follows_each_variance_and_not_the_largest(program, dtype):
    top = 0.1 / np.finfo(dtype).eps
    given, expected = (np.array([top, 1e3, 1, 0.5, 0.1, x]) for x in (-0.1, 0.01))
    keywords = {"trace": expected.sum()} if program.name == "trace" else {}
    x = program([np.diag(given)], min_eigenvalue=0.01, dtype=dtype, **keywords).result
    assert_has_cholesky(x)
    # A trace is known to a rounding of the largest variance, which shifts the others.
    some = [0, -1] if keywords else slice(None)
    assert_close(np.diag(x[0])[some], expected[some], rtol=PROMISED_ERROR[dtype])


@uses("correlation", core=["correlation"])
def test_the_floor_is_met_not_approached(program, dtype):
    a = [
        [1, -1, -0.7, -0.6],
        [-1, 1, -0.7, -0.7],
        [-0.7, -0.7, 1, 0.1],
        [-0.6, -0.7, 0.1, 1],
    ]
    (x,) = program([padded(a, N)], min_eigenvalue=1e-6, dtype=dtype).result
    expected = [-0.5277, -0.40323, -0.330645, -0.393938, -0.422211, 0.274549]
    assert_close(upper_triangle(x[:4, :4]), expected, atol=5e-6)
    assert x.dtype == dtype and np.linalg.eigvalsh(np.asarray(x, float))[0] >= 1e-6
    assert_has_cholesky(x)


FIRST_PAIR = np.arange(N * N).reshape(N, N) == 1
SMALL_CASES = {
    "correlation": [
        ([[1, 1, 0], [1, 1, 1], [0, 1, 1]], {}, [0.76069, 0.157298, 0.76069]),
        ([[1, 1, -1], [1, 1, 1], [-1, 1, 1]], {}, [0.5, -0.5, 0.5]),
        (TRUSTED, {"min_eigenvalue": 1.0}, [0, 0, 0]),
    ],
    "bounded correlation": [(TRUSTED, {"max_condition": 1.0}, [0, 0, 0])],
    "entries": [(TRUSTED, {"fixed": FIRST_PAIR}, [0.9, 0.337975, 0.714417])],
    "missing": [
        (
            TRUSTED,
            {"weights": 1 + 99 * (FIRST_PAIR | FIRST_PAIR.T)},
            [0.897114, 0.335347, 0.717062],
        )
    ],
}


@uses(*SMALL_CASES)
def test_small_correlation_cases(program):
    for a, keywords, expected in SMALL_CASES[program.name]:
        (x,) = program([padded(a, N)], **keywords).result
        assert_close(upper_triangle(x[:3, :3]), expected, atol=1e-6)
        assert_has_cholesky(x)


def assert_large_and_near(x, expected, condition=np.inf):
    assert_nearest(x, expected, expected)
    assert_has_cholesky(x)
    # An SVD would lose the margin of the smallest eigenvalues under the largest.
    x = np.asarray(x, float)
    np.linalg.cholesky(x - np.linalg.eigvalsh(x)[-1] / condition * np.eye(len(x)))


def test_validity_costs_little_where_one_eigenvalue_dwarfs_the_diagonal(dtype):
    ones = np.ones((520, 520), dtype)
    assert_large_and_near(jp.nearest_correlation(ones), ones)
    x = jp.nearest_correlation(equicorrelation(256, 1.5).astype(dtype), weights=2.0)
    assert_large_and_near(x, ones[:256, :256])


def test_a_loose_condition_bound_costs_little_there_too(dtype):
    n, bound = 200, 1e5
    x = jp.nearest_correlation(np.ones((n, n), dtype), max_condition=bound)
    assert_large_and_near(x, equicorrelation(n, (bound - 1) / (bound + n - 1)), bound)
    level = bound * n / (bound**2 + n - 1)
    x = jp.nearest_psd(np.ones((n, n), dtype), max_condition=bound)
    assert_large_and_near(x, level * (np.eye(n) + (bound - 1) / n), bound)


@pytest.mark.core
def test_large_covariances_of_rank_one_have_cholesky_factors(rng):
    vectors = rng.choice([-1, 1], (8, 256, 1)) * rng.uniform(0.5, 2, (8, 256, 1))
    a = (vectors @ vectors.swapaxes(1, 2)).astype(np.float32)
    x = jp.nearest_covariance(a)
    assert_has_cholesky(x)
    np.testing.assert_array_equal(*(np.diagonal(y, 0, 1, 2) for y in (x, a)))
    for result, given in zip(x, a, strict=True):
        assert_nearest(result, given, given)


@uses("psd")
def test_the_gradient_at_repeated_eigenvalues_inside_the_set(program):
    a, cotangent = padded(np.diag([4.0, 1, 1]), N), 2 * np.add.outer(range(N), range(N))
    gradients = program([a], cotangent=cotangent, dtype=np.float32).gradients
    assert_close(gradients["a"][0], cotangent, atol=1e-5)


@uses("correlation")
def test_the_gradient_at_repeated_eigenvalues_outside_it(program):
    a = padded(equicorrelation(3, -0.8), N)
    gradients = program([a], cotangent=FIRST_PAIR, dtype=np.float32).gradients
    expected = [0.277778, -0.138889, -0.138889]
    assert_close(upper_triangle(gradients["a"][0, :3, :3]), expected, atol=1e-5)


@uses("psd")
def test_singular_valid_matrix_is_accepted(program, dtype):
    a = padded(np.outer([1, 2, 3], [1, 2, 3]), N)
    assert jp.is_psd(a)
    x = program([a], dtype=dtype).result
    assert_close(x[0], a, atol=200 * np.finfo(dtype).eps)


def test_toeplitz_structure_is_kept():
    x = jp.nearest_toeplitz(toeplitz([1, 0.9, 0, 0]))
    assert_close(x[0], [1.126778, 0.763685, 0.107406, -0.059424], atol=1e-5)
    np.testing.assert_array_equal(x, toeplitz(x[0]))


@uses("condition")
def test_condition_of_one_is_a_multiple_of_the_identity(program, dtype, rng):
    a = np.array([rng.normal(size=(N, N)) + 2 * np.eye(N), np.eye(N)])
    outcome = program(a, max_condition=1.0, cotangent=1.0, dtype=dtype)
    assert_close(outcome.functional, a.trace(0, 1, 2), rtol=1e-5)
    assert_close(outcome.gradients["a"], [np.eye(N)] * 2, atol=1e-5)


@pytest.mark.parametrize("name", DOORS)
def test_orders_zero_and_one_and_an_empty_batch(name):
    door = functools.partial(DOORS[name], return_info=True)
    x, info = door(np.zeros((2, 0, 0)))
    assert x.shape == (2, 0, 0) and info.converged.tolist() == [True, True]
    x, info = door(np.zeros((0, 3, 3)))
    assert x.shape == (0, 3, 3) and info.status.shape == (0,)

    def total(a):
        x, _ = door(a)
        return x.sum(), x

    a = np.array([2.0, 0.5 if name == "covariance" else -3]).reshape(2, 1, 1)
    gradient, x = jax.jit(jax.grad(total, has_aux=True))(a)
    cases = {
        "correlation": ([1, 1], [0, 0]),
        "covariance": ([2, 0.5], [1, 1]),
        "least-squares": ([1, 1], [0, 0]),
    }
    expected, slope = cases.get(name, ([2, 0], [1, 0]))
    assert_close(x.ravel(), expected, atol=1e-5)
    assert_close(gradient.ravel(), slope, atol=1e-5)


@pytest.mark.parametrize("kind", [list, np.int32, bool, np.float16, jnp.bfloat16])
def test_other_types_are_computed_in_float32(kind):
    a = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    x = jp.nearest_correlation(a.tolist() if kind is list else a.astype(kind))
    assert x.dtype == np.float32
    assert_close(upper_triangle(x), [0.76069, 0.157298, 0.76069], atol=1e-5)


BEYOND_MATRICES = {
    "sparse": lambda a, **k: jp.nearest_sparse_sdd(a[0], a[1, :1], [0], [1], **k),
    "cone": lambda a, **k: jp.project_cone(a[0], a, **k),
    "cut cone": lambda a, **k: jp.project_cut_cone(a[0], **k),
    "tones": functools.partial(jp.nearest_low_rank_toeplitz, rank=2),
    "rank": functools.partial(jp.nearest_low_rank_correlation, rank=2),
    "factors": functools.partial(jp.nearest_factor_correlation, factors=2),
}


@pytest.mark.parametrize("name", DOORS | BEYOND_MATRICES)
def test_every_door_computes_half_precision_in_float32(x64, name):
    for kind in (np.float16, jnp.bfloat16):
        result = jax.eval_shape((DOORS | BEYOND_MATRICES)[name], np.eye(3, dtype=kind))
        assert {x.dtype for x in jax.tree.leaves(result)} == {np.dtype(np.float32)}


@pytest.mark.parametrize("name", ["covariance", "project", "dd", "sparse", "cut cone"])
def test_each_kind_of_input_has_its_infinite_entry_named(name):
    door, a = (DOORS | BEYOND_MATRICES)[name], np.eye(3, dtype=np.float16)
    a[0, 1] = np.inf
    with pytest.warns(jp.ProjectionWarning, match=r"entry \((0, 1|1,)\) is inf"):
        result = door(a)
    assert all(np.isnan(x).all() for x in jax.tree.leaves(result))


def test_membership_follows_scale_and_dtype(dtype):
    bad = equicorrelation(3, -0.501)
    a = np.stack(
        [equicorrelation(3, -0.5), bad, np.triu(np.eye(3) + 0.1), bad * np.nan]
    )
    for scale in (1, 1e30, 1e-30):
        scaled = (scale * a).astype(dtype)
        assert jax.jit(jp.is_psd)(scaled).tolist() == [True, False, False, False]
        assert jp.is_sdd(scaled).tolist() == [True, False, False, False]
        assert jp.is_correlation(scaled).tolist() == [scale == 1, False, False, False]
    for is_member in (jp.is_psd, jp.is_sdd):
        assert is_member(a.astype(dtype), tol=0.01).tolist() == [
            True,
            True,
            False,
            False,
        ]


MASKED = np.ma.masked_equal(np.float32(TRUSTED), np.float32(0.2))


@pytest.mark.parametrize("a", [MASKED, list(MASKED)], ids=["array", "rows"])
def test_masked_entries_are_nan(a):
    with pytest.warns(jp.ProjectionWarning, match=r"entry \(0, 2\) is nan"):
        assert np.isnan(jp.nearest_dd(a)).all()
    with pytest.warns(jp.ProjectionWarning):
        assert np.isnan(jp.squared_distance(jp.nearest_dd, a))
    assert not jp.is_sdd(0 * np.ma.asarray(a))
    x = jp.project(a, [jp.sets.Box(upper=0.5)], weights=~MASKED.mask)
    assert_close(x, 0.5 * ~MASKED.mask, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: jp.nearest_psd(TRUSTED, lower=MASKED), "lower"),
        (lambda: jp.nearest_psd(TRUSTED, fixed=MASKED > 0), "fixed"),
        (lambda: jp.nearest_psd(TRUSTED, pattern=MASKED.astype(int)), "pattern"),
        (lambda: jp.nn.NearestPSD(weights=MASKED)(TRUSTED), "weights"),
        (lambda: jp.nn.NearestPSD(weights=MASKED, learn="weights"), "weights"),
        (lambda: jp.sets.Hyperplane(MASKED), "normal"),
    ],
)
def test_a_masked_parameter_is_refused_by_name(call, name):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        call()


@uses("psd entries")
def test_a_result_of_zero_is_lifted_by_little_at_the_smallest_scales(program, rng):
    vectors = (
        rng.normal(size=(20, N, 1)) * np.geomspace(1e-16, 1e-14, 20)[:, None, None]
    )
    a = np.float32(-vectors @ vectors.swapaxes(1, 2))
    x, info, _, _ = program(a, lower=0.0, dtype=np.float32)
    a, x = (each[resolved(info, a)] for each in (a, x))
    assert len(x) > 15
    assert_has_cholesky(x)
    for result, given in zip(x, a, strict=True):
        assert_nearest(result, 0 * given, given)


@pytest.mark.core
def test_a_condition_bound_holds_at_any_scale_and_just_beyond_it(rng):
    """Some eigensolvers square the entries, or stop short of the last digits."""
    bases = np.linalg.qr(rng.normal(size=(64, 12, 12)))[0]
    near = (bases * np.geomspace(1, 100.001, 12)) @ bases.mT
    a = np.concatenate([near + near.mT, rng.normal(size=(8, 12, 12))])
    cotangent = np.float32(rng.normal(size=a.shape))

    @jax.jit
    def both(a):
        x, pull = jax.vjp(lambda a: jp.nearest_psd(a, max_condition=100.0), a)
        return x, pull(cotangent)[0][64:]

    expected = both(np.float32(a))[1]
    for scale in (1, 1e-20, 1e20):
        x, gradient = both(np.float32(scale * a))
        assert np.linalg.cond(np.asarray(x, float)).max() <= 100
        assert_close(gradient, expected, atol=1e-3)
