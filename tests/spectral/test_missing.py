"""Entries of weight zero: their values, and a derivative that is right or NaN."""

import functools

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
    resolved,
    symmetric,
    uniform_unit_diagonal,
)

import jaxproj as jp
from benchmarks.families import (
    duplicated,
    few_samples,
    negative_definite,
    pairs,
    spread_variances,
)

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


@uses("missing", core=["missing"])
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


@pytest.mark.parametrize("is_traced", [False, True])
def test_weights_over_six_decades_converge_in_float32(rng, is_traced):
    """Newton's method stalls on some of these."""
    a = np.float32(uniform_unit_diagonal(rng, 30, (16,)))
    weights = np.float32(1000 ** symmetric(np.triu(rng.uniform(-2, 2, (30, 30)), 1)))
    nearest = functools.partial(jp.nearest_correlation, a, return_info=True)
    x, info = (jax.jit(nearest) if is_traced else nearest)(weights=weights)
    assert info.converged.all() and info.steps.max() < 2000
    # Any multiplier that is semidefinite bounds the distance from below.
    for each, given, z in zip(x, a, -np.float64(info.dual[:, 1]), strict=True):
        values, vectors = np.linalg.eigh(z)
        z, is_pair = vectors * values.clip(0) @ vectors.T, ~np.eye(30, dtype=bool)
        pull, squares = np.sum(z * given), np.sum(z**2 / weights, where=is_pair)
        bound = pull**2 / squares  # For the best multiple of z.
        assert pull < 0 and np.sum(weights * (each - given) ** 2) <= 1.001 * bound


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


def largest_determinant(a, is_given):
    """By Newton's method on the missing entries, from a definite `a`."""
    i, j = np.nonzero(np.triu(~is_given))
    x = np.array(a, float)
    for _ in range(60):
        p = np.linalg.inv(x)
        hessian = p[i][:, i] * p[j][:, j] + p[i][:, j] * p[j][:, i]
        step = np.linalg.solve(hessian, p[i, j])
        x[i, j] = x[j, i] = x[i, j] + step / (1 + np.sqrt(2 * abs(step @ p[i, j])))
    return x


@uses("missing")
@pytest.mark.parametrize("decades", [0, 4])
def test_entries_that_fit_get_the_completion_of_largest_determinant(
    program, dtype, rng, decades
):
    a, weights = with_definite_completions(rng, 16), draw_weights(rng, 16, decades)
    a[0], cotangent = equicorrelation(N, 0.125), symmetric(rng.normal(size=(N, N)))
    outcome = program(a, weights=weights, cotangent=cotangent, dtype=dtype)

    def completed(a):
        return np.array(list(map(largest_determinant, a, weights > 0)))

    assert_each_nearest(outcome.result, completed(a), a)
    direction = symmetric(rng.normal(size=a.shape)) * (LAGS > 0)
    expected = central_difference(completed, a, direction) * cotangent
    assert_close(
        np.sum(outcome.gradients["a"] * direction, axis=(1, 2)),
        np.sum(expected, axis=(1, 2)),
        atol=100 * PROMISED_ERROR[dtype],
    )


def test_bounds_and_a_floor_shape_the_completion(dtype):
    """Less the floor it is a Markov chain, unless a bound keeps it from that."""

    def filled(a, floor, upper):
        upper = jax.numpy.where(np.isnan(chain), upper, np.inf)
        keywords = {"min_eigenvalue": floor, "upper": upper}
        return jp.nearest_correlation(a, weights=np.isfinite(chain), **keywords)[0, 2]

    chain = np.array([[1, 0.6, np.nan], [0.6, 1, 0.5], [np.nan, 0.5, 1]], dtype)
    forward = jax.jit(jax.vmap(jax.value_and_grad(filled, (0, 1, 2)), (None, None, 0)))
    x, (by_a, by_floor, by_upper) = forward(chain, dtype(0.2), dtype([0.9, 0.3]))
    tol = PROMISED_ERROR[dtype]
    assert_close(x, [0.3 / 0.8, 0.3], atol=tol)
    assert_close(by_a[:, 0, 1], [0.25 / 0.8, 0], atol=10 * tol)
    assert_close(by_floor, [0.3 / 0.64, 0], atol=10 * tol)
    assert_close(by_upper, [0, 1], atol=10 * tol)


