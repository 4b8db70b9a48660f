"""Bounds on the spectrum alone, which one eigendecomposition meets."""

import warnings
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._convex.admm import DOUGLAS_RACHFORD
from .._convex.splitting import ANDERSON, Dykstra
from .._engine.newton import Newton
from .._engine.problem import Optimality
from .._engine.solver import Formulation, Method, Solution, Solver
from .._linalg.arrays import Matrix, Scalar, add_diagonal, unit_of
from .._linalg.eigen import SavedSpectrum
from .._linalg.spectral_maps import SpectralMap
from .problem import Spectral


class SpectrumOnly(Spectral):
    """A symmetric `a`, with no constraint on its entries."""

    def methods(self) -> list[Method]:
        return [Method(Dykstra(), OneCycle), DOUGLAS_RACHFORD, ANDERSON]

    def check_solver(self, solver: Solver) -> None:
        if self.psd.block_size is not None:
            message = (
                "`block_size` has no effect on `PSD` alone, which takes one cycle."
            )
            warnings.warn(message, stacklevel=2)

    def blank_factors(self) -> SavedSpectrum:
        return SavedSpectrum.blank(self.a)

    def decomposed(self) -> Matrix:
        """The matrix that the spectral map is applied to."""
        return self.a

    def mapped(self, apply: Callable[[SpectralMap], Matrix]) -> Matrix:
        """The result, given how to `apply` a map to that matrix."""
        return apply(self.psd._map(self.a))

    def optimality(self, solution: Solution) -> Optimality:
        x = self.decomposed()
        spectrum = solution.factors.of(x, unit_of(self.magnitude()))
        return Optimality.closed_form(self.mapped(lambda f: f.apply(x, spectrum)))


class ScaledSpectrum(SpectrumOnly):
    """A floor, under weights wᵢwⱼ. Those are no weights for the entries √(wᵢwⱼ) xᵢⱼ."""

    def methods(self) -> list[Method]:
        return [Method(Newton(), OneCycle), DOUGLAS_RACHFORD]

    def decomposed(self) -> Matrix:
        return self.excess * jnp.sqrt(self.weights)

    def mapped(self, apply: Callable[[SpectralMap], Matrix]) -> Matrix:
        excess = apply(self.positive_part) * jax.lax.rsqrt(self.weights)
        return add_diagonal(excess, self.psd.min_eigenvalue)


class OneCycle(Formulation):
    """Dykstra's algorithm ends after its first cycle, so its state is its residual."""

    patience: ClassVar[int] = 1

    def start(self, dual: Array) -> Scalar:
        return jnp.full_like(self.problem.offset, jnp.inf)

    def step(self, state: Scalar, goal: Scalar) -> Scalar:
        return jnp.zeros_like(state)

    def residual(self, state: Scalar) -> Scalar:
        return state

    def solution(self, state: Scalar) -> Solution:
        problem = self.problem
        given, spectrum = problem.psd._decompose(problem.decomposed())
        x = problem.mapped(lambda f: f.image(given, spectrum))
        increments = jnp.stack([problem.weights * (problem.a - x), jnp.zeros_like(x)])
        saved = SavedSpectrum(spectrum, jnp.ones((), bool))
        return Solution(x, problem.pack(x, increments), state, saved)
