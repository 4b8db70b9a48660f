"""Entries of weight zero: their values, and a derivative that is right or NaN."""

import jax
import numpy as np
import oracle
import pytest
from registry import N, uses
from scipy.optimize import fsolve
from support import (
    PROMISED_ERROR,
    as_float32,
    assert_close,
    assert_each_nearest,
    assert_has_cholesky,
    central_difference,
    equicorrelation,
    errors,
    padded,
    symmetric,
    uniform_unit_diagonal,
)

import jaxproj as jp
from benchmarks.soak import pairs

LAGS = np.abs(np.subtract.outer(range(N), range(N)))


def entry(i, j):
    """The mask of one entry, or the cotangent that picks it."""
    return np.arange(N * N).reshape(N, N) == i * N + j


def pair(i, j):
    return entry(i, j) | entry(j, i)


def draw_weights(rng, count, decades, share=0.2):
    is_given = [~pairs(rng, N, share) for _ in range(count)]
    spread = decades / 2 * uniform_unit_diagonal(rng, N, (count,))
    return as_float32(10**spread * is_given)


def with_definite_completions(rng, count):
    """Strong correlations, so that zeros are no completion."""
    signals = rng.normal(size=(count, N, 2)) @ rng.normal(size=(count, 2, 20))
    rows = signals + 0.4 * rng.normal(size=signals.shape)
    return as_float32([np.corrcoef(each) for each in rows])


@uses("missing")
@pytest.mark.parametrize("decades", [0, 4])
def test_the_given_entries_are_nearest(program, dtype, rng, decades):
    truth, weights = with_definite_completions(rng, 16), draw_weights(rng, 24, decades)
    clashes = as_float32(uniform_unit_diagonal(rng, N, (8,)))
    known = [
        oracle.nearest(a, weights=w, unit_diagonal=True)
        for a, w in zip(clashes, weights[16:], strict=True)
    ]
    is_given, a = weights > 0, np.concatenate([truth, clashes])
    x = program(np.where(is_given, a, np.nan), weights=weights, dtype=dtype).result
    assert_has_cholesky(x)
    assert_each_nearest(x * is_given, np.concatenate([truth, known]) * is_given, a)


@uses("missing")
def test_what_the_given_entries_force_is_filled_in(program):
    a = padded([[1, 1, np.nan], [1, 1, 1], [np.nan, 1, 1]], N)
    x = program([a], weights=np.isfinite(a)).result
    assert_close(x[0, :3, :3], 1, atol=1e-6)
    assert_has_cholesky(x)


def least_resistance(multiplier, weights):
    """To a change in the missing entries. At zero the completion is not unique."""
    images = [
        (multiplier @ pair(i, j)).ravel() for i, j in np.argwhere(np.triu(weights == 0))
    ]
    return np.linalg.svdvals(images)[-1] if images else np.inf


@uses("missing")
@pytest.mark.parametrize("decades", [0, 4])
def test_gradients_where_the_cone_binds(program, rng, decades):
    """A filled value has a derivative if it is unique, as the dtype sees it."""
    a = as_float32(1.5 * uniform_unit_diagonal(rng, N, (16,)))
    weights, cotangent = draw_weights(rng, 16, decades), rng.normal(size=a.shape)
    info = program(a, weights=weights).info
    resistance = np.array(list(map(least_resistance, info.dual[:, 1], weights)))
    assert (info.distance > 0.01).all() and np.sum(resistance > 0.02) >= 10

    def settled(least):
        return cotangent * ((weights > 0) | (resistance[:, None, None] > least))

    program.assert_differences(a, weights=weights, cotangent=settled(1e-7))
    program.assert_gradients(a, weights=weights, cotangent=settled(0.02), single=1e-2)


@uses("missing")
@pytest.mark.parametrize("decades", [0, 4])
def test_entries_that_fit_pass_their_gradient_and_the_others_stay_put(
    program, dtype, rng, decades
):
    """The solver stops on the boundary of the completions, or at zeros inside it."""
    a, weights = with_definite_completions(rng, 16), draw_weights(rng, 16, decades)
    a[0], cotangent = equicorrelation(N, 0.1), symmetric(rng.normal(size=(N, N)))
    outcome = program(a, weights=weights, cotangent=cotangent, dtype=dtype)
    least = np.linalg.eigvalsh(outcome.result.astype(float))[:, 0]
    assert least[0] > 0.1 and np.sum(least < 1e-4) >= 4
    assert_close(
        outcome.gradients["a"],
        cotangent * (weights > 0) * (LAGS > 0),
        atol=100 * PROMISED_ERROR[dtype],
    )


