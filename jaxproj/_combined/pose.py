"""From the values of one member's keywords to its problem."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._convex.metrics import Weighted, typical_size
from .._engine.member import Posed
from .._linalg.arrays import (
    Matrix,
    Scalar,
    Vector,
    divide_or_zero,
    frozen_norm,
    on_diagonal,
    set_diagonal,
    symmetrize,
)
from .._linalg.faces import Face, face_of
from .._linalg.hermitian import doubled, is_complex
from .._spectral.constraints import Constraints, Facts
from .._spectral.problem import Spectral
from .._spectral.spectral_bounds import SpectralBounds
from ..sets._entries import Entries
from ..sets._patterns import Ties
from .hermitian import pose_hermitian
from .plan import plan

Mask = Bool[Array, "n n"]


def pose_nearest(
    a: Matrix,
    weights: Matrix | None = None,
    variable_weights: Vector | None = None,
    **keywords: Any,
) -> Posed:
    """The keywords are those of `constraints_of`."""
    if a.size == 0:
        return Posed.solved(a)
    if weights is not None and "fixed" in keywords:
        keywords["fixed"] = fixed_numbers(a, keywords["fixed"])
    if is_complex(a):
        keywords |= {"weights": weights, "variable_weights": variable_weights}
        return pose_hermitian(pose_nearest, a, **keywords)
    kept = keywords.get("fixed")
    if keywords.get("keep_variance"):
        kept = on_diagonal(a) | (False if kept is None else kept)
    a = without_missing(a, weights, kept)
    constraints = constraints_of(a, **keywords)
    return Posed(nearest_problem(a, constraints, weights, variable_weights))


def fixed_numbers(a: Array, fixed: Mask) -> Mask:
    """Move a `fixed` mark from a NaN to its mirror, or drop it if both are NaN."""
    is_number = jnp.isfinite(a)
    return (fixed | (fixed & ~is_number).T) & is_number


def without_missing(
    a: Array, weights: Array | None, fixed: Mask | None = None
) -> Array:
    """Start each missing entry at zero, unless it is fixed at a number."""
    if weights is None:
        return a
    is_missing = weights == 0
    if fixed is not None:
        is_missing &= ~((fixed | fixed.T) & jnp.isfinite(a))
    return jnp.where(is_missing, 0, a)


def constraints_of(
    a: Matrix,
    facts: Facts,
    min_eigenvalue: Scalar,
    max_eigenvalue: Scalar | None = None,
    max_condition: Scalar | None = None,
    softness: Scalar | None = None,
    trace: Scalar | None = None,
    is_hermitian: bool = False,
    **keywords: Any,
) -> Constraints:
    """The further keywords are those of `entries_of`."""
    entries = entries_of(a, is_hermitian=is_hermitian, **keywords)
    bounds = min_eigenvalue, max_eigenvalue, max_condition, softness, trace
    spectrum = SpectralBounds(*bounds, face_if_any(entries, facts), is_hermitian)
    return Constraints(spectrum, entries, None, facts)


def face_if_any(entries: Entries, facts: Facts) -> Face | None:
    return (
        face_of(*entries.bounds) if facts.may_be_singular and entries.bounds else None
    )


def entries_of(
    a: Matrix,
    ties: Ties,
    lower: Matrix | None = None,
    upper: Matrix | None = None,
    fixed: Mask | None = None,
    unit_diagonal: bool = False,
    keep_variance: bool = False,
    is_hermitian: bool = False,
) -> Entries:
    ties.check(a.shape)
    if is_hermitian and unit_diagonal and fixed is not None:
        fixed |= doubled(jnp.eye(len(a) // 2, dtype=bool))  # The diagonal is real.
    variance = a[0, 0] if keep_variance else None
    if unit_diagonal:
        variance = jnp.ones((), a.dtype)
        lower = None if lower is None else jnp.where(on_diagonal(a), -jnp.inf, lower)
        upper = None if upper is None else jnp.where(on_diagonal(a), jnp.inf, upper)
        fixed = None if fixed is None else fixed & ~on_diagonal(a)
    if fixed is not None:
        a = jnp.where(fixed == fixed.T, symmetrize(a), jnp.where(fixed, a, a.T))
        fixed = fixed | fixed.T
    return Entries.build(
        a, ties, diagonal=variance, lower=lower, upper=upper, fixed=fixed
    )


def spectral_problem(a: Matrix, offset: Scalar, constraints: Constraints) -> Spectral:
    return Spectral(a, offset, constraints, plan(constraints, len(a)))  # pyright: ignore[reportCallIssue]


def nearest_problem(
    a: Matrix,
    constraints: Constraints,
    weights: Matrix | None = None,
    variable_weights: Vector | None = None,
) -> Spectral:
    """Split off the part of `a` that cannot influence the result."""
    entries = constraints.entries
    if weights is None and variable_weights is None:
        # What is orthogonal to an affine set cannot influence the nearest point in it.
        reduced = entries.project(a) if entries.is_affine else _reduced(a, entries)
        return spectral_problem(reduced, frozen_norm(a - reduced), constraints)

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
    return spectral_problem(mean, offset, constraints)


def _reduced(a: Matrix, entries: Entries) -> Matrix:
    """Where the diagonal is known, the input's own would only inflate the tolerance."""
    a = symmetrize(a)
    return a if entries.diagonal is None else set_diagonal(a, entries.diagonal)
