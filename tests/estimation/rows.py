"""Rows to estimate from, and the estimate as docs/methods.md states it."""

import numpy as np
from support import widened


def correlated(rng, m, d, is_complex=False):
    """Each column has its own unit and origin."""

    def normal(*shape):
        x = rng.normal(size=shape)
        return x + 1j * rng.normal(size=shape) if is_complex else x

    return (normal(m, d) @ normal(d, d) + 3 * normal(d)) * 10 ** rng.uniform(-3, 3, d)


def entry_errors(x, expected):
    """The largest error, with each entry on the scale of its own two variables."""
    x, expected = widened(x), widened(expected)
    assert x.shape == expected.shape
    deviations = np.sqrt(np.diagonal(expected, axis1=-2, axis2=-1).real)
    return np.max(abs(x - expected) / deviations[..., None] / deviations[..., None, :])


def moments(x, weights, centre):
    p = weights / weights.sum()
    mean = p @ x * centre
    return mean, (p * (x - mean).T) @ (x - mean).conj(), 1 / (p @ p)


def cross_validated(x, weights=None, centre=True):
    """One fold and one eigenvector at a time, in the data's own complex numbers."""
    weights = np.ones(len(x)) if weights is None else weights
    p, d = weights / weights.sum(), x.shape[1]
    mean, whole, m = moments(x, p, centre)
    variances = whole.diagonal().real
    kappa = p**2 @ abs(x - mean) ** 4 / variances**2
    units = np.sqrt(variances * (1 + 2 * kappa))
    offset = (0.003 * d**2 + 1) / m**2
    starts = [(i // 8) ** 2 * 2654435769 % 2**32 >> 29 for i in range(len(x))]
    folds, pairs = (np.arange(len(x)) - starts) % 8, []
    for k in range(min(8, len(x))):
        is_held = folds == k
        middle, s, count = moments(x[~is_held], p[~is_held], centre)
        ratios = (count * s.diagonal().real / variances + 2) / (count + 2)
        own = units * np.sqrt(ratios)
        values, vectors = np.linalg.eigh(s / np.outer(own, own))
        for value, vector in zip(values, vectors.T, strict=True):
            squares = abs((x[is_held] - middle) / own @ vector.conj()) ** 2
            v = np.average(squares, weights=p[is_held]) / (1 + centre / count)
            pairs.append((value + offset, v, p[is_held].sum()))
    ell, v, shares = np.transpose(pairs)
    h = 0.75 * np.sqrt(d / (d + 0.15 * m))
    values, vectors = np.linalg.eigh(whole / np.outer(units, units))
    new = [
        np.average(
            v * (t / ell) ** 0.6,
            weights=shares * np.exp(-((np.log(t / ell) / h) ** 2) / 2),
        )
        for t in values + offset
    ]
    least = (values + offset) / (1 + 0.4 * np.sqrt(d / m)) ** 2
    q = 4 / np.log(1 + np.sqrt(d / m))
    new = ((np.array(new) + m**-1.5) ** q + least**q) ** (1 / q)
    x = (vectors * new) @ vectors.conj().T
    return x * np.outer(units, units) + np.diag(kappa**4 * variances)
