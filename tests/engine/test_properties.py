"""What every projection obeys, on seeded draws from the awkward families."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import given
from registry import DIMENSION, HALFSPACES, POINTS, N, uses
from scipy.spatial.distance import squareform
from support import (
    DRAWS,
    PROMISED_ERROR,
    assert_close,
    assert_has_cholesky,
    assert_nearest,
    errors,
    norms,
    resolved,
    seeded,
    symmetric,
)

import jaxproj as jp
from benchmarks.families import FAMILIES, hermitian

WEIGHTS = 10 ** np.sin(np.add.outer(np.arange(N), np.arange(N)))
NORMALS = np.cos(np.arange(HALFSPACES * DIMENSION) ** 2.0).reshape(HALFSPACES, -1) + 0.3
DESIGN = np.eye(N + 2, N) + 0.5 * np.tri(N + 2, N, k=-1)


def has_cholesky(x, slack):
    if slack > 0:  # A zero input is excused.
        assert_has_cholesky(x)
    return True


def is_dominant(x, slack):
    return (2 * np.diag(x) - np.abs(x).sum(axis=1, dtype=float)).min() >= -slack


def is_in_cone(x, slack):
    return (NORMALS @ x).max() <= 4 * slack


def is_metric(x, slack):
    d = squareform(x.astype(float))
    return x.min() >= 0 and (d[:, :, None] <= d[:, None] + d[None] + slack).all()


def is_psd_and_nonnegative(x, slack):
    return x.min() >= 0 and np.linalg.eigvalsh(x.astype(float))[0] >= -slack


def has_rank(x, rank):
    values = np.linalg.eigvalsh(x.astype(float))
    return np.abs(values[:-rank]).max() <= 1e-5 * values[-1] and (x == x.T).all()


def is_low_rank_toeplitz(x, slack):
    return has_rank(x, 5) and (x[1:, 1:] == x[:-1, :-1]).all()


def is_low_rank_correlation(x, slack):
    return has_rank(x, 3) and (np.diag(x) == 1).all()


def is_correlation(x, slack):
    return (np.diag(x) == 1).all() and np.linalg.eigvalsh(x.astype(float))[0] >= -1e-5


class Traits(NamedTuple):
    """`words` may say that a projection scales with its input, is symmetric under
    permutations, contracts distances, or finds only a local minimum."""

    words: str
    is_valid: Callable = has_cholesky
    keywords: dict = {}


CONE = "scales permutes contracts"
TRAITS = {
    "correlation": Traits("permutes contracts"),
    "covariance": Traits("scales permutes"),
    "condition": Traits(CONE, keywords={"max_condition": 100.0}),
    "psd entries": Traits(CONE, keywords={"lower": 0.0}),
    "weighted psd": Traits("scales", keywords={"weights": WEIGHTS}),
    "least squares": Traits("scales"),
    "own sets": Traits(CONE, is_psd_and_nonnegative),
    "toeplitz": Traits("scales contracts"),
    "block": Traits("scales contracts"),
    "many channels": Traits("scales contracts"),
    "hermitian density": Traits("permutes contracts"),
    "hermitian correlation": Traits("permutes contracts"),
    "hermitian toeplitz": Traits("scales contracts"),
    "sdd": Traits(CONE),
    "sparse": Traits(CONE),
    "dd": Traits(CONE, is_dominant),
    "cone": Traits("scales contracts", is_in_cone, {"normals": NORMALS}),
    "cut cone": Traits(CONE, is_metric),
    "tones": Traits("local scales", is_low_rank_toeplitz),
    "rank": Traits("local", is_low_rank_correlation),
    "factors": Traits("local", is_correlation),
}
CORE = ["correlation", "condition", "psd entries", "toeplitz", "sdd"]


def draw(program, family, rng):
    """One input of the program's kind."""
    a = family(rng, POINTS if program.name == "cut cone" else program.shape[-1])
    if program.name == "covariance":
        return np.where(np.eye(N, dtype=bool), np.abs(a).max() or 1, a)
    if len(program.shape) == 1:
        return squareform(symmetric(a), checks=False)[: program.shape[0]]
    return hermitian(rng, a) if program.is_complex else a


def permuted(x, order):
    if x.ndim == 3:
        return x[:, order][:, :, order]
    return np.array([squareform(squareform(y)[order][:, order]) for y in x])


