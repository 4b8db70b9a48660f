"""Inputs. Each awkward family draws one float64 matrix of order n."""

from collections.abc import Callable
from typing import Any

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
# The families whose scales an iteration may be unable to resolve.
BADLY_SCALED = {"too_large", "extreme_scale", "spread_variances"}


def in_mixed_units(rng: Generator, a: np.ndarray, decades: float) -> np.ndarray:
    """Rescale the variables by factors from 1e-3 up, over so many decades."""
    exponents = np.r_[0, decades, rng.uniform(0, decades, len(a) - 2)] - 3
    deviations = 10 ** rng.permutation(exponents)
    return a * np.outer(deviations, deviations)


def valid_correlation(rng: Generator, n: int) -> np.ndarray:
    """Of 2n rows with a common factor."""
    c = np.corrcoef(rng.normal(size=(n, 2 * n)) + rng.normal(size=2 * n))
    return (c + c.T) / 2


def noisy_correlation(rng: Generator, n: int) -> np.ndarray:
    return 0.7 * valid_correlation(rng, n) + 0.3 * np.sign(uniform(rng, n))


def any_diagonal(rng: Generator, n: int) -> np.ndarray:
    """Variances that are positive, negative or zero."""
    diagonal = np.r_[1, rng.choice([-1, 0, 1], n - 1)]
    return np.where(np.eye(n, dtype=bool), rng.permutation(diagonal), uniform(rng, n))


# Each has a symmetric matrix of one scale, for `in_mixed_units`.
STANDARDISED = uniform, valid_correlation, noisy_correlation, any_diagonal


def pairs(rng: Generator, n: int, share: float) -> np.ndarray:
    """A symmetric mask of about this share of the entries off the diagonal."""
    mask = np.triu(rng.random((n, n)) < share, 1)
    return mask | mask.T


def pairwise(rng: Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each correlation is of those of 60 rows in which both variables were observed."""
    rows = rng.normal(size=(60, 3)) @ rng.normal(size=(3, n))
    rows += 0.7 * rng.normal(size=rows.shape)
    is_seen = rng.random(rows.shape) >= 0.3

    def correlation(i: int, j: int) -> float:
        return np.corrcoef(rows[is_seen[:, i] & is_seen[:, j]][:, [i, j]].T)[0, 1]

    a = np.array([[correlation(i, j) for j in range(n)] for i in range(n)])
    return (a + a.T) / 2, ~pairs(rng, n, 0.2)


def missing_block(rng: Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Two groups that were never observed together, and an inconsistent triple."""
    a, is_given = valid_correlation(rng, n), np.ones((n, n), bool)
    a[:3, :3] = toeplitz([1, 0.9, rng.uniform(0.2, 0.6)])
    is_given[:4, -4:] = is_given[-4:, :4] = False
    return a, is_given


def rounded_singular(rng: Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    a = np.corrcoef(rng.normal(size=(n, n // 2))).round(2)
    return (a + a.T) / 2, ~pairs(rng, n, 0.2)


# Each has correlations, and the mask of those that are given. Most have no completion.
INCOMPLETE = pairwise, missing_block, rounded_singular


def ramp(n: int) -> np.ndarray:
    """Mendoza, Raydan and Tarazaga's second experiment: aᵢⱼ = i."""
    return np.arange(1.0, n + 1)[:, None] * np.ones(n)


def tanaka_nakata(rng: Generator, n: int) -> tuple[np.ndarray, dict[str, Any]]:
    """Their input, with signs imposed against its n smallest and n largest pairs."""
    a = rng.uniform(-1, 1, (n, n))
    a, off = a + a.T, ~np.eye(n, dtype=bool)
    ranked = np.sort(a[np.triu_indices(n, 1)])
    return a, {
        "lower": np.where(off & (a <= ranked[n - 1]), 0, -np.inf),
        "upper": np.where(off & (a >= ranked[-n]), 0, np.inf),
        "max_condition": 1e6,
    }


def least_squares(
    rng: Generator, n: int
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """A 2n×n design of condition 100, noisy observations, and bounds that bind."""
    left, right = (np.linalg.qr(rng.normal(size=(m, n)))[0] for m in (2 * n, n))
    design = (left * np.geomspace(1, 0.01, n)) @ right
    observed = design @ uniform(rng, n) + 0.01 * rng.normal(size=design.shape)
    return (
        design,
        observed,
        {"lower": np.full((n, n), -0.5), "upper": np.full((n, n), 3.0)},
    )


def hermitian(rng: Generator, a: np.ndarray) -> np.ndarray:
    """Turn each variable's phase: at random, or steadily, which keeps it Toeplitz."""
    steady = rng.uniform(-np.pi, np.pi) * np.arange(len(a))
    turns = np.exp(1j * (steady if rng.integers(2) else rng.uniform(0, 7, len(a))))
    return a * np.outer(turns, turns.conj())
