"""An eigenvalue floor with affine constraints on the entries.

The solution is (a + y)₊, where ₊ clips the eigenvalues at the floor, and y is normal to
the constraints. E projects onto that normal space, and V is the Jacobian of ₊.
"""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .._engine.newton import DualPoint, SmoothDual
from .._engine.solver import Solution
from .._linalg.arrays import (
    Matrix,
    Scalar,
    divide_or_zero,
    epsilon,
    inner,
    largest,
    norm,
)
from .._linalg.eigen import Spectrum, decompose
from .._linalg.krylov import Operator, conjugate_gradients

_MAX_CG_STEPS = 50
_LARGEST_RIDGE = 1e-2  # Beside a Hessian of norm one.


class AffineDual(SmoothDual):
    """The unknown is y, for a `Spectral` problem whose `a` meets the constraints."""

    # The multipliers need not be unique, so the Hessian may be singular. It gets a
    # ridge of this many residuals.
    damping: ClassVar[float] = 0.01

    @abc.abstractmethod
    def project_normal(self, x: Matrix) -> Matrix:
        """Apply E to the symmetric part of x."""

    @abc.abstractmethod
    def preconditioner(self, spectrum: Spectrum, ridge: Scalar) -> Operator:
        """Approximate the inverse of E V E + ridge."""

    def multipliers(self, dual: Array) -> Matrix:
        return -self.project_normal(dual[1])

    def blank_factors(self) -> tuple[Spectrum, Matrix]:
        return Spectrum.blank(self.problem.a), jnp.zeros_like(self.problem.a)

    def evaluate(self, multipliers: Matrix, last: DualPoint, goal: Scalar) -> DualPoint:
        y, excess = self.project_normal(multipliers), self.problem.excess
        spectrum = decompose(excess + y)
        kept = self.problem.positive_part.values(spectrum)
        change = spectrum.replace_values(excess + y, kept) - excess
        gradient, size = (
            self.project_normal(change),
            self.problem.size(self.problem.a + change),
        )
        terms = largest(spectrum.values) * jnp.sum(kept) + jnp.sum(jnp.abs(y * excess))
        potential = self.problem.positive_part.potential(spectrum)
        return DualPoint(
            multipliers=y,
            value=potential - inner(y, excess),
            rounding_error=8 * epsilon(kept) * (terms + jnp.abs(potential)),
            gradient=gradient,
            residual=divide_or_zero(norm(gradient), size),
            factors=(spectrum, change),
        )

    def direction(self, point: DualPoint, tol: Scalar) -> Matrix:
        spectrum = point.factors[0]
        differences = self.problem.positive_part.divided_differences(spectrum)
        ridge = jnp.minimum(self.damping * point.residual, _LARGEST_RIDGE)
        ridge += epsilon(differences)

        def hessian(y: Matrix) -> Matrix:
            image = spectrum.from_basis(differences * spectrum.to_basis(y))
            return self.project_normal(image) + ridge * y

        return conjugate_gradients(
            hessian,
            -point.gradient,
            tol=tol,
            max_steps=_MAX_CG_STEPS,
            precondition=self.preconditioner(spectrum, ridge),
            keep_last=True,
        ).x

    def recover(self, point: DualPoint) -> Solution:
        problem, y, change = self.problem, point.multipliers, point.factors[1]
        x = problem.entries.project(problem.a + change)
        gap = problem.relative_gap(inner(y, point.gradient), x)
        return Solution(x, jnp.stack([y - change, -y]), gap)
