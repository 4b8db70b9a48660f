"""Held-out Gaussian loss of the covariance layers, against what they would replace."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.covariance import ledoit_wolf

import jaxproj as jp

from . import data
from .peers import Missing
from .timing import progress, table

SEEDS = range(5)
WIDTH, BATCH, ROUNDS, STEPS_PER_ROUND = 16, 32, 20, 25
# Six trials each: of a rate, or of a rate and a softness.
RATES = [(rate, 0.0) for rate in np.geomspace(3e-4, 1e-1, 6)]
SOFT_TRIALS = list(itertools.product([3e-3, 2e-2], [0.3, 1.0, 3.0]))
ROWS, TUNING_STEPS = 40, 60

Head = Callable[[Any, Any], Any]  # From outputs and a softness to covariances.


def nll(covariance: Any, rows: Any) -> Any:
    zero = jnp.zeros(rows.shape[-1])
    return -jax.scipy.stats.multivariate_normal.logpdf(rows, zero, covariance).mean()


def cholesky(outputs: Any, _: Any) -> Any:
    n = int((2 * outputs.shape[-1]) ** 0.5)
    factor = jnp.tile(jnp.eye(n), (len(outputs), 1, 1))
    factor = factor.at[:, *np.tril_indices(n, -1)].set(outputs[:, :-n])
    factor *= jnp.exp(outputs[:, -n:, None])
    return factor @ factor.mT


def hard(outputs: Any, _: Any, **bounds: Any) -> Any:
    return jp.nn.to_covariance(outputs, **bounds)


def soft(outputs: Any, softness: Any, **bounds: Any) -> Any:
    return jp.nn.to_covariance(outputs, softness=softness, **bounds)


@eqx.filter_jit
def predict(head: Head, model: Any, softness: Any, features: Any) -> Any:
    return head(jax.vmap(model[1])(jnp.tanh(jax.vmap(model[0])(features))), softness)


@eqx.filter_jit
def train(head: Head, carry: Any, trial: Any, batches: data.Part) -> Any:
    def loss(model: Any, batch: data.Part) -> Any:
        x = predict(head, model, trial[1], batch.features)
        return jax.vmap(nll)(x, batch.outcomes).mean()

    def step(carry: Any, batch: data.Part) -> Any:
        updates, state = optax.adam(trial[0]).update(
            jax.grad(loss)(carry[0], batch), carry[1]
        )
        return (eqx.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, carry, batches)[0]


def score(covariances: Any, part: data.Part) -> float:
    return float(
        jnp.nan_to_num(jax.vmap(nll)(covariances, part.outcomes).mean(), nan=np.inf)
    )


def forecasts(
    head: Head, trials: Any, parts: list[data.Part], seed: int, count: int = ROUNDS
) -> Any:
    """For the test part, at the trial and the round with the best validation loss."""
    training, validation, test = parts
    n, keys = test.outcomes.shape[-1], jax.random.split(jax.random.key(seed))
    start = (
        eqx.nn.Linear(test.features.shape[1], WIDTH, key=keys[0]),
        jax.tree.map(
            lambda w: w / 10, eqx.nn.Linear(WIDTH, n * (n + 1) // 2, key=keys[1])
        ),
    )
    shape, candidates = (count, STEPS_PER_ROUND, BATCH), []
    rounds = np.random.default_rng(seed).integers(len(training.features), size=shape)
    for trial in jnp.array(trials):
        carry = start, optax.adam(1.0).init(start)
        for cases in rounds:
            carry = train(head, carry, trial, data.Part(*(x[cases] for x in training)))
            at = functools.partial(predict, head, carry[0], trial[1])
            candidates.append((score(at(validation.features), validation), at))
    return min(candidates, key=lambda pair: pair[0])[1](test.features)


def paired(losses: dict[str, list[float]]) -> list[str]:
    """The first method's loss, then each difference from it."""
    first, *others = map(np.array, losses.values())
    errors = [np.std(x - first, ddof=1) / len(x) ** 0.5 for x in others]
    pairs = zip(others, errors, strict=True)
    return [
        f"{first.mean():.2f}",
        *(f"{np.mean(x - first):+.2f} ± {e:.2f}" for x, e in pairs),
    ]


def heads(load: Callable[[int], list[data.Part]]) -> list[str]:
    methods = {
        "Cholesky": (cholesky, RATES),
        "Hard": (hard, RATES),
        "Soft": (soft, SOFT_TRIALS),
    }
    losses: dict[str, list[float]] = {name: [] for name in methods}
    for seed, name in itertools.product(SEEDS, methods):
        parts = load(seed)
        losses[name].append(score(forecasts(*methods[name], parts, seed), parts[2]))
    return paired(losses)


