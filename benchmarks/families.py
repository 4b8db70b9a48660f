"""Awkward inputs. Each family draws one float64 matrix of order n."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import toeplitz

Generator = np.random.Generator


def uniform(rng: Generator, n: int) -> np.ndarray:
    upper = np.triu(rng.uniform(-1, 1, (n, n)), 1)
    return upper + upper.T + np.eye(n)


def asymmetric(rng: Generator, n: int) -> np.ndarray:
    return rng.normal(size=(n, n))


def constant(rng: Generator, n: int) -> np.ndarray:
    """Zero, identity, all ones, or another equicorrelation matrix."""
    diagonal, rest = [(0, 0), (1, 0), (1, 1), (1, rng.uniform(-1, 1))][rng.integers(4)]
    return np.where(np.eye(n, dtype=bool), float(diagonal), float(rest))


def rank_one(rng: Generator, n: int) -> np.ndarray:
    vector = rng.normal(size=n)
    return np.outer(vector, vector)


def negative_definite(rng: Generator, n: int) -> np.ndarray:
    return -np.cov(rng.normal(size=(n, 2 * n + 2)))


def few_samples(rng: Generator, n: int) -> np.ndarray:
    """A sample covariance or correlation matrix that lacks rank."""
    samples = rng.normal(size=(n, rng.integers(2, n + 1)))
    return np.cov(samples) if rng.integers(2) else np.corrcoef(samples)


def duplicated(rng: Generator, n: int) -> np.ndarray:
    base = uniform(rng, n) if rng.integers(2) else np.corrcoef(asymmetric(rng, n + 2))
    index = rng.integers(n, size=n)
    return base[np.ix_(index, index)]


def plus_minus_one(rng: Generator, n: int) -> np.ndarray:
    signs = uniform(rng, n) if rng.integers(2) else rank_one(rng, n)
    return np.sign(signs)


def too_large(rng: Generator, n: int) -> np.ndarray:
    return uniform(rng, n) * 10.0 ** rng.integers(1, 7)


def extreme_scale(rng: Generator, n: int) -> np.ndarray:
    return uniform(rng, n) * 10.0 ** rng.choice([-30, 30])


def spread_variances(rng: Generator, n: int) -> np.ndarray:
    """Variances twelve decades apart, around valid or invalid correlations."""
    base = uniform(rng, n) if rng.integers(2) else np.corrcoef(asymmetric(rng, n + 2))
    deviations = rng.permutation(np.logspace(-3, 3, n))
    return base[:n, :n] * np.outer(deviations, deviations)


def on_the_floor(rng: Generator, n: int) -> np.ndarray:
    basis = np.linalg.qr(asymmetric(rng, n))[0]
    return (basis * rng.choice([-1.0, 0.0, 0.0, 1.0], n)) @ basis.T


def sinusoids(rng: Generator, n: int) -> np.ndarray:
    """A singular Toeplitz matrix, clean or with noise of any size."""
    waves = np.cos(np.outer(np.arange(n), rng.uniform(0, np.pi, rng.integers(1, 4))))
    noise = rng.integers(2) * 10.0 ** rng.uniform(-9, 0) * rng.normal(size=n)
    return toeplitz(waves @ rng.uniform(0.1, 1, waves.shape[1]) + noise)


def network_output(rng: Generator, n: int) -> np.ndarray:
    """What an untrained two-layer network makes of a random input."""
    hidden = np.maximum(rng.normal(size=(32, 8)) @ rng.normal(size=8) / 8**0.5, 0)
    gain = 10.0 ** rng.uniform(-1, 1) / 32**0.5
    return gain * (rng.normal(size=(n * n, 32)) @ hidden).reshape(n, n)


FAMILIES: dict[str, Callable[[Generator, int], np.ndarray]] = {
    family.__name__: family
    for family in [
        uniform,
        asymmetric,
        constant,
        rank_one,
        negative_definite,
        few_samples,
        duplicated,
        plus_minus_one,
        too_large,
        extreme_scale,
        spread_variances,
        on_the_floor,
        sinusoids,
        network_output,
    ]
}
