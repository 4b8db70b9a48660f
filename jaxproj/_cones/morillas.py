"""Dykstra's algorithm over halfspaces, with the strategies of Morillas (2005).

The increment of a halfspace is a multiple of its normal, so only that multiple is kept.
"""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._engine.solver import Formulation, Solution, Solver
from .._linalg.loops import counter, while_loop
from .._linalg.scales import divide_or_zero, epsilon, largest, norm
from .._linalg.shapes import Scalar, Vector
from .basis import PerNormal
from .cone import Cone

# Halfspaces by index, grouped into blocks and those into runs. Padding is out of range.
Schedule = Int[Array, "runs blocks width"]


class CycleState(NamedTuple):
    schedule: Schedule
    multipliers: PerNormal
    x: Vector
    residual: Scalar


class Morillas(Solver):
    """Dykstra's algorithm over the halfspaces of a cone. A step is one cycle.

    With no strategy it is the paper's Algorithm 4.1, like `Dykstra()`. Algorithm 4.2 is
    `Morillas(discard=True, intercalate=True)`.

    Args:
        discard: Skip the halfspaces that hold the input. That is valid, and is done,
            only if no two normals make an obtuse angle, as in the cut cone.
        pair: Project onto two consecutive halfspaces at once.
        order: Take the halfspaces by falling product of normal and input.
        intercalate: Order them, and pair each of the first half with its counterpart
            in the second. It implies `order` and `pair`.
    """

    discard: bool = eqx.field(static=True, default=False, kw_only=True)
    pair: bool = eqx.field(static=True, default=False, kw_only=True)
    order: bool = eqx.field(static=True, default=False, kw_only=True)
    intercalate: bool = eqx.field(static=True, default=False, kw_only=True)
    default_steps: ClassVar[int] = 50_000


class Halfspaces(Formulation[Cone]):
    """The unknowns are one multiplier for each halfspace."""

    solver: Morillas
    patience: ClassVar[int] = 10

    def start(self, dual: Array) -> CycleState:
        problem = self.problem
        products = problem.normals @ problem.a
        kept = jnp.ones(products.shape, bool)
        if self.solver.discard:
            kept = (products > 0) | ~problem.is_acute()
        # The paper orders by the normals as they were given.
        products *= divide_or_zero(problem.lengths, largest(problem.lengths))
        multipliers = jnp.where(kept, jnp.maximum(dual, 0), 0)
        return self._assess(self._schedule(products, kept), multipliers)

    def _schedule(self, products: PerNormal, kept: Bool[Array, " m"]) -> Schedule:
        m, count = kept.size, jnp.sum(kept, dtype=jnp.int32)
        is_ordered = self.solver.order or self.solver.intercalate
        priorities = -products if is_ordered else jnp.zeros_like(products)
        keys = jnp.where(kept, priorities, jnp.inf)
        ranked = jax.lax.sort_key_val(keys, jnp.arange(m, dtype=jnp.int32))[1]
        run = math.isqrt(m) // 2 + 1
        block = jnp.arange(-(-m // run) * run, dtype=jnp.int32)
        places, blocks = block[:, None], count
        if self.solver.pair or self.solver.intercalate:
            half, odd = count // 2, count % 2
            first, second = 2 * block - odd, 2 * block - odd + 1
            if self.solver.intercalate:
                first, second = jnp.where(block < odd, -1, block), block + half
                second = jnp.where(block < odd, 0, second)
            places, blocks = jnp.stack([first, second], axis=1), half + odd
        is_real = (block < blocks)[:, None] & (places >= 0)
        return jnp.where(is_real, ranked[places], m).reshape(-1, run, places.shape[1])

    def step(self, state: CycleState, goal: Scalar) -> CycleState:
        problem, schedule = self.problem, state.schedule
        is_used = jnp.min(schedule, axis=(1, 2)) < problem.lengths.size
        runs = jnp.sum(is_used, dtype=jnp.int32)

        def project(x: Vector, block: tuple[Array, ...]) -> tuple[Vector, Array]:
            normals, _, earlier = block
            later = block_multipliers(x, *block)
            for k, normal in enumerate(normals):
                x -= (later[k] - earlier[k]) * normal
            return x, later

        # A loop of fixed length would save nothing by discarding, and one that may stop
        # after any block would copy all multipliers each time under `vmap`.
        def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            run, x, multipliers = carry
            index = schedule[run]
            normals, earlier = (
                values.at[index].get(mode="fill", fill_value=0)
                for values in (problem.normals, multipliers)
            )
            cosines = jnp.sum(normals[:, 0] * normals[:, -1], axis=1)
            x, later = jax.lax.scan(project, x, (normals, cosines, earlier))
            return run + 1, x, multipliers.at[index].set(later, mode="drop")

        start = counter(), state.x, state.multipliers
        multipliers = while_loop(lambda carry: carry[0] < runs, advance, start)[2]
        return self._assess(schedule, multipliers)

    def _assess(self, schedule: Schedule, multipliers: PerNormal) -> CycleState:
        x = self.problem.point(multipliers)
        miss = norm(jnp.minimum(multipliers, -(self.problem.normals @ x)))
        residual = divide_or_zero(miss, norm(self.problem.a))
        return CycleState(schedule, multipliers, x, residual)

    def solution(self, state: CycleState) -> Solution:
        return self.problem.recover(state.x, state.multipliers)


def block_multipliers(
    x: Vector,
    normals: Float[Array, "width d"],
    cosine: Scalar,
    earlier: Float[Array, " width"],
) -> Float[Array, " width"]:
    """Project `x + earlier @ normals` exactly onto one or two halfspaces.

    The normals have length one or zero, and `cosine` is their product. Return the
    multipliers of that projection.
    """
    products = jnp.sum(normals * x[None, :], axis=1)
    if normals.shape[0] == 1:
        return jnp.maximum(products + earlier, 0)
    s, t = products + earlier + cosine * earlier[::-1]
    first_suffices = t <= cosine * jnp.maximum(s, 0)
    second_suffices = s <= cosine * jnp.maximum(t, 0)
    sine_squared = (1 - cosine) * (1 + cosine)
    # Parallel normals need both multipliers only through rounding.
    is_single = first_suffices | second_suffices | (sine_squared <= 16 * epsilon(x))
    single = jnp.where(np.array([True, False]) == (s >= t), jnp.maximum(s, t), 0)
    both = earlier + (products - cosine * products[::-1]) / sine_squared
    return jnp.maximum(jnp.where(is_single, single, both), 0)
