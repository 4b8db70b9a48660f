"""From a front door's arguments to its result: checks, batching and failures."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._info import History, Info, Status
from .._linalg.arrays import precise, with_value
from . import failure
from .batching import over_batch
from .controls import Controls, Settings, check_controls
from .operands import (
    Operand,
    Rule,
    as_array,
    batch_shape,
    cast,
    check_parameters,
    working_dtype,
)
from .reverse_only import reverse_only

Kernel = Callable[..., tuple[Any, Info]]


def run(
    kernel: Kernel, operands: Mapping[str, Operand], controls: Controls, **shared: Any
) -> Any:
    """Apply `kernel(settings, **operands, **shared)` to every member of a batch.

    The kernel handles one matrix, and is differentiable in forward mode. An operand
    whose value is `None` is left out. `shared` arguments are pytrees, the same for the
    whole batch, whose leaves other than arrays are static.
    """
    operands = {name: x for name, x in operands.items() if x.value is not None}
    rules = {name: x.rule for name, x in operands.items() if x.rule is not None}
    values = {name: as_array(x.value, name) for name, x in operands.items()}
    dtype = working_dtype(*(values[name] for name in rules if rules[name].is_data))
    values = {
        name: cast(x, operands[name].dtype or dtype) for name, x in values.items()
    }
    settings = check_controls(controls, dtype)
    batch = batch_shape(values, operands)
    check_parameters(values, rules)

    def as_parameter(leaf: Any) -> Any:
        is_float = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
        return cast(as_array(leaf, "sets"), dtype) if is_float else leaf

    dynamic, static = eqx.partition(jax.tree.map(as_parameter, shared), eqx.is_array)
    leaves, structure = jax.tree.flatten(static)
    cores = tuple((name, x.core) for name, x in operands.items())
    plan = _Plan(kernel, batch, cores, tuple(rules.items()), tuple(leaves), structure)
    result, info = _run_batch(plan, values, dynamic, settings)
    result = failure.report(result, info, settings.on_failure, values, rules)
    return (result, info) if settings.return_info else result


@dataclasses.dataclass(frozen=True)
class _Plan:
    """All that is static about a call."""

    kernel: Kernel
    batch: tuple[int, ...]
    cores: tuple[tuple[str, tuple[int, ...]], ...]
    rules: tuple[tuple[str, Rule], ...]
    static_leaves: tuple[Any, ...]
    static_structure: Any


@functools.partial(jax.jit, static_argnums=0)
def _run_batch(plan: _Plan, values: Any, shared: Any, settings: Settings) -> Any:
    batch, init, cores = plan.batch, settings.init, dict(plan.cores)
    if init is not None and init.shape[: len(batch)] != batch:
        raise ValueError(
            f"`init` has shape {init.shape}, which does not begin with the batch shape "
            f"{batch}. Pass the `info.dual` of a call like this one."
        )

    if settings.autodiff == "reverse":
        values, shared = reverse_only((values, shared))

    def member(values: Any, init: Any, shared: Any) -> Any:
        return _run_one(
            plan, values, shared[0], dataclasses.replace(shared[1], init=init)
        )

    arguments = values, init, (shared, dataclasses.replace(settings, init=None))
    result, info = over_batch(member, arguments, batch, cores, settings.chunk_size)
    if not settings.return_info:  # Keep only what a warning needs.
        info = info._replace(distance=None, gap=None, dual=None, history=None)
    return result, info


def _run_one(plan: _Plan, values: Any, shared: Any, settings: Settings) -> Any:
    floats, others = eqx.partition((values, shared), eqx.is_inexact_array)
    attempt = functools.partial(_attempt, plan)
    if settings.autodiff == "forward":
        return attempt(floats, (others, settings))
    raises = settings.on_failure == "raise"
    return failure.guard_gradients(attempt, raises, floats, (others, settings))


@precise
def _attempt(plan: _Plan, floats: Any, rest: Any) -> tuple[Any, Info]:
    (values, shared), settings = eqx.combine(floats, rest[0]), rest[1]
    static = jax.tree.unflatten(plan.static_structure, plan.static_leaves)
    checks = [jnp.all(rule.holds(values[name], values)) for name, rule in plan.rules]
    is_valid = jnp.all(jnp.stack(checks))
    settings = dataclasses.replace(settings, is_valid_input=is_valid)
    result, info = plan.kernel(settings, **values, **eqx.combine(shared, static))
    info = jax.lax.stop_gradient(info)

    # The last line of defence: an overflow must not pass for a result.
    overflowed = info.converged & ~failure.is_finite(result)
    status = jnp.where(is_valid & ~overflowed, info.status, Status.INVALID_INPUT.value)
    converged = status == Status.CONVERGED.value
    kept = converged
    if settings.on_failure == "last":
        kept = status != Status.INVALID_INPUT.value
    last = jax.tree.map(lambda x: jnp.where(kept, x, jnp.nan), result)
    result = jax.tree.map(with_value, failure.poison(result, ~converged), last)
    return result, info._replace(status=status, converged=converged)


def empty_info(a: Any, settings: Settings) -> Info:
    """The report on an input without entries."""
    zero, steps = jnp.zeros((), a.dtype), jnp.zeros((), jnp.int32)
    blank = jnp.full(settings.record, np.nan, a.dtype)
    history = History(blank, blank) if settings.record else None
    return Info(
        steps == 0, steps, steps, zero, zero, zero, jnp.zeros(0, a.dtype), history
    )
