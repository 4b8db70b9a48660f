"""Projection onto the intersection of any sets."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._convex.complex_sets import embed_set
from .._convex.intersection import Intersection
from .._convex.users_sets import as_set, check_image
from .._dominance.problem import DenseDominance
from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.operands import (
    FINITE_DATA,
    NON_NEGATIVE,
    Operand,
    as_array,
    cast,
    working_dtype,
)
from .._engine.problem import Problem
from .._engine.run import run
from .._linalg.arrays import Point
from .._linalg.faces import face_of
from .._linalg.hermitian import doubled, embed, is_complex
from .._spectral.hermitian import extracting
from .._spectral.keywords import GIVEN, may_fix_singular_block, without_missing
from .._spectral.problem import Spectral
from .._toeplitz.problem import toeplitz_or_spectral_problem
from ..sets import PSD, Box, DiagonallyDominant, Set, Symmetric, UnitDiagonal
from ..sets._base import like
from ..sets._entries import Entries
from ..sets._refined_psd import RefinedPSD


def project(
    a: ArrayLike,
    sets: Sequence[Set | Callable[[Point], Point]],
    *,
    weights: ArrayLike | None = None,
    ndim: int = 2,
    **controls: Unpack[Controls],
) -> Any:
    """Return the point nearest to `a` in the intersection of convex `sets`.

    With a `PSD` among the sets, the result is valid like that of `nearest_psd`: the
    `Box`, `UnitDiagonal` and a pattern hold exactly, and the spectral bounds strictly.
    Without one, the last set holds exactly. All others hold to `tol`.

    Args:
        a: Shape `(*batch, *core)`. A complex one needs `ndim=2`. For it `Symmetric`
            means Hermitian, equalities are complex, and `Box` and `DiagonallyDominant`
            are refused.
        sets: Members of `jaxproj.sets`, subclasses of its `Set`, or differentiable
            functions that project one point. The whole batch shares them.
        weights: Minimise `sum(weights * (x - a)**2)` instead. An entry of weight 0 is
            missing, and may be NaN.
        ndim: The number of core axes: 2 for matrices, 1 for vectors.
        **controls: The controls that all projections share.

    Example:
        >>> sets = [jp.sets.Box(-1.0, 1.0), jp.sets.Hyperplane([1.0, 1.0], 1.5)]
        >>> x = jp.project(jnp.array([-10.0, 10.0]), sets, ndim=1)
        >>> print(np.array(x).round(3))
        [0.5 1. ]

    Reference:
        Boyle and Dykstra (1986).
    """
    points = as_array(a, "a", may_be_complex=True)
    if not isinstance(ndim, int) or not 1 <= ndim <= points.ndim:
        raise ValueError(
            f"`ndim` must be between 1 and the number of axes of `a`, whose shape is "
            f"{points.shape}, not {ndim!r}. Use `ndim=1` for vectors."
        )
    if not isinstance(sets, Sequence) or len(sets) == 0:
        raise ValueError(f"`sets` must be a list of at least one set, not {sets!r}.")
    core = points.shape[-ndim:]
    dtype = cast(np.zeros((), points.dtype), working_dtype(points)).dtype
    example = jax.ShapeDtypeStruct(core, dtype)
    operands = {
        "a": Operand(
            points, core, FINITE_DATA if weights is None else GIVEN, may_be_complex=True
        ),
        "weights": Operand(weights, core, NON_NEGATIVE),
    }
    checked = [as_set(each, example) for each in sets]
    has_unit_diagonal = any(isinstance(each, UnitDiagonal) for each in checked)
    may_fix = any(isinstance(each, PSD) for each in checked) and any(
        may_fix_singular_block(core, box.lower, box.upper, has_unit_diagonal)
        for box in checked
        if isinstance(box, Box)
    )
    return run(_project, operands, controls, sets=checked, may_fix=may_fix)


def _project(
    a: Point, sets: list[Set], weights: Point | None = None, may_fix: bool = False
) -> Posed:
    if a.size == 0:
        return Posed.solved(a)
    if is_complex(a):
        sets = [embed_set(each, a) for each in sets]
        weights = None if weights is None else doubled(weights)
        return extracting(_project(embed(a), sets, weights))
    is_well_formed = jnp.all(jnp.array([each._is_well_formed() for each in sets]))
    sets = [each._prepared(a) for each in sets]
    for each in sets:
        check_image(each, a)
    problem = _problem(without_missing(a, weights), sets, weights, may_fix)
    return Posed(problem, is_valid=is_well_formed)


def _problem(
    a: Point, sets: list[Set], weights: Point | None, may_fix: bool
) -> Problem:
    """Recognise the structures that have a faster method or a stronger promise."""
    rows = [each for each in sets if isinstance(each, DiagonallyDominant)]
    has_symmetry = any(isinstance(each, Symmetric) for each in sets)
    if weights is None and len(sets) == 2 and rows and has_symmetry:
        return DenseDominance.build(a, like(a[0], rows[0].margin), rows[0].method)
    if not any(isinstance(each, PSD) for each in sets):
        return Intersection.build(a, sets, weights)
    entries, others = Entries.merge(a, sets)
    if may_fix and entries.bounds is not None:
        face = face_of(*entries.bounds)
        others = [
            RefinedPSD.of(s, face=face) if isinstance(s, PSD) else s for s in others
        ]
    if len(others) == 1 and isinstance(others[0], PSD):
        return toeplitz_or_spectral_problem(a, others[0], entries, weights)
    return Spectral.build(a, [*others, entries], weights)
