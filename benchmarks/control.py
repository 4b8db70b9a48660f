"""Linear matrix inequalities from control, and random plants for them."""

from typing import Any

import numpy as np

FLOOR = 0.1


def _floor(like: Any) -> np.ndarray:
    return FLOOR * np.eye(like.shape[0], dtype=getattr(like, "dtype", float))


def lyapunov(p: Any, plant: Any) -> Any:
    """xᵀPx falls along x′ = Ax. Like the next, it takes cvxpy's expressions too."""
    return p - _floor(p), -plant.T @ p - p @ plant - _floor(p)


def feedback(unknowns: Any, plant: Any, inputs: Any) -> Any:
    """The gain YQ⁻¹ makes x′ = Ax + Bu stable."""
    q, y = unknowns
    change = plant @ q + q @ plant.T + inputs @ y + y.T @ inputs.T
    return q - _floor(q), -change - _floor(q)


def random_plant(rng: np.random.Generator, n: int, decay: float) -> np.ndarray:
    """Its eigenvalues fill a disc of radius one, whose right edge is at −`decay`."""
    a = rng.normal(size=(n, n)) / n**0.5
    return a - (np.linalg.eigvals(a).real.max() + decay) * np.eye(n)
