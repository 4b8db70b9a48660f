"""From spectral bounds and entry constraints to the problem that exploits them best."""

import jax
import jax.numpy as jnp

from .._convex.metrics import Weighted, typical_size
from .._linalg.arrays import (
    Matrix,
    Vector,
    divide_or_zero,
    frozen_norm,
    set_diagonal,
    symmetrize,
)
from ..sets import PSD
from ..sets._entries import Entries
from .bounded import Bounded
from .closed_form import ScaledSpectrum, SpectrumOnly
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
        mean = _with_known_diagonal(jnp.where(weights.T > 0, mean, a), entries)
        offset = frozen_norm(jnp.sqrt(jax.lax.stop_gradient(weights)) * (a - mean))
        metric = Weighted.build(mean, mirrored)
        # The metric divides the objective by a typical weight, so any barrier too.
        return (Spectral if entries.ties.name else Bounded)(
            mean, offset, (psd._at_penalty(metric.unit**2), entries), metric
        )
    # What is orthogonal to an affine set cannot influence the nearest point in it.
    reduced = (
        entries.project(a) if entries.is_affine else _with_known_diagonal(a, entries)
    )
    return (kind or _kind(psd, entries))(
        reduced, frozen_norm(a - reduced), (psd, entries)
    )


def scaled_problem(a: Matrix, psd: PSD, entries: Entries, w: Vector) -> Spectral | None:
    """That for the weights wᵢwⱼ, if scaling the variables removes them."""
    if not psd._is_floor_only or entries.ties.name or entries.bounds:
        return None
    unit, reduced = typical_size(w), entries.project(a)
    metric = Weighted(jnp.outer(w / unit, w / unit), reduced, unit)
    offset = unit * frozen_norm(jnp.sqrt(metric.curvature) * (a - reduced))
    kind = ScaledSpectrum if entries.diagonal is None else Correlation
    return kind(reduced, offset, (psd._at_penalty(unit**2), entries), metric)


def _with_known_diagonal(a: Matrix, entries: Entries) -> Matrix:
    """The input's own diagonal would only inflate the scale of the tolerance."""
    a = symmetrize(a)
    return a if entries.diagonal is None else set_diagonal(a, entries.diagonal)


def _kind(psd: PSD, entries: Entries) -> type[Spectral]:
    if entries.is_symmetry_only:
        return SpectrumOnly
    if entries.ties.name is not None:
        return Spectral
    return Correlation if psd._is_floor_only and entries.is_diagonal_only else Bounded
