"""The optimality conditions of any spectral problem, as those of an intersection."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._convex import optimality
from .._convex.intersection import PerSet
from .._convex.optimality import Inverse
from .._engine.problem import Optimality
from .._engine.solver import Solution
from .._linalg.arrays import (
    Flag,
    Matrix,
    Scalar,
    diagonal,
    largest,
    precise,
    scaled_norm,
    set_diagonal,
    symmetrize,
)
from .._linalg.eigen import Spectrum
from .._linalg.faces import Face
from .._linalg.loops import when
from ..sets import Set
from .problem import Conditions
from .spectral_bounds import SpectralBounds


class Saved(NamedTuple):
    """The face, and any eigenvectors that the result and its multiplier share.

    The `barrier_weight` is positive if the result lies on the barrier method's path.
    """

    face: Face | None
    vectors: Matrix | None = None
    has_vectors: Flag | bool | None = None
    barrier_weight: Scalar | None = None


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
    def blank_saved(self) -> Saved:
        return Saved(self.problem.spectrum.face)

    def warm_start(self, dual: Array) -> Array:
        """The multiplier of a known diagonal follows from the other ones.

        In a saved layer it may have been computed from the input's own diagonal, which
        `a` no longer holds.
        """
        problem = self.problem
        if (known := problem.entries.diagonal) is None:
            return dual
        others = jnp.sum(dual[-len(problem.sets) : -1], axis=0)
        normal = problem.weights * (problem.a - known) - others
        return dual.at[-1].set(set_diagonal(dual[-1], diagonal(normal)))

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
                spectrum = frozen._spectrum(each, root[1 + index], solution, penalty)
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

    def _spectrum(
        self, bounds: SpectralBounds, y: Matrix, solution: Solution, penalty: ArrayLike
    ) -> Spectrum:
        """The spectrum of y = x + z/penalty, with negligible multipliers set to zero.

        Missing entries that have a completion can leave the result on a bound with such
        a multiplier. The derivative must not treat that bound as active.
        """
        bounds, (_, vectors, has_vectors, _) = (
            jax.lax.stop_gradient(bounds),
            solution.saved,
        )
        y = bounds.restrict(symmetrize(y))
        if vectors is None:
            spectrum = bounds.decompose(y)
        else:
            spectrum = Spectrum(jnp.sum(vectors * (y @ vectors), axis=0), vectors)
            spectrum = when(~has_vectors, lambda _: bounds.decompose(y), spectrum)
        if (has_missing := self.problem.has_missing) is False:
            return spectrum
        values, images = spectrum.values, bounds.map_of(y).values(spectrum)
        idle = optimality.idle_multiplier(self.problem) * scaled_norm(solution.x)
        is_idle = has_missing & (jnp.abs(images - values) < idle / penalty)
        if bounds.softness is not None:
            is_idle &= bounds.softness == 0
        return spectrum._replace(values=jnp.where(is_idle, images, values))
