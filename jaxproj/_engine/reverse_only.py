"""An error that names the remedy, where forward mode meets a `custom_vjp`.

JAX's own error names none, and may come only when a caller's `jit` is lowered, out of
reach of any `except`. So the tangents first pass through a primitive that reverse mode
transposes away, and that raises when anything else is done with it.
"""

from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_Tree = TypeVar("_Tree")


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise TypeError(
        "Forward mode (`jax.jvp`, `jax.jacfwd`) cannot pass a custom_vjp, which this "
        'projection has by default. Call it with `autodiff="forward"`, which allows '
        "both modes."
    )


def _transpose(cotangents: Any, *tangents: Any) -> list[Any]:
    pairs = zip(cotangents, tangents, strict=True)
    return [c if ad.is_undefined_primal(t) else None for c, t in pairs]


_gate = Primitive("jaxproj_reverse_only")
_gate.multiple_results = True
_gate.def_abstract_eval(lambda *types: types)
_gate.def_impl(_refuse)
mlir.register_lowering(_gate, _refuse)
ad.primitive_jvps[_gate] = _refuse
ad.primitive_transposes[_gate] = _transpose
batching.primitive_batchers[_gate] = _refuse


@eqx.filter_custom_jvp
def reverse_only(tree: _Tree) -> _Tree:
    """The identity. Apply it to the arguments of a `custom_vjp` function."""
    return tree


@reverse_only.def_jvp
def _reverse_only_jvp(primals: Any, tangents: Any) -> Any:
    # Like a `custom_vjp`, it is gone after one derivative: Hessians may go forward.
    leaves, structure = jax.tree.flatten(tangents[0])
    return primals[0], structure.unflatten(_gate.bind(*leaves) if leaves else [])
