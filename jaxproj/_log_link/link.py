"""The equations of the log link, for one matrix.

The result is x = floor·I + exp(s). The logarithm s equals the input a wherever an entry
has no bound. Its other entries are the unknowns, and are fixed by

    xᵢⱼ = lowerᵢⱼ + (upperᵢⱼ − lowerᵢⱼ) · sigmoid((aᵢⱼ − sᵢⱼ)/κ).

That covers the diagonal and the known entries too, whose two bounds are equal. Without
bounds it is the parametrisation of Archakov and Hansen (2021).
"""

import functools
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .._engine.backward import solve_or_nan
from .._engine.driver import Outcome, Search, status_of
from .._engine.problem import Optimality, Problem
from .._engine.solver import Solution
from .._info import Status
from .._linalg.cholesky import cholesky_margin, first_valid, is_definite
from .._linalg.eigen import Spectrum
from .._linalg.krylov import conjugate_gradients
from .._linalg.scales import epsilon
from .._linalg.shapes import Flag, Matrix, Scalar
from .._linalg.spectral_maps import EXPONENTIAL
from .._linalg.square import add_diagonal, symmetrize
from .intervals import Intervals


class LogLink(Problem):
    """The dual is the logarithm s, of which a start uses the constrained entries.

    Attributes:
        centre: A matrix within the bounds that is well above the floor.
        origin: Roughly the logarithm for an input of zero.
        is_dense: Whether every entry is constrained.
    """

    intervals: Intervals
    floor: Scalar
    centre: Matrix
    origin: Matrix
    is_dense: bool = eqx.field(static=True)
    is_rescaled: ClassVar[bool] = False

    def cold_start(self) -> Matrix:
        return jnp.zeros_like(self.a)

    def blank_saved(self) -> Spectrum:
        return Spectrum.blank(self.a)

    def logarithm(self, unknowns: Matrix) -> Matrix:
        return jnp.where(self.intervals.is_constrained, unknowns, self.a)

    def targets(self, s: Matrix) -> Matrix:
        """What the constrained entries of exp(s) must equal."""
        return add_diagonal(self.intervals.entries(self.a - s), -self.floor)

    def guess(self) -> Matrix:
        """Estimate s from `origin`, with the Jacobian of exp taken as the identity."""
        entries, slopes = self.intervals.entries, self.intervals.slopes
        s, base = self.origin, entries(-self.origin)
        for _ in range(2):
            excess = base + s - self.origin - entries(self.a - s)
            s -= excess / (1 + slopes(self.a - s))
        return s

    def solve_linearised(
        self,
        method: Callable[..., Matrix],
        s: Matrix,
        spectrum: Spectrum,
        rhs: Matrix,
        ridge: Scalar | float = 0.0,
    ) -> Matrix:
        """Invert the Jacobian of exp(s) − targets, by a Krylov `method`."""
        differences = EXPONENTIAL.divided_differences(spectrum)
        # A curvature below one rounding is raised to it.
        slopes = self.intervals.slopes(self.a - s) + ridge + epsilon(s)
        into, out_of = spectrum.to_basis, spectrum.from_basis
        masked = self.intervals.masked
        if self.is_dense:
            # Exp's part is diagonal in the eigenbasis, which halves the steps.
            inverse = 1 / (differences + slopes.mean())
            step = method(
                lambda ds: differences * ds + into(slopes * out_of(ds)),
                into(rhs),
                precondition=lambda r: r * inverse,
            )
            return symmetrize(out_of(step))
        squares = spectrum.vectors**2
        inverse = masked(1 / (squares @ differences @ squares.T + slopes))
        step = method(
            lambda ds: masked(out_of(differences * into(ds)) + slopes * ds),
            masked(rhs),
            precondition=lambda r: r * inverse,
        )
        return symmetrize(step)

    def result(self, s: Matrix, exponential: Matrix) -> Matrix:
        """The sigmoid gives an entry's distance from its bound to full precision."""
        entries = self.intervals.entries(self.a - s)
        return jnp.where(self.intervals.is_constrained, entries, exponential)

    def solve(self, search: Search, start: Outcome) -> Outcome:
        end = super().solve(search, start)
        x, is_valid = self._made_definite(end.x, end.progress.converged)
        is_lost = end.progress.converged & ~is_valid
        status = status_of(is_lost, Status.MAX_STEPS, end.status)
        return end._replace(x=x, status=status)

    def _made_definite(self, x: Matrix, is_wanted: Flag) -> tuple[Matrix, Flag]:
        """An eigenvalue of exp(s) may be below rounding. Move toward the centre."""
        margin, toward = cholesky_margin(x), self.centre - x

        def attempt(share: Scalar) -> tuple[Matrix, Flag, Scalar, Flag]:
            trial = self.intervals.strictly_inside(x + share * toward)
            is_valid = is_definite(add_diagonal(trial, -self.floor - margin))
            return trial, is_valid, jnp.clip(2 * share, 2 * margin, 1), share < 1

        return first_valid(attempt, jnp.zeros_like(self.offset), x, is_wanted)

    def answer(self, solution: Solution, x: Matrix) -> tuple[Matrix, Matrix]:
        return x, solution.dual

    def optimality(self, solution: Solution) -> Optimality:
        spectrum, masked = solution.saved, self.intervals.masked
        frozen = jax.lax.stop_gradient(self)

        def conditions(unknowns: Matrix) -> Matrix:
            s = self.logarithm(symmetrize(unknowns))
            return masked(EXPONENTIAL.apply(s, spectrum) - self.targets(s))

        def solve(rhs: Matrix) -> Matrix:
            method = functools.partial(solve_or_nan, conjugate_gradients)
            rhs = symmetrize(rhs)
            return frozen.solve_linearised(method, solution.dual, spectrum, rhs)

        def primal(unknowns: Matrix) -> tuple[Matrix, Matrix]:
            s = self.logarithm(symmetrize(unknowns))
            return self.result(s, EXPONENTIAL.apply(s, spectrum)), s

        return Optimality(solution.dual, conditions, solve, primal)
