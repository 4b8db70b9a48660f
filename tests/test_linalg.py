"""Matrix functions, against SciPy and its Fréchet derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import assert_close, central_difference, errors, symmetric

import jaxproj as jp

BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
GAPS = [0, *10.0 ** -np.arange(1, 16)]
MATRICES = np.array([(BASIS * [0.1, 0.1 + g, 1, 1 + 3 * g]) @ BASIS.T for g in GAPS])
DIRECTION = symmetric(np.random.default_rng(1).normal(size=(4, 4)))


def inverse_root(a):
    return scipy.linalg.expm(-scipy.linalg.logm(a) / 2)


FUNCTIONS = {
    "logm": (jp.linalg.logm, scipy.linalg.logm),
    "sqrtm": (jp.linalg.sqrtm, lambda a: a @ inverse_root(a)),
    "powm": (lambda x: jp.linalg.powm(x, -0.5), inverse_root),
    "cube": (lambda x: jp.linalg.powm(x, 3), lambda a: a @ a @ a),
    "funm": (lambda x: jp.linalg.funm(x, jnp.sin), scipy.linalg.sinm),
}


@pytest.mark.filterwarnings("ignore:logm result")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients_at_every_gap(dtype, name):
    """The function of [[a, e], [0, a]] holds its value and its derivative along e."""
    ours, reference = FUNCTIONS[name]
    blocks = [np.block([[a, DIRECTION], [0 * a, a]]) for a in MATRICES]
    expected = np.array([reference(block).real for block in blocks])
    x, pull = jax.vjp(ours, MATRICES.astype(dtype))
    (gradient,) = pull(np.broadcast_to(DIRECTION, x.shape).astype(dtype))
    limit = {np.float32: 2e-5, np.float64: 1e-11}[dtype]
    assert x.dtype == dtype and np.array_equal(x, x.mT)
    assert errors(x, *[expected[:, :4, :4]] * 2).max() < limit
    assert errors(gradient, *[expected[:, :4, 4:]] * 2).max() < limit


def test_a_log_after_a_floor_has_the_gradient_of_differences(dtype):
    a = (BASIS * [0.001, 0.002, 0.5, 1]) @ BASIS.T

    def reference(a):
        values, vectors = np.linalg.eigh(a)
        return (vectors * np.log(np.maximum(values, 0.1))) @ vectors.T

    _, pull = jax.vjp(
        lambda a: jp.linalg.logm(jp.nearest_psd(a, min_eigenvalue=0.1)), a.astype(dtype)
    )
    expected = central_difference(reference, a, DIRECTION)
    assert_close(pull(DIRECTION.astype(dtype))[0], expected, atol=1e-4)


def test_second_derivatives_also_in_the_power(x64, rng):
    def total(packed):
        x = jp.linalg.powm(packed[:-1].reshape(4, 4), packed[-1])
        return jnp.sum(DIRECTION * x)

    forward = jax.jit(lambda x, v: jax.jvp(jax.grad(total), (x,), (v,)))
    reverse = jax.jit(jax.grad(lambda x, v: jax.grad(total)(x) @ v))
    for a in MATRICES:
        point, v = np.append(a, 0.7), rng.normal(size=17)
        slope = central_difference(lambda x: forward(x, x)[0], point, v, 1e-4)
        assert_close(forward(point, v)[1], slope, atol=1e-6)
        assert_close(reverse(point, v), slope, atol=1e-6)


def test_a_third_derivative_is_an_error():
    def entry(t):
        return jp.linalg.logm(t * jnp.eye(2))[0, 0]

    with pytest.raises(NotImplementedError, match="up to the second"):
        jax.grad(jax.grad(jax.grad(entry)))(2.0)


def test_what_a_function_closes_over_has_a_gradient():
    def trace(rate):
        return jnp.trace(jp.linalg.funm(2 * jnp.eye(3), lambda x: jnp.exp(rate * x)))

    assert_close(jax.grad(trace)(0.5), 6 * np.e, rtol=1e-6)


@pytest.mark.parametrize("fn", [jp.linalg.logm, jp.linalg.sqrtm])
def test_a_matrix_outside_the_domain_is_nan_alone(fn):
    x = np.stack([np.eye(30, dtype=np.float32)] * 4)
    x[1, 0, 0], x[2, 1, 0], x[3, 0, 0] = -1e-3, np.nan, np.inf
    value, pull = jax.vjp(fn, x)
    for result in (value, pull(np.ones_like(x))[0]):
        assert np.isfinite(result[0]).all() and np.isnan(result[1:]).all()


def test_the_root_of_a_singular_matrix_and_extreme_scales(rng):
    v = rng.normal(size=6)
    for scale in (1e-30, 1.0, 1e30):
        root = np.float64(jp.linalg.sqrtm(np.float32(scale * np.outer(v, v))))
        assert_close(root @ root / scale, np.outer(v, v), atol=1e-5)


def fidelity(t, is_swapped):
    """Of the pure states (cos t/2, sin t/2) and (1, 0). It is (1 + cos t)/2."""
    v = jnp.array([jnp.cos(t / 2), jnp.sin(t / 2)])
    states = [jnp.outer(v, v), jnp.diag(jnp.array([1, 0], v.dtype))]
    first, second = states[::-1] if is_swapped else states
    root = jp.linalg.sqrtm(first)
    return jnp.trace(jp.linalg.sqrtm(root @ second @ root)) ** 2


@pytest.mark.parametrize("is_swapped", [False, True])
def test_a_root_has_two_derivatives_along_constant_rank(dtype, is_swapped):
    t = np.linspace(0.1, 3, 30, dtype=dtype)
    both = jax.value_and_grad(jax.grad(lambda t: fidelity(t, is_swapped)))
    expected, limit = [-np.sin(t) / 2, -np.cos(t) / 2], 100 * np.finfo(dtype).eps
    assert_close(jax.jit(jax.vmap(both))(t), expected, atol=limit)


def test_so_has_any_power_and_any_function_with_a_cusp_at_zero():
    def traces(t, p):
        x = jnp.diag(jnp.array([t, 0.0]))
        entropy = jp.linalg.funm(x, lambda v: jax.scipy.special.xlogy(v, v))
        return jp.linalg.powm(x, p).trace(), entropy.trace()

    power, entropy = jax.jit(jax.jacrev(traces, (0, 1)))(4.0, 0.5)
    assert_close(power, [0.25, 2 * np.log(4)], rtol=1e-6)
    assert_close(entropy, [1 + np.log(4), 0], rtol=1e-6)


@pytest.mark.parametrize("fn", [lambda x: jp.linalg.powm(x, -1), jp.linalg.logm])
def test_a_singular_matrix_has_no_inverse_but_one_of_spread_scales_has(dtype, rng, fn):
    factors = rng.normal(size=(8, 6, 5))
    factors[0], factors[1, 2] = 1, 0
    factors[4:] *= 10 ** rng.uniform(-2, 2, (4, 6, 1))
    spread = np.logspace(-6, 6, 6)
    x = np.asarray(fn(np.array([*(factors @ factors.mT), np.diag(spread)], dtype)))
    assert np.isnan(x[:-1]).all()
    expected = np.log(spread) if fn is jp.linalg.logm else 1 / spread
    assert_close(np.diag(x[-1]), expected, rtol=1e-6)


def test_a_projection_always_has_a_logarithm(rng):
    x = jp.nearest_psd(np.float32(rng.normal(size=(64, 8, 8))))
    assert np.isfinite(jp.linalg.logm(x)).all()


def test_powers_broadcast_and_whole_ones_take_any_sign():
    a = np.diag(np.float32([-2, 4]))
    x = jp.linalg.powm(a, np.float32([2, -1, 0.5]))
    assert_close(x[:2], [np.diag([4, 16]), np.diag([-0.5, 0.25])])
    assert np.isnan(x[2]).all()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="`x` must have shape"):
        jp.linalg.logm(np.ones((2, 3)))
    with pytest.raises(ValueError, match="`fn` must act entry by entry"):
        jp.linalg.funm(np.eye(2), jnp.sum)
