"""`project` with the library's sets, and with the user's own."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from support import (
    assert_close,
    assert_gradient,
    assert_has_cholesky,
    assert_nearest,
    symmetric,
    uniform_unit_diagonal,
)

import jaxproj as jp
from jaxproj import sets


def onto_ball(x, radius):
    return x * radius / jnp.sqrt(jnp.maximum(jnp.sum(x**2), radius**2))


class Ball(sets.Set):
    radius: float

    def project(self, x):
        return onto_ball(x, self.radius)


@pytest.mark.parametrize("solver", [jp.Dykstra(), jp.Anderson(), jp.ADMM()], ids=str)
def test_standing_still_is_not_convergence(solver):
    """Dykstra's iterate does not move during the first 11 cycles."""
    line = [sets.Box(-1.0, 1.0), sets.Hyperplane([1.0, 1.0], 1.5)]
    x = jp.project([-10.0, 10.0], line, ndim=1, solver=solver)
    assert_close(x, [0.5, 1], atol=1e-4)


@pytest.mark.parametrize("solver", [jp.Dykstra(), jp.Anderson()], ids=str)
def test_three_sets_with_one_of_the_users(dtype, rng, solver):
    a, normal = 2 * rng.normal(size=(4, 7)), rng.normal(size=7)
    three = [Ball(1.5), sets.Hyperplane(normal, 0.5), sets.Box(-0.5, 0.7)]
    x = jp.project(a.astype(dtype), three, ndim=1, solver=solver)
    y = cp.Variable(7)
    constraints = [cp.norm(y) <= 1.5, normal @ y == 0.5, y >= -0.5, y <= 0.7]
    for k in range(4):
        assert_nearest(
            x[k], oracle.minimise(y, cp.sum_squares(y - a[k]), constraints), a[k]
        )


@pytest.mark.parametrize("kind", ["class", "closure"])
def test_gradients_reach_the_parameters_of_the_users_set(x64, rng, kind):
    def nearest(a, radius, normal, offset, upper):
        ball = Ball(radius) if kind == "class" else lambda x: onto_ball(x, radius)
        three = [ball, sets.Hyperplane(normal, offset), sets.Box(upper=upper)]
        return jp.project(a, three, ndim=1, tol=1e-13)

    assert_gradient(nearest, 2 * rng.normal(size=7), 1.5, rng.normal(size=7), 0.5, 0.4)


def test_sets_merge_into_the_fast_valid_problem(x64, rng):
    a = uniform_unit_diagonal(rng, 8)
    x = jp.project(a, [sets.UnitDiagonal(), sets.PSD(0.1)], solver=jp.Newton())
    assert_nearest(x, oracle.nearest(a, unit_diagonal=True, min_eigenvalue=0.1), a)
    assert np.all(np.diag(x) == 1) and np.linalg.eigvalsh(x)[0] >= 0.1
    x = jp.project(a, [sets.DiagonallyDominant(), sets.Symmetric()], solver=jp.Newton())
    assert_nearest(x, oracle.dominant(a), a)


def test_a_warm_start_beside_a_further_set_keeps_the_inputs_diagonal(x64, rng):
    a = symmetric(rng.normal(size=(4, 4))) + 3 * np.eye(4)
    given = [sets.PSD(), sets.UnitDiagonal(), sets.Hyperplane(1 - np.eye(4), 1.0)]
    solve = functools.partial(jp.project, a, given, return_info=True)
    x, cold = solve(init=np.full((3, 4, 4), np.nan))
    again, warm = solve(init=cold.dual)
    assert_nearest(again, x, a)
    assert warm.steps <= cold.steps // 4


def test_partial_spectrum_inside_a_solver(x64, rng):
    valid = np.corrcoef(rng.normal(size=(30, 200)))
    valid[0, 1:3] = valid[1:3, 0] = 0.9
    both = [sets.PSD(0.1, block_size=4), sets.UnitDiagonal()]
    x = jp.project(valid, both, solver=jp.Dykstra())
    assert_nearest(
        x, oracle.nearest(valid, unit_diagonal=True, min_eigenvalue=0.1), valid
    )


