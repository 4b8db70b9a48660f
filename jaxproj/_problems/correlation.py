"""The nearest correlation matrix, in n unknowns (Qi and Sun, 2006).

The solution is (a + Diag y)₊ for the y that gives it a unit diagonal, where ₊ clips
the eigenvalues at the floor. A cycle of Dykstra's algorithm is a gradient step on y.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.arrays import (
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
from .._linalg.spectral import Spectrum, clip_spectrum, decompose, lower_level
from .backward import solve_or_nan
from .base import DualPoint, Optimality, SmoothDual, Solution
from .intersection import Intersection, PerSet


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
        return dual

    def evaluate(self, multipliers: Vector) -> DualPoint:
        # Clipping only raises the diagonal, so the solution has y ≤ 0.
        y, height = jnp.minimum(multipliers, 0), self._height
        values, vectors = decompose(self._shifted(y))
        # Adding a constant to y keeps the eigenvectors, so the trace is met for free.
        counts = jnp.arange(1, y.size + 1, dtype=y.dtype)
        shift = jnp.min((y.size * height - jnp.cumsum(values[::-1])) / counts)
        y, values = y + shift, values + shift
        kept = jnp.maximum(values, 0)
        # Rounding grows with the part of the spectrum that is summed.
        gradient = jnp.where(
            -values[0] < values[-1],
            y + jnp.sum(vectors**2 * (kept - values)[None, :], axis=1),
            jnp.sum(vectors**2 * kept[None, :], axis=1) - height,
        )
        return DualPoint(
            multipliers=y,
            value=inner(kept, kept) / 2 - height * jnp.sum(y),
            noise=8 * epsilon(y) * largest(values) * jnp.sum(kept),
            gradient=gradient,
            residual=divide(norm(gradient), norm(self.a)),
            factors=Spectrum(values, vectors),
        )

    def direction(self, point: DualPoint, tol: Scalar) -> Vector:
        hessian = DiagonalResponse.build(point.factors, point.factors.values < 0)
        pivots = jnp.maximum(hessian.diagonal(), 0)
        # Far from the solution a row may have no curvature at all.
        error = jnp.minimum(divide(jnp.abs(point.gradient), self._height), 1)
        ridge = (1e-3 * error + epsilon(pivots)) * jnp.mean(pivots)
        return conjugate_gradients(
            lambda y: hessian(y) + ridge * y,
            -point.gradient,
            tol=tol,
            max_steps=200,
            precondition=lambda y: divide(y, pivots + ridge),
            keep_last=True,
        ).x

    def recover(self, point: DualPoint) -> Solution:
        y, spectrum = point.multipliers, point.factors
        x = spectrum.replace_values(self._shifted(y), jnp.maximum(spectrum.values, 0))
        # Scaling rows and columns mends the diagonal without leaving the cone.
        scales = jnp.sqrt(divide(self._height, jnp.maximum(diagonal(x), 0)))
        x = self.entries.project(x * (scales[:, None] * scales[None, :]))
        return Solution(x, y, self.relative_gap(inner(y, point.gradient), x))

    def optimality(self, solution: Solution) -> Optimality:
        spectrum = decompose(self._shifted(solution.dual))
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
