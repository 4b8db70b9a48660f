"""Newton's method for any spectral map φ, with bounds and weights on the entries.

Divided by a penalty ε, the objective is ½‖x − b‖² + ½ Σ m (x − a)². The spectral set
takes the first term and the entries the second, so a multiplier y gives each a point:

    φ(b + y),    and the minimiser of ½ Σ m (x − a)² + ⟨y, x⟩ within the bounds.

Newton's method makes them meet. It needs m ≥ 0, so a weight below ε is raised to it by
a proximal term around a centre, which `proximal.py` moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._engine.newton import DualPoint, SmoothDual
from .._engine.solver import Solution
from .._linalg.eigen import Spectrum
from .._linalg.krylov import conjugate_gradients
from .._linalg.scales import ByPrecision, divide_or_zero, epsilon, inner, largest, norm
from .._linalg.shapes import Matrix, Scalar
from .._linalg.spectral_maps import SpectralMap
from .._linalg.square import symmetrize
from .hessian import Hessian
from .problem import Spectral

# Far from the solution a rough direction will do. Near it, more steps of conjugate
# gradients are needed for progress.
_ROUGH_CG_STEPS, _EXACT_CG_STEPS, _NEAR = 30, ByPrecision(single=80, double=500), 1e-4
# With weights a digit of the direction costs as much as a step, so a rough one will do.
# That does not hold while the penalty is over so many times the least weight.
_WEIGHTED_SOLVE, _MILD_PENALTY = 0.2, 3
# The Hessian has norm one and may be singular. Its ridge is this multiple of the
# residual.
_DAMPING, _LARGEST_RIDGE = 0.01, 1e-2
# Rounding error is proportional to ‖b + y‖. Where that is over 4 times the problem's
# size, the residual is scaled down to match, by at most 8.
_HARMLESS_SIZE, _MOST_ROUNDING = 4, 8


class _Cache(NamedTuple):
    spectrum: Spectrum  # Of b + y.
    image: Matrix  # φ(b + y)


class BoundedDual(SmoothDual[Spectral]):
    """The dual for a fixed penalty and a fixed proximal centre."""

    penalty: Scalar
    centre: Matrix

    @property
    def proximal_weights(self) -> Matrix:
        return jnp.maximum(self.penalty - self.problem.weights, 0)

    @property
    def _excess_weights(self) -> Matrix:
        """The m of the module's docstring."""
        return jnp.maximum(self.problem.weights - self.penalty, 0) * (1 / self.penalty)

    @property
    def _target(self) -> Matrix:
        """The b of the module's docstring."""
        weights, inverse = self.problem.weights, 1 / self.penalty
        share = jnp.where(weights < self.penalty, weights * inverse, 1)
        return share * self.problem.a + self.proximal_weights * inverse * self.centre

    @property
    def _map(self) -> SpectralMap:
        return self.problem.spectrum._divide_barrier(self.penalty).map_of(self.centre)

    def multipliers(self, dual: Array) -> Matrix:
        """Here `dual` is the multiplier of the spectral set and that of the entries.

        The second carries over better to a new input. But the input at a fixed entry
        does not matter, and a cold start has no multiplier, so there the first is used.
        """
        (lower, upper), m = self.problem.entry_bounds, self._excess_weights
        cone, normal = dual * (1 / self.penalty)
        by_cone = (lower == upper) | (jnp.all(dual == 0) & (m > 0))
        by_normal = m * (self.problem.a - self.centre) - normal
        return jnp.where(by_cone, self.centre + cone - self._target, by_normal)

    def blank_cache(self) -> _Cache:
        return _Cache(Spectrum.blank(self.centre), self.centre)

    def _unclipped(self, y: Matrix, image: Matrix) -> Matrix:
        """The entries' point, before the bounds clip it."""
        m = self._excess_weights
        return (image + m * self.problem.a - y) / (1 + m)

    def _admissible(self, y: Matrix, last: DualPoint) -> Matrix:
        """Clip each bound's multiplier at zero, so that it keeps its sign."""
        (lower, upper), m = self.problem.entry_bounds, self._excess_weights
        is_unbounded = jnp.where(y > 0, lower == -jnp.inf, upper == jnp.inf)
        y = jnp.where((m == 0) & is_unbounded, 0, y)
        x = self._unclipped(last.multipliers, last.cache.image)
        bound = m * (self.problem.a - jnp.clip(x, lower, upper))
        crosses = (x < lower) & (y < bound) | (x > upper) & (y > bound)
        crosses &= (lower < upper) & (last.residual < jnp.inf)
        return symmetrize(jnp.where(crosses, bound, y))

    def evaluate(self, multipliers: Matrix, last: DualPoint, goal: Scalar) -> DualPoint:
        problem, y = self.problem, self._admissible(multipliers, last)
        x = problem.spectrum.restrict(self._target + y)
        spectrum, spectral_map = problem.spectrum.decompose(x), self._map
        values = spectral_map.values(spectrum)
        x = spectrum.replace_values(x, values)
        potential = spectral_map.potential_of(spectrum, values)

        (lower, upper), a, m = problem.entry_bounds, problem.a, self._excess_weights
        gradient = x - jnp.clip(self._unclipped(y, x), lower, upper)
        corner = jnp.where(y > 0, lower, upper)
        best = jnp.where(m > 0, a - divide_or_zero(y, m), corner)
        best = jnp.where(y == 0, a, best).clip(lower, upper)
        terms = y * best + m / 2 * (best - a) ** 2

        scale = largest(spectrum.values) * jnp.sum(values) + jnp.abs(potential)
        size = problem.size(x)
        excess = divide_or_zero(norm(spectrum.values), _HARMLESS_SIZE * size)
        error = norm(gradient) * jnp.maximum(self.penalty, 1)
        return DualPoint(
            multipliers=y,
            value=potential - jnp.sum(terms),
            rounding_error=8 * epsilon(y) * (scale + jnp.sum(jnp.abs(terms))),
            gradient=gradient,
            residual=divide_or_zero(error, size * excess.clip(1, _MOST_ROUNDING)),
            cache=_Cache(spectrum, x),
        )

    def gradient_rounding(self, point: DualPoint) -> Scalar:
        return epsilon(point.value) * largest(point.cache.spectrum.values)

    def direction(self, point: DualPoint, tol: Scalar) -> Matrix:
        (spectrum, image), gradient = point.cache, point.gradient
        x = self._unclipped(point.multipliers, image)
        lower, upper = self.problem.entry_bounds
        is_free = (x >= lower) & (x <= upper) & (lower < upper)
        hessian = Hessian.build(self._map, spectrum, is_free, self._excess_weights)
        size = jnp.maximum(norm(image), norm(spectrum.values))
        ridge = _DAMPING * divide_or_zero(norm(gradient), size)
        ridge = jnp.minimum(ridge, _LARGEST_RIDGE) + epsilon(x)
        release = jnp.where(is_free, gradient, 0)
        system = hessian.system(hessian.jacobian(release) - gradient, ridge)
        is_near = point.residual < _NEAR
        steps = jnp.where(is_near, _EXACT_CG_STEPS.of(x), _ROUGH_CG_STEPS)
        if self.problem.metric is not None:
            is_stiff = self.penalty > _MILD_PENALTY * jnp.min(self.problem.weights)
            tol = jnp.where(is_stiff, tol, jnp.maximum(tol, _WEIGHTED_SOLVE))
        solved = conjugate_gradients(**system, tol=tol, max_steps=steps, keep_last=True)
        return solved.x - release

    def primal(self, point: DualPoint) -> tuple[Matrix, Matrix, Matrix]:
        """The point, and the multipliers of the spectral set and of the entries."""
        y, image = point.multipliers, point.cache.image
        x = image - point.gradient
        normal = self._excess_weights * (self.problem.a - x) - y
        return x, self.penalty * (self._target + y - image), self.penalty * normal

    def recover(self, point: DualPoint) -> Solution:
        problem, (x, *normals) = self.problem, self.primal(point)
        gap = problem.relative_gap(inner(normals[0], point.gradient), x)
        saved = problem.blank_saved()._replace(
            vectors=point.cache.spectrum.vectors, has_vectors=jnp.ones((), bool)
        )
        return Solution(x, problem.pack(x, jnp.stack(normals)), gap, saved)
