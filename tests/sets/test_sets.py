"""Each set by itself, against closed forms, the papers and cvxpy."""

import equinox as eqx
import jax
import numpy as np
import oracle
import pytest
from support import assert_close, assert_nearest, central_difference, symmetric

import jaxproj as jp
from jaxproj._linalg import toeplitz
from jaxproj._linalg.partial import raise_lowest
from jaxproj._spectral.spectral_bounds import SpectralBounds

project = eqx.filter_jit(lambda convex_set, x: convex_set.project(x))


def with_spectrum(rng, values):
    basis = np.linalg.qr(rng.normal(size=(len(values), len(values))))[0]
    return symmetric((basis * values) @ basis.T)


@pytest.mark.parametrize("method", ["sort", "sort-free"])
def test_dominant_rows(x64, rng, method):
    a = rng.normal(size=(5, 5))
    a[1] = [1, 1, 3, 4, 5]  # The row of Mendoza, Raydan and Tarazaga.
    a[2], a[3], a[4] = [1, 0, -9, 2, 1], [1, 0, 1, 7, 1], [0, 0, 0, 0, -1]
    x = project(jp.sets.DiagonallyDominant(method=method), a)
    assert_close(x[1], [0, 3.75, 0.25, 1.25, 2.25], atol=1e-15)
    assert_nearest(x, oracle.dominant(a, symmetric=False), a)


@pytest.mark.parametrize(
    ("values", "condition", "expected"),
    [
        ([-1, 1, 4, 10], 5, [1.851851852, 1.851851852, 4, 9.259259259]),
        ([-5, 1], 2, [0, 0]),
        ([1, 10], 2, [4.2, 8.4]),
        ([1, 10], 1, [5.5, 5.5]),
        ([1, 10], 10, [1, 10]),
        ([-1, 10], np.inf, [0, 10]),
    ],
)
def test_condition_bound_clips_at_the_best_level(x64, rng, values, condition, expected):
    x = project(jp.sets.PSD(max_condition=condition), with_spectrum(rng, values))
    assert_close(np.linalg.eigvalsh(x), expected, atol=1e-9)


@pytest.mark.parametrize("is_soft", [False, True], ids=["hard", "soft"])
@pytest.mark.parametrize(
    "bounds",
    [{}, {"ceiling": 1.5}, {"condition": 2.0}, {"trace": 9.0}],
    ids=["floor", "ceiling", "condition", "trace"],
)
def test_each_map_has_two_derivatives_at_tied_eigenvalues(x64, rng, bounds, is_soft):
    a = with_spectrum(rng, [-1, -1, 1.4, 1.4, 3, 3])
    direction, cotangent = rng.normal(size=(2, 6, 6))

    def along(t):
        keywords = {name: x + t for name, x in bounds.items()}
        softness = 0.2 + t if is_soft else None
        psd = SpectralBounds(0.5 + t, softness=softness, **keywords)
        return psd.project(a + t * direction)

    def forward(f):
        return lambda t: jax.jvp(f, (t,), (np.ones(()),))[1]

    def total(t):
        return (along(t) * cotangent).sum()

    every = jax.jit(
        lambda t: (
            [along(t), forward(along)(t), forward(forward(along))(t)],
            jax.grad(jax.grad(total))(t),
        )
    )
    derivatives, reverse = every(np.zeros(()))
    for order, derivative in enumerate(derivatives[1:]):
        expected = central_difference(
            lambda t, order=order: every(np.asarray(t))[0][order], 0.0, 1.0, 1e-3
        )
        assert_close(derivative, expected, atol=1e-7, equal_nan=False)
    assert_close(reverse, np.sum(expected * cotangent), atol=1e-6)


@pytest.mark.parametrize("n", [1, 2, 7])
def test_toeplitz_helpers_match_their_definitions(x64, rng, n):
    x, y = (symmetric(rng.normal(size=(n, n))) for _ in range(2))
    basis = [1.0 * (oracle.labels("toeplitz", n) == lag) for lag in range(n)]
    expected = [[np.trace(r @ x @ s @ y) for s in basis] for r in basis]
    assert_close(jax.jit(toeplitz.lag_products)(x, y), expected, atol=1e-12)
    skewed = rng.normal(size=(n, n))
    means = sum(e * np.sum(e * skewed) / np.sum(e) for e in basis)
    assert_close(project(jp.sets.Toeplitz(), skewed), means, atol=1e-15)


def test_partial_spectrum_gives_the_full_projection(dtype, rng):
    a = with_spectrum(rng, np.r_[-1, -0.5, -0.5, rng.uniform(0.5, 2, 37)]).astype(dtype)
    psd = SpectralBounds.of(jp.sets.PSD(0.1, block_size=6))
    again = eqx.filter_jit(lambda x, memory: psd._project_again(x, memory))
    _, memory = again(a, psd._memory(jax.numpy.asarray(a)))
    nearby = a + 1e-3 * symmetric(rng.normal(size=a.shape)).astype(dtype)
    # A new negative eigenvector that is orthogonal to the block cannot be found in it.
    unseen = np.linalg.eigh(a)[1][:, -1]
    surprise = (a - 5 * np.outer(unseen, unseen)).astype(dtype)
    attempt = jax.jit(raise_lowest)
    for x, suffices in [(nearby, True), (surprise, False), (-a, False)]:
        values, vectors = np.linalg.eigh(x.astype(float))
        expected = (vectors * np.maximum(values, 0.1)) @ vectors.T
        assert_nearest(again(x, memory)[0], expected, x)
        assert attempt(x, dtype(0.1), memory)[1].is_usable == suffices


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: jp.sets.PSD(-1.0), "min_eigenvalue"),
        (lambda: jp.sets.PSD(2.0, max_eigenvalue=1.0), "max_eigenvalue"),
        (lambda: jp.sets.PSD(max_condition=0.5), "max_condition"),
        (lambda: jp.sets.PSD(block_size=0), "block_size"),
        (lambda: jp.sets.PSD(max_condition=2.0, block_size=2), "block_size"),
        (lambda: jp.sets.Box(1.0, 0.0), "lower"),
        (lambda: jp.sets.Box(np.nan), "lower"),
        (lambda: jp.sets.DiagonallyDominant(-1.0), "margin"),
        (lambda: jp.sets.Hyperplane(["a"]), "normal"),
        (lambda: jp.sets.Pattern("banded"), "pattern"),
    ],
)
def test_bad_parameters_raise_by_name(build, name):
    with pytest.raises((ValueError, TypeError), match=name):
        build()


def test_the_condition_bound_has_a_symmetric_jacobian_at_its_kinks(dtype):
    """Without the middle eigenvalue, the levels are 2 and 8."""
    jacobian = jax.jit(jax.jacfwd(jp.sets.PSD(max_condition=4.0).project))
    for level in (2, 8):
        for roundings in range(-8, 9):
            middle = level + 4 * roundings * np.finfo(dtype).eps
            slopes = jacobian(np.diag(np.array([-2, middle, 9], dtype))).reshape(9, 9)
            assert_close(slopes, slopes.T, atol=1e-5)
            values = np.linalg.eigvalsh(slopes)
            assert values[0] >= -1e-5 and values[-1] <= 1 + 1e-5
