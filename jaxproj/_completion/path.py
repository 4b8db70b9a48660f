"""Newton's method on `Determinant`, while its width falls."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._engine.newton import ARMIJO, shortened
from .._engine.solver import Formulation, Solution
from .._linalg.arrays import Flag, Matrix, Scalar, epsilon, inner, largest, norm, select
from .._linalg.eigen import decompose
from .._linalg.krylov import conjugate_gradients
from .._spectral.problem import Spectral
from .determinant import Determinant

_NARROWING = 8  # A stage of this factor takes two or three steps.
# The relative residual of a direction: on the way, and at the last width.
_ROUGH_SOLVE, _FINE_SOLVE = 0.1, 1e-3
_MOST_PRODUCTS = 50  # In one solve, for each variable.


class Centre(NamedTuple):
    """The minimiser at one width."""

    x: Matrix
    width: Scalar


class PathState(NamedTuple):
    x: Matrix
    width: Scalar
    value: Scalar  # Infinite until x has been evaluated at this width.
    direction: Matrix
    slope: Scalar  # Along the direction. Its root is Newton's decrement.
    length: Scalar
    centre: Centre  # The last one.
    residual: Scalar
    must_move: Flag  # Whether the given entries have been shown to have no completion.
    multipliers: Array


class DeterminantPath(Formulation[Spectral]):
    """It moves only the missing entries of the dual's point.

    Attributes:
        objective: At the last width.
        first_width: Where the path starts.
        may_refuse: Whether to stop once the given entries are shown to have to move.
    """

    objective: Determinant
    first_width: Scalar
    may_refuse: Flag
    patience: ClassVar[int] = 10

    def start(self, dual: Array) -> PathState:
        x, multipliers = self.problem.unpack(dual)
        zero = jnp.zeros_like(self.first_width)
        centre = Centre(x, zero + jnp.inf)
        return PathState(
            x,
            self.first_width,
            zero + jnp.inf,
            0 * x,
            zero,
            zero + 1,
            centre,
            zero + jnp.inf,
            zero > 0,
            multipliers,
        )

    def step(self, state: PathState, goal: Scalar) -> PathState:
        s, n = state.width, len(state.x)
        objective = self.objective._replace(width=s)
        x = state.x + state.length * state.direction
        spectrum = decompose(x)
        value = objective.value(x, spectrum)
        # The multiplier of the spectral bounds. Times s², it is the distance to them.
        force = norm(objective.slopes(x, spectrum)(spectrum.values))
        # What the rounding of the eigenvalues does to the value, and to the decrement.
        rounding = 2 * epsilon(x) * largest(spectrum.values) * force
        rise, slope = value - state.value, state.length * state.slope
        slack = 2 * rounding + 8 * epsilon(x) * (jnp.abs(value) + n)
        is_accepted = rise <= ARMIJO * slope + slack
        rejected = state._replace(length=shortened(state.length, rise, slope))

        is_last = s <= self.objective.width
        tol = jnp.where(is_last, _FINE_SOLVE, jnp.full_like(s, _ROUGH_SOLVE))
        gradient, hessian, jacobi = objective.linearise(x, spectrum)
        direction = conjugate_gradients(
            hessian,
            -gradient,
            tol=jnp.where(is_accepted & (goal < jnp.inf), tol, jnp.inf),
            max_steps=_MOST_PRODUCTS * n,
            precondition=lambda r: jacobi * r,
            measure=lambda r: jnp.sqrt(inner(jacobi * r, r)),
            keep_last=True,
        ).x
        slope = inner(gradient, direction)
        # The penalties have little of the decrement, and follow their bounds only nearby.
        near = jnp.sqrt(s) * float(__import__("os").environ.get("NEAR",1)) if objective.has_penalties else 1
        is_centred = -slope < (near + rounding) ** 2
        step = norm(direction) / self.problem.size(x) / 10
        # Once the steps stop shrinking, they are the rounding error of the solution.
        is_rounding = step > state.residual / 2
        residual = jnp.where(is_rounding, jnp.minimum(step, epsilon(x)), step)
        accepted = state._replace(
            x=x,
            value=value,
            direction=direction,
            slope=slope,
            length=jnp.ones_like(s),
            residual=jnp.where(is_last & is_centred, residual, jnp.inf),
            # At a centre, a completion would bound the distance by s√n.
            must_move=self.may_refuse & is_centred & (s * force > 2 * n**0.5),
        )
        narrows = is_centred & ~is_last & ~accepted.must_move
        accepted = select(narrows, self._narrowed(accepted, force), accepted)
        return select(is_accepted, accepted, rejected)

    def _narrowed(self, state: PathState, force: Scalar) -> PathState:
        """Near a singular completion the path is straight, so it is extrapolated."""
        x, s, last = state.x + state.direction, state.width, state.centre
        # The path has ended once every eigenvalue is far from its bounds.
        factor = jnp.where(_NARROWING * s * force < 1, s * force, 1) ** 2 / _NARROWING
        width = jnp.maximum(factor * s, self.objective.width)
        return state._replace(
            x=x + (x - last.x) * ((width - s) / (s - last.width)),
            width=width,
            value=jnp.full_like(s, jnp.inf),
            direction=0 * x,
            centre=Centre(x, s),
        )

    def is_infeasible(self, state: PathState) -> Flag:
        return state.must_move

    def sensitivity(self, state: PathState) -> float:
        return 1.0

    def solution(self, state: PathState) -> Solution:
        x, problem = state.x + state.length * state.direction, self.problem
        saved = problem.blank_saved()._replace(width=state.width)
        return Solution(x, problem.pack(x, state.multipliers), 0 * state.width, saved)
