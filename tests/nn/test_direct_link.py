"""The direct link: its definition, its promises, and what Adam can reach through it."""

import functools
import pickle

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from registry import N, uses, zeros_and_signs
from support import assert_close, assert_has_cholesky

import jaxproj as jp
from benchmarks import head_checks

KEY = jax.random.key(0)
PAIRS = np.triu_indices(N, 1)
BLOCK = np.arange(N)[:, None] + np.arange(N) < 4
BOUNDS = {
    "none": {},
    "signs": {"lower": 0.0},
    "mixed": zeros_and_signs(N),
    "narrow": {"lower": 0.6, "upper": 0.6001},
    "thin": {"upper": -0.199},
    "known": {"lower": np.where(BLOCK, 0.5, -1), "upper": np.where(BLOCK, 0.5, 1)},
}
link = functools.partial(jp.nn.to_covariance, link="direct", correlation=True)


def limits(bounds):
    return [
        np.where(np.eye(N), 1.0, bounds.get(name, end))
        for name, end in [("lower", -1), ("upper", 1)]
    ]


def by_definition(outputs, bounds, floor, floor_of_centre=0.0):
    """The formulas of docs/methods.md, with eigenvalues and a centre from SCS."""
    (lower, upper), eye = limits(bounds), np.eye(N)
    widths, variable = upper - lower, cp.Variable((N, N), symmetric=True)
    cp.Problem(
        cp.Maximize(cp.log_det(variable - floor_of_centre * eye)),
        [variable >= lower, variable <= upper],
    ).solve(cp.SCS, eps=1e-11)
    centre, u = variable.value, np.zeros((N, N))
    u[PAIRS] = u.T[PAIRS] = outputs / np.hypot(8, outputs)

    def power(x, p):
        values, vectors = np.linalg.eigh(x)
        return vectors * values**p @ vectors.T

    def plus(x, width):
        return (x + np.hypot(x, 2 * width)) / 2

    room = centre - floor * eye
    x = power(power(room / (1 - floor), 1 / 8) + widths / 2 * u, 8)
    x = (1 - floor) * x / np.sqrt(np.outer(x.diagonal(), x.diagonal())) + floor * eye
    if not bounds:
        return x
    x, width = x + np.minimum(4 * widths, 0.5) * u, np.minimum(widths, 1) / 20
    x += (lower > -1) * plus(lower - x, width) - (upper < 1) * plus(x - upper, width)
    step = np.where(widths > 0, x - centre, 0)
    values = np.linalg.eigvalsh(power(room, -0.5) @ step @ power(room, -0.5))
    shift, order = np.hypot(1, np.linalg.norm(values)), 2**16 + 1
    top = shift - values[0]
    excess = top * np.sum(((shift - values) / top) ** order) ** (1 / order) - shift
    return centre + step / (1 + plus(excess - 1, 0.02))


@pytest.mark.core
@pytest.mark.parametrize("name", ["none", "signs", "mixed", "known"])
def test_it_follows_its_definition(dtype, rng, name):
    outputs = rng.normal(size=(4, len(PAIRS[0]))) * [[0], [0.3], [3], [100]]
    expected = [by_definition(each, BOUNDS[name], 0.01) for each in outputs]
    x = link(outputs.astype(dtype), **BOUNDS[name])
    assert x.dtype == dtype
    assert_close(x, expected, atol=2e-5 if dtype == np.float32 else 1e-7)


def test_a_floor_above_the_centre_moves_the_centre(x64, rng):
    """Without a floor, the centre's least eigenvalue is 0.42 here."""
    bounds = {"lower": np.where(np.eye(N, k=1) + np.eye(N, k=-1), 0.4, -1)}
    outputs, keywords = (
        rng.normal(size=len(PAIRS[0])),
        {"min_eigenvalue": 0.5, **bounds},
    )
    assert_close(
        link(outputs, **keywords), by_definition(outputs, bounds, 0.5, 0.5), atol=1e-6
    )
    traced = jax.jit(lambda f: link(outputs, **keywords | {"min_eigenvalue": f}))
    assert np.isnan(traced(0.5)).all()
    assert_close(traced(0.3), link(outputs, min_eigenvalue=0.3, **bounds), atol=1e-12)
    with pytest.raises(ValueError, match="`min_eigenvalue` must start.*and 0.4"):
        jp.nn.CovarianceHead(
            2, N, link="direct", learn="min_eigenvalue", key=KEY, **keywords
        )


@pytest.mark.core
@pytest.mark.parametrize("floor", [0.0, 0.004])
@pytest.mark.parametrize("name", BOUNDS)
def test_any_outputs_give_a_valid_matrix_and_a_gradient(rng, name, floor):
    outputs = rng.normal(size=(3, 100, len(PAIRS[0])))
    outputs[1], outputs[2] = np.sign(outputs[1]), outputs[2, :, :1]
    outputs *= np.r_[0, np.geomspace(1e-2, 1e4, 96), 1e10, 1e25, 1e37][:, None]
    call = functools.partial(link, min_eigenvalue=floor, **BOUNDS[name])
    x, pull = jax.vjp(call, np.float32(outputs))
    x, (lower, upper) = np.asarray(x), np.float32(limits(BOUNDS[name]))
    assert_has_cholesky(x)
    assert ((lower <= x) & (x <= upper) & (x == x.mT)).all()
    assert np.linalg.eigvalsh(np.float64(x)).min() >= floor
    assert np.isfinite(pull(np.float32(rng.normal(size=x.shape)))[0]).all()