def test_forward_mode_moves_the_missing_entries_too(dtype):
    def filled(r):
        a = jax.numpy.array([[1, r, 0], [r, 1, r], [0, r, 1]])
        weights = LAGS[:3, :3] < 2
        return jp.nearest_correlation(a, weights=weights, autodiff="forward")[0, 2]

    derivatives = jax.jvp(jax.grad(filled), (dtype(0.8),), (dtype(1),))
    assert_close(np.array(derivatives), [1.6, 2], atol=100 * PROMISED_ERROR[dtype])


@uses("soft missing")
def test_a_small_softness_settles_the_missing_entries(program, dtype, rng):
    """At a softness s the result has w (x − a) = s² x⁻¹ off the diagonal."""
    a, is_given = with_definite_completions(rng, 8), draw_weights(rng, 8, 0) > 0

    def softened(a, is_given):
        x = largest_determinant(a, is_given)
        for _ in range(40):
            x = (
                np.where(LAGS > 0, a + 1e-4 * np.linalg.inv(x), 1) * is_given
                + x * ~is_given
            )
            x = largest_determinant(x, is_given)
        return x

    x = program(a, weights=is_given, softness=0.01, dtype=dtype).result
    assert_each_nearest(x, list(map(softened, a, is_given)), a)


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
def test_singular_data_keep_their_entries_and_have_a_bounded_gradient(program, rng):
    """Such data lie on a kink. Every generalised Jacobian there is a contraction."""
    a = np.array([np.corrcoef(rng.normal(size=(N, 4))) for _ in range(40)])
    is_given = draw_weights(rng, 40, 0) > 0
    cotangent = rng.normal(size=a.shape) * is_given
    x, info, gradients, _ = program(
        a, weights=is_given, cotangent=cotangent, dtype=np.float32
    )
    assert info.converged.all() and info.steps.max() <= 60
    assert_each_nearest(x * is_given, a * is_given, a)
    shares = errors(gradients["a"], 0 * a, cotangent)
    assert np.isfinite(shares).all() and shares.max() <= 1


def test_a_completion_that_is_nearly_not_unique_is_accurate_and_has_a_gradient(rng):
    """Few eigenvalues of these are negative, which leaves the missing entries loose."""
    families = [negative_definite, few_samples, spread_variances]
    a = np.float32([family(rng, 16) for family in families for _ in range(8)])
    is_given = np.array([~pairs(rng, 16, 0.2) for _ in a])
    nearest = functools.partial(
        jp.nearest_correlation, weights=is_given, return_info=True
    )
    x, pull, info = jax.vjp(jax.jit(nearest), a, has_aux=True)
    (gradients,) = pull(np.float32(rng.normal(size=a.shape)))
    assert np.isfinite(gradients[resolved(info, a)]).all()
    known = [
        oracle.nearest(each, weights=1.0 * w, unit_diagonal=True)
        for each, w in zip(a[:16].astype(float), is_given, strict=False)
    ]
    assert_each_nearest((x * np.float32(is_given))[:16], known * is_given[:16], a[:16])


def test_duplicated_variables_have_a_gradient():
    """Here the backward solve's residual stays above its start for long."""
    rng = np.random.default_rng(7)
    a, is_given = [(duplicated(rng, 30), ~pairs(rng, 30, 0.2)) for _ in range(31)][-1]
    nearest = functools.partial(jp.nearest_correlation, weights=is_given)
    pull = jax.vjp(nearest, np.float32(a))[1]
    assert np.isfinite(pull(np.float32(rng.normal(size=a.shape)))[0]).all()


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
