"""`project_lmi`: its arguments, and the check of its result against `fn` itself."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._engine.controls import Controls
from .._engine.interior_point import InteriorPoint
from .._engine.member import Posed
from .._engine.operands import (
    FINITE_DATA,
    NON_NEGATIVE,
    Operand,
    Values,
    as_array,
    cast,
    working_dtype,
)
from .._engine.run import run
from .._engine.solver import Method
from .._linalg.shapes import Flag, Scalar
from .._linalg.tracing import precise
from .blocks import Unknowns
from .inequality import Inequality
from .linearization import (
    Entries,
    Linearization,
    Orders,
    are_definite,
    entries_of,
    sample,
)
from .mirror import Shapes
from .path import HomogeneousPath

MAX_UNKNOWNS = 2500


def project_lmi(
    a: PyTree[ArrayLike],
    fn: Callable[..., Any],
    *args: Any,
    softness: ArrayLike | None = None,
    **controls: Unpack[Controls],
) -> Any:
    """Return the nearest x to `a` that meets the linear matrix inequalities `fn`.

    Every matrix of `fn(x, *args)` then has a Cholesky factor in its own dtype, so x is
    a certificate: of stability, say, or of a bound on a gain. If no x does that, the
    status is `INFEASIBLE`. In float32 the error is at most 1e-3, or else the status is
    `MAX_STEPS`. Batch with `jax.vmap`.

    Args:
        a: A real array or a pytree of them, with at most 2,500 entries in all. The
            distance is Euclidean, over all of them.
        fn: Affine in x. It returns a square matrix, or a sequence or a stack of them,
            whose symmetric parts count. The arrays that it closes over have gradients.
        *args: Passed on to `fn`, which may depend on them in any way.
        softness: A scalar s, which adds −s² log det of each matrix to ½‖x − a‖². The
            result is then smooth in `a`, and further inside.
        **controls: The controls that all projections share. The solver is
            `InteriorPoint()`.

    Example:
        >>> def stable(p, plant):
        ...     floor = 0.1 * jnp.eye(2)
        ...     return p - floor, -plant.T @ p - p @ plant - floor
        >>> plant = jnp.array([[0.0, 1.0], [-2.0, -1.0]])
        >>> print(np.array(jp.project_lmi(jnp.eye(2), stable, plant)).round(2))
        [[1.1  0.12]
         [0.12 0.85]]

    Reference:
        Boyd, El Ghaoui, Feron and Balakrishnan (1994); Nesterov and Todd (1998).
    """
    if not callable(fn):
        raise TypeError(f"`fn` must be a function that returns matrices, not {fn!r}.")
    if np.ndim(softness):
        raise ValueError("`softness` must be a scalar. Batch with `jax.vmap`.")
    leaves, layout = _flatten(a)

    def evaluate(x: Unknowns) -> tuple[Entries, Orders]:
        return entries_of(fn(layout.unravel(x), *args))

    @precise
    def is_certificate(result: Any) -> Flag:
        return _are_definite(*entries_of(fn(result, *args)))

    samples, orders = sample(evaluate, _ravel(leaves))
    operands = {
        name: Operand(leaf, leaf.shape, _UNKNOWN)
        for name, leaf in zip(layout.names, leaves, strict=True)
    }
    operands |= {name: Operand(x, x.shape) for name, x in samples.items()}
    operands["softness"] = Operand(softness, (), NON_NEGATIVE)
    return run(
        _pose, operands, controls, confirm=is_certificate, layout=layout, orders=orders
    )


_are_definite = jax.jit(are_definite, static_argnums=1)


class _Layout(NamedTuple):
    """How `a` is made of arrays."""

    names: tuple[str, ...]
    shapes: Shapes
    structure: Any

    def unravel(self, x: Unknowns) -> Any:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = map(jnp.reshape, jnp.split(x, ends[:-1]), self.shapes)
        return self.structure.unflatten(parts)


def _ravel(leaves: Sequence[Any]) -> Unknowns:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])


def _is_written_out(node: Any) -> bool:
    """A nested list of numbers is one array, as it is for the other projections."""
    return isinstance(node, list) and all(map(np.isscalar, jax.tree.leaves(node)))


def _flatten(a: Any) -> tuple[list[Array], _Layout]:
    pairs, structure = jax.tree.flatten_with_path(a, _is_written_out)
    named = {f"a{jax.tree_util.keystr(path)}": leaf for path, leaf in pairs}
    leaves = [as_array(leaf, name) for name, leaf in named.items()]
    if not 1 <= (count := sum(leaf.size for leaf in leaves)) <= MAX_UNKNOWNS:
        raise ValueError(
            f"`a` must have from 1 to {MAX_UNKNOWNS:,} entries, not {count:,}: each "
            "step solves a dense system of that order. For a batch, use `jax.vmap`."
        )
    layout = _Layout(tuple(named), tuple(leaf.shape for leaf in leaves), structure)
    return [cast(leaf, working_dtype(*leaves)) for leaf in leaves], layout


def _name_flaw(values: Values) -> str:
    if np.isfinite(values["constant"]).all() and np.isfinite(values["slopes"]).all():
        return (
            "`fn` is not affine in x, or rounds too much to tell. A product of "
            "unknowns may become affine by a Schur complement or a change of variables."
        )
    return "`fn` gives NaN or inf. Check its other arguments, and that it is affine."


def _name_obstacle(values: Values) -> str:
    return (
        "no x gives every matrix of `fn` a Cholesky factor in "
        f"{values['constant'].dtype}. Loosen or drop an inequality."
    )


_UNKNOWN = FINITE_DATA._replace(name_obstacle=_name_obstacle, name_flaw=_name_flaw)


def _pose(
    layout: _Layout,
    orders: Orders,
    constant: Entries,
    slopes: Entries,
    probed: Entries,
    softness: Scalar | None = None,
    **leaves: Array,
) -> Posed:
    a = _ravel([leaves[name] for name in layout.names])
    fn = Linearization.build(a, orders, constant, slopes, probed)
    problem = Inequality.build(a, layout.shapes, fn, softness)
    methods = [Method(InteriorPoint(), HomogeneousPath, default_steps=100)]
    return Posed(
        problem, methods, lambda x, info: (layout.unravel(x), info), fn.is_affine
    )
