"""The nearest correlation matrix whose entries off the diagonal are those of L Lᵀ.

Rows of length one give a matrix of low rank. Rows of length at most one give a factor
model, whose diagonal makes up the rest.
"""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._engine.nonconvex import Candidate, LowRank, solve_hessian
from .._engine.problem import Optimality
from .._engine.solver import INNER_MARGIN, Solution
from .._linalg.eigen import decompose
from .._linalg.krylov import Operator, conjugate_gradients
from .._linalg.scales import (
    divide_or_zero,
    epsilon,
    frozen_norm,
    inner,
    largest,
    norm,
    scaled_norm,
    unit_of,
)
from .._linalg.shapes import Matrix, Scalar
from .._linalg.square import (
    add_diagonal,
    off_diagonal,
    on_diagonal,
    set_diagonal,
    symmetrize,
)
from .._linalg.tracing import with_value
from .rotations import Loadings, follow_axes, principal_axes, without_rotation

PerRow = Float[Array, "n 1"]

# The first start is barely perturbed, and later ones more, until they are random.
_FIRST_PERTURBATION, _PERTURBATION_STEP, _LARGEST_PERTURBATION = 0.02, 0.7, 3
_METRIC_RIDGE = 0.01  # Keeps the preconditioner definite where a factor is unused.
_LOOSEST_SOLVE = 0.2  # Far from a minimum, a rough Newton step does as well.
_MAX_CG_STEPS = 100


class CorrelationFactors(NamedTuple):
    """A correlation matrix, which equals `loadings @ loadings.T` off the diagonal."""

    matrix: Float[Array, "*batch n n"]
    loadings: Float[Array, "*batch n rank"]


class _Position(NamedTuple):
    loadings: Loadings
    gradient: (
        Loadings  # Along the spheres of the rows whose length constraint is active.
    )
    is_active: Bool[Array, "n 1"]
    multipliers: PerRow
    metric: Float[Array, "rank rank"]  # Roughly the Hessian, acting on each row.
    inverse_metric: Float[Array, "rank rank"]

    def tangent(self, z: Loadings) -> Loadings:
        return z - jnp.where(self.is_active, _dots(self.loadings, z), 0) * self.loadings

    def precondition(self, z: Loadings) -> Loadings:
        return self.tangent(z @ self.inverse_metric)


