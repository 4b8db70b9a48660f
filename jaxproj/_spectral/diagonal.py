"""The nearest correlation matrix, in n multipliers (Qi and Sun, 2006).

The solution is (a + Diag y)₊ for the y that gives it a unit diagonal, where ₊ clips
the eigenvalues at the floor. A cycle of Dykstra's algorithm is a gradient step on y.
Under weights wᵢwⱼ the problem is unweighted in W^½ x W^½, whose diagonal must be w.
"""

import jax
import jax.numpy as jnp

from .._convex.intersection import PerSet
from .._engine.backward import solve_or_nan
from .._engine.problem import Optimality
from .._engine.solver import Solution
from .._linalg.eigen import SavedSpectrum
from .._linalg.krylov import conjugate_gradients
from .._linalg.shapes import Matrix, Scalar, Vector
from .._linalg.square import add_diagonal, diagonal, set_diagonal
from .diagonal_hessian import diagonal_hessian
from .problem import Conditions


class DiagonalConditions(Conditions):
    """For a floor, and a constant diagonal that `a` has already."""

    @property
    def excess_diagonal(self) -> Scalar:
        """The diagonal of the solution less the floor."""
        assert self.problem.entries.diagonal is not None
        return self.problem.entries.diagonal - self.problem.spectrum.floor

    @property
    def shares(self) -> Vector | float:
        """The variables' weights w, or 1 if there are none."""
        problem = self.problem
        return 1.0 if problem.metric is None else jnp.sqrt(diagonal(problem.weights))

    def shifted(self, y: Vector) -> Matrix:
        """a less the floor, scaled, plus Diag y."""
        scaled = self.problem.a * self.problem.scales
        return set_diagonal(scaled, self.excess_diagonal * self.shares + y)

    def pack(self, x: Matrix, increments: PerSet) -> Vector:
        return -diagonal(increments[1]) / self.shares

    def unpack(self, dual: Vector) -> tuple[Matrix, PerSet]:
        problem, bounds = self.problem, self.problem.spectrum
        shifted = bounds.restrict(self.shifted(dual))
        x = problem.positive_part.image(shifted, bounds.decompose(shifted))
        x = add_diagonal(x / problem.scales, bounds.floor)
        normal = add_diagonal(jnp.zeros_like(x), -dual * self.shares)
        return x, jnp.stack([problem.weights * (problem.a - x) - normal, normal])

    def blank_saved(self) -> SavedSpectrum:
        return SavedSpectrum.blank(self.problem.a)

    def optimality(self, solution: Solution) -> Optimality:
        # The spectrum was saved for a unit diagonal, so it needs no rescaling.
        spectrum = solution.saved.of(self.shifted(solution.dual), 1.0)
        floor, target = self.problem.positive_part, self.excess_diagonal
        system = diagonal_hessian(jax.lax.stop_gradient(floor), spectrum).with_ridge()

        def clipped(y: Vector) -> Matrix:
            return floor.apply(self.shifted(y), spectrum)

        return Optimality(
            root=solution.dual,
            conditions=lambda y: diagonal(clipped(y)) - target * self.shares,
            solve=lambda rhs: solve_or_nan(conjugate_gradients, rhs=rhs, **system),
            primal=lambda y: set_diagonal(
                clipped(y) / self.problem.scales, jax.lax.stop_gradient(target)
            ),
        )
