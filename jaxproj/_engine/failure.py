"""The failure policy, for values and for gradients."""

import functools
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from .._info import Info, ProjectionError, ProjectionWarning, Status
from .._linalg.arrays import Flag
from .operands import Rule, Values, first_breach

_BACKWARD_FAILED = (
    "jaxproj: the derivative's linear solve did not converge. The constraints may "
    "leave no interior: loosen them, or use float64."
)
_FORWARD_FAILED = (
    "jaxproj: a projection failed. Call it with `return_info=True` and the default "
    "`on_failure`, and read `info.status`."
)


def poison(tree: Any, failed: Flag) -> Any:
    """NaN where `failed`, also in forward-mode tangents."""
    return jax.tree.map(
        lambda x: x * jnp.where(failed, jnp.nan, jnp.ones((), x.dtype)), tree
    )


def _all(predicate: Callable[[Array], Array], tree: Any) -> Flag:
    return jnp.all(jnp.array([jnp.all(predicate(x)) for x in jax.tree.leaves(tree)]))


def is_finite(tree: Any) -> Flag:
    return _all(jnp.isfinite, tree)


Attempt = Callable[[Any, Any], tuple[Any, Info]]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def guard_gradients(attempt: Attempt, raises: bool, floats: Any, rest: Any) -> Any:
    """Call `attempt`, and let a failure reach only gradients that depend on it."""
    return attempt(floats, rest)


def _forward(attempt: Attempt, raises: bool, floats: Any, rest: Any) -> Any:
    result, pull, info = jax.vjp(lambda x: attempt(x, rest), floats, has_aux=True)
    return (result, info), (pull, info.converged)


def _backward(attempt: Attempt, raises: bool, saved: Any, cotangents: Any) -> Any:
    (pull, converged), cotangent = saved, cotangents[0]
    (gradients,) = pull(cotangent)
    is_unused = _all(lambda x: x == 0, cotangent)
    gradients = jax.tree.map(lambda x: jnp.where(converged, x, 0), gradients)
    gradients = poison(gradients, ~converged & ~is_unused)
    if raises:
        failed = converged & is_finite(cotangent) & ~is_finite(gradients)
        gradients = eqx.error_if(gradients, failed, _BACKWARD_FAILED)
    return gradients, None


guard_gradients.defvjp(_forward, _backward)


def report(
    result: Any, info: Info, on_failure: str, values: Values, rules: Mapping[str, Rule]
) -> Any:
    """Warn or raise as far as tracing allows, and return `result`."""
    if isinstance(info.status, Tracer):
        if on_failure == "raise":
            return eqx.error_if(result, ~info.converged, _FORWARD_FAILED)
        return result
    if info.status.is_fully_addressable and np.any(np.asarray(info.status)):
        message = _explain(info, values, rules)
        if on_failure == "raise":
            raise ProjectionError(message)
        warnings.warn(message, ProjectionWarning, stacklevel=_depth_of_caller())
    return result


def _explain(info: Info, values: Values, rules: Mapping[str, Rule]) -> str:
    statuses = np.asarray(info.status)
    sentences = []
    for status in map(Status, np.unique(statuses[statuses != Status.CONVERGED])):
        members = np.argwhere(statuses == status)
        first = tuple(int(i) for i in members[0])
        count = f" for {len(members)} of {statuses.size}, first at batch index {first}"
        if status == Status.MAX_STEPS:
            cause = (
                f"the residual is {np.asarray(info.residual)[first]:.1e} after "
                f"{np.asarray(info.steps)[first]} steps. Raise `max_steps` or `tol`, "
                "or loosen constraints that leave no interior."
            )
        elif status == Status.INFEASIBLE:
            cause = "nothing meets all the constraints. Loosen or drop one of them."
        else:
            cause = _name_invalid_input(values, rules)
        sentences.append(f"{status.name}{count if first else ''}: {cause}")
    return "The projection failed. " + " ".join(sentences)


def _name_invalid_input(values: Values, rules: Mapping[str, Rule]) -> str:
    values = {name: jax.lax.stop_gradient(value) for name, value in values.items()}
    if not any(isinstance(value, Tracer) for value in values.values()):
        for name, rule in rules.items():
            if breach := first_breach(name, rule, values):
                return f"{breach} Correct the input."
    return "an argument is NaN, infinite or out of range. Correct the input."


def _depth_of_caller() -> int:
    package, frame, depth = str(Path(__file__).parents[1]), sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    return depth