class LoadedCorrelation(LowRank):
    """A symmetric `a` with a unit diagonal. The dual holds the loadings.

    Attributes:
        weight: Scales the objective, so that it neither overflows nor vanishes.
    """

    weight: Scalar
    has_unit_rows: bool = eqx.field(static=True)
    is_rescaled: ClassVar[bool] = False  # The set is no cone.

    @classmethod
    def build(cls, a: Matrix, rank: int, has_unit_rows: bool) -> Self:
        reduced = set_diagonal(symmetrize(a), jnp.ones((), a.dtype))
        offset = frozen_norm(a - reduced)
        fitted = reduced if has_unit_rows else off_diagonal(reduced)
        weight = 1 / unit_of(largest(fitted))
        return cls(reduced, offset, rank, weight, has_unit_rows)

    @property
    def level(self) -> Scalar:
        """The order of the entries of L Lᵀ, which are small for weak factors."""
        return 1 / jnp.maximum(self.weight, 1)

    def size(self, x: Matrix) -> Scalar:
        return norm(x)

    def cold_start(self) -> Loadings:
        return jnp.zeros_like(self.a[:, : self.rank])

    def candidates(self, dual: Array, starts: int) -> Candidate:
        """The principal components, perturbed more and more where they fit badly."""
        a = self.a / largest(self.a)
        if not self.has_unit_rows:  # Guess the share of each variance that is common.
            a = set_diagonal(a, jnp.max(jnp.abs(off_diagonal(a)), axis=1))
        values, vectors = decompose(a)
        strengths = jnp.sqrt(jnp.maximum(values[-self.rank :], 0))
        components = vectors[:, -self.rank :] * strengths[None, :]
        fitted = self._feasible(components)
        misses = off_diagonal(fitted @ fitted.T - self.a)
        misfit = jnp.minimum(largest(misses), self.level)

        # Fixed noise breaks the symmetries that would hold a start on a saddle point.
        noise = np.random.default_rng(0).normal(size=(starts, *dual.shape))
        sizes = _FIRST_PERTURBATION + _PERTURBATION_STEP * np.arange(starts)
        sizes = np.minimum(sizes, _LARGEST_PERTURBATION) / self.rank**0.5
        noise = (noise * sizes[:, None, None]).astype(a.dtype)
        guesses = components[None] + misfit / jnp.sqrt(self.level) * noise
        guesses = guesses.at[-1].set(jnp.where(jnp.any(dual != 0), dual, guesses[-1]))
        return jax.vmap(lambda guess: self._evaluate(self._feasible(guess)))(guesses)

    def _feasible(
        self, loadings: Loadings, is_active: Array | bool = False
    ) -> Loadings:
        lengths = jnp.sqrt(_dots(loadings, loadings))
        if self.has_unit_rows:
            return jnp.where(lengths > 0, loadings / lengths, self.rank**-0.5)
        return loadings / jnp.where(is_active | (lengths > 1), lengths, 1)

    def _miss(self, loadings: Loadings) -> Matrix:
        return self.weight * off_diagonal(loadings @ loadings.T - self.a)

    def _evaluate(self, loadings: Loadings) -> Candidate:
        miss, eps, n = self._miss(loadings), epsilon(loadings), loadings.shape[0]
        gradient = miss @ loadings
        multipliers = -_dots(loadings, gradient)
        is_long = _dots(loadings, loadings) >= 1 - 8 * (self.rank + 4) * eps
        is_active = (is_long & (multipliers > 0)) | self.has_unit_rows
        multipliers = jnp.where(is_active, multipliers, 0)
        gradient += multipliers * loadings
        ridge = _METRIC_RIDGE * self.weight * self.level + norm(miss) / n**0.5
        metric = add_diagonal(self.weight * (loadings.T @ loadings), ridge)
        inverse = jnp.linalg.inv(metric)

        # What lies beyond ±1 cannot be fitted, and its square would drown the rest.
        reachable = jnp.clip(self.a, -1, 1)
        short = off_diagonal(reachable - loadings @ loadings.T)
        value = inner(short, self.weight * (short / 2 + (self.a - reachable)))
        return Candidate(
            value=value,
            rounding_error=8 * eps * (value + self.level * norm(miss)),
            residual=norm(gradient @ inverse / jnp.sqrt(n * self.level)),
            position=_Position(
                loadings, gradient, is_active, multipliers, metric, inverse
            ),
        )

    def _hessian(self, at: _Position) -> Operator:
        """Of the Lagrangian, for tangent directions, at the cost of one n×n product."""
        loadings = at.loadings
        miss, gram = self._miss(loadings), loadings.T @ loadings

        def hessian(z: Loadings) -> Loadings:
            own = 2 * _dots(loadings, z) * loadings
            fit = z @ gram + loadings @ (z.T @ loadings) - own
            return at.tangent(self.weight * fit + miss @ z + at.multipliers * z)

        return hessian

    def propose(self, candidate: Candidate, damping: Scalar, goal: Scalar) -> Candidate:
        at, residual = candidate.position, candidate.residual
        hessian = self._hessian(at)
        enough = divide_or_zero(goal, residual) / (2 * INNER_MARGIN)
        needed = jnp.maximum(jnp.sqrt(residual), enough)
        unit = unit_of(largest(at.gradient))  # Weak factors have tiny gradients.
        step = (
            unit
            * conjugate_gradients(
                lambda z: hessian(z) + damping * at.tangent(z @ at.metric),
                -at.tangent(at.gradient) / unit,
                tol=jnp.where(
                    residual > goal / INNER_MARGIN,
                    jnp.minimum(needed, _LOOSEST_SOLVE),
                    jnp.inf,
                ),
                max_steps=_MAX_CG_STEPS,
                precondition=at.precondition,
                keep_last=True,
            ).x
        )
        # No step at all means that the damping leaves the curvature negative.
        step = jnp.where(jnp.any(step != 0), step, -at.precondition(at.gradient))
        return self._evaluate(self._feasible(at.loadings + step, at.is_active))

    def recover(self, candidate: Candidate) -> Solution:
        loadings = self._feasible(principal_axes(candidate.position.loadings))
        x = jnp.clip(_correlation(loadings), -1, 1)
        return Solution(x, loadings, jnp.full_like(self.offset, jnp.nan))

    def answer(self, solution: Solution, x: Matrix) -> CorrelationFactors:
        loadings = solution.dual
        if not self.has_unit_rows:  # No variance of a residual may round below zero.
            margin = (self.rank + 4) * epsilon(loadings)
            is_long = _dots(loadings, loadings) > 1 - margin
            loadings = jnp.where(is_long, loadings * (1 - margin), loadings)
        return CorrelationFactors(x, loadings)

    def optimality(self, solution: Solution) -> Optimality:
        """The unknowns are a tangent step. Rotating all rows alike changes nothing."""
        frozen, root = jax.lax.stop_gradient(self), solution.dual
        at = frozen._evaluate(root).position
        hessian = frozen._hessian(at)

        def free(z: Loadings) -> Loadings:
            return without_rotation(at.tangent(z), root)

        def moved(z: Loadings) -> Loadings:
            loadings = root + free(z)
            squares = jnp.where(at.is_active, _dots(loadings, loadings), 1)
            return loadings * jax.lax.rsqrt(squares)

        def objective(z: Loadings) -> Scalar:
            x, idle = off_diagonal(moved(z) @ moved(z).T), z - free(z)
            return inner(x, self.weight * (x / 4 - self.a / 2)) + inner(idle, idle) / 2

        def solve(rhs: Loadings) -> Loadings:
            step = solve_hessian(
                lambda z: free(hessian(free(z))),
                free(rhs),
                source_size=scaled_norm(rhs),
                precondition=lambda z: free(at.precondition(z)),
            )
            return step + rhs - free(rhs)

        def primal(z: Loadings) -> CorrelationFactors:
            loadings = with_value(moved(z), root)
            return CorrelationFactors(_correlation(loadings), follow_axes(loadings))

        return Optimality(jnp.zeros_like(root), jax.grad(objective), solve, primal)


def _dots(x: Loadings, y: Loadings) -> PerRow:
    return jnp.sum(x * y, axis=1, keepdims=True)


def _correlation(loadings: Loadings) -> Matrix:
    product = loadings @ loadings.T
    return jnp.where(on_diagonal(product), 1, symmetrize(product))