def test_condition_bound_with_redundant_equalities(dtype, rng):
    a, inside = symmetric(rng.normal(size=(5, 5))), np.diag(rng.uniform(1, 2, 5))
    rows = symmetric(rng.normal(size=(3, 5, 5)))
    rows = np.concatenate([rows, [rows[0], 1e3 * (rows[1] - rows[2]), 0 * rows[0]]])
    values = np.einsum("kij,ij->k", rows, inside)

    @jax.jit
    def nearest(values):
        both = [sets.LinearEqualities(rows, values), sets.PSD(max_condition=10.0)]
        return jp.project(a.astype(dtype), both, return_info=True)

    y, constraints = oracle.constrained(a, max_condition=10.0)
    constraints += [cp.sum(cp.multiply(rows[k], y)) == values[k] for k in range(3)]
    x, _ = nearest(values)
    assert_nearest(x, oracle.minimise(y, cp.sum_squares(y - a), constraints), a)
    assert_has_cholesky(x)
    assert np.linalg.cond(np.asarray(x, float)) <= 10
    assert nearest(values + np.eye(6)[3])[1].status == jp.Status.INFEASIBLE


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.ones(3), [sets.Box()]), "ndim"),
        ((np.eye(3), []), "sets"),
        ((np.eye(3), sets.PSD()), "sets"),
        ((np.eye(3), [sets.PSD]), "instances"),
        ((np.ones((2, 3)), [sets.PSD()]), "square"),
        ((np.eye(3), [sets.Box(np.zeros(4))]), "lower"),
        ((np.eye(3), [sets.LinearEqualities(np.ones((2, 3)), [1, 2])]), "coefficients"),
        ((np.eye(3), [lambda x: x[0]]), "keep the shape"),
    ],
)
def test_bad_arguments_raise_by_name(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jp.project(*arguments)


class Capped(sets.PSD):
    def project(self, x):
        return sets.PSD(max_eigenvalue=1.5).project(x)


def test_a_subclass_of_psd_is_its_own_set(rng):
    a = uniform_unit_diagonal(rng, 5).astype(np.float32)
    x = jp.project(a, [Capped(), sets.UnitDiagonal()])
    assert_nearest(x, oracle.nearest(a, unit_diagonal=True, max_eigenvalue=1.5), a)


@pytest.mark.parametrize(
    ("base", "arguments"),
    [
        (sets.PSD, {"min_eigenvalue": 9.0, "block_size": 1}),
        (sets.Box, {"lower": 9.0}),
        (sets.DiagonallyDominant, {"margin": 9.0}),
        (sets.Hyperplane, {"normal": 0.0, "offset": 1.0}),
        (sets.LinearEqualities, {"coefficients": np.ones((1, 3, 3)), "values": [9]}),
        (sets.Pattern, {"pattern": "hankel"}),
        (sets.Symmetric, {}),
        (sets.Toeplitz, {}),
        (sets.UnitDiagonal, {}),
    ],
)
def test_nothing_of_a_base_outlives_an_override(base, arguments):
    """It takes the very steps of a set that has no built-in base."""

    class Derived(base):
        def project(self, x):
            return onto_ball(x, 2.0)

    def solved(first):
        a = np.arange(9.0).reshape(3, 3) - 5
        x, info = jp.project(a, [first, sets.Symmetric()], return_info=True)
        return x, info.steps, info.dual

    plain = solved(lambda x: onto_ball(x, 2.0))
    jax.tree.map(np.testing.assert_array_equal, solved(Derived(**arguments)), plain)


def test_a_subclass_that_keeps_the_projection_keeps_the_fast_solver():
    class Floor(sets.PSD):
        def __init__(self):
            super().__init__(0.1)

    class Ones(sets.UnitDiagonal):
        pass

    call = functools.partial(jp.project, solver=jp.Newton(), return_info=True)
    _, info = jax.eval_shape(lambda a: call(a, [Floor(), Ones()]), np.eye(3))
    assert info.dual.shape == (3,)


@pytest.mark.parametrize("method", ["sort", "sort-free"])
def test_dominant_rows_take_either_method_beside_symmetry(method):
    both = [sets.DiagonallyDominant(method=method), sets.Symmetric()]
    x = jp.project(np.array([[1.0, 3.0], [3.0, 1.0]]), both, solver=jp.Dykstra())
    assert_close(x, 2, atol=1e-4)


@pytest.mark.parametrize(
    ("both", "option"),
    [
        ([sets.DiagonallyDominant(method="sort"), sets.Symmetric()], "method"),
        ([sets.PSD(block_size=1), sets.UnitDiagonal()], "block_size"),
        ([sets.PSD(block_size=1), sets.Toeplitz()], "block_size"),
        ([sets.PSD(block_size=1)], "block_size"),
    ],
)
def test_an_option_that_the_solver_cannot_use_is_named(both, option):
    with pytest.warns(UserWarning, match=f"`{option}` has no effect"):
        jax.eval_shape(lambda a: jp.project(a, both), np.eye(3))


def test_sets_that_do_not_meet_are_shown_not_to():
    """The sum of three entries in [0, 1] can be 2.5, but not 3.5."""

    @jax.jit
    def report(total):
        both = [sets.Box(0.0, 1.0), sets.Hyperplane(np.ones(3), total)]
        return jp.project(np.zeros(3), both, ndim=1, return_info=True)[1]

    assert report(2.5).converged
    assert report(3.5).status == jp.Status.INFEASIBLE and report(3.5).steps < 100
