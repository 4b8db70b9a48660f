"""A matrix well inside a box and a floor, found on the host before any tracing."""

import numpy as np
from jaxtyping import Float

HostMatrix = Float[np.ndarray, "n n"]

_LEAST_ROOM = 1e-9  # Float64 could not keep the first promise in a thinner set.
_SHARPNESSES = 4.0 ** np.arange(1, 20)


def interior_point(
    lower: HostMatrix, upper: HostMatrix, floor: float
) -> HostMatrix | None:
    """A matrix in the box whose least eigenvalue is well above `floor`, or `None`.

    Its room above the floor is at least a quarter of the most that the box allows. The
    method maximises a soft minimum of the eigenvalues, and sharpens that in stages.
    """
    x, most = np.clip(0, lower, upper), 1.0
    for sharpness in _SHARPNESSES:
        room = np.linalg.eigvalsh(x).min(initial=1) - floor
        if room > _LEAST_ROOM and 4 * room >= most - floor:
            return x
        if most - floor <= _LEAST_ROOM:
            return None
        x = _maximise_soft_minimum(x, lower, upper, sharpness)
        # For any density matrix p, λmin(x) ≤ ⟨p, x⟩, which is largest at a corner.
        density = _soft_minimum(x, sharpness)[1]
        most = min(most, np.sum(density * np.where(density > 0, upper, lower)))
    return x if np.linalg.eigvalsh(x)[0] - floor > _LEAST_ROOM else None


def _soft_minimum(x: HostMatrix, sharpness: float) -> tuple[float, HostMatrix]:
    """−log tr exp(−sharpness · x) / sharpness, and its gradient, a density matrix."""
    values, vectors = np.linalg.eigh(x)
    weights = np.exp(sharpness * (values[0] - values))
    density = (vectors * (weights / weights.sum())) @ vectors.T
    return values[0] - np.log(weights.sum()) / sharpness, density


def _maximise_soft_minimum(
    x: HostMatrix, lower: HostMatrix, upper: HostMatrix, sharpness: float
) -> HostMatrix:
    # It is slow to import, and rarely used.
    from scipy.optimize import minimize

    pairs = np.nonzero(np.triu(lower < upper))
    x = x.copy()

    def loss(entries: np.ndarray) -> tuple[float, np.ndarray]:
        x[pairs] = x.T[pairs] = entries
        value, density = _soft_minimum(x, sharpness)
        return -value, -2 * density[pairs]

    if len(pairs[0]):
        x[pairs] = x.T[pairs] = minimize(
            loss,
            x[pairs],
            jac=True,
            method="L-BFGS-B",
            bounds=np.stack([lower[pairs], upper[pairs]], axis=1),
            options={"ftol": 0, "gtol": 1e-12, "maxiter": 200},
        ).x
    return x
