"""From the values of one member's keywords to its problem."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._convex.metrics import Weighted, typical_size
from .._engine.member import Posed
from .._linalg.faces import Face, face_of
from .._linalg.hermitian import doubled, is_complex
from .._linalg.scales import divide_or_zero, frozen_norm
from .._linalg.shapes import Matrix, Vector
from .._linalg.square import on_diagonal, set_diagonal, symmetrize
from .._spectral.constraints import Constraints, Facts
from .._spectral.problem import Spectral
from .._spectral.spectral_bounds import SpectralBounds
from ..sets._entries import Entries
from .hermitian import pose_hermitian
from .keywords import Keywords, Structure, fixed_pairs
from .plan import plan


def pose_nearest(
    keywords: Keywords[Array], structure: Structure, a: Matrix
) -> Posed[Spectral]:
    if a.size == 0:
        return Posed.solved(a)
    keywords = with_fixed_numbers(a, keywords)
    if is_complex(a):
        return pose_hermitian(pose_nearest, keywords, structure, a)
    kept = keywords.fixed
    if structure.keep_variance:
        kept = on_diagonal(a) | (False if kept is None else kept)
    a = without_missing(a, keywords.weights, kept)
    constraints = constraints_of(a, keywords, structure)
    return pose_weighted(a, constraints, keywords.weights, keywords.variable_weights)


def with_fixed_numbers(a: Array, keywords: Keywords[Array]) -> Keywords[Array]:
    """Move a `fixed` mark from a NaN to its mirror, or drop it if both are NaN."""
    if keywords.weights is None or (fixed := keywords.fixed) is None:
        return keywords
    is_number = jnp.isfinite(a)
    return keywords._replace(fixed=(fixed | (fixed & ~is_number).T) & is_number)


def without_missing(
    a: Array, weights: Array | None, fixed: Bool[Array, "n n"] | None = None
) -> Array:
    """Start each missing entry at zero, unless it is fixed at a number."""
    if weights is None:
        return a
    is_missing = weights == 0
    if fixed is not None:
        is_missing &= ~((fixed | fixed.T) & jnp.isfinite(a))
    return jnp.where(is_missing, 0, a)


def constraints_of(
    a: Matrix, keywords: Keywords[Array], structure: Structure
) -> Constraints:
    assert keywords.min_eigenvalue is not None
    entries = entries_of(a, keywords, structure)
    spectrum = SpectralBounds(
        floor=keywords.min_eigenvalue,
        ceiling=keywords.max_eigenvalue,
        condition=keywords.max_condition,
        softness=keywords.softness,
        trace=keywords.trace,
        face=face_if_any(entries, structure.facts),
        is_hermitian=structure.is_hermitian,
    )
    return Constraints(spectrum, entries, None, structure.facts)


def face_if_any(entries: Entries, facts: Facts) -> Face | None:
    bounds = entries.bounds
    return face_of(*bounds) if facts.may_be_singular and bounds else None


def entries_of(a: Matrix, keywords: Keywords[Array], structure: Structure) -> Entries:
    structure.ties.check(a.shape)
    lower, upper, fixed = keywords.lower, keywords.upper, keywords.fixed
    variance = a[0, 0] if structure.keep_variance else None
    if structure.unit_diagonal:
        if structure.is_hermitian and fixed is not None:
            fixed |= doubled(jnp.eye(len(a) // 2, dtype=bool))  # The diagonal is real.
        variance = jnp.ones((), a.dtype)
        lower = None if lower is None else jnp.where(on_diagonal(a), -jnp.inf, lower)
        upper = None if upper is None else jnp.where(on_diagonal(a), jnp.inf, upper)
        fixed = None if fixed is None else fixed & ~on_diagonal(a)
    if fixed is not None:
        a, fixed = fixed_pairs(a, fixed)
    return Entries.build(
        a, structure.ties, diagonal=variance, lower=lower, upper=upper, fixed=fixed
    )


def pose_weighted(
    a: Matrix,
    constraints: Constraints,
    weights: Matrix | None = None,
    variable_weights: Vector | None = None,
) -> Posed[Spectral]:
    """Split off the part of `a` that cannot influence the result."""
    entries = constraints.entries
    if weights is None and variable_weights is None:
        # What is orthogonal to an affine set cannot influence the nearest point in it.
        reduced = entries.project(a) if entries.is_affine else _reduced(a, entries)
        return plan(reduced, frozen_norm(a - reduced), constraints)

    unit, is_product = 1.0, weights is None
    weights = jnp.ones_like(a) if weights is None else weights
    if (w := variable_weights) is not None:
        unit = typical_size(w)
        weights *= jnp.outer(w / unit, w / unit)
    mirrored = symmetrize(weights)
    mean = a + divide_or_zero(weights.T / 2, mirrored) * (a.T - a)
    mean = jnp.where(weights > 0, mean, a.T)
    mean = _reduced(jnp.where(weights.T > 0, mean, a), entries)
    offset = unit * frozen_norm(jnp.sqrt(jax.lax.stop_gradient(weights)) * (a - mean))
    typical = typical_size(mirrored)
    curvature = mirrored / typical
    # A known diagonal needs no weights.
    if entries.diagonal is not None and not is_product:
        is_known = on_diagonal(a)
        if constraints.spectrum.is_hermitian:
            is_known = doubled(jnp.eye(len(a) // 2, dtype=bool))
        curvature = jnp.where(is_known, 1, curvature)
    metric = Weighted(curvature, mean, unit * jnp.sqrt(typical), is_product)
    # The metric divides the objective by a typical weight, so any barrier too.
    spectrum = constraints.spectrum._divide_barrier(metric.unit**2)
    constraints = dataclasses.replace(constraints, spectrum=spectrum, metric=metric)
    return plan(mean, offset, constraints)


def _reduced(a: Matrix, entries: Entries) -> Matrix:
    """Where the diagonal is known, the input's own would only inflate the tolerance."""
    a = symmetrize(a)
    return a if entries.diagonal is None else set_diagonal(a, entries.diagonal)
