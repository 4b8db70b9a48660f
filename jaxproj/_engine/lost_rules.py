"""Raises an error where an older JAX would give a wrong second derivative.

After differentiating a `scan`, JAX 0.9 inlines each `custom_jvp` in its body and
forgets the rule. A second derivative then misses terms, silently. So one rule hides a
primitive that raises if it is ever differentiated itself.
"""

from typing import Any, NoReturn

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._linalg.shapes import Flag


def _refuse(*_: Any) -> NoReturn:
    raise NotImplementedError(
        f"JAX {jax.__version__} drops the rules for a second derivative inside "
        "`lax.scan`, `lax.map` and `chunk_size`. Use a Python loop or `vmap` instead, "
        "or JAX 0.12 or later."
    )


_first = Primitive("jaxproj_rules_are_kept")
_first.def_abstract_eval(lambda flag, *_: flag)
_first.def_impl(lambda flag, *_: flag)
mlir.register_lowering(_first, lambda context, flag, *_: [flag])
ad.primitive_jvps[_first] = _refuse
batching.primitive_batchers[_first] = lambda xs, axes: (_first.bind(*xs), axes[0])


@eqx.filter_custom_jvp
def unless_rules_are_lost(flag: Flag, arguments: Any) -> Flag:
    """Return `flag`. The derivative in `arguments` must use it."""
    floats = eqx.filter(arguments, eqx.is_inexact_array)
    return _first.bind(flag, *jax.tree.leaves(floats))


@unless_rules_are_lost.def_jvp
def _unless_rules_are_lost_jvp(primals: Any, tangents: Any) -> tuple[Flag, None]:
    return unless_rules_are_lost(*primals), None
