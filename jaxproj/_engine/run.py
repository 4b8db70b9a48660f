"""From a public function's arguments to its result: checks, batching and warnings."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax

from . import failure
from .batching import over_batch
from .controls import Controls, Settings, check_controls
from .member import Posed, project_member
from .operands import (
    Operand,
    Rule,
    Values,
    as_array,
    batch_shape,
    cast,
    check_parameters,
    working_dtype,
)
from .reverse_only import reverse_only


def run(
    pose: Callable[..., Posed],
    operands: Mapping[str, Operand],
    controls: Controls,
    **shared: Any,
) -> Any:
    """Solve `pose(**operands, **shared)` for every member of a batch.

    `pose` handles one matrix, and is differentiable in forward mode. An operand whose
    value is `None` is left out. `shared` arguments are pytrees, the same for the whole
    batch, whose leaves other than arrays are static.
    """
    operands = {name: x for name, x in operands.items() if x.value is not None}
    rules = {name: x.rule for name, x in operands.items() if x.rule is not None}
    values = {
        name: as_array(x.value, name, x.may_be_complex) for name, x in operands.items()
    }
    dtype = working_dtype(*(values[name] for name in rules if rules[name].is_data))
    values = {
        name: cast(x, operands[name].dtype or dtype) for name, x in values.items()
    }
    settings = check_controls(controls, dtype)
    batch = batch_shape(values, operands)
    check_parameters(values, rules)

    def as_parameter(leaf: Any) -> Any:
        is_float = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
        return cast(as_array(leaf, "sets", True), dtype) if is_float else leaf

    dynamic, static = eqx.partition(jax.tree.map(as_parameter, shared), eqx.is_array)
    leaves, structure = jax.tree.flatten(static)
    cores = tuple((name, x.core) for name, x in operands.items())
    plan = _Plan(pose, batch, cores, tuple(rules.items()), tuple(leaves), structure)
    result, info = _run_batch(plan, values, dynamic, settings)
    result = failure.report(result, info, settings, values, rules)
    return (result, info) if settings.return_info else result


@dataclasses.dataclass(frozen=True)
class _Plan:
    """All that is static about a call."""

    pose: Callable[..., Posed]
    batch: tuple[int, ...]
    cores: tuple[tuple[str, tuple[int, ...]], ...]
    rules: tuple[tuple[str, Rule], ...]
    static_leaves: tuple[Any, ...]
    static_structure: Any

    def pose_member(self, arguments: tuple[Values, Any]) -> Posed:
        static = jax.tree.unflatten(self.static_structure, self.static_leaves)
        return self.pose(**arguments[0], **eqx.combine(arguments[1], static))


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

    def member(values: Values, init: Any, common: tuple[Any, Settings]) -> Any:
        shared, settings = common[0], dataclasses.replace(common[1], init=init)
        return project_member(
            plan.pose_member, dict(plan.rules), (values, shared), settings
        )

    arguments = values, init, (shared, dataclasses.replace(settings, init=None))
    result, info = over_batch(member, arguments, batch, cores, settings.chunk_size)
    if not settings.return_info:  # Keep only what a warning needs.
        info = info._replace(distance=None, gap=None, dual=None, history=None)
    return result, info
