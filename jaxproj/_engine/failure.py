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
from .._linalg.linear_maps import evaluate_as
from .._linalg.shapes import Flag
from .._linalg.tracing import select, with_value
from .controls import Settings
from .explanation import explain
from .lost_rules import unless_rules_are_lost
from .operands import Rule, Values

_BACKWARD_FAILED = (
    "jaxproj: the derivative's linear solve did not converge. The constraints may "
    "leave no interior: loosen them, or use float64."
)
_FORWARD_FAILED = (
    "jaxproj: a projection failed. Call it with `return_info=True` and the default "
    "`on_failure`, and read `info.status`."
)


def _poison(tree: Any, failed: Flag) -> Any:
    """NaN where `failed`, also in forward-mode tangents."""
    return jax.tree.map(
        lambda x: x * jnp.where(failed, jnp.nan, jnp.ones((), x.dtype)), tree
    )


def _all(predicate: Callable[[Array], Array], tree: Any) -> Flag:
    return jnp.all(jnp.array([jnp.all(predicate(x)) for x in jax.tree.leaves(tree)]))


def _is_finite(tree: Any) -> Flag:
    return _all(jnp.isfinite, tree)


def mark(result: Any, info: Info, on_failure: str) -> tuple[Any, Info]:
    """Fill a failed result with NaN, as far as the policy asks."""
    # A result that has overflowed must not be reported as converged.
    overflowed = info.converged & ~_is_finite(result)
    status = jnp.where(overflowed, Status.INVALID_INPUT.value, info.status)
    is_kept = converged = status == Status.CONVERGED.value
    if on_failure == "last":
        is_kept = status != Status.INVALID_INPUT.value
    result = jax.tree.map(lambda x: jnp.where(is_kept, x, jnp.nan), result)
    return result, info._replace(status=status, converged=converged)


@jax.jit
def overrule(result: Any, info: Info, is_sound: Flag) -> tuple[Any, Info]:
    """Report `INVALID_INPUT` for a converged result that fails its final check."""
    is_refuted = info.converged & ~is_sound
    status = jnp.where(is_refuted, Status.INVALID_INPUT.value, info.status)
    info = info._replace(status=status, converged=info.converged & is_sound)
    return _poison(result, is_refuted), info


def shield(arguments: Any, converged: Flag) -> Any:
    """Keep the derivative of a failure from reaching its arguments."""
    # Unlike a product, a selection stops NaN, at every order of derivative.
    return select(converged, arguments, jax.lax.stop_gradient(arguments))


def spoil(result: Any, arguments: Any, converged: Flag) -> Any:
    """Give a shielded failure NaN tangents, and NaN gradients unless it is masked."""
    floats = jax.tree.leaves(eqx.filter(arguments, eqx.is_inexact_array))
    # A zero that depends on every argument. The square makes its gradient do so too.
    changes = [with_value(x, jnp.nan_to_num(x - x)).real for x in floats]
    zero = sum(jnp.sum(x + x**2) for x in changes)

    def spoilt(x: Array) -> Array:
        nan = jnp.where(converged, jnp.zeros((), x.dtype), jnp.nan)
        # No linear map can tell a masked cotangent, so both directions are spelt out.
        term = evaluate_as(
            lambda _: jnp.full(x.shape, nan),
            lambda cotangent: jnp.where(jnp.sum(jnp.abs(cotangent)) != 0, nan, 0),
            lambda _: jnp.zeros(x.shape, x.dtype),
            jnp.asarray(zero, x.dtype),
            x.shape,
        )
        return with_value(x + term, x)

    return jax.tree.map(spoilt, result)


def attach_derivative(
    function: Callable[[Any, Any], Any],
    arguments: Any,
    found: Any,
    result: Any,
    converged: Flag,
    settings: Settings,
) -> Any:
    """Return `result`, with the derivative of `function(arguments, found)`.

    The derivative of a failure is NaN. In reverse mode that reaches only the gradients
    which depend on the result.
    """
    if settings.autodiff == "forward":
        converged = unless_rules_are_lost(converged, arguments)
        exact = _poison(function(arguments, found), ~converged)
        return jax.tree.map(with_value, exact, result)
    floats, others = eqx.partition(arguments, eqx.is_inexact_array)
    raises = settings.on_failure == "raise"
    return _guarded(function, raises, floats, (others, found, result, converged))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _guarded(function: Any, raises: bool, floats: Any, rest: Any) -> Any:
    return rest[2]


def _forward(function: Any, raises: bool, floats: Any, rest: Any) -> Any:
    others, found, result, converged = rest
    converged = unless_rules_are_lost(converged, floats)

    def shielded(floats: Any) -> Any:
        exact = function(eqx.combine(shield(floats, converged), others), found)
        return jax.tree.map(with_value, exact, result)

    result, pullback = jax.vjp(shielded, floats)
    return result, (pullback, floats, converged)


def _backward(function: Any, raises: bool, saved: Any, cotangent: Any) -> Any:
    pullback, floats, converged = saved
    (gradients,) = pullback(cotangent)
    is_spoilt = ~converged & ~_all(lambda x: x == 0, cotangent)

    def spoil(gradient: Array, x: Array) -> Array:
        """Make the gradient NaN if `is_spoilt`, and its own derivative too."""
        factor = jnp.where(is_spoilt, jnp.nan, jnp.zeros((), x.dtype))
        return with_value(gradient + factor * x, gradient + factor)

    gradients = jax.tree.map(spoil, gradients, floats)
    if raises:
        failed = converged & _is_finite(cotangent) & ~_is_finite(gradients)
        gradients = eqx.error_if(gradients, failed, _BACKWARD_FAILED)
    return gradients, None


_guarded.defvjp(_forward, _backward)


def report(
    result: Any,
    info: Info,
    settings: Settings,
    values: Values,
    rules: Mapping[str, Rule],
) -> Any:
    """Warn or raise as far as tracing allows, and return `result`."""
    on_failure = settings.on_failure
    if isinstance(info.status, Tracer):
        if on_failure == "raise":
            return eqx.error_if(result, ~info.converged, _FORWARD_FAILED)
        return result
    if info.status.is_fully_addressable and np.any(np.asarray(info.status)):
        message = explain(info, settings, values, rules)
        if on_failure == "raise":
            raise ProjectionError(message)
        warnings.warn(message, ProjectionWarning, stacklevel=depth_of_caller())
    return result


def depth_of_caller() -> int:
    package, frame, depth = str(Path(__file__).parents[1]), sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    return depth
