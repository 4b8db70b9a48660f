"""Newton's method for the nearest Toeplitz matrix, reliable only near the solution.

In blocks, the solution less its floor is (a + y)₊, for a y that is orthogonal to the
span.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._engine.newton import DualPoint, SmoothDual
from .._engine.solver import Solution
from .._linalg.eigen import SavedSpectrum, Spectrum, decompose
from .._linalg.krylov import conjugate_gradients
from .._linalg.scales import ByPrecision, divide_or_zero, epsilon, inner, largest, norm
from .._linalg.shapes import Scalar
from .._linalg.square import symmetrize
from .._spectral.problem import Spectral
from .block_hessian import BlockHessian
from .blocks import BlockConditions
from .frames import Blocks

_MAX_CG_STEPS = 50
# The multiplier is not unique, so the Hessian is singular. Its norm is one, and its
# ridge is this multiple of the residual. With a smaller ridge, rounding makes the
# multiplier drift.
_DAMPING, _LEAST_RIDGE, _LARGEST_RIDGE = 100, ByPrecision(3e-3, 1e-15), 1e-2


class ToeplitzDual(SmoothDual[Spectral]):
    @property
    def _form(self) -> BlockConditions:
        return BlockConditions(self.problem)

    def multipliers(self, dual: Array) -> Blocks:
        return -self._form.frame.split(dual[1])

    def blank_cache(self) -> tuple[Spectrum, Blocks]:
        zeros = jnp.zeros_like(self._form.blocks)
        identity = zeros + jnp.eye(zeros.shape[1], dtype=zeros.dtype)[None]
        return Spectrum(zeros[:, 0], identity), zeros

    def evaluate(self, multipliers: Blocks, last: DualPoint, goal: Scalar) -> DualPoint:
        floor = self.problem.positive_part
        a, span = self._form.blocks, self._form.span
        y = symmetrize(multipliers) - span.project(multipliers)
        spectra = jax.vmap(decompose)(a + y, last.cache[0])
        kept = jax.vmap(floor.values)(spectra)
        change = jax.vmap(Spectrum.replace_values)(spectra, a + y, kept) - a
        gradient = change - span.project(change)
        gradient -= span.project(gradient)  # The first rounds at the scale of `change`.
        terms = largest(spectra.values) * jnp.sum(kept) + jnp.sum(jnp.abs(y * a))
        potential = jnp.sum(jax.vmap(floor.potential)(spectra))
        return DualPoint(
            multipliers=y,
            value=potential - inner(y, a),
            rounding_error=8 * epsilon(kept) * (terms + jnp.abs(potential)),
            gradient=gradient,
            residual=divide_or_zero(norm(gradient), self._form.size_of_blocks(change)),
            cache=(spectra, change),
        )

    def gradient_rounding(self, point: DualPoint) -> Scalar:
        return epsilon(point.value) * largest(point.cache[0].values)

    def direction(self, point: DualPoint, tol: Scalar) -> Blocks:
        problem = self.problem
        floor = problem.positive_part
        hessian = BlockHessian.build(floor, point.cache[0], self._form.span)
        ridge = (_DAMPING * point.residual).clip(_LEAST_RIDGE.of(tol), _LARGEST_RIDGE)
        solved = conjugate_gradients(
            lambda y: hessian.project_normal((hessian.differences + ridge) * y),
            -hessian.to_basis(point.gradient),
            tol=tol,
            max_steps=_MAX_CG_STEPS,
            precondition=hessian.preconditioner(ridge),
            keep_last=True,
        )
        return hessian.from_basis(solved.x)

    def recover(self, point: DualPoint) -> Solution:
        y, change = point.multipliers, point.cache[1]
        saved = SavedSpectrum(point.cache[0], jnp.ones((), bool))
        return self._form.solution_of_blocks(change, y, inner(y, point.gradient), saved)
