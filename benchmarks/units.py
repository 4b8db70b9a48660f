"""Covariances in mixed units: the error of each entry, and what that accuracy costs."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxproj as jp

from .data import pairwise_covariance
from .exact import entrywise_error, exact_function
from .families import STANDARDISED, in_mixed_units, uniform, valid_correlation
from .peers import with_gradient
from .timing import compiled, progress, ratio, table


@jax.jit
def clipped(a: Any) -> Any:
    values, vectors = jnp.linalg.eigh(a)
    return (vectors * jnp.maximum(values, 0)) @ vectors.T


def accuracy(name: str, matrices: list[np.ndarray]) -> list[str]:
    progress(name)
    errors = []
    for a in map(np.float32, matrices):
        exact = exact_function(a, lambda values: np.maximum(values, 0))
        errors.append([entrywise_error(f(a), exact) for f in (jp.nearest_psd, clipped)])
    return [name, *(f"{error:.0e}" for error in np.max(errors, axis=0))]


def slowdown(function: Callable[[Any], Any], even: np.ndarray, decades: int) -> str:
    units = in_mixed_units(np.random.default_rng(0), np.ones(even.shape[-2:]), decades)
    calls = [compiled(function, np.float32(a)).call for a in (even * units, even)]
    return f"{ratio(*calls):.1f}×"


def first_call(function: Callable[[Any], Any], even: np.ndarray) -> str:
    """Outside `jit`, a small matrix of one scale gets a program without deflation."""

    def wait(a: np.ndarray) -> float:
        jax.clear_caches()
        start = time.perf_counter()
        jax.block_until_ready(function(np.float32(a)))
        return time.perf_counter() - start

    graded = in_mixed_units(np.random.default_rng(0), even, 7)
    waits = np.min([(wait(graded), wait(even)) for _ in range(3)], axis=0)
    return f"{waits[0] / waits[1]:.1f}×"


def report() -> str:
    rng = np.random.default_rng(1)
    with jax.enable_x64(False):
        errors = [
            accuracy(
                f"n = {n}, {decades} decades",
                [in_mixed_units(rng, f(rng, n), decades) for f in 3 * STANDARDISED],
            )
            for n in (3, 30, 100)
            for decades in (3, 7)
        ]
        pairwise = [pairwise_covariance(rng) for _ in range(12)]
        errors.append(
            accuracy("Pairwise covariances of the breast-cancer data", pairwise)
        )
        cases = {
            "`nearest_psd`": (jp.nearest_psd, uniform),
            "… with its gradient": (with_gradient(jp.nearest_psd), uniform),
            "`linalg.logm`": (jp.linalg.logm, valid_correlation),
        }
        costs = []
        for name, (function, family) in cases.items():
            progress(name)
            batch = np.array([family(rng, 8) for _ in range(1024)])
            inputs = family(rng, 30), family(rng, 300), batch
            cells = [slowdown(function, a, span) for a in inputs for span in (3, 7)]
            pairs = map(", ".join, zip(cells[::2], cells[1::2], strict=True))
            costs.append([name, *pairs, first_call(function, inputs[0])])
    return f"""
### Mixed units

The deviations of the variables span 3 or 7 decades, in float32. The error is that of
the worst entry in 12 matrices, over the square root of its two variances. The reference
is Jacobi's method in long double. The drawn matrices are valid, invalid, or have
negative and zero variances.

{table(["Input", "`nearest_psd`", "`jnp.linalg.eigh`, clipped"], errors)}

The times are ratios to the same matrix in one unit, for 3 and for 7 decades. The first
call is at n = 30, outside `jit`. Inside `jit` every matrix gets the longer program.

{table(["Call", "n = 30", "n = 300", "1,024 of n = 8", "First call"], costs)}
"""
