"""Every composition of two derivatives, against finite differences of the first."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz
from support import assert_close, central_difference, equicorrelation

import jaxproj as jp

N = 4
ROWS, COLS = np.triu_indices(N, 1)
WEIGHTS = 2 + np.cos(np.add.outer(range(N), range(N)))
DESIGN = np.eye(N) + 0.5 * np.tri(N, k=-1)
NORMALS = np.cos(np.arange(3.0 * N) ** 2).reshape(3, N)


def on_ball(x):
    return x * jax.lax.rsqrt(jnp.maximum(jnp.sum(x**2) / 3, 1))


# One for each problem's optimality conditions. Each takes a matrix,
# a parameter near 0.1, and controls.
PROJECTIONS = {
    "soft correlation": lambda a, p, **c: jp.nearest_correlation(
        a, softness=3 * p, **c
    ),
    "bounds": lambda a, p, **c: jp.nearest_correlation(
        a, upper=5 * p, weights=WEIGHTS + p, softness=20 * p, **c
    ),
    "shrink": lambda a, p, **c: jp.shrink(a, min_eigenvalue=p, **c),
    "soft sdd": lambda a, p, **c: jp.nearest_sdd(a, softness=3 * p, **c),
    "covariance": lambda a, p, **c: jp.nearest_covariance(a, min_eigenvalue=p, **c),
    "psd": lambda a, p, **c: jp.nearest_psd(a, max_condition=50 * p, **c),
    "toeplitz": lambda a, p, **c: jp.nearest_toeplitz(a, min_eigenvalue=p, **c),
    "sdd": lambda a, p, **c: jp.nearest_sdd(a, margin=p, **c),
    "dd": lambda a, p, **c: jp.nearest_dd(a, margin=p, **c),
    "sparse": lambda a, p, **c: jp.nearest_sparse_sdd(
        jnp.diag(a), a[ROWS, COLS], ROWS, COLS, margin=p, **c
    ),
    "least squares": lambda a, p, **c: jp.constrained_lstsq(
        DESIGN + p, DESIGN @ a, min_eigenvalue=p, **c
    ),
    "project": lambda a, p, **c: jp.project(
        a, [on_ball, jp.sets.PSD(p)], weights=WEIGHTS + p, **c
    ),
    "cone": lambda a, p, **c: jp.project_cone(a[0], NORMALS + p * a[1:], **c),
    "cut cone": lambda a, p, **c: jp.project_cut_cone(
        a[ROWS, COLS] + p * np.arange(6.0) ** 2, **c
    ),
    "sinusoids": lambda a, p, **c: jp.nearest_low_rank_toeplitz(
        a + toeplitz(3 * np.cos(np.arange(N))) + p, 2, return_factors=True, **c
    ),
    "rank": lambda a, p, **c: jp.nearest_low_rank_correlation(5 * p * a, 2, **c),
    "factors": lambda a, p, **c: jp.nearest_factor_correlation(
        5 * p * a, 1, return_factors=True, **c
    ),
}
# At the other inputs these have several minimisers, or a kink.
UNIQUE = {"rank": [0, 3], "factors": [0, 2], "shrink": [0, 1]}


def inputs(rng):
    """One generic matrix, and three with repeated eigenvalues. A parameter follows."""
    pair = np.array([[1.0, 1.7], [1.7, 1.0]])
    matrices = [
        np.eye(N) + rng.uniform(-1.5, 1.5, (N, N)) * (1 - np.eye(N)),
        equicorrelation(N, -0.7),
        equicorrelation(N, 1.3),
        block_diag(pair, pair),
    ]
    return np.array([np.append(a, 0.1) for a in matrices])


def loss_of(projection, autodiff):
    def loss(z):
        result = projection(z[:-1].reshape(N, N), z[-1], autodiff=autodiff, tol=1e-13)
        x = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(result)])
        return jnp.sum(jnp.sin(x) * np.cos(np.arange(x.size) ** 2.0))

    return loss


def reverse_over_reverse(loss, z, v):
    gradient, pull = jax.vjp(jax.grad(loss), z)
    return gradient, pull(v)[0]


def forward_over_reverse(loss, z, v):
    return jax.jvp(jax.grad(loss), (z,), (v,))


def reverse_over_forward(loss, z, v):
    def slope(z, v):
        return jax.jvp(loss, (z,), (v,))[1]

    return jax.grad(slope, (0, 1))(z, v)[::-1]


@functools.cache
def scan_keeps_rules():
    identity = jax.custom_jvp(lambda x: jax.lax.stop_gradient(x))
    identity.defjvp(lambda primals, tangents: (identity(*primals), *tangents))

    def cube(x):
        return jax.lax.map(lambda x: identity(x) ** 3, x[None])[0]

    return jax.grad(jax.grad(cube))(jnp.ones(())) == 6


def in_a_scan(loss):
    """The scan is inside the derivatives, where JAX allows that."""
    if not scan_keeps_rules():
        return lambda z: loss(z[0])
    return lambda z: jax.lax.scan(lambda total, z: (total + loss(z), None), 0.0, z)[0]


def alone(name, *marks):
    """These share no program, so they need not wait for each other."""
    return pytest.param(name, marks=[pytest.mark.xdist_group(f"second {name}"), *marks])


@pytest.mark.parametrize(
    "name", [alone(x, *[pytest.mark.core] * (x == "psd")) for x in PROJECTIONS]
)
def test_reverse_over_reverse(x64, rng, name):
    """Of the compositions it asks most: each rule is differentiated, and transposed."""
    assert_hessian_products(rng, reverse_over_reverse, name, "reverse")


@pytest.mark.parametrize(
    ("composition", "autodiff", "name"),
    [
        (forward_over_reverse, "reverse", "covariance"),
        (forward_over_reverse, "reverse", "toeplitz"),
        (forward_over_reverse, "forward", "sdd"),
        (reverse_over_forward, "forward", "covariance"),
        (reverse_over_forward, "forward", "project"),
        (reverse_over_reverse, "forward", "psd"),
    ],
)
def test_the_other_compositions(x64, rng, composition, autodiff, name):
    assert_hessian_products(rng, composition, name, autodiff)


def assert_hessian_products(rng, composition, name, autodiff):
    z = inputs(rng)[UNIQUE.get(name, slice(None)), None]
    v, loss = rng.normal(size=z.shape), loss_of(PROJECTIONS[name], autodiff)
    both = jax.jit(jax.vmap(functools.partial(composition, in_a_scan(loss))))
    expected = central_difference(lambda z: both(z, v)[0], z, v, 1e-4)
    assert np.abs(expected).max() > 0.01
    assert_close(both(z, v)[1], expected, rtol=1e-4, atol=1e-4)


def test_a_whole_hessian_is_symmetric_and_has_those_products(x64, rng):
    loss, z = loss_of(PROJECTIONS["psd"], "reverse"), inputs(rng)[1]
    both = jax.jit(lambda z: (jax.grad(loss)(z), jax.hessian(loss)(z)))
    hessian, v = np.asarray(both(z)[1]), rng.normal(size=z.shape)
    expected = central_difference(lambda z: both(z)[0], z, v, 1e-4)
    assert_close(hessian, hessian.T, atol=1e-9)
    assert_close(hessian @ v, expected, rtol=1e-4, atol=1e-4)


def square(a):
    return jnp.sum(jp.nearest_dd(a) ** 2)


@pytest.mark.parametrize(
    "derivative",
    [
        lambda a: jax.jvp(square, (a,), (a,)),
        jax.jacfwd(square),
        jax.jit(jax.jacfwd(square)),
        jax.grad(lambda a: jax.jvp(square, (a,), (a,))[1]),
        jax.jit(jax.jacrev(jax.jacfwd(square))),
        lambda a: jax.linearize(square, a)[1](a),
    ],
)
@pytest.mark.core
def test_forward_mode_by_default_names_the_alternative(derivative):
    with pytest.raises(TypeError, match='autodiff="forward"'):
        derivative(jnp.ones((2, 2)))


@pytest.mark.core
def test_a_masked_failure_spoils_no_second_derivative():
    @jax.jit
    @jax.grad
    @jax.grad
    def curvature(margin, a, masks):
        x, info = jp.nearest_dd(a, margin=margin, return_info=True)
        is_kept = info.converged | ~masks
        return jnp.sum(jnp.where(is_kept[:, None, None], x, 0) ** 2)

    a = np.float32([[[-1.0]], [[np.nan]]])  # The first result is the margin itself.
    assert curvature(0.5, a, True) == 2
    assert np.isnan(curvature(0.5, a, False))


@pytest.mark.core
def test_reverse_mode_passes_a_vmap_around_the_projection():
    a = jnp.stack([jnp.eye(2), 3 * jnp.eye(2)])  # Each is its own projection.
    gradient = jax.jit(jax.grad(lambda a: jax.vmap(square)(a).sum()))(a)
    np.testing.assert_array_equal(gradient, 2 * a)


@pytest.mark.core
@pytest.mark.parametrize("autodiff", ["reverse", "forward"])
def test_a_scan_that_loses_the_rules_gives_an_error_not_a_wrong_number(autodiff):
    def total(a):
        project = functools.partial(jp.nearest_dd, autodiff=autodiff)
        return jax.lax.map(project, a[None]).sum()

    refusal = pytest.raises(NotImplementedError, match="Python loop")
    with contextlib.nullcontext() if scan_keeps_rules() else refusal:
        assert jax.eval_shape(jax.hessian(total), jnp.eye(2)).shape == (2, 2, 2, 2)
