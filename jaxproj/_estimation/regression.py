"""Kernel regression of held-out variances on the eigenvalues of the training sets."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._linalg.shapes import Scalar, Vector
from .._linalg.traces import Coefficients

_POWER = 0.6  # Held-out variance grows roughly as this power of the eigenvalue.


class HeldOut(NamedTuple):
    """One entry for each eigenvalue of each training set."""

    values: Vector
    log_shares: Vector  # Of the fold in the sample. An unused entry has −∞.
    variances: Coefficients  # Of the trace with the fold's covariance.
    counts: Coefficients  # Of the plain trace.


def regress(
    targets: Vector, held_out: HeldOut, bandwidth: Scalar
) -> Callable[[Vector], Vector]:
    """The fitted variance, as a function that has two derivatives at `targets`.

    The kernel is a Gaussian in the logarithm of the eigenvalues. It does not depend on
    the coefficients, so the gradient costs only products with it.
    """
    values, log_shares, variances, counts = held_out
    z = (jnp.log(targets)[:, None] - jnp.log(values)[None, :]) / bandwidth
    logs = log_shares[None, :] - z**2 / 2
    kernel = jnp.exp(logs - jax.lax.stop_gradient(logs.max(axis=1, keepdims=True)))
    # Its derivatives in a value's coordinate, by the recurrence of Hermite polynomials.
    kernels = [kernel, z * kernel]
    for order in range(1, 4):
        kernels.append(z * kernels[-1] - order * kernels[-2])

    def in_logs(coefficients: Coefficients, p: float) -> Coefficients:
        """Those of the kernel's derivatives, in the trace of the kernel times ℓ⁻ᵖ."""
        a, b, c = coefficients[0], coefficients[1] / values, coefficients[2] / values**2
        terms = (
            a - p * b + p * (p + 1) * c,
            (b - (2 * p + 1) * c) / bandwidth,
            c / bandwidth**2,
        )
        return jnp.stack(terms) * values[None, :] ** -p

    both = jnp.stack([in_logs(variances, _POWER), in_logs(counts, 0)], axis=-1)
    sums = [sum(kernels[i + j] @ both[j] for j in range(3)) for i in range(3)]

    def fitted(x: Vector) -> Vector:
        # Two terms of each sum's Taylor series.
        step = (jnp.log(targets / x) / bandwidth)[:, None]
        total, count = (sums[0] + step * sums[1] + step**2 / 2 * sums[2]).T
        return x**_POWER * total / count

    return fitted
