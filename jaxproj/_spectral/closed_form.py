"""Bounds on the spectrum alone, which one eigendecomposition meets.

That also holds for a floor under weights wᵢwⱼ, since the problem is unweighted in W^½ x
W^½.
"""

import warnings
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .._engine.problem import Optimality
from .._engine.solver import Formulation, Solution, Solver
from .._linalg.eigen import (
    GradedSpectrum,
    SavedSpectrum,
    Spectrum,
    decompose_any_scale,
    decompose_graded,
)
from .._linalg.shapes import Matrix, Scalar
from .._linalg.spectral_maps import SpectralMap
from .._linalg.square import add_diagonal
from .problem import Conditions, Spectral


class ClosedForm(Conditions):
    def check_solver(self, solver: Solver) -> None:
        if self.problem.spectrum.block_size is not None:
            message = (
                "`block_size` has no effect on `PSD` alone, which takes one cycle."
            )
            warnings.warn(message, stacklevel=2)

    def blank_saved(self) -> SavedSpectrum:
        kind = GradedSpectrum if self.may_be_graded else Spectrum
        return SavedSpectrum(kind.blank(self.problem.a), jnp.zeros((), bool))

    @property
    def may_be_graded(self) -> bool:
        return self.problem.constraints.facts.may_be_graded

    @property
    def decomposed(self) -> Matrix:
        """The matrix that the spectral map is applied to."""
        problem = self.problem
        return problem.a if problem.metric is None else problem.excess * problem.scales

    def mapped(self, apply: Callable[[SpectralMap], Matrix]) -> Matrix:
        """The result, given how to `apply` a map to that matrix."""
        problem = self.problem
        if problem.metric is None:
            return apply(problem.spectrum.map_of(problem.a))
        excess = apply(problem.positive_part) / problem.scales
        return add_diagonal(excess, problem.spectrum.floor)

    def optimality(self, solution: Solution) -> Optimality:
        x = self.decomposed
        spectrum = solution.saved.of(x, self.problem.unit())
        return Optimality.closed_form(self.mapped(lambda f: f.apply(x, spectrum)))


class OneCycle(Formulation[Spectral]):
    """The solver ends after its first step, so its state is its residual."""

    patience: ClassVar[int] = 1

    def start(self, dual: Array) -> Scalar:
        return jnp.full_like(self.problem.offset, jnp.inf)

    def step(self, state: Scalar, goal: Scalar) -> Scalar:
        return jnp.zeros_like(state)

    def residual(self, state: Scalar) -> Scalar:
        return state

    def solution(self, state: Scalar) -> Solution:
        problem, form = self.problem, ClosedForm(self.problem)
        given = problem.spectrum.restrict(form.decomposed)
        decompose = decompose_graded if form.may_be_graded else decompose_any_scale
        spectrum = decompose(given, problem.spectrum.is_hermitian)
        x = form.mapped(lambda f: f.image(given, spectrum))
        increments = jnp.stack([problem.weights * (problem.a - x), jnp.zeros_like(x)])
        saved = SavedSpectrum(spectrum, jnp.ones((), bool))
        return Solution(x, problem.pack(x, increments), state, saved)
