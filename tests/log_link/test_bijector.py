"""`CorrelationBijector`, against SciPy's matrix logarithm and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from registry import BIJECTOR, N, uses, zeros_and_signs
from scipy.linalg import logm
from support import (
    PROMISED_ERROR,
    as_float32,
    assert_close,
    assert_each_nearest,
    assert_has_cholesky,
    central_difference,
    equicorrelation,
)

import jaxproj as jp

KAPPA = 0.3  # Saved layers depend on it.
FLOOR, BOUNDS = 0.02, zeros_and_signs(N)
LOWER, UPPER = BOUNDS.values()
PAIRS = np.nonzero(np.triu(LOWER < UPPER))
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def with_entries(entries, lower=LOWER, upper=UPPER):
    x, pairs = lower.copy(), np.nonzero(np.triu(lower < upper))
    x[pairs] = x.T[pairs] = entries
    return x


def inverse(x, lower=LOWER, upper=UPPER, floor=FLOOR):
    """The definition."""
    pairs = np.nonzero(np.triu(lower < upper))
    logarithm = logm(x - floor * np.eye(len(x)))[pairs]
    x, lower, upper = x[pairs], lower[pairs], upper[pairs]
    logit = np.log((x - lower) / (upper - x))
    return logarithm + np.where((lower > -1) | (upper < 1), KAPPA * logit, 0)


def log_det(x, lower=LOWER, upper=UPPER, floor=FLOOR):
    def of_entries(entries):
        return inverse(with_entries(entries, lower, upper), lower, upper, floor)

    entries = x[np.nonzero(np.triu(lower < upper))]
    columns = [central_difference(of_entries, entries, e) for e in np.eye(len(entries))]
    return -np.linalg.slogdet(columns)[1]


def members(rng, count=8):
    """By rejection, and so without the code under test."""
    draws = (
        as_float32(with_entries(rng.uniform(LOWER, UPPER)[PAIRS]))
        for _ in range(100_000)
    )
    inside = (x for x in draws if np.linalg.eigvalsh(x)[0] > FLOOR + 0.01)
    return np.array([with_entries(next(inside)[PAIRS]) for _ in range(count)])


def assert_valid(x, lower=LOWER, upper=UPPER, floor=FLOOR):
    """Bounds hold as they were given, and known entries as the dtype rounds them."""
    for matrix in np.asarray(x):
        is_known = lower == upper
        np.testing.assert_array_equal(matrix[is_known], lower[is_known].astype(x.dtype))
        assert ((lower < matrix) & (matrix < upper))[~is_known].all()
        assert np.linalg.eigvalsh(matrix.astype(float))[0] > floor
        assert_has_cholesky(matrix)


@DTYPES
@uses("log link", core=["log link"])
def test_it_inverts_the_definition(program, dtype, rng):
    expected = members(rng)
    u = np.array([inverse(x) for x in expected])
    outcome = program(u, dtype=dtype)
    assert outcome.is_sound
    assert_each_nearest(outcome.result, expected, u)
    assert_valid(outcome.result)


@DTYPES
@pytest.mark.parametrize("size", [0, 1, 3, 10, 100])
@uses("log link")
def test_large_inputs_converge_to_valid_matrices(program, dtype, size, rng):
    outcome = program(rng.uniform(-size, size, (24, BIJECTOR.size)), dtype=dtype)
    assert outcome.is_sound and outcome.info.steps.max() <= 100
    assert_valid(outcome.result)


@DTYPES
@uses("log link")
def test_absurd_inputs_give_a_valid_matrix_or_a_status(program, dtype, rng):
    sizes = np.geomspace(1e3, 1e38, 16)[:, None]
    u = sizes * rng.uniform(-1, 1, (16, BIJECTOR.size))
    x, info, *_ = program(u, dtype=dtype, max_steps=100)
    assert info.converged.any() and not info.converged.all()
    assert_valid(x[info.converged])
    assert np.isnan(x[~info.converged]).all()
    assert (info.status[~info.converged] == jp.Status.MAX_STEPS).all()


@uses("log link", "log head")
def test_gradients_match_differences(program, rng):
    u = as_float32(rng.uniform(-1, 1, (8, *program.shape)))
    u[0] = 0
    program.assert_gradients(u, **dict.fromkeys(program.keywords, 0.05))


@DTYPES
@uses("log link")
def test_a_warm_start_saves_steps_and_a_stale_one_does_no_harm(program, dtype, rng):
    u = rng.uniform(-8, 8, (8, BIJECTOR.size))
    cold = program(u, dtype=dtype)
    warm = program(u, dtype=dtype, init=cold.info.dual)
    stale = program(u, dtype=dtype, init=cold.info.dual[::-1], max_steps=100)
    assert warm.info.steps.max() <= 3 < cold.info.steps.min()
    for outcome in (warm, stale):
        assert_each_nearest(outcome.result, cold.result, u)


def test_order_two_is_fishers_transformation(dtype):
    b, u = jp.CorrelationBijector(2), np.array([[-2.0], [0.0], [0.5]], dtype)
    x, error = b(u), PROMISED_ERROR[dtype]
    assert_close(x[:, 0, 1], np.tanh(u[:, 0]), atol=error)
    assert_close(b.inverse(x), u, atol=error)
    assert_close(b.log_det_jacobian(x), -2 * np.log(np.cosh(u[:, 0])), atol=error)


def test_the_inverse_and_the_log_determinant_match_the_definition(dtype, rng):
    x = members(rng)
    u = np.array([inverse(matrix) for matrix in x])
    assert_each_nearest(BIJECTOR.inverse(x.astype(dtype)), u, x)
    expected = [log_det(matrix) for matrix in x]
    actual = BIJECTOR.log_det_jacobian(x.astype(dtype))
    assert actual.dtype == dtype
    assert_close(actual, expected, rtol=PROMISED_ERROR[dtype])


@pytest.mark.parametrize("is_bounded", [False, True])
def test_gradients_are_right_at_tied_eigenvalues(dtype, is_bounded, rng):
    """Equal coordinates tie all eigenvalues but one, and zeros tie them all."""
    lower, upper = equicorrelation(4, -0.2 if is_bounded else -1), np.ones((4, 4))
    b = jp.CorrelationBijector(4, lower=lower)
    u = as_float32([np.zeros(6), np.full(6, 0.3), 0.3 + 1e-4 * rng.normal(size=6)])
    u, direction = np.vstack([u, rng.uniform(-0.5, 0.5, 6)]), rng.normal(size=6)

    def both(u):
        x = b(u)
        return jnp.stack([b.log_det_jacobian(x), jnp.cos(3 * x + x[:, :1]).sum()])

    with jax.enable_x64(True):
        values = jax.jit(jax.vmap(both))
        expected = central_difference(values, u, direction[None], step=1e-3)
        oracle = [log_det(np.asarray(x), lower, upper, 0) for x in b(u)]
        assert_close(values(u)[:, 0], oracle, atol=1e-8)
    actual = (
        np.asarray(jax.jit(jax.vmap(jax.jacrev(both)))(u.astype(dtype))) @ direction
    )
    tol = 2e-3 if dtype == np.float32 else 1e-6
    assert_close(actual, expected, tol, tol)


def test_second_derivatives_in_forward_mode(x64, rng):
    def loss(u):
        return jnp.cos(3 * BIJECTOR(u, autodiff="forward")).sum()

    u, direction = rng.uniform(-1, 1, (2, BIJECTOR.size))
    both = jax.jit(lambda u: jax.jvp(jax.grad(loss), (u,), (direction,)))
    expected = central_difference(lambda u: both(u)[0], u, direction, 1e-3)
    assert_close(both(u)[1], expected, 1e-5, 1e-5)


def test_the_log_determinant_refuses_a_second_derivative():
    with pytest.raises(NotImplementedError, match="first only"):
        hessian = jax.hessian(jp.CorrelationBijector(2).log_det_jacobian)
        jax.eval_shape(hessian, jnp.eye(2))


@pytest.mark.parametrize(("lower", "upper"), [(-1, 1), (0, 1), (0.9, 1), (-1, -0.03)])
def test_order_thirty_takes_few_steps_in_float32(lower, upper, rng):
    """The last two sets are thin, and far from the middle of their bounds."""
    b = jp.CorrelationBijector(30, lower=lower, upper=upper)
    x, info = b(np.float32(rng.uniform(-3, 3, (4, b.size))), return_info=True)
    assert info.converged.all() and info.steps.max() <= 40
    assert_valid(x, equicorrelation(30, lower), equicorrelation(30, upper), 0)


def test_tiny_inputs_converge_in_float32(rng):
    """The dual's value is then all rounding. To first order, the result is I + u."""
    u = np.float32(rng.uniform(-0.015, 0.015, (200, 3)))
    x = jp.CorrelationBijector(3)(u)
    assert_close(x[:, *np.triu_indices(3, 1)], u, atol=0.015**2)


