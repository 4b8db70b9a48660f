"""Loops and branches that behave under `vmap` and sharding."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from . import backend
from .shapes import Count, Flag
from .tracing import computed_once, select

_Carry = TypeVar("_Carry")


def while_loop(
    proceed: Callable[[_Carry], Flag],
    advance: Callable[[_Carry], _Carry],
    carry: _Carry,
    stride: int = 1,
) -> _Carry:
    """`lax.while_loop`, with the whole carry batched and sharded like the condition.

    Off the CPU the host tests the condition once in `stride` turns, of which those
    beyond the end are discarded.
    """

    def with_condition(carry: _Carry, like: Flag | None = None) -> tuple[Flag, _Carry]:
        goes_on = proceed(carry)
        return _like(goes_on if like is None else like, (goes_on, carry))

    def turn(last: tuple[Flag, _Carry]) -> tuple[Flag, _Carry]:
        return with_condition(advance(last[1]), last[0])

    def turns(last: tuple[Flag, _Carry]) -> tuple[Flag, _Carry]:
        return jax.lax.fori_loop(0, stride, lambda _, x: select(x[0], turn(x), x), last)

    body = turn if stride == 1 or backend.is_cpu() else turns
    return jax.lax.while_loop(lambda last: last[0], body, with_condition(carry))[1]


def when(needed: Flag, compute: Callable[[_Carry], _Carry], value: _Carry) -> _Carry:
    """Return `compute(value)` if `needed`, else `value`.

    Under `vmap`, `lax.cond` always runs both branches. This skips the work when no
    member of the batch needs it.
    """
    is_needed_anywhere, takes_result = _across_batch(needed)
    return jax.lax.cond(
        is_needed_anywhere,
        lambda old: _like(needed, select(takes_result, compute(old), old)),
        lambda old: old,
        _like(needed, value),
    )


def counter() -> Count:
    return jnp.zeros((), jnp.int32)


def _like(flag: Flag, tree: _Carry) -> _Carry:
    """JAX rejects a constant carry in `shard_map`, or on an explicit mesh."""
    return jax.tree.map(lambda leaf: jax.lax.select(flag, leaf, leaf), tree)


@custom_vmap
def _across_batch(flag: Flag) -> tuple[Flag, Flag]:
    """Whether any member's `flag` is set, and this member's own, given that one is."""
    return flag, jnp.ones((), bool)


@_across_batch.def_vmap
def _across_batch_rule(size: int, is_batched: list[bool], flags: Any) -> Any:
    return (_across_batch(jnp.any(computed_once(flags)))[0], flags), (False, True)
