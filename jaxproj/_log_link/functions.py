"""The log link on the engine, from a matrix of inputs or from a vector of them."""

from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, Int

from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.newton import Newton
from .._engine.operands import BELOW_ONE, FINITE_DATA, Operand, as_array, as_square
from .._engine.run import run
from .._engine.solver import Method
from .._linalg.shapes import Matrix, Scalar
from .._linalg.square import symmetrize
from .dual import LinkDual
from .intervals import Intervals
from .link import LogLink
from .origin import logarithm_at_origin
from .region import Region, region_of

_METHODS = [Method(Newton(), LinkDual, default_steps=100)]


def log_link(
    a: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    min_eigenvalue: ArrayLike = 0.0,
    **controls: Unpack[Controls],
) -> Any:
    """A layer's function. It ignores the diagonal of `a` and its known entries."""
    n = as_square(a).shape[-1]
    region = checked_region(n, lower, upper, min_eigenvalue, **controls)
    operands = {"a": Operand(a, (n, n), FINITE_DATA)} | _operands(region)
    operands["floor"] = Operand(min_eigenvalue, (), BELOW_ONE)
    return run(_pose, operands, controls, is_dense=region.is_dense)


def checked_region(
    n: int,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    min_eigenvalue: ArrayLike = 0.0,
    **controls: Any,
) -> Region:
    """Check the keywords of a link. Its floor may be traced, to be learned."""
    for name in sorted(controls.keys() - Controls.__annotations__.keys()):
        raise TypeError(
            f"This link takes `lower`, `upper`, `min_eigenvalue` and the controls, "
            f'not `{name}`. Drop it, or use `link="projection"`.'
            + " A known entry has `lower == upper`."
            * (name == "fixed")
        )
    is_traced = isinstance(min_eigenvalue, Tracer)
    return region_of(n, lower, upper, 0.0 if is_traced else min_eigenvalue)


def from_coordinates(
    u: ArrayLike, region: Region, controls: Controls, with_logarithm: bool = False
) -> Any:
    """The matrix x, or `with_logarithm` the pair of x and log(x − floor·I)."""
    shape, (rows, columns) = as_array(u, "u").shape, region.pairs
    if shape[-1:] != rows.shape:
        raise ValueError(f"`u` must have shape (..., {len(rows)}), not {shape}.")
    index = np.full((region.n, region.n), len(rows))
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    operands = {
        "u": Operand(u, rows.shape, FINITE_DATA),
        "index": Operand(index, index.shape, dtype=np.int32),
    } | _operands(region)
    return run(
        _pose_coordinates,
        operands,
        controls,
        is_dense=region.is_dense,
        with_logarithm=with_logarithm,
    )


def _operands(region: Region) -> dict[str, Operand]:
    square = region.n, region.n
    return {
        "lower": Operand(region.lower, square),
        "upper": Operand(region.upper, square),
        "is_constrained": Operand(region.is_constrained, square, dtype=bool),
        "centre": Operand(region.centre, square),
        "origin": Operand(logarithm_at_origin(region), square),
        "floor": Operand(region.floor, ()),
    }


def _pose_coordinates(
    u: Float[Array, " size"], index: Int[Array, "n n"], **others: Any
) -> Posed:
    return _pose(jnp.pad(u, (0, 1))[index], **others)


def _pose(
    a: Matrix,
    floor: Scalar,
    centre: Matrix,
    origin: Matrix,
    is_dense: bool,
    with_logarithm: bool = False,
    **box: Array,
) -> Posed:
    intervals = Intervals(**box)
    a = jnp.where(intervals.lower < intervals.upper, symmetrize(a), 0)
    offset = jnp.zeros_like(floor)
    problem = LogLink(a, offset, intervals, floor, centre, origin, is_dense)
    return Posed(
        problem, _METHODS, lambda x, info: (x if with_logarithm else x[0], info)
    )
