"""The convex function of the logarithm whose minimum gives the log link.

It is tr exp(s), plus a softplus for each bounded entry. Newton's model of exp holds
only nearby, so a large input is reached by continuation: a share of it is solved for
first, and that share is doubled in stages.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._engine.newton import DualPoint, NewtonState, SmoothDual
from .._engine.solver import Solution
from .._linalg.eigen import Spectrum, decompose
from .._linalg.krylov import Operator, conjugate_gradients
from .._linalg.scales import epsilon, inner, largest, norm, scaled_norm
from .._linalg.shapes import Flag, Matrix, Scalar
from .._linalg.square import add_diagonal, diagonal, rescale_diagonal, symmetrize
from .link import LogLink

# No continuation is needed while the logarithm's eigenvalues are of this size.
_EASY_SIZE = 4.0
_NEAR = 0.01  # The relative residual at which the share doubles.
# The ridge is this times the gradient. It keeps a step short where exp is flat.
_RIDGE = 0.1
_MAX_PRODUCTS = 100  # In one direction's conjugate gradients.
_ROUNDINGS = 25  # A residual below so many is the eigendecomposition's own noise.


class _Cache(NamedTuple):
    spectrum: Spectrum
    exponential: Matrix
    terms: Matrix  # They add up to the value.
    share: Scalar  # Of the input.
    is_share_solved: Flag


class LinkDual(SmoothDual[LogLink]):
    def start(self, dual: Matrix) -> NewtonState:
        a = self.problem.a
        share = jnp.minimum(1, _EASY_SIZE * len(a) ** 0.5 / scaled_norm(a))
        is_warm = jnp.any(dual != 0)
        share = jnp.where(is_warm, 1, share)  # A warm start needs no path.
        no, zeros = jnp.zeros((), bool), jnp.zeros_like(a)
        cache = _Cache(Spectrum.blank(a), zeros, zeros, share, no)
        state = super().start(jnp.where(is_warm, dual, self._at(share).guess()))
        return state._replace(point=state.point._replace(cache=cache))

    def _at(self, share: Scalar) -> LogLink:
        return self.problem.replace(a=share * self.problem.a)

    def evaluate(self, multipliers: Matrix, last: DualPoint, goal: Scalar) -> DualPoint:
        share = last.cache.share
        share = jnp.where(last.cache.is_share_solved, jnp.minimum(2 * share, 1), share)
        problem = self._at(share)
        intervals, a = problem.intervals, problem.a
        s = problem.logarithm(multipliers * (share / last.cache.share))
        values, vectors = decompose(s)
        # The best shift of the diagonal gives the right trace, so exp cannot overflow.
        trace, top = len(a) * (1 - problem.floor), values[-1]
        values -= top
        shift = jnp.log(trace / jnp.sum(jnp.exp(values)))
        s, spectrum = add_diagonal(s, shift - top), Spectrum(values + shift, vectors)
        exponential = symmetrize(spectrum.compose(jnp.exp(spectrum.values)))

        gradient = intervals.masked(exponential - problem.targets(s))
        terms = add_diagonal(intervals.potentials(a, s), problem.floor * diagonal(s))
        rounding = jnp.sum(jnp.abs(terms)) + trace * (1 + largest(spectrum.values))
        size = jnp.minimum(norm(spectrum.values), norm(a))
        size = jnp.maximum(norm(exponential), size)
        is_partial, is_near = share < 1, norm(gradient) < _NEAR * norm(exponential)
        return DualPoint(
            multipliers=s,
            value=jnp.sum(terms),
            rounding_error=4 * epsilon(s) * rounding,
            gradient=gradient,
            residual=norm(gradient) / size + is_partial.astype(s.dtype),
            cache=_Cache(spectrum, exponential, terms, share, is_partial & is_near),
        )

    def rise(self, point: DualPoint, trial: DualPoint) -> tuple[Scalar, Scalar]:
        """The first point of a new share is always accepted."""
        # Subtract first: in a sum of many equal terms, the roundings do not cancel.
        rise = jnp.sum(trial.cache.terms - point.cache.terms)
        rise = jnp.where(point.cache.is_share_solved, -jnp.inf, rise)
        return rise, point.rounding_error

    def direction(self, point: DualPoint, tol: Scalar) -> Matrix:
        spectrum, share = point.cache.spectrum, point.cache.share
        relative_size = jnp.maximum(largest(spectrum.values) / _EASY_SIZE, 1)
        ridge = _RIDGE * largest(point.gradient) / relative_size

        def method(operator: Operator, rhs: Matrix, **options: Any) -> Matrix:
            return conjugate_gradients(
                operator,
                rhs,
                tol=tol,
                max_steps=_MAX_PRODUCTS,
                keep_last=True,
                **options,
            ).x

        return self._at(share).solve_linearised(
            method, point.multipliers, spectrum, -point.gradient, ridge
        )

    def is_stalled(self, state: NewtonState) -> Flag:
        return state.point.residual < _ROUNDINGS * epsilon(state.length)

    def recover(self, point: DualPoint) -> Solution:
        s, (spectrum, exponential, _, share, _) = point.multipliers, point.cache
        problem = self._at(share)
        x = problem.result(s, rescale_diagonal(exponential, 1 - problem.floor))
        gap = problem.relative_gap(inner(point.gradient, s), x)
        return Solution(x, s / share, gap, spectrum)
