"""Loops that behave under `vmap` and sharding."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jaxtyping import Array

from .arrays import Flag

_Carry = TypeVar("_Carry")


def while_loop(
    proceed: Callable[[_Carry], Flag],
    advance: Callable[[_Carry], _Carry],
    carry: _Carry,
) -> _Carry:
    """`lax.while_loop`, with the whole carry batched and sharded like the condition.

    JAX rejects a counter that starts as a constant inside `shard_map`, or under `vmap`
    on an explicit mesh.
    """
    varying = proceed(carry)

    def follow(leaf: Array) -> Array:
        return jax.lax.select(varying, leaf, leaf)

    return jax.lax.while_loop(
        proceed, lambda c: jax.tree.map(follow, advance(c)), jax.tree.map(follow, carry)
    )


def when(needed: Flag, compute: Callable[[_Carry], _Carry], value: _Carry) -> _Carry:
    """Return `compute(value)` if `needed`, else `value`.

    Under `vmap`, `lax.cond` always runs both branches. This skips the work when no
    member of the batch needs it.
    """

    def once(carry: tuple[Flag, _Carry]) -> tuple[Flag, _Carry]:
        traced, result = jax.make_jaxpr(compute, return_shape=True)(carry[1])
        # Tied to the carry, the work cannot be hoisted out of the loop as invariant.
        flag, tied = jax.lax.optimization_barrier((carry[0], traced.consts))
        # Inside `shard_map` the barrier changes some types, and those stay untied.
        constants = [
            new if jax.typeof(new) == jax.typeof(old) else old
            for new, old in zip(tied, traced.consts, strict=True)
        ]
        leaves = eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(carry[1]))
        return ~flag, jax.tree.unflatten(jax.tree.structure(result), leaves)

    return while_loop(lambda carry: carry[0], once, (needed, value))[1]


def counter() -> Array:
    return jnp.zeros((), jnp.int32)