def bounded_heads() -> list[list[str]]:
    bounds = data.sector_bounds()
    # An output beyond its bound has no gradient, so all start midway between theirs.
    middle = (bounds["lower"] + bounds["upper"])[np.triu_indices(20, 1)] / 2
    offset, results = np.pad(middle, (0, 20))[None], {}

    def within(outputs: Any, softness: Any) -> Any:
        return soft(outputs + offset, softness, **bounds)

    for seed in SEEDS:
        progress(f"Bounds by sector, seed {seed}")
        parts = data.stocks(seed, 20)
        free = forecasts(cholesky, RATES, parts, seed, ROUNDS // 2)
        for name, x in {
            "Cholesky": free,
            "Cholesky, projected at test time": jp.nearest_covariance(
                free, min_eigenvalue=0.01, **bounds
            ),
            "Soft head with the bounds": forecasts(
                within, SOFT_TRIALS, parts, seed, ROUNDS // 2
            ),
        }.items():
            deviations = np.sqrt(np.diagonal(x, axis1=1, axis2=2))
            pairs = x / deviations[:, :, None] / deviations[:, None, :]
            excess = np.maximum(pairs - bounds["upper"], bounds["lower"] - pairs)
            broken = (np.triu(excess, 1) > 1e-6).any(axis=(1, 2)).mean()
            results.setdefault(name, []).append((score(x, parts[2]), broken))
    cells = paired({name: [x[0] for x in runs] for name, runs in results.items()})
    return [
        [name, cell, f"{np.mean([x[1] for x in runs]):.0%}"]
        for (name, runs), cell in zip(results.items(), cells, strict=True)
    ]


class Jitter(eqx.Module):
    log_size: jax.Array

    def __call__(self, rows: Any) -> Any:
        return jnp.cov(rows.T) + jnp.exp(self.log_size) * jnp.eye(rows.shape[1])


@eqx.filter_jit
def tuned(layer: Any, rows: Any, validation: Any) -> Any:
    optimiser = optax.adam(0.2)

    def step(carry: Any, _: None) -> Any:
        gradient = jax.grad(lambda layer: nll(layer(rows), validation))(carry[0])
        updates, state = optimiser.update(gradient, carry[1])
        return (eqx.apply_updates(carry[0], updates), state), None

    start = layer, optimiser.init(layer)
    return jax.lax.scan(step, start, length=TUNING_STEPS)[0][0](rows)


def regularisers(name: str) -> list[str]:
    entropy = jp.nn.CovarianceRegularizer(
        jp.max_entropy, radius=0.1, ridge=0.1, learn=("radius", "ridge")
    )
    losses: dict[str, list[float]] = {}
    for seed in SEEDS:
        rows, validation, test = data.few_rows(name, seed, ROWS)
        estimates = [
            tuned(entropy, rows, validation),
            tuned(Jitter(jnp.log(0.1)), rows, validation),
            ledoit_wolf(rows)[0],
            ledoit_wolf(np.vstack([rows, validation]))[0],
        ]
        for index, estimate in enumerate(estimates):
            losses.setdefault(str(index), []).append(float(nll(estimate, test)))
    return paired(losses)


def row(name: str, cells: Callable[[], list[str]]) -> list[str]:
    progress(name)
    try:
        return [name, *cells()]
    except Missing as missing:
        return [name, f"missing {missing}"]


def report() -> str:
    tasks = {
        "Breast cancer": data.breast_cancer,
        "10 stocks": data.stocks,
        "US economy": data.economy,
    }
    with jax.enable_x64(False):
        free = [
            row(name, functools.partial(heads, load)) for name, load in tasks.items()
        ]
        few = [
            row(name, functools.partial(regularisers, name))
            for name in ("Breast cancer", "20 stocks", "Digits")
        ]
        try:
            bounded = bounded_heads()
        except Missing as missing:
            bounded = [[f"missing {missing}"]]
    rivals = ["Jitter", "Ledoit–Wolf", "Ledoit–Wolf, twice the rows"]
    return f"""\
### Held-out loss

The Gaussian negative log-likelihood of test data, in nats per row, in float32; lower is
better. The first figure of a comparison is a loss, and the others are differences from
it, with standard errors over {len(SEEDS)} paired seeds. A seed draws the split and the
weights. Splits overlap, so those errors understate the uncertainty. The tasks are in
`benchmarks/data.py`, on UCI's data through scikit-learn, skfolio's and statsmodels'.

**Heads.** A network of {WIDTH} hidden units predicts a covariance. Each head gets six
trials of {ROUNDS * STEPS_PER_ROUND} Adam steps: six rates, or for the soft one two
rates by three softnesses. Validation data choose the trial and the step.

{table(["Data", "Cholesky", "Hard head", "Soft head"], free)}

**Bounds.** The same with half the steps on 20 stocks, whose correlations must lie in
[0.2, 0.9] within a sector and in [0, 0.5] between sectors. The soft head's outputs
start midway between their bounds.

{table(["Head", "Loss", "Forecasts that break a bound"], bounded)}

**Regularisers.** One covariance from {ROWS} rows. Jitter's one number, and `radius` and
`ridge`, each get {TUNING_STEPS} Adam steps on {ROWS} validation rows. Ledoit–Wolf needs
none, so it is also shown with those rows added to its sample.

{table(["Data", "`max_entropy`", *rivals], few)}"""
