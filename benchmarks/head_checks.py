"""Synthetic tasks that expose a head which stalls, with the truth known."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.linalg import toeplitz

import jaxproj as jp

from .heads import Head, nll
from .soak import pairs

KINDS = "signs", "narrow intervals", "known entries", "a known block"
TOEPLITZ_ORDER = 12


def minimise(
    loss: Callable[[Any, Any], Any], start: Any, rate: Any, steps: int, seed: int
) -> Any:
    """Adam on a loss of the weights and a key."""
    optimiser = optax.adam(rate)

    def step(carry: Any, key: Any) -> Any:
        updates, state = optimiser.update(jax.grad(loss)(carry[0], key), carry[1])
        return (eqx.apply_updates(carry[0], updates), state), None

    keys = jax.random.split(jax.random.key(seed), steps)
    return jax.lax.scan(step, (start, optimiser.init(start)), keys)[0][0]


def divergence(x: Any, truth: Any) -> Any:
    """The Gaussian loss of x in nats, less that of the truth."""
    ratio = jnp.linalg.solve(x, truth)
    return (jnp.trace(ratio) - len(x) - jnp.linalg.slogdet(ratio)[1]) / 2


def shortfall(link: str, kind: str, n: int, seed: int) -> float:
    """From zero, toward a target whose eigenvalues are 0.02 but for a quarter."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(n, n // 4))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    truth = 0.98 * loadings @ loadings.T + 0.02 * np.eye(n)
    below = np.triu(rng.random((n, n)), 1)
    lowest = truth - 0.05 * (below + below.T)
    is_known = pairs(rng, n, 0.3)
    if kind == "a known block":
        is_known = np.maximum(*np.indices((n, n))) < n // 2
    lower, upper = {
        "signs": (np.where(truth > 0, 0, -1), np.where(truth > 0, 1, 0)),
        "narrow intervals": (lowest, lowest + 0.05),
    }.get(kind, (np.where(is_known, truth, -1), np.where(is_known, truth, 1)))

    def loss(outputs: Any, _: Any) -> Any:
        x = jp.nn.to_covariance(outputs, link=link, lower=lower, upper=upper)
        return divergence(x, np.float32(truth))

    start, rate = jnp.zeros(n * (n + 1) // 2), optax.cosine_decay_schedule(0.03, 2000)
    return float(loss(minimise(loss, start, rate, 2000, seed), None))


def dead_share(link: str, seed: int) -> float:
    """The share that ends near 0 under `lower=0`, of correlations from 0.15 to 0.75."""
    loadings = np.float32([0.35, 0.45, 0.6, 0.8, 0.93])
    factor = np.linalg.cholesky(np.where(np.eye(5), 1, np.outer(loadings, loadings)))
    keys = jax.random.split(jax.random.key(seed), 3)
    start = (
        eqx.nn.Linear(4, 8, key=keys[0]),
        jp.nn.CovarianceHead(8, 5, link=link, lower=0.0, key=keys[1]),
    )

    def predict(model: Any, features: Any) -> Any:
        return model[1](jax.nn.softplus(jax.vmap(model[0])(features)))

    def loss(model: Any, key: Any) -> Any:
        features, noise = jnp.split(jax.random.normal(key, (32, 9)), [4], axis=1)
        return nll(predict(model, features), noise @ factor.T)

    model = minimise(loss, start, 0.03, 1000, seed)
    x = np.asarray(predict(model, jax.random.normal(keys[2], (200, 4))))
    deviations = np.sqrt(np.diagonal(x, axis1=1, axis2=2))
    x = x / deviations[:, :, None] / deviations[:, None, :]
    return float(np.mean(x[:, *np.triu_indices(5, 1)] < 0.01))


def mixture_loss(head: Head, seed: int) -> float:
    """A mixture density network, on three clusters that move with a feature."""
    count, n, rng = 3, 4, np.random.default_rng(seed)
    means, drifts = 2 * rng.normal(size=(2, count, n))
    factors = rng.normal(size=(count, n, n)) * np.array([1, 0.5, 0.2, 0.1])
    factors = np.concatenate([factors, np.tile(0.15 * np.eye(n), (count, 1, 1))], 2)
    sizes = 1, n, n * (n + 1) // 2
    network = eqx.nn.MLP(
        1, count * sum(sizes), 32, 1, jnp.tanh, key=jax.random.key(seed)
    )
    start, rest = eqx.partition(network, eqx.is_array)

    def loss(weights: Any, key: Any, rows: int = 128) -> Any:
        keys = jax.random.split(key, 3)
        features = jax.random.uniform(keys[0], (rows, 1), minval=-1)
        chosen = jax.nn.one_hot(jax.random.randint(keys[1], rows, 0, count), count)
        noise = jax.random.normal(keys[2], (rows, 2 * n))
        y = chosen @ means + features * (chosen @ drifts)
        y += jnp.einsum("rc,cij,rj->ri", chosen, factors, noise)
        outputs = jax.vmap(eqx.combine(weights, rest))(features).reshape(
            rows, count, -1
        )
        x = head(outputs[..., 1 + n :].reshape(rows * count, -1), 0.3)
        densities = jax.scipy.stats.multivariate_normal.logpdf(
            y[:, None], outputs[..., 1 : 1 + n], x.reshape(rows, count, n, n)
        )
        shares = jax.nn.log_softmax(outputs[..., 0])
        return -jax.nn.logsumexp(shares + densities, axis=1).mean()

    weights = minimise(loss, start, optax.cosine_decay_schedule(0.01, 3000), 3000, seed)
    return float(loss(weights, jax.random.key(10_000 + seed), 4096))


def projected_toeplitz(outputs: Any, **keywords: Any) -> Any:
    """The projection as a head, with the same outputs and floor as `to_toeplitz`."""
    lags = toeplitz(np.arange(TOEPLITZ_ORDER))
    column = jnp.pad(outputs[:, :-1], ((0, 0), (1, 0)), constant_values=1)
    x = jp.nearest_toeplitz(column[:, lags], min_eigenvalue=0.01, **keywords)
    return x * jnp.exp(2 * outputs[:, -1:, None])


SERIES_HEADS = {
    "`to_toeplitz`": jp.nn.to_toeplitz,
    "`nearest_toeplitz`": projected_toeplitz,
    "… with `softness=0.3`": functools.partial(projected_toeplitz, softness=0.3),
}


def series_shortfall(head: Callable[[Any], Any], rate: float, seed: int) -> float:
    """On a damped oscillation in noise, whose period and damping are the features."""
    lags = toeplitz(np.arange(TOEPLITZ_ORDER))
    network = eqx.nn.MLP(2, TOEPLITZ_ORDER, 32, 1, jnp.tanh, key=jax.random.key(seed))
    start, rest = eqx.partition(network, eqx.is_array)

    def forecasts(weights: Any, key: Any, count: int) -> tuple[Any, Any]:
        features = jax.random.uniform(key, (count, 2), minval=-1)
        angle, damping = features.T[..., None, None]
        wave = (0.88 + 0.1 * damping) ** lags * jnp.cos((0.8 + 0.5 * angle) * lags)
        outputs = jax.vmap(eqx.combine(weights, rest))(features)
        return head(outputs), wave + 0.05 * (lags == 0)

    def loss(weights: Any, key: Any) -> Any:
        first, second = jax.random.split(key)
        x, truth = forecasts(weights, first, 32)
        zero = jnp.zeros(TOEPLITZ_ORDER)
        return nll(x, jax.random.multivariate_normal(second, zero, truth))

    weights = minimise(loss, start, optax.cosine_decay_schedule(rate, 1500), 1500, seed)
    test = forecasts(weights, jax.random.key(10_000 + seed), 512)
    return float(jax.vmap(divergence)(*test).mean())
