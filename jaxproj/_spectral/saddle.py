"""The optimality conditions of any spectral problem, as those of an intersection."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._convex import optimality
from .._convex.intersection import PerSet
from .._convex.optimality import Inverse
from .._engine.problem import Optimality
from .._engine.solver import Solution
from .._linalg.eigen import Spectrum
from .._linalg.faces import Face
from .._linalg.loops import when
from .._linalg.scales import largest
from .._linalg.shapes import Flag, Matrix
from .._linalg.square import symmetrize
from .._linalg.tracing import precise
from ..sets import Set
from .problem import Conditions
from .spectral_bounds import SpectralBounds
from .validity import LARGE_ORDER


class Saved(NamedTuple):
    """The face, and any eigenvectors that the result and its multiplier share.

    A problem with missing entries adds its `completion`.
    """

    face: Face | None
    vectors: Matrix | None = None
    has_vectors: Flag | None = None
    completion: Any = None


class DecomposedBounds(Set):
    """The bounds at one point of known `spectrum`, with derivatives of any order."""

    bounds: SpectralBounds
    spectrum: Spectrum

    @precise
    def project(self, x: Matrix) -> Matrix:
        x = self.bounds.restrict(symmetrize(x))
        return self.bounds.map_of(x).apply(x, self.spectrum)

    def _jacobian(self, x: Matrix) -> Callable[[Matrix], Matrix]:
        return self.bounds.map_of(x).jacobian(self.spectrum)


class SaddleConditions(Conditions):
    mended_order: ClassVar[int] = LARGE_ORDER

    def blank_saved(self) -> Saved:
        return Saved(self.problem.spectrum.face)

    def optimality(self, solution: Solution) -> Optimality:
        frozen, x = jax.lax.stop_gradient(self), solution.x
        normals = frozen.unpack(solution.dual)[1]
        penalty = 1.0 if self.problem.metric is None else frozen.penalty(x, normals)
        root = optimality.unknowns(x, normals, penalty)
        divisor = penalty * self._barrier_scale(x)
        sets = [each._divide_barrier(divisor) for each in self.problem.sets]
        for index, each in enumerate(sets):
            if isinstance(each, SpectralBounds):
                each = dataclasses.replace(each, face=solution.saved.face)
                spectrum = _spectrum(each, root[1 + index], solution.saved)
                sets[index] = DecomposedBounds(each, spectrum)
        inverse = frozen.inverse(jax.lax.stop_gradient(sets), root, penalty)
        return optimality.equations(self.problem, sets, root, divisor, inverse)

    def penalty(self, x: Matrix, normals: PerSet) -> ArrayLike:
        """A barrier curves every direction, so the penalty is at least that much."""
        barrier = 1 / self.problem.spectrum.jacobian_bound(x) - 1
        balancing = optimality.balancing_penalty(self.problem, x, normals)
        return jnp.maximum(balancing, barrier)

    def inverse(self, sets: list[Set], root: Array, penalty: ArrayLike) -> Inverse:
        bound = self.problem.spectrum.jacobian_bound(root[0])
        return optimality.inverse(sets, self.problem.metric, root, penalty, bound)

    def _barrier_scale(self, x: Matrix) -> ArrayLike:
        """Return 1, as (s/s₀)² with s₀ the frozen softness, where s is large.

        Dividing the objective by it moves the derivative in s from the barrier to the
        distance. Where the barrier is the larger term, its own derivative would cancel.
        """
        if (softness := self.problem.spectrum.softness) is None:
            return 1.0
        frozen = jax.lax.stop_gradient(softness)
        is_large = frozen > largest(x)
        return (jnp.where(is_large, softness, 1) / jnp.where(is_large, frozen, 1)) ** 2


def _spectrum(bounds: SpectralBounds, y: Matrix, saved: Saved) -> Spectrum:
    bounds, vectors = jax.lax.stop_gradient(bounds), saved.vectors
    y = bounds.restrict(symmetrize(y))
    if vectors is None or saved.has_vectors is None:
        return bounds.decompose(y)
    spectrum = Spectrum(jnp.sum(vectors * (y @ vectors), axis=0), vectors)
    return when(~saved.has_vectors, lambda _: bounds.decompose(y), spectrum)
