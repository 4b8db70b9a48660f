"""A small network that forecasts covariances, its rival heads, and its training."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxproj as jp

WIDTH, BATCH, ROUNDS, STEPS_PER_ROUND = 16, 32, 20, 25
# Six trials each: of a rate, or of a rate and a softness.
RATES = [(rate, 0.0) for rate in np.geomspace(3e-4, 1e-1, 6)]
SOFT_TRIALS = list(itertools.product([3e-3, 2e-2], [0.3, 1.0, 3.0]))
SECTORS = [
    ["AAPL", "AMD", "MSFT"],
    ["BAC", "JPM"],
    ["BBY", "HD"],
    ["CVX", "RRC", "XOM"],
    ["GE"],
    ["JNJ", "LLY", "MRK", "PFE", "UNH"],
    ["KO", "PEP", "PG", "WMT"],
]

Head = Callable[[Any, Any], Any]  # From outputs and a softness to covariances.


class Part(NamedTuple):
    features: np.ndarray  # (cases, features)
    outcomes: np.ndarray  # (cases, draws, n), of mean zero


def bounds_of(sector: np.ndarray) -> dict[str, np.ndarray]:
    is_same = sector[:, None] == sector[None, :]
    return {"lower": np.where(is_same, 0.2, 0.0), "upper": np.where(is_same, 0.9, 0.5)}


SECTOR_BOUNDS = bounds_of(np.repeat(np.arange(len(SECTORS)), list(map(len, SECTORS))))


def nll(covariance: Any, rows: Any) -> Any:
    zero = jnp.zeros(rows.shape[-1])
    return -jax.scipy.stats.multivariate_normal.logpdf(rows, zero, covariance).mean()


def cholesky(outputs: Any, _: Any) -> Any:
    n = int((2 * outputs.shape[-1]) ** 0.5)
    factor = jnp.tile(jnp.eye(n), (len(outputs), 1, 1))
    factor = factor.at[:, *np.tril_indices(n, -1)].set(outputs[:, :-n])
    factor *= jnp.exp(outputs[:, -n:, None])
    return factor @ factor.mT


def direct(outputs: Any, _: Any) -> Any:
    return jp.nn.to_covariance(outputs, link="direct")


def log(outputs: Any, _: Any) -> Any:
    return jp.nn.to_covariance(outputs, link="log")


def hard(outputs: Any, _: Any) -> Any:
    return jp.nn.to_covariance(outputs, link="projection")


def soft(outputs: Any, softness: Any) -> Any:
    return jp.nn.to_covariance(outputs, link="projection", softness=softness)


def direct_within_sectors(outputs: Any, _: Any) -> Any:
    return jp.nn.to_covariance(outputs, link="direct", **SECTOR_BOUNDS)


def log_within_sectors(outputs: Any, _: Any) -> Any:
    return jp.nn.to_covariance(outputs, link="log", **SECTOR_BOUNDS)


def soft_within_sectors(outputs: Any, softness: Any) -> Any:
    """An output beyond its bound has no gradient, so all start midway."""
    middle = sum(SECTOR_BOUNDS.values())[np.triu_indices(20, 1)] / 2
    outputs += np.pad(middle, (0, 20))[None]
    return jp.nn.to_covariance(
        outputs, link="projection", softness=softness, **SECTOR_BOUNDS
    )


@eqx.filter_jit
def predict(head: Head, model: Any, softness: Any, features: Any) -> Any:
    return head(jax.vmap(model[1])(jnp.tanh(jax.vmap(model[0])(features))), softness)


@eqx.filter_jit
def train(head: Head, carry: Any, trial: Any, batches: Part) -> Any:
    def loss(model: Any, batch: Part) -> Any:
        x = predict(head, model, trial[1], batch.features)
        return jax.vmap(nll)(x, batch.outcomes).mean()

    def step(carry: Any, batch: Part) -> Any:
        updates, state = optax.adam(trial[0]).update(
            jax.grad(loss)(carry[0], batch), carry[1]
        )
        return (eqx.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, carry, batches)[0]


def score(covariances: Any, part: Part) -> float:
    return float(
        jnp.nan_to_num(jax.vmap(nll)(covariances, part.outcomes).mean(), nan=np.inf)
    )


class Fit(NamedTuple):
    head: Head
    model: Any
    softness: Any

    def forecasts(self, part: Part) -> Any:
        return predict(self.head, self.model, self.softness, part.features)

    def loss(self, part: Part) -> float:
        return score(self.forecasts(part), part)

    def idle_round(self, batches: Part) -> Callable[[], Any]:
        """Training steps at a rate of zero, so that all are taken at these weights."""
        trial = jnp.zeros(()), float(self.softness)  # A constant, as users give it.
        carry = self.model, optax.adam(1.0).init(self.model)
        return functools.partial(train, self.head, carry, trial, batches)


def untrained(part: Part, seed: int) -> Any:
    n, keys = part.outcomes.shape[-1], jax.random.split(jax.random.key(seed))
    last = eqx.nn.Linear(WIDTH, n * (n + 1) // 2, key=keys[1])
    first = eqx.nn.Linear(part.features.shape[1], WIDTH, key=keys[0])
    return first, jax.tree.map(lambda w: w / 10, last)


def rounds(part: Part, seed: int, count: int) -> list[Part]:
    shape = count, STEPS_PER_ROUND, BATCH
    draws = np.random.default_rng(seed).integers(len(part.features), size=shape)
    return [Part(*(x[cases] for x in part)) for cases in draws]


def best_fit(
    head: Head, trials: Any, parts: list[Part], seed: int, count: int = ROUNDS
) -> Fit:
    """At the trial and the round with the best validation loss."""
    training, validation, _ = parts
    start, fits = untrained(training, seed), []
    for trial in jnp.array(trials):
        carry = start, optax.adam(1.0).init(start)
        for batches in rounds(training, seed, count):
            carry = train(head, carry, trial, batches)
            fits.append(Fit(head, carry[0], trial[1]))
    return min(fits, key=lambda fit: fit.loss(validation))
