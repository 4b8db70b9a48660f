"""Projections onto polyhedral cones, and onto the cut cone."""

import math
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._convex.splitting import Dykstra
from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.operands import FINITE_DATA, Operand, as_array
from .._engine.run import run
from .._engine.solver import Method
from .._info import Info
from .._linalg.scales import frozen_norm
from .._linalg.shapes import Vector
from .._linalg.tracing import with_value
from .active_set import ActiveSet, TightHalfspaces
from .basis import Vectors
from .cone import Cone
from .morillas import Halfspaces, Morillas

MAX_POINTS = 16
_METHODS: list[Method[Cone]] = [
    Method(ActiveSet(), TightHalfspaces),
    Method(Morillas(), Halfspaces),
    Method(Dykstra(), lambda cone, _: Halfspaces(cone, Morillas())),
]


class CutFactors(NamedTuple):
    """A point of the cut cone, and the weights of the cuts that sum to it."""

    projection: Float[Array, "*batch pairs"]
    cut_weights: Float[Array, "*batch cuts"]


def project_cone(x: ArrayLike, normals: ArrayLike, **controls: Unpack[Controls]) -> Any:
    """Return the point nearest to `x` in the cone `{y: normals @ y <= 0}`.

    What is left, `x` less the result, is the nearest non-negative combination of the
    normals. The result is differentiable in both arguments.

    Args:
        x: Shape `(..., d)`.
        normals: Shape `(..., m, d)`. They may be zero, repeated, parallel or opposite.
        **controls: The controls that all projections share. The solvers that fit are
            `ActiveSet()`, `Morillas()` and `Dykstra()`.

    Example:
        >>> normals = jnp.array([[1.0, -1.0, 0.0], [0.0, 1.0, -1.0]])  # Ascending.
        >>> print(np.array(jp.project_cone([1.0, 4.0, 2.0], normals)).round(3))
        [1. 3. 3.]

    Reference:
        Morillas (2005).
    """
    points, rows = _as_vectors(x), as_array(normals, "normals")
    d = points.shape[-1]
    if rows.ndim < 2 or rows.shape[-1] != d:
        raise ValueError(
            f"`normals` must have shape (..., m, {d}) like `x`, not {rows.shape}."
        )
    operands = {
        "x": Operand(points, (d,), FINITE_DATA),
        "normals": Operand(rows, rows.shape[-2:], FINITE_DATA),
    }
    return run(_cone, operands, controls)


def project_cut_cone(
    x: ArrayLike, *, return_factors: bool = False, **controls: Unpack[Controls]
) -> Any:
    """Return the non-negative sum of cuts nearest to `x`: the nearest ℓ₁ metric.

    A cut splits the points in two, and is 1 on the pairs that it separates.

    Args:
        x: Shape `(..., n(n-1)/2)`, for at most 16 points. The pairs i < j come row by
            row, as in SciPy's `pdist`.
        return_factors: Return the named tuple `(projection, cut_weights)`. Weight `k`
            belongs to the cut that splits off each point `i` for which bit `i` of
            `k + 1` is set. The weights are not unique, and carry no gradient.
        **controls: The controls that all projections share. The solvers are those of
            `project_cone`.

    Example:
        >>> x = jnp.array([1.0, 1.0, 5.0])  # It breaks the triangle inequality.
        >>> print(np.array(jp.project_cut_cone(x)).round(3))
        [2. 2. 4.]

    Reference:
        Morillas (2005).
    """
    points = _as_vectors(x)
    pairs = points.shape[-1]
    n = (1 + math.isqrt(1 + 8 * pairs)) // 2
    if math.comb(n, 2) != pairs:
        raise ValueError(
            f"The last axis of `x` must have length n(n-1)/2, such as "
            f"{math.comb(n, 2)} or {math.comb(n + 1, 2)}, not {pairs}."
        )
    if n > MAX_POINTS:
        raise ValueError(
            f"`x` holds the pairs of {n} points, but the limit is {MAX_POINTS}: each "
            "point doubles the number of cuts."
        )
    operands = {"x": Operand(points, (pairs,), FINITE_DATA)}
    return run(_cut_cone, operands, controls, n=n, return_factors=bool(return_factors))


def _as_vectors(x: ArrayLike) -> Any:
    points = as_array(x, "x")
    if points.ndim == 0:
        raise ValueError("`x` must have shape (..., d), not ().")
    return points


def _cone(x: Vector, normals: Vectors) -> Posed[Cone]:
    return Posed(Cone.build(x, normals), _METHODS) if normals.size else Posed.solved(x)


def _cut_cone(x: Vector, n: int, return_factors: bool) -> Posed:
    """Take away the projection onto the polar cone, whose normals are the cuts."""
    cuts = _cuts(n).astype(x.dtype)

    def present(polar: Vector, info: Info) -> tuple[Any, Info]:
        projection = with_value(x - polar, jnp.maximum(x - polar, 0))
        info = info._replace(distance=frozen_norm(polar))
        if not return_factors:
            return projection, info
        weights = info.dual / jnp.sqrt(jnp.sum(cuts, axis=1))
        return CutFactors(projection, weights), info

    return _cone(x, cuts).then(present)


def _cuts(n: int) -> Array:
    # The barrier keeps the compiler from working out a constant of many megabytes.
    subsets = jax.lax.optimization_barrier(jnp.arange(1, 2 ** (n - 1), dtype=jnp.int32))
    first, second = (
        subsets[:, None] >> points.astype(np.int32)[None, :]
        for points in np.triu_indices(n, 1)
    )
    return (first ^ second) & 1
