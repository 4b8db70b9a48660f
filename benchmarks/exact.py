"""A reference for matrices in mixed units: Jacobi's method in long double.

It is accurate relative to each diagonal entry (Demmel and Veselić, 1992).
"""

from collections.abc import Callable

import numpy as np

_MAX_SWEEPS = 100


def exact_spectrum(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of a real symmetric matrix, in no order."""
    b, n = np.array(a, np.longdouble), len(a)
    vectors, eps = np.eye(n, dtype=b.dtype), np.finfo(b.dtype).eps
    for _ in range(_MAX_SWEEPS):
        sizes = np.sqrt(abs(b.diagonal()))
        if np.all(np.triu(abs(b), 1) <= eps * np.outer(sizes, sizes)):
            return b.diagonal(), vectors
        for total in range(n):  # The pairs whose indices add up to this are disjoint.
            partners = (total - np.arange(n)) % n
            p = np.flatnonzero(np.arange(n) < partners)
            q, others = partners[p], abs(b - np.diag(b.diagonal())).max(axis=1)
            half_gap, coupling = (b[q, q] - b[p, p]) / 2, b[p, q]
            # Beside a zero on the diagonal, a wide angle could mix a small variable
            # with a large one. So it waits for the larger entries of its rows.
            is_due = abs(coupling) > np.maximum(others[p], others[q]) / 100
            is_due |= abs(half_gap) > 100 * abs(coupling)
            p, q, half_gap, coupling = (x[is_due] for x in (p, q, half_gap, coupling))
            length = np.copysign(np.hypot(half_gap, coupling), half_gap)
            slope = coupling / (half_gap + length)
            cosine = 1 / np.hypot(1, slope)
            for x in (b, b.T, vectors):
                first, second = x[:, p] * cosine, x[:, q] * cosine
                x[:, p], x[:, q] = first - slope * second, second + slope * first
            b[p, q] = b[q, p] = 0
    raise ArithmeticError("The rotations did not converge.")


def exact_function(a: np.ndarray, fn: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply `fn` to the eigenvalues of a symmetric or Hermitian matrix."""
    if np.iscomplexobj(a):
        x = exact_function(np.block([[a.real, -a.imag], [a.imag, a.real]]), fn)
        return x[: len(a), : len(a)] + 1j * x[len(a) :, : len(a)]
    values, vectors = exact_spectrum(a)
    return np.array((vectors * fn(values)) @ vectors.T, np.float64)


def entrywise_error(x: np.ndarray, exact: np.ndarray) -> float:
    """The largest error of an entry, over the square root of its two variances."""
    deviations = np.sqrt(abs(exact.diagonal()))
    return float(np.max(abs(np.asarray(x) - exact) / np.outer(deviations, deviations)))
