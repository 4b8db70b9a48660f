"""Bounds on the spectrum alone, which one eigendecomposition meets."""

import warnings
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .._convex.admm import DOUGLAS_RACHFORD
from .._convex.splitting import ANDERSON, Dykstra
from .._engine.problem import Optimality
from .._engine.solver import Formulation, Method, Solution, Solver
from .._linalg.arrays import Scalar, unit_of
from .._linalg.eigen import SavedSpectrum, decompose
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

    def optimality(self, solution: Solution) -> Optimality:
        unit = unit_of(self.magnitude())
        spectrum = solution.factors.of(self.a, unit)
        return Optimality.closed_form(self.psd._map(self.a).apply(self.a, spectrum))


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
        a = self.problem.a
        spectrum = decompose(a)
        x = self.problem.psd._map(a).image(a, spectrum)
        saved = SavedSpectrum(spectrum, jnp.ones((), bool))
        return Solution(x, jnp.stack([a - x, jnp.zeros_like(a)]), state, saved)
