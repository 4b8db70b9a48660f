"""From spectral bounds and entry constraints to the problem that exploits them best."""

import jax
import jax.numpy as jnp

from .._convex.metrics import Weighted
from .._linalg.arrays import Matrix, divide_or_zero, frozen_norm, symmetrize
from ..sets import PSD
from ..sets._entries import Entries
from .bounded import Bounded
from .closed_form import SpectrumOnly
from .correlation import Correlation
from .problem import Spectral


def spectral_problem(
    a: Matrix,
    psd: PSD,
    entries: Entries,
    weights: Matrix | None = None,
    kind: type[Spectral] | None = None,
) -> Spectral:
    """A family above this one may name its own `kind`, for an unweighted problem."""
    if weights is not None:
        mirrored = symmetrize(weights)
        mean = a + divide_or_zero(weights.T / 2, mirrored) * (a.T - a)
        mean = jnp.where(weights > 0, mean, a.T)
        mean = symmetrize(jnp.where(weights.T > 0, mean, a))
        offset = frozen_norm(jnp.sqrt(jax.lax.stop_gradient(weights)) * (a - mean))
        metric = Weighted.build(mean, mirrored)
        # The metric divides the objective by a typical weight, so any barrier too.
        return (Spectral if entries.ties.name else Bounded)(
            mean, offset, (psd._at_penalty(metric.unit**2), entries), metric
        )
    # What is orthogonal to an affine set cannot influence the nearest point in it.
    reduced = entries.project(a) if entries.is_affine else symmetrize(a)
    return (kind or _kind(psd, entries))(
        reduced, frozen_norm(a - reduced), (psd, entries)
    )


def _kind(psd: PSD, entries: Entries) -> type[Spectral]:
    if entries.is_symmetry_only:
        return SpectrumOnly
    if entries.ties.name is not None:
        return Spectral
    return Correlation if psd._is_floor_only and entries.is_diagonal_only else Bounded
