"""The link's logarithm at a zero input, found roughly on the host as a start."""

import functools

import numpy as np

from .interior import HostMatrix
from .intervals import KAPPA
from .region import Region

_ROUGH = {"maxiter": 30, "gtol": 1e-3}


@functools.lru_cache(64)
def logarithm_at_origin(region: Region) -> HostMatrix:
    """It minimises the function of `dual.py`. The diagonal may be off by a constant."""
    n, is_constrained = region.n, region.is_constrained
    if not region.has_bounds:
        return np.zeros((n, n))
    # They are slow to import.
    from scipy.optimize import minimize
    from scipy.special import expit, logsumexp, softmax

    lower, widths = region.lower - region.floor * np.eye(n), region.upper - region.lower
    trace = n * (1 - region.floor)

    def matrix(entries: np.ndarray) -> HostMatrix:
        s = np.zeros((n, n))
        s[is_constrained] = entries
        return (s + s.T) / 2

    def loss(entries: np.ndarray) -> tuple[float, np.ndarray]:
        values, vectors = np.linalg.eigh(s := matrix(entries))
        exponential = (vectors * trace * softmax(values)) @ vectors.T
        terms = widths * KAPPA * np.logaddexp(0, -s / KAPPA) - lower * s
        gradient = exponential - lower - widths * expit(-s / KAPPA)
        return trace * logsumexp(values) + terms.sum(), gradient[is_constrained]

    start = np.zeros(is_constrained.sum())
    return matrix(minimize(loss, start, jac=True, method="L-BFGS-B", options=_ROUGH).x)