@pytest.mark.parametrize("bounds", [{}, {"lower": 0.0}])
def test_large_orders_neither_overflow_nor_lose_the_factor(rng, bounds):
    n = 400
    outputs = rng.normal(size=(4, n * (n - 1) // 2))
    outputs = outputs * [[0], [0], [1], [1e4]] + [[0], [1e4], [0], [0]]
    assert_has_cholesky(link(np.float32(outputs), min_eigenvalue=0.0, **bounds))


def test_a_set_too_thin_for_float32_is_refused():
    keywords = {"lower": 1 - 1e-7, "min_eigenvalue": 0.0}
    with pytest.raises(ValueError, match="an interior too thin for float32"):
        link(np.zeros(3, np.float32), **keywords)
    with jax.enable_x64(True):
        assert_has_cholesky(link(np.zeros(3), **keywords))


@pytest.mark.parametrize("name", ["none", "mixed"])
@pytest.mark.parametrize("size", [0.0, 1.0, 5.0])
def test_derivatives_of_two_orders_need_no_keyword(x64, rng, name, size):
    weights = rng.normal(size=(N, N))

    def loss(v):
        x = link(v[1:], min_eigenvalue=v[0], **BOUNDS[name])
        return jnp.sum(jnp.sin(x) * weights)

    v, dv = np.r_[0.05, size * rng.normal(size=15)], rng.normal(size=16)
    both = jax.jit(jax.value_and_grad(loss))
    slope, change = jax.tree.map(
        lambda x, y: (x - y) / 2e-7, both(v + 1e-7 * dv), both(v - 1e-7 * dv)
    )
    assert_close(both(v)[1] @ dv, slope, 1e-6, 1e-6)
    assert_close(jax.jvp(loss, (v,), (dv,))[1], slope, 1e-6, 1e-6)
    assert_close(jax.jit(jax.hessian(loss))(v) @ dv, change, 1e-4, 1e-4)


@uses("direct head")
def test_the_outputs_of_known_entries_are_ignored(program, rng):
    is_known = np.r_[np.equal(*limits(BOUNDS["mixed"]))[PAIRS], np.zeros(N, bool)]
    outputs = rng.normal(size=program.shape)
    outcome = program(np.array([outputs, outputs + 1e3 * is_known]), dtype=np.float32)
    np.testing.assert_array_equal(*outcome.result)
    np.testing.assert_array_equal(outcome.gradients["a"][:, is_known], 0)


def test_a_head_learns_its_floor_takes_a_state_and_is_pickled():
    head, state = eqx.nn.make_with_state(jp.nn.CovarianceHead)(
        2,
        3,
        link="direct",
        lower=0.0,
        learn="min_eigenvalue",
        warm_start=(3, 3),
        key=KEY,
    )
    features = jnp.array([30.0, -20.0])
    gradient = eqx.filter_jit(eqx.filter_grad(lambda h, s: h(features, s)[0].sum()))
    assert 0 < abs(gradient(head, state).projection.unconstrained[0]) < np.inf
    plain = jp.nn.CovarianceHead(2, 3, link="direct", lower=0.0, key=KEY)
    x = pickle.loads(pickle.dumps(plain))(features)
    assert_close(eqx.filter_jit(head)(features, state)[0], x, rtol=1e-5)


@pytest.mark.parametrize(("bounds", "limit"), [({}, 0.9), ({"lower": 0.5}, 0.45)])
def test_no_update_moves_a_learned_floor_beyond_what_the_bounds_allow(bounds, limit):
    head = jp.nn.CovarianceHead(
        2, 3, link="direct", correlation=True, learn="min_eigenvalue", key=KEY, **bounds
    )
    head = eqx.tree_at(lambda h: h.projection.unconstrained[0], head, jnp.array(1e3))
    assert_close(head.projection.params["min_eigenvalue"], limit, rtol=1e-6)
    x = eqx.filter_jit(head)(jnp.array([1e3, -1e3]))
    assert np.linalg.eigvalsh(np.float64(x))[0] >= limit


@pytest.mark.parametrize("kind", head_checks.KINDS)
def test_adam_reaches_a_nearly_singular_target_from_zero(kind):
    with jax.numpy_dtype_promotion("standard"):  # Adam needs it.
        assert head_checks.shortfall("direct", kind, n=8, seed=11) < 0.01


def test_no_correlation_dies_at_a_high_rate():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        assert head_checks.dead_share("direct", seed=11) == 0
        assert head_checks.dead_share("projection", seed=11) > 0.2
