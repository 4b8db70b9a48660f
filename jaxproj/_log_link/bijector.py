"""The log link as an object, with its inverse and its log-determinant."""

from typing import Any, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from .._engine.controls import Controls
from .._engine.operands import as_array, cast, working_dtype
from .functions import from_coordinates
from .inverse import coordinates, log_det_at_matrix, misplaced
from .region import Region, region_of


class CorrelationBijector(eqx.Module):
    """A smooth bijection from vectors onto the correlation matrices within bounds.

    The matrix logarithm of the result holds the coordinates, and a sigmoid keeps each
    bounded entry in its interval. So no coordinate is ever without effect. The keywords
    must be concrete, and bounds that leave no interior are an error.

    A vector has `b.size` coordinates: one for each unknown pair i < j, row by row.

    Args:
        n: The order of the matrices.
        lower: A scalar or an `(n, n)` array. A bound of −1 or less is none. Of an
            entry's bound and its mirror's the tighter holds, and the diagonal's are
            ignored.
        upper: Likewise. An entry with `lower == upper` is known, and has no coordinate.
        min_eigenvalue: The floor under the eigenvalues, in [0, 1).

    Example:
        >>> b = jp.CorrelationBijector(3, lower=0.0)
        >>> x = b(jnp.array([2.0, 0.0, -1.0]))
        >>> print(x.min() > 0, jnp.allclose(b(b.inverse(x)), x, atol=1e-5))
        True True

    Reference:
        Archakov and Hansen (2021), for the case without bounds.
    """

    _region: Region = eqx.field(static=True)

    def __init__(
        self,
        n: int,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        min_eigenvalue: ArrayLike = 0.0,
    ) -> None:
        self._region = region_of(n, lower, upper, min_eigenvalue)

    @property
    def size(self) -> int:
        """How many coordinates: one for each unknown pair i < j, row by row."""
        return len(self._region.pairs[0])

    def __call__(
        self, u: Float[ArrayLike, "*batch size"], **controls: Unpack[Controls]
    ) -> Any:
        """Return the matrices, or `(matrices, info)` with `return_info=True`.

        Each meets its bounds and known entries exactly, and has a Cholesky factor. One
        that fails is NaN. Derivatives are implicit.
        """
        return from_coordinates(u, self._region, controls)

    def inverse(self, x: Float[ArrayLike, "*batch n n"]) -> Float[Array, "*batch size"]:
        """The coordinates of `x`, which must lie strictly inside its bounds and floor.

        Any other matrix is an error, or NaN if it is traced.
        """
        return coordinates(self._checked(x), self._region)

    def log_det_jacobian(
        self, x: Float[ArrayLike, "*batch n n"]
    ) -> Float[Array, "*batch"]:
        """log det(∂x/∂u) at `u = inverse(x)`, over the pairs that have a coordinate.

        It has a first derivative, but no second.
        """
        return log_det_at_matrix(self._checked(x), self._region)

    def _checked(self, x: Any) -> Array:
        x, region = as_array(x, "x"), self._region
        if x.shape[-2:] != (region.n, region.n):
            raise ValueError(
                f"`x` must have shape (..., {region.n}, {region.n}), not {x.shape}."
            )
        x = cast(x, working_dtype(x))
        if not isinstance(x, Tracer):
            _require_inside(np.asarray(x), region)
        return jnp.asarray(x)


def _require_inside(x: Float[np.ndarray, "*batch n n"], region: Region) -> None:
    """A failure, which is NaN, passes."""
    for *batch, i, j in np.argwhere(misplaced(x, region)).tolist():
        raise ValueError(
            "`x` must be symmetric and strictly inside its bounds, but entry "
            f"{(*batch, i, j)} is {x[*batch, i, j]:g}. Its mirror is "
            f"{x[*batch, j, i]:g}, and its bounds are {region.lower[i, j]:g} and "
            f"{region.upper[i, j]:g}."
        )
    numbers = x[np.isfinite(x).all(axis=(-2, -1))].astype(float)
    if (least := np.linalg.eigvalsh(numbers).min(initial=1)) <= region.floor:
        raise ValueError(
            f"`x` must have eigenvalues above {region.floor:g}, but one is {least:g}."
        )