def test_a_bounded_input_of_the_usual_size_starts_near_its_solution(rng):
    b = jp.CorrelationBijector(30, lower=0.0)
    info = b(np.float32(rng.uniform(-0.3, 0.3, (4, b.size))), return_info=True)[1]
    assert info.converged.all() and info.steps.max() <= 4


def test_a_run_cut_short_has_a_status_and_can_keep_its_last_iterate(rng):
    u = rng.uniform(-100, 100, BIJECTOR.size)
    with pytest.warns(jp.ProjectionWarning, match="MAX_STEPS.*Raise `max_steps`"):
        x = BIJECTOR(u, max_steps=2, on_failure="last")
    assert np.isfinite(x).all() and (np.diag(x) == 1).all()


@pytest.mark.parametrize("n", [1, 3])
def test_a_matrix_may_have_no_coordinates(n):
    b = jp.CorrelationBijector(n, lower=0.5, upper=0.5)
    x = b(np.zeros((2, 0), np.float32))
    np.testing.assert_array_equal(x, [equicorrelation(n, 0.5)] * 2)
    assert b.size == 0 and b.inverse(x).shape == (2, 0)
    assert_close(b.log_det_jacobian(x), 0, atol=1e-5)


def test_the_tighter_of_two_mirrors_holds_and_wide_bounds_are_none():
    lower = np.triu(LOWER, 1) + np.tril(np.full((N, N), -np.inf))
    upper = np.where(UPPER == 1, 7.0, UPPER)
    same = jp.CorrelationBijector(N, lower=lower, upper=upper, min_eigenvalue=FLOOR)
    assert same == BIJECTOR


