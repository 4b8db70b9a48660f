"""Dykstra's algorithm over halfspaces, with the strategies of Morillas (2005).

The increment of a halfspace is a multiple of its normal, so only that multiple is kept.
"""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.arrays import Scalar, Vector, divide, epsilon, inner, largest, norm
from .._linalg.loops import counter, while_loop
from .._problems.base import Problem, Solution
from .._problems.cone import Cone, PerNormal
from .base import Solver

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
    patience: ClassVar[int] = 10

    def fits(self, problem: Problem) -> bool:
        return isinstance(problem, Cone)

    def start(self, problem: Cone, dual: Array) -> CycleState:
        products = problem.normals @ problem.a
        kept = jnp.ones(products.shape, bool)
        if self.discard:
            kept = (products > 0) | ~problem.is_acute()
        # The paper orders by the normals as they were given.
        products *= divide(problem.lengths, largest(problem.lengths))
        multipliers = jnp.where(kept, jnp.maximum(dual, 0), 0)
        return _assess(problem, self._schedule(products, kept), multipliers)

    def _schedule(self, products: PerNormal, kept: Bool[Array, " m"]) -> Schedule:
        m, count = kept.size, jnp.sum(kept, dtype=jnp.int32)
        is_ordered = self.order or self.intercalate
        keys = jnp.where(kept, -products if is_ordered else 0, jnp.inf).astype(
            products.dtype
        )
        ranked = jax.lax.sort_key_val(keys, jnp.arange(m, dtype=jnp.int32))[1]
        run = math.isqrt(m) // 2 + 1
        block = jnp.arange(-(-m // run) * run, dtype=jnp.int32)
        places, blocks = block[:, None], count
        if self.pair or self.intercalate:
            half, odd = count // 2, count % 2
            first, second = 2 * block - odd, 2 * block - odd + 1
            if self.intercalate:
                first, second = jnp.where(block < odd, -1, block), block + half
                second = jnp.where(block < odd, 0, second)
            places, blocks = jnp.stack([first, second], axis=1), half + odd
        is_real = (block < blocks)[:, None] & (places >= 0)
        return jnp.where(is_real, ranked[places], m).reshape(-1, run, places.shape[1])

    def step(self, problem: Cone, state: CycleState, goal: Scalar) -> CycleState:
        schedule = state.schedule
        runs = jnp.sum(
            jnp.min(schedule, axis=(1, 2)) < problem.lengths.size, dtype=jnp.int32
        )

        def project(x: Vector, block: tuple[Array, Array]) -> tuple[Vector, Array]:
            normals, earlier = block
            later = block_multipliers(normals, x, earlier)
            return x - jnp.sum((later - earlier)[:, None] * normals, axis=0), later

        # A loop of fixed length would save nothing by discarding, and one that may stop
        # after any block would copy all multipliers each time under `vmap`.
        def advance(carry: tuple[Array, Vector, PerNormal]) -> tuple[Array, ...]:
            run, x, multipliers = carry
            index = schedule[run]
            blocks = tuple(
                values.at[index].get(mode="fill", fill_value=0)
                for values in (problem.normals, multipliers)
            )
            x, later = jax.lax.scan(project, x, blocks)
            return run + 1, x, multipliers.at[index].set(later, mode="drop")

        start = counter(), state.x, state.multipliers
        multipliers = while_loop(lambda carry: carry[0] < runs, advance, start)[2]
        return _assess(problem, schedule, multipliers)

    def solution(self, problem: Cone, state: CycleState) -> Solution:
        return problem.recover(state.x, state.multipliers)


def _assess(cone: Cone, schedule: Schedule, multipliers: PerNormal) -> CycleState:
    x = cone.point(multipliers)
    miss = norm(jnp.minimum(multipliers, -(cone.normals @ x)))
    return CycleState(schedule, multipliers, x, divide(miss, norm(cone.a)))


def block_multipliers(
    normals: Float[Array, "width d"], x: Vector, earlier: Float[Array, " width"]
) -> Float[Array, " width"]:
    """Project `x + earlier @ normals` exactly onto one or two halfspaces.

    The normals have length one or zero. Return the multipliers of that projection.
    """
    products = jnp.sum(normals * x[None, :], axis=1)
    if normals.shape[0] == 1:
        return jnp.maximum(products + earlier, 0)
    cosine = inner(normals[0], normals[1])
    excess = products + earlier + cosine * earlier[::-1]
    alone = jnp.maximum(excess, 0)
    suffices = excess[::-1] <= cosine * alone
    sine_squared = (1 - cosine) * (1 + cosine)
    # Parallel normals need both multipliers only through rounding.
    is_parallel = sine_squared <= 16 * epsilon(x)
    is_first = jnp.where(jnp.any(suffices), suffices[0], excess[0] >= excess[1])
    single = jnp.where(jnp.stack([is_first, ~is_first]), alone, 0)
    both = earlier + divide(products - cosine * products[::-1], sine_squared)
    return jnp.where(jnp.any(suffices) | is_parallel, single, jnp.maximum(both, 0))
