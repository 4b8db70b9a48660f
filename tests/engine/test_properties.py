"""What every projection obeys, on seeded draws from the awkward families.

Each front door is compiled once per dtype, for a small batch with its gradient.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from support import DRAWS, PROMISED_ERROR, assert_has_cholesky, assert_nearest, seeded

import jaxproj as jp
from benchmarks.families import FAMILIES

N = 7
WEIGHTS = 10 ** np.sin(np.add.outer(np.arange(N), np.arange(N)))
DESIGN = np.eye(N) + 0.5 * np.tri(N, k=-1)


def as_covariance(a):
    return np.where(np.eye(N, dtype=bool), np.abs(a).max() or 1, a)


def sparse_sdd(a, **controls):
    rows, cols = np.triu_indices(N, 1)
    pairs = (a[..., rows, cols] + a[..., cols, rows]) / 2
    (diagonal, values), info = jp.nearest_sparse_sdd(
        jnp.diagonal(a, axis1=-2, axis2=-1), pairs, rows, cols, **controls
    )
    x = (
        jnp.zeros_like(a)
        .at[..., rows, cols]
        .set(values)
        .at[..., cols, rows]
        .set(values)
    )
    return x.at[..., np.arange(N), np.arange(N)].set(diagonal), info


def least_squares(a, **controls):
    design = DESIGN.astype(a.dtype)
    return jp.constrained_lstsq(design, design @ a, **controls)


# Each door with its traits: a cone, symmetric under permutations, non-expansive.
DOORS = {
    "correlation": (jp.nearest_correlation, "permutes contracts"),
    "covariance": (jp.nearest_covariance, "scales permutes"),
    "condition": (
        functools.partial(jp.nearest_psd, max_condition=100.0),
        "scales permutes contracts",
    ),
    "nonnegative": (
        functools.partial(jp.nearest_psd, lower=0.0),
        "scales permutes contracts",
    ),
    "weighted": (functools.partial(jp.nearest_psd, weights=WEIGHTS), "scales"),
    "toeplitz": (jp.nearest_toeplitz, "scales contracts"),
    "sdd": (jp.nearest_sdd, "scales permutes contracts"),
    "sparse": (sparse_sdd, "scales permutes contracts"),
    "dd": (jp.nearest_dd, "scales permutes contracts"),
    "least-squares": (least_squares, "scales"),
}


@functools.cache
def compiled(name):
    @jax.jit
    def solve(a, init, max_steps):
        def total(a):
            x, info = DOORS[name][0](
                a, init=init, max_steps=max_steps, return_info=True
            )
            return jnp.sum(x * WEIGHTS[None].astype(a.dtype)), (x, info)

        gradient, (x, info) = jax.grad(total, has_aux=True)(a)
        return x, info, gradient

    return solve


def dual_shape(name):
    """Saved warm starts have these layouts."""
    if name in ("correlation", "covariance", "sdd", "sparse"):
        return 3, N
    return 3, {"dd": 1, "weighted": 3, "least-squares": 3}.get(name, 2), N, N


def assert_close(x, y, a):
    """Two results that each keep the first promise are this close."""
    size = max(np.linalg.norm(np.asarray(z, float)) for z in (a, y))
    assert (
        np.linalg.norm(x.astype(float) - y) <= 2 * PROMISED_ERROR[x.dtype.type] * size
    )


CORE = ["correlation", "condition", "nonnegative", "toeplitz", "sdd"]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.core] * (n in CORE)) for n in DOORS]
)
@seeded
@given(**DRAWS)
def test_projection_properties(dtype, name, family, seed):
    rng, traits = np.random.default_rng(seed), DOORS[name][1]
    cold = np.full(dual_shape(name), np.nan, dtype)

    def solve(a, init=cold, max_steps=20_000):
        return jax.tree.map(
            np.asarray, compiled(name)(a.astype(dtype), init, max_steps)
        )

    a = np.stack([FAMILIES[family](rng, N) for _ in range(3)])
    a = np.array(list(map(as_covariance, a)) if name == "covariance" else a, dtype)
    x, info, gradient = solve(a)
    assert info.converged.all() and np.isfinite(gradient).all()
    if name != "dd":
        assert_has_cholesky(x[a.any(axis=(1, 2))])

    order, factor = rng.permutation(N), 10.0 ** rng.choice([-30, 30])
    if not 1e-3 < np.abs(a).max(axis=(1, 2)).min() <= np.abs(a).max() < 1e3:
        factor = 3.0
    alike = {
        "twice": solve(x)[0],
        "warm": solve(a, init=info.dual)[0],
        "warm from elsewhere": solve(a, init=info.dual[::-1])[0],
        "other company": np.stack([solve(a[[k, k, k]])[0][0] for k in range(3)]),
    }
    if "permutes" in traits:
        back = np.argsort(order)
        alike["permuted"] = solve(a[:, order][:, :, order])[0][:, back][:, :, back]
    if "scales" in traits:
        alike["scaled"] = solve(a.astype(float) * factor)[0].astype(float) / factor
    for other in alike.values():
        for k in range(3):
            assert_close(x[k], other[k], a[k])

    if "contracts" in traits:
        a, moved = a.astype(float), x[0].astype(float) - x[1]
        slack = PROMISED_ERROR[dtype] * (np.linalg.norm(a[:2]) + N)
        assert np.linalg.norm(moved) <= np.linalg.norm(a[0] - a[1]) + slack

    # With too few steps a result is right or is marked, never wrong.
    early, early_info, _ = solve(a, max_steps=int(rng.integers(1, 12)))
    for k in np.flatnonzero(early_info.converged):
        assert_close(early[k], x[k], a[k])
    assert np.isnan(early[~early_info.converged]).all()


@pytest.mark.parametrize("name", ["correlation", "psd", "toeplitz", "sdd"])
@pytest.mark.core
def test_a_thousand_float32_results_have_cholesky_factors(rng, name):
    nearest = getattr(jp, f"nearest_{name}")
    a = rng.normal(size=(1000, 16, 16)).astype(np.float32)
    x = nearest(a)
    assert_has_cholesky(x)
    np.testing.assert_array_equal(nearest(x), x)


@pytest.mark.core
def test_valid_input_with_spread_variances_comes_back_bit_for_bit(dtype, rng):
    deviations = np.logspace(-6, 6, N)
    a = np.corrcoef(rng.normal(size=(N, 30))) * np.outer(deviations, deviations)
    a = ((a + a.T) / 2).astype(dtype)
    x, pull = jax.vjp(jp.nearest_psd, a)
    np.testing.assert_array_equal(x, a)
    np.testing.assert_allclose(pull(WEIGHTS.astype(dtype))[0], WEIGHTS, atol=1e-4)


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
    np.testing.assert_allclose(distances[steps - 1], np.linalg.norm(x - a), rtol=1e-8)
