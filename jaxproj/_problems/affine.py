"""An eigenvalue floor with affine constraints on the entries.

The solution is (a + y)₊, where ₊ clips the eigenvalues at the floor, and y lies in the
directions that the constraints hold still. E projects onto those directions.
"""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.arrays import (
    Matrix,
    Scalar,
    add_diagonal,
    divide,
    epsilon,
    inner,
    largest,
    norm,
    symmetrize,
)
from .._linalg.krylov import conjugate_gradients
from .._linalg.spectral import Spectrum, clipped_share, decompose
from .base import DualPoint, SmoothDual, Solution
from .intersection import Intersection


class AffinePSD(Intersection, SmoothDual):
    """The input `a` meets the affine constraints already."""

    # The ridge of a Newton step, over the residual.
    damping: ClassVar[float] = 0.01

    @abc.abstractmethod
    def held(self, x: Matrix) -> Matrix:
        """Apply E to the symmetric part of x."""

    @abc.abstractmethod
    def preconditioner(
        self, spectrum: Spectrum, ridge: Scalar
    ) -> Callable[[Matrix], Matrix]:
        """Approximate the inverse of E V E + ridge, where V is the Jacobian of ₊."""

    @property
    def excess(self) -> Matrix:
        """The input less the floor."""
        assert self.psd is not None
        return add_diagonal(self.a, -self.psd.min_eigenvalue)

    def multipliers(self, dual: Array) -> Matrix:
        return -self.held(dual[1])

    def evaluate(self, multipliers: Matrix) -> DualPoint:
        y = self.held(multipliers)
        spectrum = decompose(self.excess + y)
        kept = jnp.maximum(spectrum.values, 0)
        change = spectrum.replace_values(self.excess + y, kept) - self.excess
        gradient = self.held(change)
        terms = largest(spectrum.values) * jnp.sum(kept) + jnp.sum(
            jnp.abs(y * self.excess)
        )
        return DualPoint(
            multipliers=y,
            value=inner(kept, kept) / 2 - inner(y, self.excess),
            noise=8 * epsilon(kept) * terms,
            gradient=gradient,
            residual=divide(norm(gradient), self.size(self.a + change)),
            factors=(spectrum, change),
        )

    def direction(self, point: DualPoint, tol: Scalar) -> Matrix:
        spectrum = point.factors[0]
        slope = clipped_share(spectrum.values, spectrum.values >= 0)
        # The multipliers need not be unique, so the Hessian may be singular.
        ridge = jnp.minimum(self.damping * point.residual, 1e-2) + epsilon(slope)

        def hessian(y: Matrix) -> Matrix:
            return (
                self.held(spectrum.from_basis(slope * spectrum.to_basis(y))) + ridge * y
            )

        return conjugate_gradients(
            hessian,
            -point.gradient,
            tol=tol,
            max_steps=50,
            precondition=self.preconditioner(spectrum, ridge),
            keep_last=True,
        ).x

    def recover(self, point: DualPoint) -> Solution:
        y, change = point.multipliers, point.factors[1]
        x = self.entries.project(self.a + change)
        gap = self.relative_gap(inner(y, point.gradient), x)
        return Solution(x, jnp.stack([y - change, -y]), gap)


class FixedEntries(AffinePSD):
    """Some entries are prescribed."""

    def held(self, x: Matrix) -> Matrix:
        assert self.entries.bounds is not None
        lower, upper = self.entries.bounds
        return jnp.where(lower == upper, symmetrize(x), 0)

    def preconditioner(
        self, spectrum: Spectrum, ridge: Scalar
    ) -> Callable[[Matrix], Matrix]:
        slope = clipped_share(spectrum.values, spectrum.values >= 0)
        squares = spectrum.vectors**2
        pivots = symmetrize(squares @ slope @ squares.T) + ridge
        return lambda y: y / pivots
