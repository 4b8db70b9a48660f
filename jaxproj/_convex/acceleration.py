"""Safeguarded Anderson acceleration of a non-expansive map (Walker and Ni, 2011)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, Int

from .._linalg.loops import counter
from .._linalg.scales import divide_or_zero, epsilon, inner, norm
from .._linalg.shapes import Flag, Point
from .._linalg.square import add_diagonal
from .._linalg.tracing import unfused

_SAFEGUARD = 1.5  # Progress is not monotone, so the residual may grow by this factor.
# The Gram matrix may be singular, so this many roundings are added to its diagonal.
_RIDGE = 32
_FURTHEST = 0.25  # The longest extrapolation, as a share of the iterate.


class Accelerator(NamedTuple):
    """The last accepted evaluation of a map g, and the differences before it.

    Attributes:
        trial: Where to evaluate g next.
        image: g(u) at the last accepted u.
        move: g(u) − u there.
        streak: Accepted evaluations since the memory was last cleared.
    """

    trial: Point
    image: Point
    move: Point
    image_changes: Float[Array, "memory size"]
    move_changes: Float[Array, "memory size"]
    gram: Float[Array, "memory memory"]
    ridge: Float[Array, " memory"]
    streak: Int[Array, ""]

    @staticmethod
    def start(u: Point, memory: int) -> "Accelerator":
        changes = jnp.zeros((memory, u.size), u.dtype)
        gram, ridge = jnp.zeros((memory, memory), u.dtype), jnp.ones(memory, u.dtype)
        return Accelerator(u, u, u * 0, changes, changes, gram, ridge, counter())

    def update(self, image: Point) -> tuple["Accelerator", Flag]:
        """Take in g(trial), choose the next trial, and say if this one was accepted.

        An extrapolation that lengthens the move is thrown away for the plain step,
        which cannot lengthen it, and the memory is cleared.
        """
        memory, move = self.ridge.size, image - self.trial
        accepted = (self.streak < 2) | (norm(move) <= _SAFEGUARD * norm(self.move))
        accepted = unfused(accepted)
        streak = jnp.where(accepted, self.streak + 1, 1)
        image = jnp.where(accepted, image, self.image)
        move = jnp.where(accepted, move, self.move)

        slot = (streak - 2) % memory
        length = norm(move - self.move)
        move_change = divide_or_zero((move - self.move).ravel(), length)
        image_change = divide_or_zero((image - self.image).ravel(), length)
        move_changes = self.move_changes.at[slot].set(move_change)
        image_changes = self.image_changes.at[slot].set(image_change)
        products = move_changes @ jnp.stack([move_change, move.ravel()], axis=1)
        index = jnp.arange(memory, dtype=streak.dtype)
        is_new, column = index == slot, products[:, :1]
        gram = jnp.where(is_new[:, None], column.T, self.gram)
        gram = jnp.where(is_new[None, :], column, gram)
        # If the residual hardly changes, its differences are rounding error. A larger
        # ridge then keeps the extrapolation short.
        squared_gain = inner(image_change, image_change)
        ridge = jnp.where(is_new, epsilon(move) * (_RIDGE + squared_gain), self.ridge)

        is_live = index < streak - 1
        system = jnp.where(is_live[:, None] & is_live[None, :], gram, 0)
        system = add_diagonal(system, jnp.where(is_live, ridge, 1))
        mix = cho_solve(cho_factor(system), jnp.where(is_live, products[:, 1], 0))
        correction = (mix @ image_changes).reshape(image.shape)
        # Where the residual is constant the safeguard accepts any trial. So the
        # extrapolation is capped at ‖u‖/4, and dropped if it points against the plain
        # step.
        reach = divide_or_zero(_FURTHEST * norm(image), norm(correction))
        correction *= jnp.minimum(reach, 1)
        trial = image - jnp.where(inner(move - correction, move) > 0, correction, 0)
        fields = image_changes, move_changes, gram, ridge, streak
        return Accelerator(trial, image, move, *fields), accepted
