"""The nearest correlation matrix, in n unknowns (Qi and Sun, 2006).

The solution is (a + Diag y)₊ for the y that gives it a unit diagonal, where ₊ clips
the eigenvalues at the floor. A cycle of Dykstra's algorithm is a gradient step on y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.arrays import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    add_diagonal,
    diagonal,
    divide,
    epsilon,
    inner,
    largest,
    norm,
    rescale_diagonal,
    set_diagonal,
)
from .._linalg.diagonal_response import DiagonalResponse
from .._linalg.krylov import conjugate_gradients
from .._linalg.loops import when
from .._linalg.partial import lowest_below
from .._linalg.refinement import Estimate, exact, update
from .._linalg.spectral import Spectrum, clip_spectrum, decompose, lower_level
from .backward import solve_or_nan
from .base import DualPoint, Optimality, SmoothDual, Solution
from .intersection import Intersection, PerSet

# From this order on, up to half a block of negative eigenvalues are tracked alone.
_PARTIAL_ORDER, _BLOCK = 512, 16


class _Factors(NamedTuple):
    spectrum: Spectrum
    doubt: Scalar  # How far off it may be, beyond rounding.
    is_whole: Flag  # If not, at most the negative part of the spectrum is current.


class Correlation(Intersection, SmoothDual):
    """An eigenvalue floor and a constant diagonal, which `a` has already."""

    @property
    def _height(self) -> Scalar:
        """The diagonal of the solution less the floor."""
        assert self.psd is not None and self.entries.diagonal is not None
        return self.entries.diagonal - self.psd.min_eigenvalue

    def _shifted(self, y: Vector) -> Matrix:
        return set_diagonal(self.a, self._height + y)

    def pack(self, x: Matrix, increments: PerSet) -> Vector:
        return -diagonal(increments[1])

    def unpack(self, dual: Vector) -> tuple[Matrix, PerSet]:
        pushed = add_diagonal(self.a, dual)
        x = self.sets[0].project(pushed)
        return x, jnp.stack([pushed - x, add_diagonal(jnp.zeros_like(x), -dual)])

    def multipliers(self, dual: Vector) -> Vector:
        """Newton's unknowns are y and the diagonal that it aims at, zero until chosen.

        Where the entries of `a` dwarf the diagonal, the dual is a narrow curved valley.
        So Newton aims at a larger diagonal first, and lowers it in stages.
        """
        return jnp.pad(dual, (0, 1))

    def evaluate(self, multipliers: Vector) -> DualPoint:
        y, aim = self._split(multipliers)
        return self._balanced(y, aim, exact(self._shifted(y)))

    def evaluate_from(
        self, point: DualPoint, change: Vector, goal: Scalar
    ) -> DualPoint:
        """Update the last decomposition, where that is cheaper than a new one."""
        (y, aim), last = self._split(point.multipliers + change), point.factors.spectrum
        # A Newton step leaves about n/10 times the square of the error.
        error = divide(norm(point.gradient), norm(self.a))
        expected = error * jnp.minimum(y.size / 16 * error, 0.01)
        accuracy = jnp.maximum(expected, goal / 2) * norm(self.a)

        def in_full(_: DualPoint) -> DualPoint:
            moved = y - point.multipliers[:-1]
            return self._balanced(
                y, aim, update(self._shifted(y), accuracy, last, moved)
            )

        if y.size < _PARTIAL_ORDER:
            return in_full(point)
        trial, worked = when(
            last.values[_BLOCK // 2] > 0,
            lambda _: self._in_part(y, aim, last),
            (point, jnp.zeros((), bool)),
        )
        # Slow progress shows that the rest of the spectrum has gone too stale.
        worked &= trial.residual <= jnp.maximum(point.residual / 16, goal)
        return when(~worked, in_full, trial)

    def _split(self, multipliers: Vector) -> tuple[Vector, Scalar]:
        y, aim = multipliers[:-1], multipliers[-1]
        # Clipping only raises the diagonal, which bounds y from above.
        return jnp.minimum(y, jnp.maximum(aim - self._height, 0)), aim

    def _balanced(self, y: Vector, aim: Scalar, found: Estimate) -> DualPoint:
        """Add the constant to y that mends the trace. That keeps the eigenvectors."""
        ((values, vectors), doubt), height = found, self._height
        tops = jnp.cumsum(values[::-1])

        def shift_to(aim: Scalar) -> Scalar:
            counts = jnp.arange(1, y.size + 1, dtype=y.dtype)
            return jnp.min((y.size * aim - tops) / counts)

        misfit = jnp.abs(shift_to(height))
        first_aim = jnp.where(misfit > 64 * height, misfit / 8, height)
        aim = jnp.where(aim > 0, aim, first_aim)
        y, values = y + shift_to(aim), values + shift_to(aim)
        kept = jnp.maximum(values, 0)
        factors = _Factors(Spectrum(values, vectors), doubt, jnp.ones((), bool))
        return self._point(y, aim, factors, inner(kept, kept))

    def _in_part(
        self, y: Vector, aim: Scalar, last: Spectrum
    ) -> tuple[DualPoint, Flag]:
        """With few negative eigenvalues, update those alone. The rest go stale."""
        x = self._shifted(y)
        lowest, block = lowest_below(x, 0.0, last.vectors[:, :_BLOCK], last)
        spectrum = Spectrum(
            jnp.concatenate([lowest, jnp.maximum(last.values[_BLOCK:], 0)]),
            last.vectors.at[:, :_BLOCK].set(block.vectors),
        )
        energy = inner(x, x) - norm(jnp.minimum(lowest, 0)) ** 2
        factors = _Factors(spectrum, aim * 0, jnp.zeros((), bool))
        worked = block.is_usable & (-lowest[0] < last.values[-1])
        return self._point(y, aim, factors, energy), worked

    def _point(
        self, y: Vector, aim: Scalar, factors: _Factors, energy: Scalar
    ) -> DualPoint:
        """`energy` is the squared norm of the positive part."""
        (values, vectors), height = factors.spectrum, self._height
        kept = jnp.maximum(values, 0)
        # Rounding grows with the part of the spectrum that is summed.
        is_mostly_kept = -values[0] < values[-1]
        summed = jnp.where(is_mostly_kept, kept - values, kept)
        error = vectors**2 @ summed
        error += jnp.where(is_mostly_kept, y, -height)
        return DualPoint(
            multipliers=jnp.append(y, aim),
            value=energy / 2 - aim * jnp.sum(y),
            noise=8 * epsilon(y) * largest(values) * jnp.sum(kept)
            + factors.doubt * norm(kept),
            gradient=jnp.pad(error - (aim - height), (0, 1)),
            residual=divide(norm(error) + factors.doubt, norm(self.a)),
            factors=factors,
        )

    def settle(self, point: DualPoint) -> DualPoint:
        y, aim = point.multipliers[:-1], point.multipliers[-1]
        # The narrower the valley, the further off a small gradient may leave y.
        depth = largest(point.factors.spectrum.values)
        close = aim * jnp.minimum(0.2, jnp.sqrt(aim / depth))
        is_near = largest(point.gradient) < close + 8 * epsilon(y) * depth
        lowered = jnp.where(is_near, jnp.maximum(aim / 4, self._height), aim)
        return point._replace(
            multipliers=jnp.append(y, lowered),
            value=point.value + (aim - lowered) * jnp.sum(y),
            gradient=jnp.pad(point.gradient[:-1] + (aim - lowered), (0, 1)),
        )

    def direction(self, point: DualPoint, tol: Scalar) -> Vector:
        gradient, aim = point.gradient[:-1], point.multipliers[-1]
        values, _ = spectrum = point.factors.spectrum
        hessian = DiagonalResponse.build(spectrum, values < 0)
        pivots = jnp.maximum(hessian.diagonal(), 0)
        # Far from the solution a row may have no curvature at all.
        error = jnp.minimum(jnp.abs(gradient), aim) / largest(values)
        ridge = 0.1 * error + epsilon(pivots) * jnp.mean(pivots)
        # In a narrow valley the rows move together, and only the plain step descends.
        is_narrow = (aim > self._height) | (-values[0] > 8 * values[-1])
        excess = jnp.where(is_narrow, 0, divide(gradient, aim))
        step = conjugate_gradients(
            lambda y: hessian(y) + ridge * y,
            -gradient * _straightening(spectrum, excess),
            tol=tol,
            max_steps=200,
            precondition=lambda y: divide(y, pivots + ridge),
            keep_last=True,
        )
        return jnp.pad(step.x, (0, 1))

    def recover(self, point: DualPoint) -> Solution:
        y, (spectrum, _, is_whole) = point.multipliers[:-1], point.factors
        kept = jnp.maximum(spectrum.values, 0)
        # Composed afresh, it is semidefinite whatever the errors of the decomposition.
        raw = spectrum.replace_values(self._shifted(y), kept, afresh=is_whole)
        x = self.entries.project(rescale_diagonal(raw, self._height))
        gap = self.relative_gap(inner(y, diagonal(raw) - self._height), x)
        relative = spectrum._replace(values=spectrum.values / self.a[0, 0])
        return Solution(x, y, gap, (relative, is_whole))

    def solution(self, x: Matrix, points: PerSet, increments: PerSet) -> Solution:
        return self._without_factors(super().solution(x, points, increments))

    def shortcut(self) -> tuple[Solution, Flag]:
        guess, works = super().shortcut()
        return self._without_factors(guess), works

    def _without_factors(self, solution: Solution) -> Solution:
        blank = Spectrum(jnp.zeros_like(solution.dual), jnp.zeros_like(self.a))
        return solution._replace(factors=(blank, jnp.zeros((), bool)))

    def optimality(self, solution: Solution) -> Optimality:
        # The factors are relative to the diagonal, which is one in the user's units.
        last, is_whole = solution.factors
        shifted = jax.lax.stop_gradient(self._shifted(solution.dual))
        spectrum = when(~is_whole, lambda _: decompose(shifted), last)
        level = lower_level(spectrum, jnp.zeros_like(self.offset))
        hessian = DiagonalResponse.build(spectrum, level.beyond)
        pivots = jnp.maximum(hessian.diagonal(), 0)
        ridge = epsilon(pivots) * jnp.mean(pivots)

        def clipped(y: Vector) -> Matrix:
            return clip_spectrum(self._shifted(y), level, None, spectrum)

        def solve(rhs: Vector) -> Array:
            return solve_or_nan(
                conjugate_gradients,
                lambda y: hessian(y) + ridge * y,
                rhs,
                precondition=lambda y: divide(y, pivots + ridge),
            )

        return Optimality(
            root=solution.dual,
            conditions=lambda y: diagonal(clipped(y)) - self._height,
            solve=solve,
            answer=lambda y: set_diagonal(
                clipped(y), jax.lax.stop_gradient(self._height)
            ),
        )


def _straightening(spectrum: Spectrum, excess: Vector) -> Vector:
    """The factor that turns Newton's step on each diagonal entry d into one on d⁻ᵖ.

    A row that lies in the positive eigenspace has d linear in its own y, so p = −1. One
    that barely reaches it has d ∝ 1/(c − y)², so p = 1/2, as in a secular equation.
    The factor holds to first order in `excess`, which is d over its aim, less one.
    """
    values, vectors = spectrum
    power = 0.5 - 1.5 * (vectors**2 @ (values > 0).astype(values.dtype))
    return jnp.clip(1 + excess, 0.25, 4) ** ((1 + power) / 2)
