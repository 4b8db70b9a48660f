"""From a public function's arguments to its result: checks, batching and warnings."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from .._linalg import backend
from .._linalg.shapes import Flag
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

# One problem of up to so many entries compiles in half the time without LLVM's
# optimisations, and still runs in milliseconds.
_SMALL = 32 * 32


def run(
    pose: Callable[..., Posed],
    operands: Mapping[str, Operand],
    controls: Controls,
    find_facts: Callable[[Values], Hashable] | None = None,
    confirm: Callable[[Any], Flag] | None = None,
    **shared: Any,
) -> Any:
    """Solve `pose(**operands, **shared)` for every member of a batch.

    `pose` handles one matrix, and is differentiable in forward mode. An operand whose
    value is `None` is left out. `shared` arguments are pytrees, the same for the whole
    batch, whose leaves other than arrays are static. `find_facts` looks at the checked
    operands on the host, and `pose` gets its result as the static argument `facts`.
    `confirm` checks the result outside the compiled program, and may reject it.
    """
    operands = {name: x for name, x in operands.items() if x.value is not None}
    rules = {name: x.rule for name, x in operands.items() if x.rule is not None}
    values = {k: as_array(x.value, k, x.may_be_complex) for k, x in operands.items()}
    dtype = working_dtype(*(values[name] for name in rules if rules[name].is_data))
    values = {k: cast(x, operands[k].dtype or dtype) for k, x in values.items()}
    settings = check_controls(controls, dtype)
    batch = batch_shape(values, operands)
    check_parameters(values, rules)
    if find_facts is not None:
        shared["facts"] = find_facts(values)

    def as_parameter(leaf: Any) -> Any:
        is_float = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
        return cast(as_array(leaf, "sets", True), dtype) if is_float else leaf

    dynamic, static = eqx.partition(jax.tree.map(as_parameter, shared), eqx.is_array)
    leaves, structure = jax.tree.flatten(static)
    cores = tuple((name, x.core) for name, x in operands.items())
    call = _Call(pose, batch, cores, tuple(rules.items()), tuple(leaves), structure)
    is_eager = _is_eager((values, dynamic, settings))
    # Outside `jit` one program serves with and without the report, if memory allows.
    has_report = settings.return_info or (is_eager and settings.chunk_size is None)
    asked = dataclasses.replace(settings, return_info=has_report)
    is_small = not batch and all(math.prod(core) <= _SMALL for _, core in cores)
    if is_eager and is_small and backend.is_cpu():
        # After broadcasting, one program serves a keyword as a scalar and as an array.
        whole = {
            name: x if x.shape == core else np.broadcast_to(x, core)
            for x, (name, core) in zip(values.values(), cores, strict=True)
        }
        result, info = _run_small(call, whole, dynamic, asked)
    else:
        result, info = _run_batch(call, values, dynamic, asked)
    if confirm is not None:
        is_sound = confirm(jax.lax.stop_gradient(result))
        result, info = failure.overrule(result, info, is_sound)
    result = failure.report(result, info, settings, values, rules)
    return (result, info) if settings.return_info else result


def _is_eager(arguments: Any) -> bool:
    """Inside a `jit`, even a constant comes back as a tracer."""
    leaves = *jax.tree.leaves(arguments), jax.device_put(False)
    return not any(isinstance(leaf, Tracer) for leaf in leaves)


@dataclasses.dataclass(frozen=True)
class _Call:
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


def _solve_batch(call: _Call, values: Any, shared: Any, settings: Settings) -> Any:
    batch, init, cores = call.batch, settings.init, dict(call.cores)
    if init is not None and init.shape[: len(batch)] != batch:
        raise ValueError(
            f"`init` has shape {init.shape}, which does not begin with the batch shape "
            f"{batch}. Pass the `info.dual` of a call like this one."
        )

    if settings.autodiff == "reverse":
        values, shared = reverse_only((values, shared))

    def member(values: Values, init: Any, common: tuple[Any, Settings]) -> Any:
        shared, settings = common[0], dataclasses.replace(common[1], init=init)
        rules = dict(call.rules)
        return project_member(call.pose_member, rules, (values, shared), settings)

    arguments = values, init, (shared, dataclasses.replace(settings, init=None))
    result, info = over_batch(member, arguments, batch, cores, settings.chunk_size)
    if not settings.return_info:  # Keep only what a warning needs.
        info = info._replace(distance=None, gap=None, dual=None, history=None)
    return result, info


_run_batch = jax.jit(_solve_batch, static_argnums=0)
_run_small = jax.jit(
    _solve_batch,
    static_argnums=0,
    compiler_options={"xla_backend_optimization_level": 0},
)
