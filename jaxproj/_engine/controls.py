"""The keywords that every projection takes."""

import inspect
import sys
from typing import Any, Literal, TypedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike

from ..sets._base import parameter, require, require_count, require_shape
from .solver import Solver


class Controls(TypedDict, total=False):
    """The controls of every projection, which docs/controls.md explains."""

    solver: Solver | None
    tol: ArrayLike | None
    max_steps: ArrayLike | None
    init: ArrayLike | None
    on_failure: Literal["nan", "last", "raise"]
    autodiff: Literal["reverse", "forward"]
    return_info: bool
    record: int
    chunk_size: int | None


class Settings(eqx.Module):
    """Checked controls. The numeric ones are leaves, so new values do not recompile."""

    solver: Solver | None = None
    tol: Any = None
    max_steps: Any = None
    init: Any = None
    on_failure: str = eqx.field(static=True, default="nan")
    autodiff: str = eqx.field(static=True, default="reverse")
    return_info: bool = eqx.field(static=True, default=False)
    record: int = eqx.field(static=True, default=0)
    chunk_size: int | None = eqx.field(static=True, default=None)


def check_controls(controls: Controls, dtype: Any) -> Settings:
    for name in controls.keys() - Controls.__annotations__.keys():
        owners = ", ".join(_functions_with(name))
        shared = ", ".join(Controls.__annotations__)
        raise TypeError(
            f"Unexpected keyword `{name}`. "
            + f"These functions have it: {owners}. " * bool(owners)
            + f"The controls of every projection are {shared}."
        )
    given: dict[str, Any] = {k: v for k, v in controls.items() if v is not None}
    for name, choices in [
        ("on_failure", ("nan", "last", "raise")),
        ("autodiff", ("reverse", "forward")),
        ("return_info", (False, True)),
    ]:
        if isinstance(given.get(name), Tracer):
            raise TypeError(f"`{name}` is static: close over it instead of tracing it.")
        if name in given and given[name] not in choices:
            raise ValueError(f"`{name}` must be one of {choices}, not {given[name]!r}.")
    if "solver" in given and not isinstance(given["solver"], Solver):
        raise TypeError(
            "`solver` must be an instance such as `jaxproj.Dykstra()`, "
            f"not {given['solver']!r}."
        )
    require_count("record", given.get("record", 0), least=0)
    require_count("chunk_size", given.get("chunk_size", 1))
    if "tol" in given:
        tol = parameter(given["tol"], "tol")
        require_shape("tol", tol, ())
        require(lambda t: (t >= 0) & (t < 1), "`tol` must be in [0, 1).", tol)
        given["tol"] = tol.astype(dtype)
    if "max_steps" in given:
        given["max_steps"] = _check_max_steps(given["max_steps"])
    if "init" in given:
        given["init"] = parameter(given["init"], "init").astype(dtype)
    return Settings(**given)


def _functions_with(keyword: str) -> list[str]:
    package = sys.modules["jaxproj"]
    members = {
        name: getattr(package, name) for name in package.__all__ if name != "optim"
    }
    return [
        name
        for name, member in members.items()
        if inspect.isfunction(member)
        and keyword in inspect.signature(member).parameters
    ]


def _check_max_steps(steps: Any) -> Any:
    if not isinstance(steps, jax.Array):
        steps = np.asarray(steps)
    if not jnp.issubdtype(steps.dtype, jnp.integer):
        raise TypeError(f"`max_steps` must be an integer, not {steps.dtype}.")
    require_shape("max_steps", steps, ())
    require(lambda steps: steps >= 1, "`max_steps` must be at least 1.", steps)
    if isinstance(steps, np.ndarray):
        steps = np.asarray(min(int(steps), 2**30))
    return steps.astype(np.int32)
