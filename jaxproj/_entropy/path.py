"""Primal-dual steps for the largest log det x over a box.

The conditions are xZ = I, Z = the bounds' signed multipliers on each free entry, and
multiplier · slack = ν for each bound, where ν goes to zero. Every iterate's x and Z
have a Cholesky factor. The iterate starts outside the box: x is a point of the box plus
an offset, which each step shrinks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.cholesky import all_definite, inverse, is_definite
from .._linalg.krylov import conjugate_gradients
from .._linalg.loops import while_loop
from .._linalg.scales import epsilon
from .._linalg.shapes import Flag, Matrix, Scalar
from .._linalg.square import diagonal
from .system import System

PerBound = Float[Array, "2 n n"]  # The upper bounds, and then the lower.
Pair = Float[Array, "2"]

_FIRST_BARRIER = 0.1
# After a full step, the next aims at the first share of ν. After a short step the
# share rises, up to the second.
_CENTRING, _MOST_CENTRING = 0.03, 0.8
_MOST_TIGHTENING = 0.03
_TO_BOUND = 0.99  # The share of a slack or a multiplier that one step may use up.
_OVERSHOOT = 1.1  # The matrices must stay definite for this many times the step.
_BACKTRACKING, _SHORTEST = 0.5, 1e-6
_EFFORT = 50  # Products in one solve, for each variable.


class Iterate(NamedTuple):
    """The slacks are kept beside x, since they fall far below its rounding."""

    inside: Matrix
    offset: Matrix
    z: Matrix
    slacks: PerBound
    multipliers: PerBound
    length: Scalar  # Of the step that led here.

    @property
    def x(self) -> Matrix:
        return self.inside + self.offset


def _signed(x: Matrix) -> PerBound:
    return jnp.stack([x, -x])


class Path(NamedTuple):
    lower: Matrix
    upper: Matrix

    @property
    def is_free(self) -> Bool[Array, "n n"]:
        return self.lower < self.upper

    @property
    def _bounds(self) -> PerBound:
        return jnp.stack([self.upper, -self.lower])

    @property
    def _exists(self) -> Bool[Array, "2 n n"]:
        return (self._bounds < jnp.inf) & self.is_free[None]

    def _violation(self, x: Matrix, z: Matrix) -> Scalar:
        """Choose ν from the start's worst violation of a bound or of a sign."""
        nearest = jnp.clip(x, self.lower, self.upper)
        slack = jnp.where(z > 0, self.upper - nearest, nearest - self.lower)
        scale = _scale(z)
        unpaired = jnp.minimum(jnp.abs(z) / scale, slack * scale)
        return jnp.max(jnp.abs(x - nearest) * scale + unpaired) ** 2

    def is_near(self, x: Matrix, z: Matrix) -> Flag:
        """Whether x and Z are a better start than the identity."""
        are_definite = all_definite(jnp.stack([x, z]))
        return are_definite & (self._violation(x, z) < _FIRST_BARRIER)

    def start(self, x: Matrix, z: Matrix) -> Iterate:
        """From any definite x and Z."""
        barrier = jnp.clip(self._violation(x, z), _least_barrier(x), _FIRST_BARRIER)
        signed = jnp.maximum(_signed(z), 0)
        margins = barrier / (signed + (jnp.sqrt(barrier) * _scale(z))[None])
        margins = jnp.minimum(margins, (self.upper - self.lower)[None] / 4)
        inside = jnp.clip(x, self.lower + margins[1], self.upper - margins[0])
        slacks = jnp.maximum(self._bounds - _signed(inside), margins)
        slacks = jnp.where(self._exists, slacks, 1)
        multipliers = jnp.where(self._exists, barrier / slacks, 0)
        length = jnp.ones_like(barrier)
        return Iterate(inside, x - inside, z, slacks, multipliers, length)

    def step(self, last: Iterate, tol: Scalar) -> tuple[Iterate, Matrix]:
        """The next iterate, and the full step in x.

        The linear solve aims at `tol`. If that is infinite, the step will be discarded.
        """
        inside, offset, z, slacks, multipliers, length = last
        x, p, exists = last.x, inverse(last.x), self._exists
        count = jnp.sum(exists, dtype=jnp.int32).clip(min=1).astype(x.dtype)
        share = jnp.minimum(_CENTRING + (1 - length) ** 2, _MOST_CENTRING)
        barrier = share * jnp.sum(multipliers * slacks) / count

        # A short step shows that the iterate is off the central path. A more accurate
        # solve brings it back.
        tol = tol * jnp.maximum(length, _MOST_TIGHTENING)
        stiffnesses = multipliers / slacks
        central = jnp.where(exists, jnp.maximum(barrier, _least_barrier(x)) / slacks, 0)
        system = System.build(x, p, z, stiffnesses.sum(axis=0), self.is_free)
        descent = p - central[0] + central[1]
        move, _ = conjugate_gradients(
            system.operator,
            jnp.where(self.is_free, descent + system.barrier(offset), 0),
            tol=tol,
            max_steps=_EFFORT * len(x),
            precondition=system.precondition,
            measure=system.measure,
            keep_last=True,
        )
        coupled = system.barrier(move - offset)
        # The solve's norm discounts the entries near a bound. One Jacobi step corrects
        # them.
        left = descent - coupled - system.stiffness * move
        move += (1 - system.looseness) * system.jacobi * left
        dx = move - offset
        dz = p - z - coupled
        d_multipliers = central - multipliers + stiffnesses * _signed(move)

        # Each entry is clipped short of its own bound, so it does not shorten the
        # others' step.
        above, below = jnp.where(exists, _TO_BOUND * slacks, jnp.inf)

        def changes(primal: Scalar, dual: Scalar) -> tuple[Matrix, Matrix]:
            return jnp.clip(primal * move, -below, above), dual * dz

        def trials(lengths: Pair) -> Float[Array, "2 n n"]:
            shift, turn = changes(*lengths)
            change = shift - lengths[0] * offset
            return jnp.stack([x + _OVERSHOOT * change, z + _OVERSHOOT * turn])

        primal, dual = lengths = _backtrack(trials, tol)
        shift, turn = changes(primal, dual)
        slacks = jnp.where(exists, slacks - _signed(shift), 1)
        following = Iterate(
            self._at_slacks(inside + shift, slacks),
            (1 - primal) * offset,
            z + turn,
            slacks,
            multipliers + jnp.maximum(dual * d_multipliers, -_TO_BOUND * multipliers),
            jnp.min(lengths),
        )
        return following, dx

    def _at_slacks(self, inside: Matrix, slacks: PerBound) -> Matrix:
        """Measure each entry from its nearer bound, so that the two do not drift."""
        above, below = jnp.where(self._exists, slacks, jnp.inf)
        inside = jnp.where(below < jnp.inf, self.lower + below, inside)
        return jnp.where(above < below, self.upper - above, inside)

    def limit(self, iterate: Iterate) -> tuple[Matrix, Matrix]:
        """The x and Z at ν = 0: each bound binds, or else its multiplier is zero."""
        z = iterate.z
        is_active = iterate.multipliers > iterate.slacks * _scale(z)[None] ** 2
        at_upper, at_lower = is_active & (_signed(z) > 0)
        x = jnp.where(at_lower, self.lower, iterate.inside)
        x = jnp.where(at_upper, self.upper, x)
        return x, jnp.where(at_upper | at_lower | ~self.is_free, z, 0)


def _scale(z: Matrix) -> Matrix:
    """The scale √(zᵢᵢzⱼⱼ) of each entry of Z. That of x is its reciprocal."""
    roots = jnp.sqrt(diagonal(z))
    return jnp.outer(roots, roots)


def _least_barrier(like: Array) -> float:
    """The least ν. The error is about √ν, which is then below rounding."""
    return epsilon(like) ** 2 / 16


def _backtrack(trials: Callable[[Pair], Float[Array, "2 n n"]], tol: Scalar) -> Pair:
    """The primal and the dual length, at which both trial matrices are definite."""

    def attempt(last: tuple[Pair, Flag]) -> tuple[Pair, Flag]:
        lengths = last[0]
        fails = ~jax.vmap(is_definite)(trials(lengths))
        return jnp.where(fails, _BACKTRACKING * lengths, lengths), jnp.any(fails)

    def proceed(last: tuple[Pair, Flag]) -> Flag:
        return last[1] & (jnp.min(last[0]) > _SHORTEST)

    return while_loop(proceed, attempt, (jnp.ones(2, tol.dtype), tol < jnp.inf))[0]
