"""Diagonal dominance, and Mendoza, Raydan and Tarazaga's experiments."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from registry import SPLITTING, N, uses
from stepping import cycles_until_still
from support import (
    assert_close,
    assert_gradient,
    assert_has_cholesky,
    assert_nearest,
    symmetric,
)

import jaxproj as jp


def arrow(n):
    """The first experiment, and its closed form."""
    a = np.where(np.eye(n, dtype=bool), 2.0 * n + 2, -1.0)
    a[0] = a[:, 0] = n
    x, beta = a.copy(), (n * n - 2 * n) / (n + 1)
    x[0] = x[:, 0] = n - beta
    x[0, 0] = n + 2 * beta
    return a, x


def ramp(n):
    """The second experiment."""
    return np.arange(1.0, n + 1)[:, None] * np.ones(n)


def slack(x, margin=0.0):
    x = np.asarray(x, float)
    return 2 * np.einsum("...ii->...i", x) - np.abs(x).sum(axis=-1) - margin


@uses("sdd", "sparse", *(f"sdd by {name}" for name in SPLITTING))
def test_every_solver_agrees_with_scs(program, dtype, rng):
    sparse = symmetric(rng.normal(size=(N, N)) * (rng.random((N, N)) < 0.3))
    a = np.stack([rng.normal(size=(N, N)), sparse, ramp(N), arrow(N)[0], -np.eye(N)])
    margin = np.zeros((5, N), dtype)
    margin[:2] = rng.uniform(0, 1, (2, N))
    x = program(a, margin=margin, dtype=dtype).result
    assert np.all(jp.is_sdd(x, margin=margin, tol=0.0))
    assert np.all(slack(x, margin) >= 0)
    assert_has_cholesky(x)
    for k in range(5):
        assert_nearest(x[k], oracle.dominant(a[k], margin[k].astype(float)), a[k])
    assert_nearest(x[3], arrow(N)[1], a[3])


def test_closed_form_and_distance_at_order_100(x64):
    (a, expected), b = arrow(100), ramp(100)
    x, info = jp.nearest_sdd(np.stack([a, b]), return_info=True)
    assert_nearest(x[0], expected, a)
    assert_close(info.distance, [1379.0511876714, 5700.78049479], rtol=1e-9)
    assert info.steps.max() <= 15


@pytest.mark.parametrize(
    ("a", "cycles"),
    [(ramp(100), 530), (ramp(200), 1169), (arrow(100)[0], 34), (arrow(400)[0], 38)],
    ids=["ramp-100", "ramp-200", "arrow-100", "arrow-400"],
)
def test_dykstra_takes_the_papers_cycles(x64, a, cycles):
    sets = [jp.sets.Symmetric(), jp.sets.DiagonallyDominant()]
    assert cycles_until_still(a, sets, [1e-7]) == [cycles]


def laplacian(weights):
    return np.diag(np.abs(weights).sum(axis=1)) - weights


@uses("sdd", "large sdd")
def test_dominant_input_comes_back_bit_for_bit_unless_it_is_singular(program, dtype):
    n = program.shape[0]
    scales, chain = np.logspace(-6, 6, n), np.eye(n, k=1) + np.eye(n, k=-1)
    complete, first = 1 - np.eye(n), np.arange(n) == 0
    definite = [
        np.diag(scales) + np.minimum.outer(scales, scales) / n / 2,
        laplacian(chain) + np.diag(first),
        laplacian(-complete),
        np.zeros((n, n)),
    ]
    halves = np.equal.outer(*[np.arange(n) < n // 2] * 2)
    singular = [
        laplacian(complete),
        laplacian(-chain),
        laplacian(chain * halves) + np.diag(first),
        np.diag(~first),
    ]
    a = np.array(definite + singular, dtype)
    x, info, _, _ = program(a, dtype=dtype)
    np.testing.assert_array_equal(info.steps, 0)
    np.testing.assert_array_equal(x[:4], a[:4])
    assert_has_cholesky(x[4:])
    assert_close(x, a, rtol=0, atol=20 * n * np.finfo(dtype).eps)
    np.testing.assert_array_equal(program(x, dtype=dtype).result, x)


@pytest.mark.parametrize("sign", ["positive", "negative", "any"])
def test_rows_take_the_sign_that_is_asked_for(x64, rng, sign):
    a, margin = 2 * rng.normal(size=(6, 6)), rng.uniform(0, 1, 6)
    positive = oracle.dominant(a, margin, symmetric=False)
    negative = -oracle.dominant(-a, margin, symmetric=False)
    is_nearer = np.linalg.norm(positive - a, axis=1) < np.linalg.norm(
        negative - a, axis=1
    )
    either = np.where(is_nearer[:, None], positive, negative)
    assert 0 < is_nearer.sum() < 6
    x, info = jp.nearest_dd(a, sign=sign, margin=margin, return_info=True)
    assert_nearest(
        x, {"positive": positive, "negative": negative, "any": either}[sign], a
    )
    assert np.isnan(info.gap) == (sign == "any")


def with_slack_rows(rng):
    a = rng.normal(size=(N, N)) + np.diag([0, 0, 9, 9, -1, 1])
    a[2, 3] = a[3, 2] = 0  # Between two slack rows a zero is no kink.
    return a, rng.uniform(0.1, 1, N)


@uses("sdd", "sdd by dykstra", "sparse", "dd")
def test_gradients(program, rng):
    a, margin = with_slack_rows(rng)
    program.assert_gradients([a] * 3, margin=margin)


def test_gradients_of_rows_of_either_sign(x64, rng):
    def nearest(a, margin):
        return jp.nearest_dd(a, margin=margin, sign="any")

    assert_gradient(nearest, *with_slack_rows(rng))


def random_graph(rng, n=30):
    rows, cols = np.nonzero(np.triu(rng.random((n, n)) < 0.2, 1))
    flip = rng.random(rows.size) < 0.5
    rows, cols = np.where(flip, cols, rows), np.where(flip, rows, cols)
    return 3 * rng.normal(size=n), rng.normal(size=rows.size), rows, cols


def test_sparse_agrees_with_dense(dtype, rng):
    diagonal, values, rows, cols = random_graph(rng)

    def densify(diagonal, values):
        x = np.diag(diagonal)
        x[rows, cols] = x[cols, rows] = values
        return x

    result, info = jp.nearest_sparse_sdd(
        diagonal.astype(dtype),
        values.astype(dtype),
        rows,
        cols,
        margin=0.1,
        return_info=True,
    )
    a, x = densify(diagonal, values), densify(*map(np.asarray, result))
    assert_nearest(x, oracle.dominant(a, 0.1), a)
    assert jp.is_sdd(x, margin=0.1, tol=0.0)
    assert_close(info.distance, np.linalg.norm(x - a), rtol=1e-5)


def test_sparse_gradients(x64, rng):
    diagonal, values, rows, cols = random_graph(rng)

    def nearest(diagonal, values, margin):
        return jnp.concatenate(
            jp.nearest_sparse_sdd(diagonal, values, rows, cols, margin=margin)
        )

    assert_gradient(nearest, diagonal, values, 0.1)


@pytest.mark.core
def test_sparse_row_of_a_million_equal_entries_in_float32():
    count = 1_000_000
    diagonal = np.r_[0, np.ones(count)].astype(np.float32)
    rows, cols = np.zeros(count, int), np.arange(1, count + 1)
    values = np.full(count, 0.1, np.float32)
    diagonal[0] = count * 0.05
    (pivots, edges), pull = jax.vjp(
        lambda *given: jp.nearest_sparse_sdd(*given, rows, cols), diagonal, values
    )
    # Only the hub is tight: d + λ = count (v − λ/2).
    raised = (count * float(values[0]) - diagonal[0].item()) / (1 + count / 2)
    assert_close(edges, values[0] - raised / 2, rtol=1e-4)
    assert 0 <= float(pivots[0]) / np.asarray(edges, float).sum() - 1 < 1e-4
    # So the edges add up to d + λ. Their sum follows the hub, and their differences
    # follow their own inputs.
    differences = np.tile(np.float32([0.25, -0.25]), count // 2)
    by_pivot, by_edge = pull((np.zeros_like(diagonal), 0.7 + differences))
    assert_close(by_pivot[0], 0.7 * count / (2 + count), rtol=1e-5)
    assert_close(by_edge, differences + 0.7 / (1 + count / 2), atol=1e-5)


@pytest.mark.parametrize(
    ("rows", "cols", "cause"),
    [
        ([0, 1], [1, 3], "out of range"),
        ([0, -1], [1, 0], "out of range"),
        ([0, 2], [1, 2], "diagonal"),
        ([0, 1], [1, 0], "repeated"),
    ],
)
def test_bad_sparse_indices(rows, cols, cause):
    with pytest.raises(ValueError, match=cause):
        sparse_status(rows, cols)
    traced = jax.jit(sparse_status)
    assert traced(np.array(rows), np.array(cols)) == jp.Status.INVALID_INPUT
    assert traced(np.array([0, 2]), np.array([1, 1])) == jp.Status.CONVERGED


def sparse_status(rows, cols):
    diagonal, values = [1.0, 1.0, 1.0], [3.0, 1.0]
    return jp.nearest_sparse_sdd(diagonal, values, rows, cols, return_info=True)[
        1
    ].status


def test_one_repeat_among_many_traced_pairs_is_found():
    def status(rows, cols):
        pivots, values = np.ones(300), np.zeros(len(rows))
        return jp.nearest_sparse_sdd(pivots, values, rows, cols, return_info=True)[
            1
        ].status

    rows, cols = (index.astype(np.int32) for index in np.triu_indices(300, 1))
    assert jax.jit(status)(rows, cols) == jp.Status.CONVERGED
    rows[7], cols[7] = cols[30_000], rows[30_000]
    assert jax.jit(status)(rows, cols) == jp.Status.INVALID_INPUT