@uses(*TRAITS, core=CORE)
@seeded
@given(**DRAWS)
def test_projection_properties(program, dtype, family, seed):
    rng, (traits, is_valid, keywords) = (
        np.random.default_rng(seed),
        TRAITS[program.name],
    )
    run = functools.partial(program, dtype=dtype, **keywords)

    def solve(a, **options):
        outcome = run(DESIGN @ a if program.name == "least squares" else a, **options)
        return outcome._replace(result=jax.tree.leaves(outcome.result)[0])

    a = np.stack([draw(program, FAMILIES[family], rng) for _ in range(3)])
    a = program.batch(a, dtype)[0]["a"].astype(a.dtype)
    x, info, gradients, _ = solve(a)
    if (info.status == jp.Status.BADLY_SCALED).any():
        assert np.isnan(x[~resolved(info, a)]).all()
        return
    assert info.converged.all() and np.isfinite(gradients["a"]).all()
    limit, slack = 2 * PROMISED_ERROR[dtype], PROMISED_ERROR[dtype] * norms(a)
    assert all(map(is_valid, x, slack))

    def assert_alike(other, expected=x, given=a):
        """A problem that is not convex may have several answers, equally near."""
        if "local" not in traits:
            assert errors(other, expected, given).max() <= limit
        distances = [errors(y, given, expected) for y in (other, expected)]
        assert_close(*distances, atol=limit, rtol=0)

    # A variance that was clipped to nothing may be too small for another iteration.
    again, report, _, _ = solve(x)
    is_solved = resolved(report, x) if program.name == "own sets" else slice(None)
    assert errors(again, x, a)[is_solved].max(initial=0) <= limit
    warm = solve(a, init=info.dual).result
    if "local" in traits:  # It is one more start, and may find a better minimum.
        assert np.all(errors(warm, a, x) <= errors(x, a, x) + limit)
    else:
        assert_alike(warm)
        assert_alike(solve(a, init=info.dual[::-1]).result)
    assert_alike(np.concatenate([solve(a[[k]]).result for k in range(3)]))
    if "scales" in traits:
        is_moderate = 1e-3 < norms(a).min() <= norms(a).max() < 1e3
        factor = 10.0 ** rng.choice([-30, 30]) if is_moderate else 3.0
        assert_alike(solve(a * factor).result.astype(a.dtype) / factor)
    if "permutes" in traits:
        order = rng.permutation(POINTS if program.name == "cut cone" else N)
        shuffled = permuted(a, order)
        assert_alike(solve(shuffled).result, permuted(x, order), shuffled)
    if "contracts" in traits:
        moved, apart = (norms([y[0].astype(a.dtype) - y[1]]) for y in (x, a))
        assert moved <= apart + PROMISED_ERROR[dtype] * norms([a[:2], x[:2]]).max() * 2

    # With too few steps a result is right or is marked, never wrong.
    early, report, _, _ = solve(a, max_steps=int(rng.integers(1, 12)))
    assert np.isnan(early[~report.converged]).all()
    if report.converged.any():
        assert_alike(*(y[report.converged] for y in (early, x, a)))


@pytest.mark.parametrize("name", ["correlation", "psd", "toeplitz", "sdd"])
@pytest.mark.core
def test_a_thousand_float32_results_have_cholesky_factors(rng, name):
    nearest = getattr(jp, f"nearest_{name}")
    a = rng.normal(size=(1000, 16, 16)).astype(np.float32)
    x = nearest(a)
    assert_has_cholesky(x)
    np.testing.assert_array_equal(nearest(x), x)


@uses("psd", core=["psd"])
def test_valid_input_with_spread_variances_comes_back_bit_for_bit(program, dtype, rng):
    deviations = np.logspace(-6, 6, N)
    a = np.corrcoef(rng.normal(size=(N, 30))) * np.outer(deviations, deviations)
    a = symmetric(a).astype(dtype)
    x, _, gradients, _ = program([a], cotangent=WEIGHTS, dtype=dtype)
    np.testing.assert_array_equal(x[0], a)
    assert_close(gradients["a"][0], WEIGHTS, atol=1e-4)


@pytest.mark.parametrize("chunk_size", [None, 2])
def test_parameters_broadcast_against_the_batch(rng, chunk_size):
    a, floors = rng.normal(size=(3, 1, 4, 4)), np.array([0.0, 0.2])
    x, info = jp.nearest_correlation(
        a, min_eigenvalue=floors, chunk_size=chunk_size, return_info=True
    )
    assert x.shape == (3, 2, 4, 4) and info.steps.shape == (3, 2)
    for i, j in np.ndindex(3, 2):
        alone = jp.nearest_correlation(a[i, 0], min_eigenvalue=floors[j])
        assert_nearest(x[i, j], np.asarray(alone), a[i, 0])


def test_history_records_each_step(x64, rng):
    a = rng.normal(size=(N, N))
    x, info = jp.nearest_correlation(
        a, solver=jp.Dykstra(), record=200, return_info=True
    )
    residuals, distances = map(np.asarray, info.history)
    steps = int(info.steps)
    assert np.isfinite(residuals).tolist() == [step < steps for step in range(200)]
    assert residuals[steps - 1] == info.residual < 1e-10 < residuals[0]
    assert_close(distances[steps - 1], np.linalg.norm(x - a), rtol=1e-8)
