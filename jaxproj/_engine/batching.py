"""Mapping a function of one matrix over a batch, wherever that batch is stored."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AxisType, PartitionSpec

Shape = tuple[int, ...]
Member = Callable[[dict[str, Any], Any, Any], Any]


def over_batch(
    member: Member,
    arguments: tuple[dict[str, Any], Any, Any],
    batch: Shape,
    cores: Mapping[str, Shape],
    chunk_size: int | None,
) -> Any:
    """Map `member(values, init, shared)`. Each value broadcasts to batch plus core."""
    depths = {k: max(x.ndim - len(cores[k]), 0) for k, x in arguments[0].items()}
    # One `vmap` per axis, since flattening the batch would undo its sharding.
    for depth in range(1, len(batch) + 1):
        axes = {name: 0 if depths[name] >= depth else None for name in depths}
        if depth == len(batch) and (chunk_size or batch[0]) < batch[0]:
            member = functools.partial(_in_chunks, member, axes, chunk_size)
        else:
            member = jax.vmap(member, (axes, 0, None))

    def mapped(values: dict[str, Any], init: Any, shared: Any) -> Any:
        values = {
            name: jnp.broadcast_to(x, batch[len(batch) - depths[name] :] + cores[name])
            for name, x in values.items()
        }
        return member(*_varying_alike((values, init, shared)))

    fullest = max(depths, key=lambda name: depths[name])
    sharding: Any = jax.typeof(arguments[0][fullest]).sharding
    if AxisType.Explicit not in sharding.mesh.axis_types:
        return mapped(*arguments)
    # On an explicit mesh JAX refuses to stack a sharded array with a constant.
    padding = [None] * (len(batch) - depths[fullest])
    split = PartitionSpec(*padding, *tuple(sharding.spec)[: depths[fullest]])
    with jax.sharding.use_abstract_mesh(sharding.mesh):
        automatic: Any = jax.sharding.auto_axes(mapped, out_sharding=split)
        return automatic(*arguments)


def _in_chunks(
    member: Member, axes: Any, size: int | None, values: Any, init: Any, shared: Any
) -> Any:
    mapped = {name: x for name, x in values.items() if axes[name] is not None}
    return jax.lax.map(
        lambda chunk: member(values | chunk[0], chunk[1], shared),
        (mapped, init),
        batch_size=size,
    )


def _varying_alike(tree: Any) -> Any:
    """Inside `shard_map`, a gradient must vary over devices as its input does."""
    floats, others = eqx.partition(tree, eqx.is_inexact_array)
    zero = sum(jnp.zeros_like(x, shape=()).real for x in jax.tree.leaves(floats))
    floats = jax.tree.map(lambda x: x + jnp.asarray(zero, x.dtype), floats)
    return eqx.combine(floats, others)
