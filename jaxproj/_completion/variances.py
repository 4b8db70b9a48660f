"""The cap on a missing variance.

If the other variables are singular or worse, the given entries move less and less as
that variance grows. Without a cap there would be no nearest matrix.
"""

import dataclasses

import jax.numpy as jnp

from .._linalg.scales import largest
from .._linalg.shapes import Matrix
from .._linalg.square import diagonal, on_diagonal
from .._spectral.constraints import Constraints
from ..sets._entries import Entries

_HEADROOM = 10
# As a share of a covariance, so that the cap stays finite. No dtype resolves less.
_LEAST_VARIANCE = 1e-7


def with_variance_caps(a: Matrix, constraints: Constraints) -> Constraints:
    entries, metric = constraints.entries, constraints.metric
    if entries.diagonal is not None or metric is None:
        return constraints
    is_missing = diagonal(entries.ties.mean(metric.curvature)) == 0
    sizes = jnp.abs(entries.project(a))
    # Variable j alone explains aᵢⱼ²/aⱼⱼ, in whatever units.
    variances = jnp.maximum(diagonal(sizes)[None, :], _LEAST_VARIANCE * sizes)
    ratios = sizes / jnp.where(variances > 0, variances, 1)
    explained = jnp.sum(sizes * jnp.where(is_missing[None, :], 1, ratios), axis=1)
    caps = _HEADROOM * (explained + largest(sizes) + constraints.spectrum._magnitude(a))
    is_capped = on_diagonal(a) & is_missing[None, :]
    caps = entries.ties.maximum(jnp.where(is_capped, caps[None, :], -jnp.inf))
    lower, upper = entries.bounds or (jnp.full_like(a, -jnp.inf), jnp.inf)
    upper = jnp.where((caps >= 0) & (caps < upper), caps, upper)
    capped = Entries(entries.ties, None, (lower, upper), is_affine=False)
    return dataclasses.replace(constraints, entries=capped)
