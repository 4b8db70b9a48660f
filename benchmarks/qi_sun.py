"""Qi and Sun's (2006) Newton method for the nearest correlation matrix, in NumPy.

This is our own implementation, not theirs. It has Borsdorf and Higham's (2010) diagonal
preconditioner, and multiplies by the smaller side of the spectrum.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg


class Point(NamedTuple):
    y: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    objective: float
    gradient: np.ndarray


def evaluate(a: np.ndarray, y: np.ndarray) -> Point:
    values, vectors = np.linalg.eigh(a + np.diag(y))
    kept = np.maximum(values, 0)
    return Point(y, values, vectors, kept @ kept / 2 - y.sum(), vectors**2 @ kept - 1)


def direction(point: Point) -> np.ndarray:
    _, values, vectors, _, gradient = point
    is_complement = 2 * np.sum(values < 0) < len(values)
    on_side = (values < 0) == is_complement
    sizes, side, squares = abs(values), vectors[:, on_side], vectors**2
    weights = 2 * sizes[on_side] / (sizes[on_side] + sizes[:, None])
    weights[on_side] = 1

    def hessian(y: np.ndarray) -> np.ndarray:
        part = np.sum(
            side * (vectors @ (weights * (vectors.T @ (side * y[:, None])))), 1
        )
        return y - part if is_complement else part

    pivots = np.sum(side**2 * (squares @ weights), axis=1)
    pivots = np.maximum(1 - pivots if is_complement else pivots, 1e-8)
    operators: list[Any] = [
        LinearOperator(vectors.shape, f, dtype=float)
        for f in (hessian, lambda r: r / pivots)
    ]
    rtol = min(0.01, np.linalg.norm(gradient))
    return cg(operators[0], -gradient, rtol=rtol, maxiter=200, M=operators[1])[0]


def nearest_correlation(a: np.ndarray, tol: float) -> np.ndarray:
    point = evaluate(a, 1 - a.diagonal())
    while np.linalg.norm(point.gradient) > tol * np.linalg.norm(a):
        step = direction(point)
        for length in 0.5 ** np.arange(20):
            trial = evaluate(a, point.y + length * step)
            allowed = 1e-4 * length * point.gradient @ step + 1e-13 * abs(
                point.objective
            )
            if trial.objective - point.objective <= allowed:
                break
        point = trial
    factor = point.vectors * np.sqrt(np.maximum(point.values, 0))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return factor @ factor.T
