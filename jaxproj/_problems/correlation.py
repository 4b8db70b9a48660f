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
    set_diagonal,
)
from .._linalg.diagonal_response import DiagonalResponse
from .._linalg.krylov import conjugate_gradients
from .._linalg.loops import when
from .._linalg.partial import lowest_below
from .._linalg.spectral import Spectrum, clip_spectrum, decompose, lower_level
from .backward import solve_or_nan
from .base import DualPoint, Optimality, SmoothDual, Solution
from .intersection import Intersection, PerSet

# From this order on, up to half a block of negative eigenvalues are tracked alone.
_PARTIAL_ORDER, _BLOCK = 512, 16


class _Factors(NamedTuple):
    spectrum: Spectrum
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
        y, aim, height = multipliers[:-1], multipliers[-1], self._height
        # Clipping only raises the diagonal, which bounds y from above.
        y = jnp.minimum(y, jnp.maximum(aim - height, 0))
        values, vectors = decompose(self._shifted(y))
        tops = jnp.cumsum(values[::-1])

        def shift_to(aim: Scalar) -> Scalar:
            # Adding a constant to y keeps the eigenvectors, so the trace comes free.
            counts = jnp.arange(1, y.size + 1, dtype=y.dtype)
            return jnp.min((y.size * aim - tops) / counts)

        misfit = jnp.abs(shift_to(height))
        first_aim = jnp.where(misfit > 64 * height, misfit / 8, height)
        aim = jnp.where(aim > 0, aim, first_aim)
        y, values = y + shift_to(aim), values + shift_to(aim)
        kept = jnp.maximum(values, 0)
        factors = _Factors(Spectrum(values, vectors), jnp.ones((), bool))
        return self._point(y, aim, factors, inner(kept, kept))

    def evaluate_from(self, point: DualPoint, change: Vector) -> DualPoint:
        """With few negative eigenvalues, update those alone. The rest go stale."""
        multipliers = point.multipliers + change
        if len(self.a) < _PARTIAL_ORDER:
            return self.evaluate(multipliers)
        (values, vectors), y, aim = (
            point.factors.spectrum,
            multipliers[:-1],
            multipliers[-1],
        )

        def in_part(_: tuple[DualPoint, Flag]) -> tuple[DualPoint, Flag]:
            x = self._shifted(y)
            lowest, block = lowest_below(x, 0.0, vectors[:, :_BLOCK])
            rest = jnp.maximum(values[_BLOCK:], 0)
            spectrum = Spectrum(
                jnp.concatenate([lowest, rest]),
                vectors.at[:, :_BLOCK].set(block.vectors),
            )
            energy = inner(x, x) - norm(jnp.minimum(lowest, 0)) ** 2
            trial = self._point(y, aim, _Factors(spectrum, jnp.zeros((), bool)), energy)
            return trial, block.is_usable & (-lowest[0] < values[-1])

        has_few = values[_BLOCK // 2] > 0
        trial, worked = when(has_few, in_part, (point, jnp.zeros((), bool)))
        return when(~worked, lambda _: self.evaluate(multipliers), trial)

    def _point(
        self, y: Vector, aim: Scalar, factors: _Factors, energy: Scalar
    ) -> DualPoint:
        """`energy` is the squared norm of the positive part."""
        (values, vectors), height = factors.spectrum, self._height
        kept = jnp.maximum(values, 0)
        # Rounding grows with the part of the spectrum that is summed.
        is_mostly_kept = -values[0] < values[-1]
        summed = jnp.where(is_mostly_kept, kept - values, kept)
        error = jnp.sum(vectors**2 * summed[None, :], axis=1)
        error += jnp.where(is_mostly_kept, y, -height)
        return DualPoint(
            multipliers=jnp.append(y, aim),
            value=energy / 2 - aim * jnp.sum(y),
            noise=8 * epsilon(y) * largest(values) * jnp.sum(kept),
            gradient=jnp.pad(error - (aim - height), (0, 1)),
            residual=divide(norm(error), norm(self.a)),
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
        spectrum = point.factors.spectrum
        hessian = DiagonalResponse.build(spectrum, spectrum.values < 0)
        pivots = jnp.maximum(hessian.diagonal(), 0)
        # Far from the solution a row may have no curvature at all.
        error = jnp.minimum(jnp.abs(gradient), aim) / largest(spectrum.values)
        ridge = 0.1 * error + epsilon(pivots) * jnp.mean(pivots)
        step = conjugate_gradients(
            lambda y: hessian(y) + ridge * y,
            -gradient,
            tol=tol,
            max_steps=200,
            precondition=lambda y: divide(y, pivots + ridge),
            keep_last=True,
        )
        return jnp.pad(step.x, (0, 1))

    def recover(self, point: DualPoint) -> Solution:
        y, (spectrum, is_whole) = point.multipliers[:-1], point.factors
        x = spectrum.replace_values(self._shifted(y), jnp.maximum(spectrum.values, 0))
        # Scaling rows and columns mends the diagonal without leaving the cone.
        variances = jnp.maximum(diagonal(x), 0)
        scales = jnp.sqrt(divide(self._height, variances))
        x = self.entries.project(x * (scales[:, None] * scales[None, :]))
        gap = self.relative_gap(inner(y, variances - self._height), x)
        relative = spectrum._replace(values=spectrum.values / self.a[0, 0])
        return Solution(x, y, gap, _Factors(relative, is_whole))

    def solution(self, x: Matrix, points: PerSet, increments: PerSet) -> Solution:
        return self._without_factors(super().solution(x, points, increments))

    def shortcut(self) -> tuple[Solution, Flag]:
        guess, works = super().shortcut()
        return self._without_factors(guess), works

    def _without_factors(self, solution: Solution) -> Solution:
        blank = Spectrum(jnp.zeros_like(solution.dual), jnp.zeros_like(self.a))
        return solution._replace(factors=_Factors(blank, jnp.zeros((), bool)))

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
