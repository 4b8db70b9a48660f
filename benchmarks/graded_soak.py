"""The soak of covariances in mixed units, with each entry judged on its own scale."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxproj as jp

from .families import STANDARDISED, in_mixed_units
from .timing import progress, table

ORDERS, BATCH = (3, 8, 8, 16, 30), 50
CLOSED_FORM, ITERATIVE = 1e-3, 0.03  # The errors that docs/promises.md allows.


def psd(**keywords: Any) -> Callable[..., Any]:
    return functools.partial(jp.nearest_psd, **keywords)


def with_fixed_variances(a: Any, **controls: Any) -> Any:
    return jp.nearest_psd(a, fixed=np.eye(a.shape[-1], dtype=bool), **controls)


def with_weights(a: Any, **controls: Any) -> Any:
    index = np.arange(a.shape[-1])
    return jp.nearest_psd(a, weights=3 ** np.sin(index[:, None] + index), **controls)


# The call, the error allowed, and how many of the families it accepts.
PROJECTORS = {
    "PSD": (psd(), CLOSED_FORM, 4),
    "PSD, floor of 1e-5": (psd(min_eigenvalue=1e-5), CLOSED_FORM, 4),
    "PSD, condition ≤ 1e6": (psd(max_condition=1e6), CLOSED_FORM, 4),
    "Covariance": (jp.nearest_covariance, CLOSED_FORM, 3),
    "`shrink`": (jp.shrink, CLOSED_FORM, 3),
    "SDD": (jp.nearest_sdd, ITERATIVE, 3),
    "PSD, no negative entry": (psd(lower=0.0), ITERATIVE, 3),
    "PSD, weights": (with_weights, ITERATIVE, 3),
    "PSD, fixed variances": (with_fixed_variances, ITERATIVE, 3),
}


def judge(nearest: Callable[..., Any], a: np.ndarray) -> np.ndarray:
    """For each matrix: if it failed, was refused or lacks a factor, and its error."""
    x, info = nearest(a.astype(np.float32), return_info=True)
    is_solved, is_refused = (
        np.array(info.status) == status
        for status in (jp.Status.CONVERGED, jp.Status.BADLY_SCALED)
    )
    lacks_factor = is_solved & ~np.isfinite(jnp.linalg.cholesky(x)).all(axis=(1, 2))
    with jax.enable_x64(True):
        exact = np.array(nearest(a))
    variances = np.maximum(*(abs(np.diagonal(y, 0, 1, 2)) for y in (a, exact)))
    implied = abs(a).max(axis=2) ** 2 / abs(a).max(axis=(1, 2))[:, None]
    is_zero = np.diagonal(a, 0, 1, 2) == 0
    least = np.where(is_zero, np.inf, variances).min(axis=1, keepdims=True)
    variances = np.maximum(variances, is_zero * np.maximum(implied, least))
    errors = abs(np.array(x) - exact) / np.sqrt(
        variances[:, None] * variances[..., None]
    )
    errors = np.where(is_solved, errors.max(axis=(1, 2)), 0)
    return np.c_[~is_solved & ~is_refused, is_refused, lacks_factor, errors]


def soak_graded(count: int) -> tuple[str, bool]:
    """Return a table, and whether it shows a fault."""
    rows, has_fault = [], False
    for name, (nearest, allowed, accepted) in PROJECTORS.items():
        progress(f"{name}, in mixed units")
        rng, found = np.random.default_rng(0), []
        nearest = jax.jit(nearest, static_argnames="return_info")
        for n in itertools.islice(itertools.cycle(ORDERS), count // BATCH):
            families = itertools.islice(itertools.cycle(STANDARDISED[:accepted]), BATCH)
            a = [in_mixed_units(rng, f(rng, n), rng.uniform(1, 7)) for f in families]
            found.append(judge(nearest, np.float64(np.float32(a))))
        found = np.concatenate(found)
        counts, error = found[:, :3].sum(axis=0).astype(int), found[:, 3].max()
        rows.append([name, f"{len(found):,}", *counts, f"{error:.0e}"])
        has_fault |= bool(counts[0] or counts[2] or not error <= allowed)
    header = ["In mixed units", "Matrices", "Failures", "`BADLY_SCALED`"]
    return table([*header, "Failed Cholesky", "Worst entry"], rows), has_fault
