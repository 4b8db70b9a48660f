"""A digit classifier that is trained through covariance pooling."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxproj as jp

from .timing import paired, progress, ratio, table

CHANNELS, BATCH, STEPS, SEEDS = 24, 32, 600, range(5)
RATES, JITTERS = (0.003, 0.01), (1e-2, 1e-4, 1e-6)

Pool = Callable[[Any], Any]


def jitter(features: Any, size: float) -> Any:
    return jnp.cov(features.T) + size * jnp.eye(CHANNELS)


# The candidates of each row.
POOLS: dict[str, list[Pool]] = {
    "Jitter": [functools.partial(jitter, size=size) for size in JITTERS],
    '`shrinkage="linear"`': [jp.nn.CovarianceRegularizer(shrinkage="linear")],
    "The default": [jp.nn.CovarianceRegularizer()],
}


class Classifier(eqx.Module):
    convolution: eqx.nn.Conv2d
    output: eqx.nn.Linear

    def __init__(self, seed: int) -> None:
        first, second = jax.random.split(jax.random.key(seed))
        self.convolution = eqx.nn.Conv2d(1, CHANNELS, 5, key=first)
        self.output = eqx.nn.Linear(CHANNELS * (CHANNELS + 1) // 2, 10, key=second)

    def __call__(self, image: Any, pool: Pool) -> Any:
        features = jnp.tanh(self.convolution(image[None])).reshape(CHANNELS, -1).T
        return self.output(jp.linalg.logm(pool(features))[np.triu_indices(CHANNELS)])


@eqx.filter_jit
def score(model: Classifier, pool: Pool, images: Any, labels: Any) -> Any:
    """The cross-entropy, and the percentage that is wrong."""
    logits = jax.vmap(lambda image: model(image, pool))(images)
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    return losses.mean(), 100 * jnp.mean(logits.argmax(axis=1) != labels)


@eqx.filter_jit
def train(model: Classifier, pool: Pool, rate: Any, batches: Any) -> Classifier:
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, STEPS))

    def step(carry: Any, batch: Any) -> Any:
        gradient = jax.grad(lambda model: score(model, pool, *batch)[0])(carry[0])
        updates, state = optimiser.update(gradient, carry[1])
        return (eqx.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (model, optimiser.init(model)), batches)[0][0]


def split(seed: int) -> list[tuple[Any, Any]]:
    """Batches from half of the images, and a quarter each to validate and to test."""
    digits, rng = load_digits(), np.random.default_rng(seed)
    training, *rest = np.split(rng.permutation(len(digits.target)), [900, 1348])
    parts = rng.choice(training, (STEPS, BATCH)), *rest
    return [(np.float32(digits.images[k] / 16), digits.target[k]) for k in parts]


def trial(name: str, seed: int) -> list[float]:
    """The test scores of the best candidate, and how many candidates ended in NaN."""
    progress(f"pooling, seed {seed}: {name}")
    batches, validation, test = split(seed)
    fits = [
        (train(Classifier(seed), pool, jnp.array(rate), batches), pool)
        for pool in POOLS[name]
        for rate in RATES
    ]
    losses = np.array([score(*fit, *validation)[0] for fit in fits])
    return [*score(*fits[np.nanargmin(losses)], *test), np.isnan(losses).sum()]


def report() -> str:
    with jax.enable_x64(False):
        found = {name: np.array([trial(name, s) for s in SEEDS]).T for name in POOLS}
        model, batches = Classifier(0), jax.tree.map(lambda x: x[:10], split(0)[0])
        works = [
            functools.partial(train, model, pools[0], jnp.array(RATES[0]), batches)
            for pools in POOLS.values()
        ]
        times = ["1.0", *(f"{ratio(work, works[0]):.1f}" for work in works[1:])]
    losses, errors = (paired({k: x[i] for k, x in found.items()}) for i in (0, 1))
    failures = [
        f"{x[2].sum():.0f} of {len(SEEDS) * len(RATES) * len(POOLS[name])}"
        for name, x in found.items()
    ]
    header = ["Pooling", "Cross-entropy", "Errors, %", "Runs with NaN", "Step time"]
    return f"""\
### Training through the estimate

A convolution turns each 8 × 8 digit into 16 positions of {CHANNELS} channels. A linear
classifier reads the `logm` of their covariance. Both are trained for {STEPS} Adam steps
in float32. Validation data choose among two rates, and for jitter, which adds εI to the
sample covariance, among three ε too. Jitter's row has its test scores, and the others
are differences from it, with standard errors over {len(SEEDS)} paired seeds.

{table(header, list(zip(POOLS, losses, errors, failures, times, strict=True)))}"""
