"""Projection onto the intersection of any sets."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike

from .._convex.admm import splitting_methods
from .._convex.any_sets import AnySets
from .._convex.complex_sets import embed_set
from .._convex.metrics import Weighted
from .._convex.users_sets import as_set, check_image
from .._dominance.dominance import DenseDominance
from .._dominance.dual import ROW_NEWTON
from .._dominance.two_sets import SPLITTING
from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.operands import (
    FINITE_DATA,
    NON_NEGATIVE,
    Operand,
    Values,
    as_array,
    cast,
    working_dtype,
)
from .._engine.run import run
from .._linalg.hermitian import doubled, embed, is_complex
from .._linalg.shapes import Point
from .._spectral.constraints import Constraints, Facts
from .._spectral.spectral_bounds import SpectralBounds
from ..sets import PSD, Box, DiagonallyDominant, Pattern, Set, Symmetric, UnitDiagonal
from ..sets._base import like
from ..sets._entries import Entries, require_pairwise
from ..sets._patterns import Ties
from .call import GIVEN
from .facts import find_facts
from .hermitian import extracting
from .keywords import Keywords, Structure
from .plan import plan
from .pose import face_if_any, pose_weighted, without_missing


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
    if any(isinstance(each, PSD | Pattern) for each in checked):
        for box in (each for each in checked if isinstance(each, Box)):
            require_pairwise(box.lower, box.upper)

    facts = functools.partial(_facts, sets=checked, core=core)
    return run(_project, operands, controls, facts, sets=checked)


def _facts(values: Values, sets: list[Set], core: tuple[int, ...]) -> Facts:
    """Those of the keywords of `nearest_psd` that mean the same bounds."""
    if not (cones := [each for each in sets if isinstance(each, PSD)]):
        return Facts()
    boxes, psd = [each for each in sets if isinstance(each, Box)], cones[-1]

    def tightest(bounds: list[Any], choose: Any) -> Any:
        traced = [bound for bound in bounds if isinstance(bound, Tracer)]
        return (
            traced[0] if traced else functools.reduce(choose, bounds) if boxes else None
        )

    keywords = Keywords(
        min_eigenvalue=psd.min_eigenvalue,
        max_eigenvalue=psd.max_eigenvalue,
        max_condition=psd.max_condition,
        lower=tightest([box.lower for box in boxes], np.maximum),
        upper=tightest([box.upper for box in boxes], np.minimum),
        weights=values.get("weights"),
    )
    keywords = jax.tree.map(lambda x: cast(x, values["a"].real.dtype), keywords)
    ties = [s._ties for s in sets if isinstance(s, Pattern) and s._ties.name]
    is_unit = any(isinstance(each, UnitDiagonal) for each in sets)
    a = values["a"] if len(sets) == 1 else None  # Only a closed form reads it.
    return find_facts(a, keywords, Structure([*ties, Ties()][0], is_unit), core)


def _project(
    a: Point,
    sets: list[Set],
    facts: Facts,
    weights: Point | None = None,
    is_hermitian: bool = False,
) -> Posed:
    if a.size == 0:
        return Posed.solved(a)
    if is_complex(a):
        sets = [embed_set(each, a) for each in sets]
        weights = None if weights is None else doubled(weights)
        return extracting(_project(embed(a), sets, facts, weights, True))
    is_well_formed = jnp.all(jnp.array([each._is_well_formed() for each in sets]))
    sets = [each._prepared(a) for each in sets]
    for each in sets:
        check_image(each, a)
    posed = _pose(without_missing(a, weights), sets, weights, facts, is_hermitian)
    return posed._replace(is_valid=is_well_formed)


def _pose(
    a: Point, sets: list[Set], weights: Point | None, facts: Facts, is_hermitian: bool
) -> Posed:
    """Recognise the structures that have a faster method or a stronger promise."""
    rows = [each for each in sets if isinstance(each, DiagonallyDominant)]
    has_symmetry = any(isinstance(each, Symmetric) for each in sets)
    if weights is None and len(sets) == 2 and rows and has_symmetry:
        problem = DenseDominance.build(a, like(a[0], rows[0].margin), rows[0].method)
        return Posed(problem, [ROW_NEWTON, *SPLITTING])
    metric = None if weights is None else Weighted.build(a, weights)
    offset = jnp.zeros((), a.dtype)
    if not any(isinstance(each, PSD) for each in sets):
        methods = splitting_methods(sets, metric)
        return Posed(AnySets(a, offset, (*sets,), metric), methods)
    entries, others = Entries.merge(a, sets)
    face = face_if_any(entries, facts)
    position = max(k for k, each in enumerate(others) if isinstance(each, PSD))
    others = [
        SpectralBounds.of(each, face, is_hermitian) if isinstance(each, PSD) else each
        for each in others
    ]
    spectrum = others.pop(position)
    assert isinstance(spectrum, SpectralBounds)
    if not others:
        return pose_weighted(a, Constraints(spectrum, entries, None, facts), weights)
    constraints = Constraints(spectrum, entries, metric, facts, (*others,), position)
    return plan(a, offset, constraints)
