"""The centre of the matrices within a box and a floor, found on the host."""

import numpy as np
from jaxtyping import Float

HostMatrix = Float[np.ndarray, "n n"]

_LEAST_ROOM = 1e-9  # In a thinner set, even float64 would be inaccurate.
_THRESHOLDS = 8.0 ** -np.arange(1, 12)


def analytic_centre(
    lower: HostMatrix, upper: HostMatrix, floor: float
) -> HostMatrix | None:
    """The x in the box with the largest det(x − floor·I), or `None` without room.

    It is unique, so saved layers can depend on it. Below a threshold the logarithm is
    continued by a parabola, which allows any start. The threshold falls until no
    eigenvalue is below it.
    """
    x = np.clip(0, lower, upper)
    if np.array_equal(x, np.eye(len(x))):
        return x
    for threshold in _THRESHOLDS:
        x = _maximise(x, lower, upper, floor, threshold)
        if np.linalg.eigvalsh(x)[0] - floor >= max(threshold, _LEAST_ROOM):
            return x
        # For any definite p, λmin(x) ≤ ⟨p, x⟩ / tr p, which is largest at a corner.
        p = _log_determinant(x, floor, threshold)[1]
        if np.sum(p * np.where(p > 0, upper, lower)) / p.trace() - floor <= _LEAST_ROOM:
            break
    return None


def _log_determinant(
    x: HostMatrix, floor: float, threshold: float
) -> tuple[float, HostMatrix]:
    """The continued function, and its gradient."""
    values, vectors = np.linalg.eigh(x)
    kept = np.maximum(values - floor, threshold)
    below = (values - floor) / kept - 1
    gradient = (vectors * ((1 - below) / kept)) @ vectors.T
    return np.sum(np.log(kept) + below - below**2 / 2), gradient


def _maximise(
    x: HostMatrix, lower: HostMatrix, upper: HostMatrix, floor: float, threshold: float
) -> HostMatrix:
    # It is slow to import, and rarely used.
    from scipy.optimize import minimize

    pairs = np.nonzero(np.triu(lower < upper))
    x = x.copy()

    def loss(entries: np.ndarray) -> tuple[float, np.ndarray]:
        x[pairs] = x.T[pairs] = entries
        value, gradient = _log_determinant(x, floor, threshold)
        return -value, -2 * gradient[pairs]

    if len(pairs[0]):
        x[pairs] = x.T[pairs] = minimize(
            loss,
            x[pairs],
            jac=True,
            method="L-BFGS-B",
            bounds=np.stack([lower[pairs], upper[pairs]], axis=1),
            options={"ftol": 0, "gtol": 1e-10, "maxiter": 5000},
        ).x
    return x
