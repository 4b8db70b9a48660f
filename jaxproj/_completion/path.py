"""Newton's method on `Determinant`, while its width falls."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._engine import tolerances
from .._engine.newton import ARMIJO, shortened
from .._engine.solver import Formulation, Solution
from .._linalg.eigen import decompose
from .._linalg.krylov import conjugate_gradients
from .._linalg.scales import epsilon, inner, largest, norm
from .._linalg.shapes import Flag, Matrix, Scalar
from .._linalg.tracing import select
from .._spectral.problem import Spectral
from .determinant import Determinant

_NARROWING = 8  # A stage of this factor takes two or three steps.
_MOST_PRODUCTS = 50  # In one solve, for each variable.


class Completion(NamedTuple):
    """What the derivative must know of the path."""

    width: Scalar
    has_moved: Flag  # Whether a solver moved the given entries first.


class _State(NamedTuple):
    x: Matrix
    width: Scalar
    value: Scalar  # Infinite until x has been evaluated at this width.
    direction: Matrix
    slope: Scalar  # Along the direction: minus the square of Newton's decrement.
    length: Scalar
    centre: tuple[Matrix, Scalar]  # The minimiser at the width before, and that width.
    residual: Scalar
    stalls: Scalar  # Steps at the last width that were not half as long as the last.
    must_move: Flag  # Whether the given entries have been shown to have no completion.

    @staticmethod
    def at(x: Matrix, width: Scalar, centre: tuple[Matrix, Scalar]) -> "_State":
        unknown, one = width * jnp.inf, jnp.ones_like(width)
        zero = 0 * one
        no = one < 0
        return _State(x, width, unknown, 0 * x, zero, one, centre, unknown, zero, no)

    @property
    def trial(self) -> Matrix:
        return self.x + self.length * self.direction


class DeterminantPath(Formulation[Spectral]):
    """It moves the missing entries of `dual`'s point, and returns `dual` as it is.

    Attributes:
        objective: At the last width.
        has_moved: If not, the path ends once it shows that the given entries must move.
    """

    objective: Determinant
    first_width: Scalar
    dual: Array
    has_moved: Flag
    patience: ClassVar[int] = 10

    def start(self, dual: Array) -> _State:
        x, width = self.problem.unpack(dual)[0], self.first_width
        return _State.at(x, width, (x, width * jnp.inf))

    def step(self, state: _State, goal: Scalar) -> _State:
        x, s, n = state.trial, state.width, len(state.x)
        objective, spectrum = self.objective._replace(width=s), decompose(x)
        value, eps = objective.value(x, spectrum), epsilon(x)
        # The multiplier of the spectral bounds. Times s², it is the distance to them.
        force = norm(objective.slopes(x, spectrum)(spectrum.values))
        # What the rounding of the eigenvalues does to the value, and to the decrement.
        rounding = 2 * eps * largest(spectrum.values) * force
        gradient, hessian, jacobi = objective.linearise(x, spectrum)
        rise, slope = value - state.value, state.length * state.slope
        doubt = 4 * rounding + 8 * eps * (jnp.abs(value) + n)
        # A change that is lost in rounding is estimated from the slopes at both ends.
        last_slope = state.length * inner(gradient, state.direction)
        by_slopes = (slope + last_slope) / 2, doubt * jnp.sqrt(jnp.abs(slope)) / 4
        rise, doubt = select(jnp.abs(rise) <= doubt, by_slopes, (rise, doubt))
        is_kept = rise <= ARMIJO * slope + doubt
        shorter = state._replace(length=shortened(state.length, rise, slope))

        # The stiff directions hide the others, and the more so the less the width is.
        is_last, tol = s <= self.objective.width, jnp.sqrt(s)
        tol = jnp.where(is_last, tolerances.COMPLETION_FACTOR.of(x) * tol, tol)
        direction = conjugate_gradients(
            hessian,
            -gradient,
            tol=jnp.where(is_kept & (goal < jnp.inf), tol, jnp.inf),
            max_steps=_MOST_PRODUCTS * n,
            precondition=jacobi,
            measure=lambda r: jnp.sqrt(jnp.abs(inner(jacobi(r), r))),
            keep_last=True,
        ).x
        slope = inner(gradient, direction)
        # A penalty adds little to the decrement, but follows its bound only nearby.
        near = 100 * s + (4 * rounding) ** 2 if objective.has_penalties else 1.0
        is_centred = -slope < jnp.minimum(near, 1) + rounding**2
        # A step leaves a tenth of its length at most. Steps that no longer shrink may
        # be rounding error, which is the likelier the more of them there are.
        error = norm(direction) / self.problem.size(x) / 10
        stalls = state.stalls + (error > state.residual / 2).astype(s.dtype)
        is_rounding = -slope < (stalls * rounding) ** 2
        error = jnp.where(is_rounding, jnp.minimum(error, eps), error)
        is_far = s * force > 2 * objective.greatest_distance(x)
        following = _State.at(x, s, state.centre)._replace(
            value=value,
            direction=direction,
            slope=slope,
            stalls=stalls,
            residual=jnp.where(is_last & is_centred, error, jnp.inf),
            must_move=~self.has_moved & is_centred & is_far,
        )
        narrows = is_centred & ~is_last & ~following.must_move
        following = select(narrows, self._narrowed(following, force), following)
        return select(is_kept, following, shorter)

    def _narrowed(self, state: _State, force: Scalar) -> _State:
        """Near a singular completion the path is straight, so it is extrapolated."""
        x, s, (earlier, wider) = state.trial, state.width, state.centre
        # It hardly moves any more once every eigenvalue is far from its bounds.
        factor = jnp.where(_NARROWING * s * force < 1, s * force, 1) ** 2 / _NARROWING
        last = self.objective.width
        width = jnp.where(factor * s > 2 * last, factor * s, last)
        return _State.at(x + (x - earlier) * ((width - s) / (s - wider)), width, (x, s))

    def is_infeasible(self, state: _State) -> Flag:
        return state.must_move

    def sensitivity(self, state: _State) -> float:
        return 1.0

    def solution(self, state: _State) -> Solution:
        x, completion = state.trial, Completion(state.width, self.has_moved)
        saved = self.problem.blank_saved()._replace(completion=completion)
        return Solution(x, self.dual, 0 * state.width, saved)
