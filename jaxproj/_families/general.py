"""Projection onto the intersection of any sets."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jaxtyping import ArrayLike

from .._engine.controls import Controls, Settings
from .._engine.operands import (
    FINITE_DATA,
    NON_NEGATIVE,
    Operand,
    as_array,
    working_dtype,
)
from .._engine.run import empty_info, run
from .._engine.solve import FASTEST_FIRST, choose_solver, solve
from .._info import Info
from .._linalg.arrays import Flag, Point, precise
from .._problems import choose
from .._problems.base import Problem
from .._solvers.splitting import Splitting
from ..sets import PSD, DiagonallyDominant, Set, Symmetric
from ..sets._base import like
from ..sets._entries import Entries
from .constraints import GIVEN, without_missing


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
        a: Shape `(*batch, *core)`.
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
    points = as_array(a, "a")
    if not isinstance(ndim, int) or not 1 <= ndim <= points.ndim:
        raise ValueError(
            f"`ndim` must be between 1 and the number of axes of `a`, whose shape is "
            f"{points.shape}, not {ndim!r}. Use `ndim=1` for vectors."
        )
    if not isinstance(sets, Sequence) or len(sets) == 0:
        raise ValueError(f"`sets` must be a list of at least one set, not {sets!r}.")
    core = points.shape[-ndim:]
    example = jax.ShapeDtypeStruct(core, working_dtype(points))
    operands = {
        "a": Operand(points, core, FINITE_DATA if weights is None else GIVEN),
        "weights": Operand(weights, core, NON_NEGATIVE),
    }
    return run(_project, operands, controls, sets=[_as_set(s, example) for s in sets])


class _Function(Set):
    """A projection function, with the arrays that it closes over as parameters."""

    constants: list[Any]
    jaxpr: Any = eqx.field(static=True)

    def project(self, x: Point) -> Point:
        return eval_jaxpr(self.jaxpr, self.constants, x)[0]


class _Overridden(Set):
    """A subclass with its own projection, of which nothing inherited may be assumed."""

    original: Set

    def project(self, x: Point) -> Point:
        return self.original.project(x)

    def _is_well_formed(self) -> Flag:
        return self.original._is_well_formed()


def _overrides_project(candidate: Set) -> bool:
    kind = type(candidate)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxproj.")]
    # Of two built-in bases, only one can have its projection inherited.
    return any(
        base is not Set and issubclass(base, Set) and base.project is not kind.project
        for base in ours
    )


def _as_set(candidate: Any, example: jax.ShapeDtypeStruct) -> Set:
    if isinstance(candidate, Set):
        candidate._check(example.shape)
        return _Overridden(candidate) if _overrides_project(candidate) else candidate
    if isinstance(candidate, type) or not callable(candidate):
        raise TypeError(
            "`sets` must hold instances such as `jaxproj.sets.PSD()`, or projection "
            f"functions, not {candidate!r}."
        )
    traced = precise(jax.make_jaxpr(candidate))(example)
    return _Function(list(traced.consts), traced.jaxpr)


def _project(
    settings: Settings, a: Point, sets: list[Set], weights: Point | None = None
) -> tuple[Point, Info]:
    if a.size == 0:
        return a, empty_info(a, settings)
    is_well_formed = jnp.all(jnp.array([each._is_well_formed() for each in sets]))
    sets = [each._prepared(a) for each in sets]
    for each in sets:
        image = jax.eval_shape(lambda x, each=each: each.project(x), a)
        if (image.shape, image.dtype) != (a.shape, a.dtype):
            raise ValueError(
                f"A projection in `sets` must keep the shape {a.shape} and the dtype "
                f"{a.dtype}, but one gives {image.shape} and {image.dtype}."
            )
    is_valid = is_well_formed & settings.is_valid_input
    settings = dataclasses.replace(settings, is_valid_input=is_valid)
    problem = _problem(without_missing(a, weights), sets, weights)
    if not isinstance(choose_solver(problem, settings, FASTEST_FIRST), Splitting):
        _warn_of_unused_options(sets)
    return solve(problem, settings)


def _warn_of_unused_options(sets: list[Set]) -> None:
    """For a solver that never calls the sets' own projections."""
    for each in sets:
        if isinstance(each, PSD) and each.block_size is not None:
            option = "block_size"
        elif isinstance(each, DiagonallyDominant) and each.method == "sort":
            option = "method"
        else:
            continue
        warnings.warn(
            f"`{option}` has no effect, since this solver does not project onto the "
            "sets one by one. Drop it, or pass `solver=jaxproj.Dykstra()`.",
            stacklevel=2,
        )


def _problem(a: Point, sets: list[Set], weights: Point | None) -> Problem:
    """Recognise the structures that have a faster method or a stronger promise."""
    rows = [each for each in sets if isinstance(each, DiagonallyDominant)]
    has_symmetry = any(isinstance(each, Symmetric) for each in sets)
    if weights is None and len(sets) == 2 and rows and has_symmetry:
        return choose.dominant(a, like(a[0], rows[0].margin), rows[0].method)
    if not any(isinstance(each, PSD) for each in sets):
        return choose.general(a, sets, weights)
    entries, others = Entries.merge(a, sets)
    if len(others) == 1 and isinstance(others[0], PSD):
        return choose.spectral(a, others[0], entries, weights)
    return choose.general(a, [*others, entries], weights)
