"""Wrapping a user's functions and subclasses as sets with no assumed structure."""

from typing import Any

import equinox as eqx
import jax
from jax.core import eval_jaxpr

from .._linalg.hermitian import is_complex
from .._linalg.shapes import Flag, Point
from .._linalg.tracing import precise
from ..sets import Hyperplane, LinearEqualities, Set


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
    return any(base is not Set and base.project is not kind.project for base in ours)


def as_set(candidate: Any, example: jax.ShapeDtypeStruct) -> Set:
    if isinstance(candidate, Set):
        candidate._check(example.shape)
        is_equality = isinstance(candidate, Hyperplane | LinearEqualities)
        has_complex = is_equality and any(map(is_complex, jax.tree.leaves(candidate)))
        if has_complex and not is_complex(example):
            raise TypeError("Complex equalities need a complex `a`.")
        return _Overridden(candidate) if _overrides_project(candidate) else candidate
    if isinstance(candidate, type) or not callable(candidate):
        raise TypeError(
            "`sets` must hold instances such as `jaxproj.sets.PSD()`, or projection "
            f"functions, not {candidate!r}."
        )
    traced = precise(jax.make_jaxpr(candidate))(example)
    return _Function(list(traced.consts), traced.jaxpr)


def check_image(candidate: Set, a: Point) -> None:
    image = jax.eval_shape(lambda x: candidate.project(x), a)
    if (image.shape, image.dtype) != (a.shape, a.dtype):
        raise ValueError(
            f"A projection in `sets` must keep the shape {a.shape} and the dtype "
            f"{a.dtype}, but one gives {image.shape} and {image.dtype}."
        )
