"""The nearest correlation matrix, in n multipliers (Qi and Sun, 2006).

The solution is (a + Diag y)₊ for the y that gives it a unit diagonal, where ₊ clips
the eigenvalues at the floor. A cycle of Dykstra's algorithm is a gradient step on y.
Weights wᵢwⱼ are no weights for the entries √(wᵢwⱼ) xᵢⱼ, whose diagonal must be w.
"""

import jax
import jax.numpy as jnp

from .._convex.splitting import PerSet
from .._engine.backward import solve_or_nan
from .._engine.newton import Newton
from .._engine.problem import Optimality
from .._engine.solver import Method, Solution
from .._linalg.arrays import (
    Matrix,
    Scalar,
    Vector,
    add_diagonal,
    diagonal,
    set_diagonal,
)
from .._linalg.eigen import SavedSpectrum
from .._linalg.krylov import conjugate_gradients
from .diagonal_dual import DiagonalDual
from .diagonal_response import diagonal_response
from .problem import Spectral


class Correlation(Spectral):
    """An eigenvalue floor and a constant diagonal, which `a` has already.

    Any metric has weights of the form wᵢwⱼ.
    """

    def methods(self) -> list[Method]:
        return [Method(Newton(), DiagonalDual), *super().methods()]

    @property
    def excess_diagonal(self) -> Scalar:
        """The diagonal of the solution less the floor."""
        assert self.entries.diagonal is not None
        return self.entries.diagonal - self.psd.min_eigenvalue

    @property
    def scales(self) -> Matrix | float:
        """√(wᵢwⱼ)."""
        return 1.0 if self.metric is None else jnp.sqrt(self.weights)

    @property
    def shares(self) -> Vector | float:
        """w."""
        return 1.0 if self.metric is None else jnp.sqrt(diagonal(self.weights))

    def shifted(self, y: Vector) -> Matrix:
        """a less the floor, scaled, plus Diag y."""
        return set_diagonal(
            self.a * self.scales, self.excess_diagonal * self.shares + y
        )

    def pack(self, x: Matrix, increments: PerSet) -> Vector:
        return -diagonal(increments[1]) / self.shares

    def unpack(self, dual: Vector) -> tuple[Matrix, PerSet]:
        shifted = self.shifted(dual)
        x = self.positive_part.image(*self.psd._decompose(shifted)) / self.scales
        x = add_diagonal(x, self.psd.min_eigenvalue)
        normal = add_diagonal(jnp.zeros_like(x), -dual * self.shares)
        return x, jnp.stack([self.weights * (self.a - x) - normal, normal])

    def cold_start(self) -> Vector:
        return jnp.zeros_like(self.a[0])

    def blank_factors(self) -> SavedSpectrum:
        return SavedSpectrum.blank(self.a)

    def optimality(self, solution: Solution) -> Optimality:
        # The factors are relative to the diagonal, which is one in the user's units.
        spectrum = solution.factors.of(self.shifted(solution.dual), 1.0)
        floor = self.positive_part
        system = diagonal_response(jax.lax.stop_gradient(floor), spectrum).with_ridge()

        def clipped(y: Vector) -> Matrix:
            return floor.apply(self.shifted(y), spectrum)

        return Optimality(
            root=solution.dual,
            conditions=lambda y: (
                diagonal(clipped(y)) - self.excess_diagonal * self.shares
            ),
            solve=lambda rhs: solve_or_nan(conjugate_gradients, rhs=rhs, **system),
            answer=lambda y: set_diagonal(
                clipped(y) / self.scales, jax.lax.stop_gradient(self.excess_diagonal)
            ),
        )
