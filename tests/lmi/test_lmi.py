"""`project_lmi` against SCS, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import BATCH, PROBLEMS, N, flat, functional, guess, plant, stack
from support import (
    as_float32,
    assert_close,
    assert_each_nearest,
    central_difference,
    errors,
)

import jaxproj as jp
from benchmarks.control import FLOOR, random_plant

LYAPUNOV, NORM = PROBLEMS["lyapunov"], PROBLEMS["norm"]
each_problem = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)


def assert_certificates(problem, x, args):
    """For JAX with and without `jit`, and for NumPy, which adds in another order."""
    dtype = flat(x).dtype
    args = jax.tree.map(lambda v: v.astype(dtype), args)
    with jax.enable_x64(dtype == np.float64):
        for matrices in jax.vmap(problem.matrices), jax.jit(jax.vmap(problem.matrices)):
            for m in matrices(x, *args):
                assert m.dtype == dtype and np.isfinite(jnp.linalg.cholesky(m)).all()
        for i in range(BATCH):
            for m in problem.matrices(*jax.tree.map(lambda v, i=i: v[i], (x, *args))):
                np.linalg.cholesky((m + m.T) / 2)


def assert_solved(problem, arguments, dtype, expected=None):
    x, info, gradients = problem(arguments, dtype)
    assert info.converged.all() and np.isfinite(flat(gradients)).all()
    if expected is None:
        expected = problem.reference(arguments)
    assert_each_nearest(flat(x), expected, flat(arguments[0]))
    assert_certificates(problem, x, arguments[1:])
    return x, info


def assert_gradients(problem, arguments, rng, moving=None):
    """Float64 against differences in each argument, and float32 against those too."""
    leaves, structure = jax.tree.flatten(arguments)
    found = {
        t: jax.tree.leaves(problem(arguments, t)[2]) for t in (np.float32, np.float64)
    }
    for i in moving or range(len(leaves)):
        direction = rng.normal(size=leaves[i].shape)

        def along(moved, i=i):
            moved = structure.unflatten([*leaves[:i], moved, *leaves[i + 1 :]])
            return functional(flat(problem(moved, np.float64)[0]))

        expected = central_difference(along, leaves[i], direction, 1e-3 / 3)
        size = np.abs(expected).max()
        assert size > 1e-2
        for dtype, tol in (np.float32, 2e-3), (np.float64, 1e-5):
            actual = flat(found[dtype][i] * direction).sum(axis=1)
            assert_close(actual, expected, 0, tol * size, err_msg=f"argument {i}")


@pytest.mark.core
@each_problem
def test_values_agree_with_scs_and_are_certificates(problem, dtype, rng):
    _, info = assert_solved(problem, problem.draw(rng), dtype)
    assert info.steps.max() <= 25 and info.steps.min() > 0


@each_problem
def test_gradients_agree_with_differences(problem, rng):
    assert_gradients(
        problem, problem.draw(rng), rng, [0, 1] if problem.is_soft else None
    )


def test_gradients_where_the_multipliers_dwarf_the_result(rng):
    """States in very different units make them so."""
    a, plants, softness = LYAPUNOV.draw(rng)
    units = 2.0 ** np.arange(0, 8, 2)
    arguments = a, plants * np.outer(units, 1 / units), softness
    _, info, single = LYAPUNOV(arguments, np.float32)
    double = LYAPUNOV(arguments, np.float64)[2]
    assert info.converged.sum() >= 6
    assert np.all(errors(single[1], double[1], double[1])[info.converged] <= 2e-3)


def soft_instances(rng):
    return *LYAPUNOV.draw(rng)[:2], 2.0 ** np.arange(-6, 2)


def test_softness_adds_the_log_determinants(dtype, rng):
    """The conditions are x − a = s² F*(F(x)⁻¹), which Newton's method refines."""
    a, plants, softness = arguments = soft_instances(rng)
    x, eye = LYAPUNOV(arguments, np.float64)[0], np.eye(N)
    basis = np.eye(N * N).reshape(-1, N, N)
    basis = (basis + basis.mT) / 2
    for i in list(range(BATCH)) * 2:
        slope, curvature = (x[i] - a[i]).ravel(), np.eye(N * N)
        for linear in lambda p: p, lambda p, m=plants[i]: -m.T @ p - p @ m:
            scaled = np.linalg.inv(linear(x[i]) - FLOOR * eye) @ linear(basis)
            slope -= softness[i] ** 2 * np.trace(scaled, axis1=1, axis2=2)
            curvature += softness[i] ** 2 * np.einsum("ipq,jqp->ij", scaled, scaled)
        x = x - (np.arange(BATCH) == i)[:, None, None] * np.linalg.solve(
            curvature, slope
        ).reshape(N, N)
    assert_solved(LYAPUNOV, arguments, dtype, flat(x))


def test_soft_gradients_agree_with_differences(rng):
    assert_gradients(LYAPUNOV, soft_instances(rng), rng)


def clipped(w, bound):
    u, values, vt = np.linalg.svd(w)
    return flat(u * np.minimum(values, bound[:, None])[:, None, :] @ vt)