@pytest.mark.parametrize("n", [3, 12])
@pytest.mark.parametrize("floor", [0.0, 0.2])
def test_an_interior_is_told_from_none(n, floor):
    """Under the bound r < 0, the least eigenvalue is at most 1 + (n − 1) r."""
    edge = (floor - 1) / (n - 1)
    jp.CorrelationBijector(n, upper=edge + 1e-6, min_eigenvalue=floor)
    for upper in (edge, edge - 0.01):
        with pytest.raises(ValueError, match="no interior"):
            jp.CorrelationBijector(n, upper=upper, min_eigenvalue=floor)


def test_an_interior_far_from_the_identity_is_found(rng):
    lower, upper = np.full((2, 8, 8), [[[-1.0]], [[1.0]]])
    neighbours = np.abs(np.subtract.outer(range(8), range(8))) == 1
    lower[neighbours] = upper[neighbours] = 0.99
    b = jp.CorrelationBijector(8, lower=lower, upper=upper)
    x = b(np.float32(rng.uniform(-2, 2, (8, b.size))))
    np.fill_diagonal(lower, 1)
    assert_valid(x, lower, upper, 0)
    upper[0, 7] = 0.5  # Seven angles of arccos(0.99) are less than arccos(0.5).
    with pytest.raises(ValueError, match="no interior"):
        jp.CorrelationBijector(8, lower=lower, upper=upper)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 0}, "`n` must be a positive integer"),
        ({"lower": [0, -1, -1]}, r"`lower` must be a scalar or have shape \(3, 3\)"),
        ({"lower": 0.5, "upper": 0.4}, r"entry \(0, 1\) has the bounds 0.5 and 0.4"),
        ({"upper": np.nan}, "neither may be NaN"),
        ({"lower": 1.0}, "no interior"),
        ({"lower": 2.0}, "no interior"),
        ({"min_eigenvalue": 1.0}, r"`min_eigenvalue` must be a scalar in \[0, 1\)"),
    ],
)
def test_bad_keywords_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        jp.CorrelationBijector(**{"n": 3} | arguments)


def test_a_traced_bound_and_wrong_shapes_name_the_cause():
    with pytest.raises(TypeError, match="`lower` is traced"):
        jax.jit(lambda lower: jp.CorrelationBijector(3, lower=lower).size)(0.0)
    with pytest.raises(ValueError, match=r"`u` must have shape \(..., 12\)"):
        BIJECTOR(np.zeros(1))
    with pytest.raises(ValueError, match=r"`x` must have shape \(..., 6, 6\)"):
        BIJECTOR.inverse(np.eye(3))


@pytest.mark.parametrize("method", ["inverse", "log_det_jacobian"])
@pytest.mark.parametrize(
    ("x", "message"),
    [
        (equicorrelation(3, -0.6), "eigenvalues above 0, but one is -0.2"),
        (equicorrelation(3, 0.5), r"entry \(0, 1\) is 0.5.*bounds are -1 and 0.5"),
        (2 * np.eye(3), r"entry \(0, 0\) is 2"),
        (np.eye(3) + 0.1 * np.eye(3, k=1), "Its mirror is 0,"),
    ],
)
def test_a_matrix_outside_is_an_error_or_if_traced_nan(method, x, message):
    function = getattr(jp.CorrelationBijector(3, upper=0.5), method)
    with pytest.raises(ValueError, match=message):
        function(x)
    assert np.isnan(jax.jit(function)(x)).all()
