"""Newton's method for any spectral map φ, with bounds and weights on the entries.

Divided by a penalty ε, the objective is ½‖x − b‖² + ½ Σ m (x − a)². The spectral set
takes the first term and the entries the second, so a multiplier y gives each a point:

    φ(b + y),    and the minimiser of ½ Σ m (x − a)² + ⟨y, x⟩ within the bounds.

Newton's method makes them meet. It needs m ≥ 0, so a weight below ε is raised to it by
a pull toward a centre, which `proximal.py` moves.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._engine.newton import DualPoint, NewtonState, SmoothDual
from .._engine.solver import Solution
from .._linalg.arrays import (
    ByPrecision,
    Matrix,
    Scalar,
    divide_or_zero,
    epsilon,
    inner,
    largest,
    norm,
    symmetrize,
)
from .._linalg.eigen import Spectrum
from .._linalg.krylov import conjugate_gradients
from .._linalg.spectral_maps import SpectralMap
from .response import Response

# Far from the solution a rough direction will do. Near it, only an exact one gains.
_ROUGH_CG_STEPS, _EXACT_CG_STEPS, _NEAR = 30, ByPrecision(single=80, double=500), 1e-4
# The Hessian, of norm one, may be singular. It gets this many errors as a ridge.
_DAMPING, _LARGEST_RIDGE = 0.01, 1e-2
# Rounding grows with what is decomposed. From this many times the problem's size on, so
# does the residual's unit, up to the given factor.
_HARMLESS_SIZE, _MOST_ROUNDING = 4, 8


class Split(NamedTuple):
    penalty: Scalar
    centre: Matrix
    pull: Matrix  # The weight of the centre.
    target: Matrix  # b
    surplus: Matrix  # m


class _Factors(NamedTuple):
    split: Split
    spectrum: Spectrum
    x: Matrix  # The spectral set's point.
    aim: Matrix  # The entries' point, before the bounds clip it. NaN at a start.


class BoundedDual(SmoothDual):
    """For one centre and one penalty."""

    def begin(self, penalty: Scalar, centre: Matrix, normal: Matrix) -> NewtonState:
        """`normal` is the multiplier of the entry constraints."""
        a, weights = self.problem.a, self.problem.weights
        pull = jnp.maximum(penalty - weights, 0)
        surplus = jnp.maximum(weights - penalty, 0) / penalty
        target = jnp.minimum(weights / penalty, 1) * a + pull / penalty * centre
        # With no multiplier to go by, the spectral map is best given the centre itself.
        lower, upper = self.problem.entry_bounds
        is_cold = jnp.all(normal == 0) & ((surplus > 0) | (lower == upper))
        y = jnp.where(
            is_cold, centre - target, surplus * (a - centre) - normal / penalty
        )
        split, zero = Split(penalty, centre, pull, target, surplus), 0 * penalty
        factors = _Factors(split, Spectrum.blank(y), centre, jnp.full_like(y, jnp.nan))
        point = DualPoint(y, zero, zero, jnp.zeros_like(y), zero + jnp.inf, factors)
        return NewtonState(point, jnp.zeros_like(y), zero)

    def _map(self, split: Split) -> SpectralMap:
        return self.problem.psd._at_penalty(split.penalty)._map(split.target)

    def _admissible(self, y: Matrix, last: _Factors) -> Matrix:
        """A bound's multiplier stops at zero, where it would change its sign."""
        (lower, upper), a, m = (
            self.problem.entry_bounds,
            self.problem.a,
            last.split.surplus,
        )
        y = jnp.where(
            (m == 0) & jnp.where(y > 0, lower == -jnp.inf, upper == jnp.inf), 0, y
        )
        bound = m * (a - jnp.clip(last.aim, lower, upper))
        crosses = (last.aim < lower) & (y < bound) | (last.aim > upper) & (y > bound)
        return symmetrize(jnp.where(crosses & (lower < upper), bound, y))

    def evaluate(self, multipliers: Matrix, last: DualPoint, goal: Scalar) -> DualPoint:
        problem, split = self.problem, last.factors.split
        y, spectral_map = self._admissible(multipliers, last.factors), self._map(split)
        x, spectrum = problem.psd._decompose(split.target + y)
        values = spectral_map.values(spectrum)
        x = spectrum.replace_values(x, values)
        potential = spectral_map.potential_of(spectrum, values)

        (lower, upper), a, m = problem.entry_bounds, problem.a, split.surplus
        aim = symmetrize((x + m * a - y) / (1 + m))
        gradient = x - jnp.clip(aim, lower, upper)
        best = jnp.where(
            m > 0, a - divide_or_zero(y, m), jnp.where(y > 0, lower, upper)
        )
        best = jnp.where(y == 0, a, best).clip(lower, upper)
        terms = y * best + m / 2 * (best - a) ** 2

        scale = largest(spectrum.values) * jnp.sum(values) + jnp.abs(potential)
        size = problem.size(x)
        excess = divide_or_zero(norm(spectrum.values), _HARMLESS_SIZE * size)
        error = norm(gradient) * jnp.maximum(split.penalty, 1)
        return DualPoint(
            multipliers=y,
            value=potential - jnp.sum(terms),
            rounding_error=8 * epsilon(y) * (scale + jnp.sum(jnp.abs(terms))),
            gradient=gradient,
            residual=divide_or_zero(error, size * excess.clip(1, _MOST_ROUNDING)),
            factors=_Factors(split, spectrum, x, aim),
        )

    def gradient_rounding(self, point: DualPoint) -> Scalar:
        return epsilon(point.value) * largest(point.factors.spectrum.values)

    def direction(self, point: DualPoint, tol: Scalar) -> Matrix:
        split, spectrum, x, aim = point.factors
        gradient, (lower, upper) = point.gradient, self.problem.entry_bounds
        is_free = (aim >= lower) & (aim <= upper) & (lower < upper)
        response = Response.build(self._map(split), spectrum, is_free, split.surplus)
        size = jnp.maximum(norm(x), norm(spectrum.values))
        ridge = jnp.minimum(
            _DAMPING * divide_or_zero(norm(gradient), size), _LARGEST_RIDGE
        )
        release = jnp.where(is_free, gradient, 0)
        system = response.system(
            response.jacobian(release) - gradient, ridge + epsilon(x)
        )
        steps = jnp.where(
            point.residual < _NEAR, _EXACT_CG_STEPS.of(x), _ROUGH_CG_STEPS
        )
        solved = conjugate_gradients(**system, tol=tol, max_steps=steps, keep_last=True)
        return solved.x - release

    def recover(self, point: DualPoint) -> Solution:
        problem, y, (split, _, image, _) = (
            self.problem,
            point.multipliers,
            point.factors,
        )
        x = image - point.gradient
        normals = [split.target + y - image, split.surplus * (problem.a - x) - y]
        normals = split.penalty * jnp.stack(normals)
        gap = problem.relative_gap(inner(normals[0], point.gradient), x)
        return Solution(x, problem.pack(x, normals), gap)