@uses("missing")
def test_a_small_multiplier_is_not_taken_for_an_idle_one(program, dtype):
    """Its neighbours hold entry (0, 2) at 0.62, however little its own weight pulls."""
    a = [
        padded([[1, 0.9, c], [0.9, 1, 0.9], [c, 0.9, 1]], N) for c in (0.58, 0.619, 0.7)
    ]
    weights = np.where(pair(0, 2), 1e-4, ~pair(0, 3))
    x, _, gradients, _ = program(a, weights=weights, cotangent=entry(0, 2), dtype=dtype)
    assert_close(x[:, 0, 2], [0.62, 0.62, 0.7], atol=2e-4)
    # With weight w it gives way by w (2·0.9)²·2/(1 + that), half for each mirror.
    held = 1e-4 * 1.8**2
    assert_close(gradients["a"][:, 0, 2], [held, held, 0.5], rtol=0.02)


@uses("missing")
def test_a_barely_unique_completion_is_not_taken_for_a_free_one(program, dtype, rng):
    """The first three variables end up in a plane, which settles the missing entry."""

    def filled(a):
        def miss(angles):
            return np.cos([*angles, sum(angles)]) - a[[0, 1, 0], [1, 2, 2]]

        def slope(angles):
            sines = np.sin([*angles, sum(angles)]) * miss(angles)
            return sines[:2] + sines[2]

        first, second = fsolve(slope, [0.45, 0.45], xtol=1e-13)
        total = np.sin(first + second) * a[1, 3] - np.sin(first) * a[2, 3]
        return total / np.sin(second)

    a = np.eye(4) + np.diag([0.9, 0.9, 0.3], 1) + np.diag([0.62, 0.35], 2)
    a = a + np.triu(a, 1).T - np.multiply.outer([1e-3, 5e-3], np.diag([1, 0], 2))
    a = np.array([padded(x, N) for x in symmetric(a)])
    outcome = program(a, weights=~pair(0, 3), cotangent=entry(0, 3), dtype=dtype)
    for x, gradient in zip(a, outcome.gradients["a"], strict=True):
        direction = symmetric(rng.normal(size=(N, N)))
        expected = central_difference(filled, x, direction)
        size = np.linalg.norm(gradient) * np.linalg.norm(direction)
        error = abs(np.sum(gradient * direction) - expected)
        assert size > 1 and error <= 100 * PROMISED_ERROR[dtype] * size


@uses("missing")
def test_singular_data_keep_their_entries_and_a_gradient_is_bounded_or_nan(
    program, rng
):
    """Such data lie on a kink. Every generalised Jacobian there is a contraction."""
    a = np.array([np.corrcoef(rng.normal(size=(N, 4))) for _ in range(40)])
    is_given = draw_weights(rng, 40, 0) > 0
    cotangent = rng.normal(size=a.shape) * is_given
    x, info, gradients, _ = program(
        a, weights=is_given, cotangent=cotangent, dtype=np.float32
    )
    assert info.converged.all() and info.steps.max() <= 1000
    assert_each_nearest(x * is_given, a * is_given, a)
    shares = errors(gradients["a"], 0 * a, cotangent)
    assert np.isfinite(shares).all() and shares.max() <= 1


@uses("missing")
def test_a_fixed_entry_that_is_missing_takes_its_mirror_or_is_free(program, dtype):
    one_side = padded([[1, np.nan], [0.9, 1]], N)
    both = padded([[1, 0.9, np.nan], [0.9, 1, 0.9], [np.nan, 0.9, 1]], N)
    a = np.array([one_side, one_side, one_side, both])
    fixed = [LAGS >= 0, entry(0, 1), entry(1, 0), LAGS >= 0]
    outcome = program(a, weights=np.isfinite(a), fixed=fixed, dtype=dtype)
    assert outcome.is_sound
    np.testing.assert_array_equal(outcome.result[:, 0, 1], dtype(0.9))
    assert outcome.result[3, 0, 2] > 0.6199


@pytest.mark.parametrize("unit", [1, 1j], ids=["real", "complex"])
def test_so_does_a_fixed_covariance(unit):
    a = np.array([[4, np.nan], [3 * unit, 9]])
    x = jp.nearest_covariance(a, weights=np.isfinite(a), fixed=True)
    assert_close(x, [[4, np.conj(3 * unit)], [3 * unit, 9]], rtol=1e-6)


@uses("symmetric least squares")
def test_least_squares_without_rank_moves_as_its_shortest_solution(program, rng):
    design = rng.normal(size=(4, N + 2, 3)) @ rng.normal(size=(4, 3, N))
    b = rng.normal(size=design.shape)
    program.assert_gradients(b, design=design, moving=["a"])


def test_an_unsolved_system_gives_nan_and_no_other_problems_gradient(monkeypatch, rng):
    monkeypatch.setattr("jaxproj._engine.backward.MAX_STEPS", 1)
    weights, sets = np.float32([0, 1, 2, 3, 4]), [jp.sets.Hyperplane(np.arange(5.0), 1)]

    def first(a):
        x, info = jp.project(a, sets, weights=weights, ndim=1, return_info=True)
        return x[1], info.converged

    gradient, converged = jax.grad(first, has_aux=True)(rng.normal(size=5))
    assert converged and np.isnan(gradient[1:]).all()
