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


def _jvp(primals: Any, tangents: Any) -> tuple[Any, list[Any]]:
    # Like a `custom_vjp`, the marker is gone after one derivative: Hessians go forward.
    gated = iter(_gate.bind(*(t for t in tangents if type(t) is not ad.Zero)))
    return primals, [t if type(t) is ad.Zero else next(gated) for t in tangents]


def _identity(name: str) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_abstract_eval(lambda *types: types)
    return primitive


_gate = _identity("jaxproj_reverse_only_tangents")
_gate.def_impl(_refuse)
mlir.register_lowering(_gate, _refuse)
ad.primitive_jvps[_gate] = _refuse
ad.primitive_transposes[_gate] = _transpose
batching.primitive_batchers[_gate] = _refuse

# A `custom_jvp` would not do: `vmap` would batch its rule, and so the gate.
_marker = _identity("jaxproj_reverse_only")
_marker.def_impl(lambda *arrays: arrays)
mlir.register_lowering(_marker, lambda _, *arrays: arrays)
ad.primitive_jvps[_marker] = _jvp
batching.primitive_batchers[_marker] = lambda xs, axes: (_marker.bind(*xs), axes)


def reverse_only(tree: _Tree) -> _Tree:
    """The identity. Apply it to the arguments of a `custom_vjp` function."""
    floats, others = eqx.partition(tree, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(floats)
    return eqx.combine(structure.unflatten(_marker.bind(*leaves)), others)
