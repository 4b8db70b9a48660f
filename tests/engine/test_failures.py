"""No silent failure: errors, statuses, warnings and what they do to gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from registry import PROGRAMS, N, uses
from support import assert_close, equicorrelation, padded

import jaxproj as jp
from jaxproj import Status
from jaxproj._engine import backward

SLOW = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]], np.float32)
CLASH = np.array([[1.0, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], np.float32)
BROKEN = np.where(SLOW == 0, np.nan, SLOW)
DOORS = [
    jp.nearest_correlation,
    jp.nearest_covariance,
    jp.nearest_psd,
    jp.nearest_toeplitz,
    jp.nearest_sdd,
    jp.nearest_dd,
    jp.is_psd,
]


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize(
    "a", [np.ones((2, 3)), np.ones(3), [["a"]], [[1, 2], [3]], None]
)
def test_malformed_input_raises_by_name(door, a):
    with pytest.raises((ValueError, TypeError), match="`a`"):
        door(a)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("min_eigenvalue", 1.5),
        ("min_eigenvalue", -0.1),
        ("min_eigenvalue", np.nan),
        ("max_condition", 0.5),
        ("lower", np.zeros((4, 4))),
        ("lower", np.nan),
        ("upper", -np.inf),
        ("fixed", np.ones((3, 3))),
        ("pattern", np.ones((4, 4), int)),
        ("pattern", np.ones((3, 3))),
        ("weights", -1.0),
        ("weights", np.inf),
        ("tol", -1.0),
        ("max_steps", 0),
        ("max_steps", 1.5),
        ("init", np.zeros(7)),
        ("on_failure", "ignore"),
        ("autodiff", "both"),
        ("record", -1),
        ("chunk_size", 0),
        ("solver", jp.Dykstra),
        ("max_iter", 3),
    ],
)
def test_bad_keywords_raise_by_name(name, value):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        jp.nearest_correlation(SLOW, **{name: value})


def test_an_unsupported_keyword_names_the_functions_that_have_it():
    with pytest.raises(
        TypeError, match=r"`trace`. These functions have it: nearest_psd\."
    ):
        jp.nearest_sdd(np.eye(2), trace=1.0)


def test_concrete_bounds_that_cross_raise():
    with pytest.raises(ValueError, match="`lower` must not exceed `upper`"):
        jp.nearest_correlation(SLOW, lower=0.5, upper=0.4)
    with pytest.raises(ValueError, match="`max_eigenvalue`"):
        jp.nearest_psd(SLOW, min_eigenvalue=2.0, max_eigenvalue=1.0)


def test_a_solver_that_does_not_fit_names_those_that_do():
    with pytest.raises(ValueError, match=r"These do: Newton\(\), ADMM\(\)\."):
        jp.nearest_correlation(SLOW, weights=2.0, solver=jp.Dykstra())
    with pytest.raises(
        ValueError, match=r"Newton\(\) does not.*InteriorPoint.*Dykstra"
    ):
        jp.nearest_toeplitz(SLOW, solver=jp.Newton())


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_invalid_entry_spoils_its_own_matrix_alone(poison):
    """At this order `eigh` would turn the NaN into finite numbers."""
    a = np.stack([equicorrelation(30, -0.5), np.eye(30)]).astype(np.float32)
    a[1, 1, 0] = poison
    with pytest.warns(jp.ProjectionWarning, match=r"entry \(1, 1, 0\)") as caught:
        x, info = jp.nearest_correlation(a, return_info=True)
    assert [warning.filename for warning in caught] == [__file__]
    assert list(info.status) == [Status.CONVERGED, Status.INVALID_INPUT]
    assert_close(x[0], equicorrelation(30, -1 / 29), atol=1e-5)
    assert np.isnan(x[1]).all()


def out_of_steps(a, **controls):
    return jp.nearest_correlation(a, solver=jp.Dykstra(), max_steps=3, **controls)


def test_running_out_of_steps_under_each_policy():
    with pytest.warns(jp.ProjectionWarning, match="MAX_STEPS.*3 steps.*`max_steps`"):
        x, info = out_of_steps(SLOW, return_info=True)
    assert (info.status, info.steps, info.converged) == (Status.MAX_STEPS, 3, False)
    assert np.isnan(x).all()
    last, info = jax.jit(
        lambda a: out_of_steps(a, on_failure="last", return_info=True)
    )(SLOW)
    assert info.status == Status.MAX_STEPS
    assert 1e-3 < abs(last[0, 1] - 0.76069) < 0.05
    with pytest.raises(jp.ProjectionError, match="MAX_STEPS"):
        out_of_steps(SLOW, on_failure="raise")
    strict = jax.jit(lambda a: out_of_steps(a, on_failure="raise"))
    np.testing.assert_array_equal(strict(np.eye(3)), np.eye(3))
    with pytest.raises(Exception, match="a projection failed"):
        strict(SLOW).block_until_ready()


def test_a_masked_failure_leaves_shared_parameters_alone():
    @jax.jit
    @jax.grad
    def gradient(floor, a, masks):
        x, info = jp.nearest_correlation(a, min_eigenvalue=floor, return_info=True)
        is_kept = info.converged | ~masks
        return jnp.where(is_kept[:, None, None], x, jnp.eye(3)).sum()

    a = np.stack([equicorrelation(3, -0.8), BROKEN])
    assert_close(gradient(0.1, a, True), 3, rtol=1e-4)
    assert np.isnan(gradient(0.1, a, False))


def test_failure_gives_nan_tangents_in_forward_mode():
    def last(a):
        return out_of_steps(a, on_failure="last", autodiff="forward")

    x, tangent = jax.jit(lambda a: jax.jvp(last, (a,), (a,)))(SLOW)
    assert np.isfinite(x).all() and np.isnan(tangent).all()


def test_an_unconverged_backward_solve_follows_the_policy(monkeypatch, rng):
    monkeypatch.setattr(backward, "MAX_STEPS", 1)
    a = rng.normal(size=(11, 11))  # An order that nothing else has traced.

    def gradient(on_failure):
        def loss(a):
            return jp.nearest_correlation(a, on_failure=on_failure)[0, 1]

        return jax.jit(jax.grad(loss))(a).block_until_ready()

    assert np.isnan(gradient("nan")[0, 1])
    with pytest.raises(Exception, match="linear solve did not converge"):
        gradient("raise")


@uses(*PROGRAMS)
def test_invalid_input_has_a_status_and_leaves_the_rest_of_the_batch_alone(
    program, rng
):
    a = np.tile(
        0.1 * rng.random(program.shape), (program.size, *[1] * len(program.shape))
    )
    if len(program.shape) == 2:
        a += np.eye(*program.shape)
    else:
        a[:, 0] = 1
    clean = program(a, dtype=np.float32)
    assert clean.is_sound
    for poison in (np.nan, np.inf):
        a[0].flat[-2] = poison
        result, info, gradients, _ = program(a, dtype=np.float32)
        assert info.status.tolist() == [Status.INVALID_INPUT] + [0] * (len(a) - 1)
        expected = jax.tree.leaves((clean.result, clean.gradients["a"]))
        for x, y in zip(
            jax.tree.leaves((result, gradients["a"])), expected, strict=True
        ):
            assert np.isnan(x[0]).any()
            np.testing.assert_array_equal(x[1:], y[1:])
        assert all(np.isnan(x[0]).all() for x in jax.tree.leaves(result))


def test_infeasible_members_are_counted_in_the_warning():
    with pytest.warns(jp.ProjectionWarning, match="INFEASIBLE for 2 of 3.*Loosen"):
        jp.nearest_psd(np.eye(2), min_eigenvalue=1.0, trace=[1.0, 1.9, 2.1])


@uses("entries")
def test_an_indefinite_fixed_block_is_found_at_once(program):
    blocks = CLASH, equicorrelation(3, -0.51), equicorrelation(3, -0.499)
    a, fixed = np.array([padded(x, N) for x in blocks]), padded(CLASH != 0, N)
    a[:, 3, :3] = a[:, :3, 3] = 0.6
    info = program(a, fixed=fixed, dtype=np.float32).info
    assert list(info.status) == [Status.INFEASIBLE, Status.INFEASIBLE, Status.CONVERGED]
    assert not info.steps[:2].any()


def cycles_of_four():
    """Every fixed block is definite. The four angles close up only to cos(π/4)."""
    signs = np.eye(4, k=1) - np.eye(4, k=3)
    signs = padded(signs + signs.T, N, 0)
    return np.array([np.eye(N) + c * signs for c in (0.9, 0.72, 0.7)]), signs != 0


def assert_cycles_are_decided_early(info):
    assert list(info.status) == [Status.INFEASIBLE, Status.INFEASIBLE, Status.CONVERGED]
    assert 0 < info.steps[:2].min() <= info.steps[:2].max() < 500


@uses("entries")
def test_fixed_entries_that_clash_in_no_block_are_found_early(program):
    a, fixed = cycles_of_four()
    assert_cycles_are_decided_early(program(a, fixed=fixed, dtype=np.float32).info)


@pytest.mark.parametrize("solver", [jp.Dykstra(), jp.Anderson()], ids=str)
def test_the_papers_solvers_find_them_too(solver):
    a, fixed = cycles_of_four()
    with pytest.warns(jp.ProjectionWarning, match="INFEASIBLE for 2 of 3"):
        _, info = jp.nearest_correlation(
            a, fixed=fixed, solver=solver, return_info=True
        )
    assert_cycles_are_decided_early(info)


@uses("psd entries")
def test_an_entry_fixed_beyond_its_variances_is_infeasible_at_once(program):
    a = [padded([[2, entry], [entry, 8]], N) for entry in (4.001, -4.001, 3.999)]
    info = program(a, fixed=True, dtype=np.float32).info
    assert list(info.status) == [Status.INFEASIBLE, Status.INFEASIBLE, Status.CONVERGED]
    assert not info.steps.any()


@uses("entries")
def test_traced_parameters_give_a_status(program):
    def status(floor, lower, upper):
        keywords = {"min_eigenvalue": floor, "lower": lower, "upper": upper}
        return program([padded(SLOW, N)], dtype=np.float32, **keywords).info.status

    assert status(0.1, -1.0, 1.0) == Status.CONVERGED
    assert status(1.5, -1.0, 1.0) == Status.INFEASIBLE
    assert status(0.0, 0.5, 0.4) == Status.INFEASIBLE
    assert status(0.0, -1.0, -0.21) == Status.INFEASIBLE  # The least is −1/(n − 1).
    assert status(-0.1, -1.0, 1.0) == Status.INVALID_INPUT
    assert status(0.0, np.nan, 1.0) == Status.INVALID_INPUT


@uses("psd entries")
def test_a_distant_or_thin_feasible_set_is_never_called_infeasible(program, dtype):
    """The free variance must rise to 1/small; the block of ones leaves no interior."""
    a = [[[small, 1], [1, 0]] for small in (1e-1, 1e-3, 1e-6)] + [[[1, 1], [1, 1]]]
    fixed = np.array([[[1, 1], [1, 0]]] * 3 + [[[1, 1], [1, 1]]], bool)
    x, info, _, _ = program(
        [padded(x, N) for x in a], fixed=[padded(x, N, 0) for x in fixed], dtype=dtype
    )
    assert set(info.status) <= {Status.CONVERGED, Status.MAX_STEPS, Status.BADLY_SCALED}
    assert info.converged[0] and info.converged[3]
    expected = np.array([10, 1e3, 1e6, 1])[info.converged]
    assert_close(x[info.converged, 1, 1], expected, rtol=1e-4)
    assert np.isnan(x[~info.converged]).all()