@pytest.mark.core
def test_singular_values_at_the_bound_or_tied(dtype, rng):
    """At the bound, a barrier's error is the root of its gap."""
    spectra = [[2, 1, 1, 0.5], [3, 3, 3, 3], [1, 1, 1, 1], [5, 0, 0, 0]] * 2
    left, right = np.linalg.qr(rng.normal(size=(2, BATCH, N, N)))[0]
    arguments = as_float32(left * np.array(spectra)[:, None] @ right), np.ones(BATCH)
    assert_solved(NORM, arguments, dtype, clipped(*arguments))


def test_gradients_where_more_entries_bind_than_there_are_multipliers(rng):
    w = 3 * np.linalg.qr(rng.normal(size=(BATCH, N, N)))[0]
    assert_gradients(NORM, (w, np.ones(BATCH)), rng)


@pytest.mark.core
def test_units_do_not_matter(dtype, rng):
    w, bound = NORM.draw(rng)
    scales = 10.0 ** np.array([-30, -20, -9, -3, 3, 9, 20, 30])
    arguments = as_float32(w * scales[:, None, None]), as_float32(bound * scales)
    assert_solved(NORM, arguments, dtype, clipped(*arguments))


def test_an_input_far_larger_than_the_set_does_not_make_it_infeasible(dtype, rng):
    w, bound = NORM.draw(rng)
    arguments = as_float32(w * 10.0 ** np.arange(1, 9)[:, None, None]), bound
    assert_solved(NORM, arguments, dtype, clipped(*arguments))


@pytest.mark.core
def test_awkward_guesses_and_plants(dtype, rng):
    eye, spin = np.eye(N), np.kron(np.eye(2), [[-0.05, 1], [-1, -0.05]])
    members = [
        (0 * eye, plant(rng)),
        (-100 * eye, plant(rng)),
        (100 * guess(rng), plant(rng)),
        (guess(rng), 1e3 * plant(rng)),
        (guess(rng), 1e-2 * plant(rng)),
        (guess(rng), -eye / 2),  # The two inequalities are the same.
        (guess(rng), spin),
        (guess(rng), np.eye(N, k=1) - eye),
    ]
    assert_solved(LYAPUNOV, (*stack(members), np.zeros(BATCH)), dtype)


def test_symmetry_is_exact_and_a_skew_part_stays(dtype, rng):
    a, *args = LYAPUNOV.draw(rng)
    x = LYAPUNOV((a, *args), dtype)[0]
    assert np.array_equal(x, x.mT)
    skew = stack([np.triu(guess(rng), 1) for _ in range(BATCH)])
    skew = skew - skew.mT
    assert_solved(LYAPUNOV, (a + skew, *args), dtype, flat(x + skew))


@each_problem
def test_a_result_comes_back_bit_for_bit(problem, dtype, rng):
    arguments = problem.draw(rng)
    x = problem(arguments, dtype)[0]
    again, info, _ = problem((x, *arguments[1:]), dtype)
    assert np.array_equal(flat(again), flat(x)) and not info.steps.any()


@each_problem
def test_a_warm_start_saves_steps_and_any_start_is_safe(problem, dtype, rng):
    arguments = problem.draw(rng)
    cold = problem(arguments, dtype)[1]
    moved = jax.tree.map(lambda x: x * (1 + 1e-3 * rng.normal(size=x.shape)), arguments)
    expected = problem.reference(moved)
    for init in cold.dual[::-1], cold.dual:
        x, info, _ = problem(moved, dtype, init)
        assert_each_nearest(flat(x), expected, flat(moved[0]))
    assert info.steps.sum() < 0.8 * cold.steps.sum()


@pytest.mark.core
def test_an_unstable_plant_is_infeasible_and_spoils_no_other(dtype, rng):
    a, plants, _ = LYAPUNOV.draw(rng)
    plants[:6] = [random_plant(rng, N, d) for d in (-2, -0.5, -0.1, -0.01, -1e-3, -0.1)]
    softness = np.where(np.arange(BATCH) == 5, 1.0, 0.0)
    x, info, gradients = LYAPUNOV((a, plants, softness), dtype)
    assert list(info.status) == [jp.Status.INFEASIBLE] * 6 + [jp.Status.CONVERGED] * 2
    assert info.steps.max() <= 30
    for found in flat(x), flat(gradients):
        assert np.isnan(found[:6]).all() and np.isfinite(found[6:]).all()


def test_a_set_without_an_interior_has_no_certificate(dtype, rng):
    w, _ = NORM.draw(rng)
    info = NORM((w, np.repeat([0.0, -1.0], 4)), dtype)[1]
    assert np.all(info.status == jp.Status.INFEASIBLE)


@pytest.mark.core
def test_float32_keeps_its_own_figure_or_fails_on_nearly_unstable_plants(rng):
    kept = []
    for decay in 3e-2, 1e-2, 3e-3, 1e-3, 1e-4:
        plants = stack([random_plant(rng, N, decay) for _ in range(BATCH)])
        arguments = LYAPUNOV.draw(rng)[0], plants, np.zeros(BATCH)
        x, info, _ = LYAPUNOV(arguments, np.float32)
        exact, double, _ = LYAPUNOV(arguments, np.float64)
        assert double.converged.all()
        assert_certificates(LYAPUNOV, exact, arguments[1:])
        assert np.all(errors(x, exact, arguments[0])[info.converged] <= 1e-3)
        kept.append(info.converged.sum())
    assert kept[0] == BATCH and kept[-1] == 0
