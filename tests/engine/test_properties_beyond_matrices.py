"""The seeded properties of cones, of the user's own sets and of the low-rank fits."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from probe import Probe, errors
from support import DRAWS, PROMISED_ERROR, seeded

import jaxproj as jp
from benchmarks.families import FAMILIES

N, RANK = 6, 3
ROWS, COLS = np.triu_indices(N, 1)
NORMALS = np.cos(np.arange(20 * len(ROWS)) ** 2.0).reshape(20, -1) + 0.3
TRIANGLES = [(i, j, k) for i, j, k in np.ndindex(N, N, N) if len({i, j, k}) == 3]


def as_square(pairs):
    x = np.zeros((N, N))
    x[ROWS, COLS] = pairs
    return x + x.T


def is_in_cone(x, slack):
    return (NORMALS @ x).max() <= 4 * slack


def is_metric(x, slack):
    d = as_square(x)
    return x.min() >= 0 and all(
        d[i, j] <= d[i, k] + d[k, j] + slack for i, j, k in TRIANGLES
    )


def is_psd_and_nonnegative(x, slack):
    return x.min() >= 0 and np.linalg.eigvalsh(x)[0] >= -slack


def has_low_rank(x):
    values = np.linalg.eigvalsh(x)
    return np.abs(values[:-RANK]).max() <= 1e-5 * values[-1] and (x == x.T).all()


def is_low_rank_toeplitz(x, slack):
    return has_low_rank(x) and (x[1:, 1:] == x[:-1, :-1]).all()


def is_low_rank_correlation(x, slack):
    return has_low_rank(x) and (np.diag(x) == 1).all()


def is_correlation(x, slack):
    return (np.diag(x) == 1).all() and np.linalg.eigvalsh(x)[0] >= -1e-5


def own_sets(a, **controls):
    return jp.project(a, [jp.sets.PSD(), lambda x: jax.numpy.maximum(x, 0)], **controls)


# Each door, the check of its results, and its traits.
DOORS = {
    "cone": (
        lambda x, **controls: jp.project_cone(x, NORMALS.astype(x.dtype), **controls),
        is_in_cone,
        "pairs convex scales",
    ),
    "cut cone": (jp.project_cut_cone, is_metric, "pairs convex scales permutes"),
    "own sets": (own_sets, is_psd_and_nonnegative, "convex scales permutes"),
    "toeplitz": (
        functools.partial(jp.nearest_low_rank_toeplitz, rank=RANK),
        is_low_rank_toeplitz,
        "scales",
    ),
    "rank": (
        functools.partial(jp.nearest_low_rank_correlation, rank=RANK),
        is_low_rank_correlation,
        "",
    ),
    "factors": (
        functools.partial(jp.nearest_factor_correlation, factors=RANK),
        is_correlation,
        "",
    ),
}


@functools.cache
def probe(name):
    return Probe(DOORS[name][0], size=3)


@pytest.mark.parametrize("name", DOORS)
@seeded
@given(**DRAWS)
def test_projection_properties(dtype, name, family, seed):
    rng, (_, is_valid, traits) = np.random.default_rng(seed), DOORS[name]
    solve = functools.partial(probe(name), dtype=dtype)

    def as_input(matrices):
        return matrices[:, ROWS, COLS] if "pairs" in traits else matrices

    matrices = np.stack([FAMILIES[family](rng, N) for _ in range(3)]).astype(dtype)
    matrices = matrices / 2 + matrices.transpose(0, 2, 1) / 2
    a = as_input(matrices).astype(float)
    x, info, (gradient,), _ = solve(a)
    assert info.converged.all() and np.isfinite(gradient).all()
    x = x.astype(float)
    slack = PROMISED_ERROR[dtype] * np.linalg.norm(a.reshape(3, -1), axis=1)
    assert all(map(is_valid, x, slack))

    def assert_alike(other, expected=x, given=a):
        """A problem that is not convex may have several answers, equally near."""
        limit = 2 * PROMISED_ERROR[dtype]
        if "convex" in traits:
            assert errors(other, expected, given).max() <= limit
        distances = [errors(y, given, expected) for y in (other, expected)]
        np.testing.assert_allclose(*distances, atol=limit, rtol=0)

    assert errors(solve(x).result, x, a).max() <= 2 * PROMISED_ERROR[dtype]
    assert_alike(solve(a, init=info.dual).result)
    assert_alike(np.concatenate([solve(a[[k]]).result for k in range(3)]))
    if "scales" in traits:
        is_moderate = 1e-3 < np.abs(a).max() < 1e3
        factor = 10.0 ** rng.choice([-30, 30]) if is_moderate else 3.0
        assert_alike(solve(a * factor).result.astype(float) / factor)
    if "permutes" in traits:
        order = rng.permutation(N)
        squares = np.array(list(map(as_square, x))) if "pairs" in traits else x
        shuffled, expected = (
            as_input(y[:, order][:, :, order]) for y in (matrices, squares)
        )
        assert_alike(solve(shuffled).result, expected, shuffled)
    if "convex" in traits:
        assert_alike(solve(a, init=info.dual[::-1]).result)
        reach = np.linalg.norm(a[0] - a[1]) + slack[:2].sum()
        assert np.linalg.norm(x[0] - x[1]) <= reach

    # With too few steps a result is right or is marked, never wrong.
    early, report, _, _ = solve(a, max_steps=int(rng.integers(1, 12)))
    assert np.isnan(early[~report.converged]).all()
    if report.converged.any():
        assert_alike(*(y[report.converged] for y in (early, x, a)))
