"""The rivals of `estimate_covariance`. Each maps a batch of rows to covariances."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.covariance import ledoit_wolf, oas

import jaxproj as jp

from .heads import nll

FOLDS, TUNING_STEPS = 5, 30

Estimator = Callable[[np.ndarray], Any]


def on_standardised(estimate: Estimator) -> Estimator:
    """One member at a time. A constant column gets the library's rule."""

    def one(rows: np.ndarray) -> np.ndarray:
        varies = np.ptp(rows, axis=0) > 0
        centred = (rows - rows.mean(axis=0))[:, varies]
        units = centred.std(axis=0)
        x = units.min() ** 2 * np.eye(len(varies))
        x[np.ix_(varies, varies)] = estimate(centred / units) * np.outer(units, units)
        return x

    return lambda batch: np.array([one(rows) for rows in np.asarray(batch, float)])


def quadratic_inverse(centred: np.ndarray) -> np.ndarray:
    """Ledoit and Wolf's nonlinear shrinkage of 2022, with its trace kept."""
    n, d = len(centred) - 1, centred.shape[1]
    values, vectors = np.linalg.eigh(centred.T @ centred / n)
    c, inverses = d / n, 1 / np.abs(values[-min(n, d) :])
    h = (min(c, 1 / c) ** 2 / d) ** 0.35
    # The real part is Stein's shrinker, smoothed, and the other is its conjugate.
    theta = np.mean(inverses / (inverses * (1 - 1j * h) - inverses[:, None]), axis=1)
    if d <= n:
        new = 1 / (inverses * abs(1 - c + c * theta) ** 2)
    else:
        null = np.full(d - n, 1 / ((c - 1) * inverses.mean()))
        new = np.append(null, 1 / (inverses * abs(theta) ** 2))
    return (vectors * new * values.sum() / new.sum()) @ vectors.T


@jax.jit
def tuned_max_entropy(rows: Any) -> Any:
    """Learn `radius` and `ridge` by cross-validation, and then use all the rows."""
    learned, optimiser = {"radius": 0.1, "ridge": 0.1}, optax.adam(0.3)
    layer = jp.nn.Projection(jp.max_entropy, learn=[*learned], **learned)
    is_training = np.arange(len(rows)) % FOLDS != np.arange(FOLDS)[:, None]
    covariances = jnp.stack([jnp.cov(rows[mask].T) for mask in is_training])

    def loss(layer: Any) -> Any:
        folds = zip(layer(covariances), is_training, strict=True)
        return sum(nll(x, rows[~mask] - rows[mask].mean(axis=0)) for x, mask in folds)

    def step(_: Any, carry: Any) -> Any:
        updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return eqx.apply_updates(carry[0], updates), state

    layer = jax.lax.fori_loop(0, TUNING_STEPS, step, (layer, optimiser.init(layer)))[0]
    return layer(jnp.cov(rows.T))


RIVALS: dict[str, Estimator] = {
    "Ledoit–Wolf": on_standardised(lambda x: ledoit_wolf(x)[0]),
    "OAS": on_standardised(lambda x: oas(x)[0]),
    "Nonlinear": on_standardised(quadratic_inverse),
    "Tuned `max_entropy`": on_standardised(tuned_max_entropy),
}
