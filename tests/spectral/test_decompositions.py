"""The cheaper eigendecompositions, and the correlation matrices that rest on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from registry import uses
from support import (
    PROMISED_ERROR,
    assert_has_cholesky,
    assert_nearest,
    resolved,
    symmetric,
    uniform_unit_diagonal,
)

import jaxproj as jp
from benchmarks.families import FAMILIES
from jaxproj._linalg.eigen import Spectrum, decompose
from jaxproj._linalg.partial import lowest_below
from jaxproj._spectral.refinement import update


def from_each_family(rng, n, count):
    return np.array([draw(rng, n) for draw in FAMILIES.values() for _ in range(count)])


def misfit(x, values, vectors):
    """The backward error of a decomposition, with its loss of orthogonality."""
    x, values, vectors = (np.asarray(y, float) for y in (x, values, vectors))
    transposed = np.swapaxes(vectors, -1, -2)
    size = np.linalg.norm(x, axis=(-2, -1)) + 1e-300
    error = np.linalg.norm(
        vectors * values[..., None, :] @ transposed - x, axis=(-2, -1)
    )
    skew = np.abs(transposed @ vectors - np.eye(x.shape[-1])).max(axis=(-2, -1))
    return np.maximum(error / size, skew)


@pytest.mark.parametrize("n", [2, 5, 16])
def test_rotations_decompose_a_batch_to_rounding(dtype, rng, n):
    x = symmetric(from_each_family(rng, n, 20)).astype(dtype)
    batched = jax.jit(jax.vmap(decompose))
    cold = batched(x)
    unrelated = jax.tree.map(lambda leaf: leaf[::-1], cold)
    for values, vectors in (cold, batched(x, cold), batched(x, unrelated)):
        assert misfit(x, values, vectors).max() <= 8 * n * np.finfo(dtype).eps
        assert (np.diff(values) >= 0).all()

    x[0, 0, 1] = x[0, 1, 0] = np.nan
    x[1] = x[-1]
    others = batched(x)
    assert np.isnan(others.values[0]).all()
    np.testing.assert_array_equal(others.vectors[2:], cold.vectors[2:])


def test_an_updated_spectrum_is_as_accurate_as_was_asked(dtype, rng):
    refine, was_refined = jax.jit(update), []
    crowded = np.eye(24) + 1e-3 * rng.normal(size=(3, 24, 24))
    for x in symmetric(np.concatenate([from_each_family(rng, 24, 3), crowded])):
        size = np.linalg.norm(x)
        x = (x / (size or 1)).astype(dtype)
        for step, accuracy in [(1e-2, 1e-6), (1e-4, 1e-10), (1e-7, 1e-13)]:
            accuracy = dtype(max(accuracy, 4 * np.finfo(dtype).eps))
            change = (step / 5 * rng.normal(size=24)).astype(dtype)
            moved, last = x + np.diag(change), Spectrum(*np.linalg.eigh(x))
            (values, vectors), doubt = refine(moved, accuracy, last, change)
            assert doubt <= accuracy and (np.diff(values) >= 0).all()
            assert misfit(moved, values, vectors) <= 10 * accuracy
            was_refined.append(doubt > 0)
    assert 0.3 < np.mean(was_refined) < 0.9


def by_dykstra(a, y):
    """Go on from the multipliers `y` in NumPy. A wrong answer would drift away."""
    a, y = symmetric(a.astype(float)), y.astype(float)
    for _ in range(30):
        values, vectors = np.linalg.eigh(a + np.diag(1 + y - np.diag(a)))
        x = vectors * np.maximum(values, 0) @ vectors.T
        y = y + 1 - np.diag(x)
    return x


@uses("many tiny", "refined")
def test_batches_of_awkward_matrices_are_nearest(program, dtype, rng):
    a = from_each_family(rng, program.shape[0], 3).astype(dtype)
    x, info, _, _ = program(a, dtype=dtype)
    a, x, duals = (each[resolved(info, a)] for each in (a, x, info.dual))
    assert_has_cholesky(x)
    for given, result, y in zip(a, x, duals, strict=True):
        assert_nearest(result, by_dykstra(given, y), given)


def test_large_matrices_are_nearest_and_have_no_negative_eigenvalue(x64, rng):
    n = 256
    singular = np.corrcoef(rng.normal(size=(n, 40)))
    lopsided = FAMILIES["rank_one"](rng, n)
    for a in (uniform_unit_diagonal(rng, n), lopsided, singular.round(2), singular):
        x, info = jp.nearest_correlation(a, return_info=True)
        assert_has_cholesky(x)
        assert np.linalg.eigvalsh(x)[0] > 0
        assert_nearest(x, by_dykstra(a, np.asarray(info.dual)), a)
    assert info.steps == 0


@uses("many tiny", "refined")
def test_gradients_from_each_kind_of_decomposition(program, rng):
    a = uniform_unit_diagonal(rng, program.shape[0], (program.size,))
    program.assert_gradients(a, step=1e-4 / 3)


def test_a_nearby_spectrum_lets_the_block_iteration_cope_with_a_wide_one(x64, rng):
    basis = np.linalg.qr(rng.normal(size=(200, 200)))[0]
    x = symmetric((basis * np.r_[-0.01, np.geomspace(0.01, 1e3, 199)]) @ basis.T)
    nearby = Spectrum(*jnp.linalg.eigh(x + np.diag(1e-3 * rng.normal(size=200))))
    search = jax.jit(
        lambda guide: lowest_below(jnp.asarray(x), 0.0, nearby.vectors[:, :4], guide)
    )
    values, block = search(nearby)
    assert block.is_usable and abs(values[0] + 0.01) < 1e-11
    assert not search(None)[1].is_usable


def test_a_few_negative_eigenvalues_are_tracked_alone(x64, rng):
    n = 512
    a = np.corrcoef(rng.normal(size=(n, 4 * n)))
    a[0, 1] = a[1, 0] = a[1, 2] = a[2, 1] = 0.95
    cotangent = symmetric(rng.normal(size=(n, n)))

    @jax.jit
    def solve(a):
        x, pull, info = jax.vjp(
            lambda a: jp.nearest_correlation(a, return_info=True), a, has_aux=True
        )
        return x, info.dual, pull(jnp.asarray(cotangent))[0]

    x, y, gradient = solve(a)
    assert_has_cholesky(x)
    assert_nearest(x, by_dykstra(a, np.asarray(y)), a)
    high, low = (solve(a + step * cotangent)[0] for step in (1e-5, -1e-5))
    error = np.linalg.norm((high - low) / 2e-5 - gradient)
    assert error <= 1e3 * PROMISED_ERROR[np.float64] * np.linalg.norm(cotangent)
