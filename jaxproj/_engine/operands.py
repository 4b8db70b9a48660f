"""The array arguments of a projection: their dtypes, shapes and ranges."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .._linalg.hermitian import is_complex
from ..sets._base import is_real, on_host

Values = Mapping[str, Any]


def is_finite(value: Any, _: Values | None = None) -> Any:
    return abs(value) < np.inf


class Rule(NamedTuple):
    """What every entry of an argument must be.

    Attributes:
        wording: Completes "`name` must be ...".
        holds: From the argument and all the others to a mask. It must work on NumPy
            arrays as well as traced ones.
        is_data: A breach by data gives `INVALID_INPUT`. So does one by a traced
            parameter, but a concrete parameter raises.
        name_obstacle: From the concrete arguments to the cause of `INFEASIBLE`.
        name_flaw: From the same to the cause of `INVALID_INPUT`, for a fault that lies
            in no single entry.
    """

    wording: str
    holds: Callable[[Any, Values], Any]
    is_data: bool = False
    name_obstacle: Callable[[Values], str] | None = None
    name_flaw: Callable[[Values], str] | None = None


FINITE_DATA = Rule("finite", is_finite, is_data=True)
NON_NEGATIVE = Rule("finite and at least 0", lambda x, _: (x >= 0) & is_finite(x))
BELOW_ONE = Rule("in [0, 1)", lambda x, _: (x >= 0) & (x < 1))


class Operand(NamedTuple):
    """An argument that broadcasts against the batch shape plus its `core` shape."""

    value: Any
    core: tuple[int, ...]
    rule: Rule | None = None
    dtype: Any = None  # By default, the floating-point type of the computation.
    may_be_complex: bool = False


def as_array(value: Any, name: str, may_be_complex: bool = False) -> Any:
    """An array of numbers. Concrete ones stay on the host, where checks are cheap."""
    if not isinstance(value, jax.Array):
        try:
            value = on_host(value)
        except jax.errors.TracerArrayConversionError:
            value = jnp.asarray(value)
        except ValueError as error:
            raise ValueError(f"`{name}` must be a rectangular array: {error}") from None
    if is_real(value) or (may_be_complex and is_complex(value)):
        return value
    reason = ": it has no complex form here" if is_complex(value) else ""
    if value.dtype == object and value.ndim:
        reason = ": convert a table of mixed types with `.astype(float)`"
    raise TypeError(f"`{name}` must hold real numbers, not {value.dtype}{reason}.")


def as_square(value: Any, name: str = "a", may_be_complex: bool = False) -> Any:
    value = as_array(value, name, may_be_complex)
    if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
        raise ValueError(f"`{name}` must have shape (..., n, n), not {value.shape}.")
    return value


def as_rank(rank: Any, name: str, n: int) -> int:
    if isinstance(rank, bool) or not isinstance(rank, int | np.integer):
        raise TypeError(f"`{name}` must be a static int, not {rank!r}.")
    if not 1 <= rank <= n:
        raise ValueError(f"`{name}` must be from 1 to n = {n}, not {rank}.")
    return int(rank)


def working_dtype(*data: Any) -> Any:
    """Float32 or float64, following the data. Integers get JAX's default."""
    floats = [x.dtype for x in data if jnp.issubdtype(x.dtype, jnp.inexact)]
    is_double = not floats or any(jnp.finfo(dtype).bits > 32 for dtype in floats)
    return jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32)


def cast(value: Any, dtype: Any) -> Any:
    """A complex value stays so, and takes the precision of `dtype`."""
    if is_complex(value):
        dtype = np.result_type(dtype, np.complex64)
    with np.errstate(over="ignore"):
        return value if value.dtype == dtype else value.astype(dtype)


def batch_shape(values: Values, operands: Mapping[str, Operand]) -> tuple[int, ...]:
    batch: tuple[int, ...] = ()
    for name, value in values.items():
        core = operands[name].core
        try:
            full = np.broadcast_shapes(value.shape, batch + core)
        except ValueError:
            full = None
        if full is None or full[len(full) - len(core) :] != core:
            raise ValueError(
                f"`{name}` has shape {value.shape}, which does not broadcast against "
                f"the batch shape {batch} plus its core shape {core}."
            )
        batch = full[: len(full) - len(core)]
    return batch


def first_breach(name: str, rule: Rule, values: Values) -> str | None:
    """Describe the first entry that breaks the rule. The values must be concrete."""
    value = np.asarray(values[name])
    holds = np.asarray(rule.holds(value, _OnHost(values)))
    if holds.all():
        return None
    index = tuple(int(i) for i in np.argwhere(~holds)[0])
    culprit = np.broadcast_to(value, holds.shape)[index]
    where = f"entry {index} is" if index else "it is"
    return f"`{name}` must be {rule.wording}, but {where} {culprit:g}."


class _OnHost(dict[str, Any]):
    """Fetches only the arguments that a rule asks for."""

    def __getitem__(self, name: str) -> Any:
        return np.asarray(super().__getitem__(name))


def check_parameters(values: Values, rules: Mapping[str, Rule]) -> None:
    concrete = {k: v for k, v in values.items() if not isinstance(v, Tracer)}
    for name, rule in rules.items():
        checkable = name in concrete and not rule.is_data
        if checkable and (breach := first_breach(name, rule, concrete)):
            raise ValueError(breach)
