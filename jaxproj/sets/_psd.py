"""Symmetric matrices with bounds on their spectrum."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._linalg.condition import bounded_map
from .._linalg.eigen import decompose_graded
from .._linalg.shapes import Flag, Matrix, Scalar
from .._linalg.square import symmetrize
from .._linalg.tracing import precise
from ._base import Set, parameter, require, require_count, require_shape, require_square


class PSD(Set):
    """Symmetric positive semidefinite matrices, with optional bounds on the spectrum.

    Args:
        min_eigenvalue: The floor, at least 0.
        max_eigenvalue: A ceiling, or `None`.
        max_condition: A bound of at least 1 on the ratio of the largest eigenvalue to
            the smallest, or `None`.
        block_size: If few eigenvalues lie below the floor, a few more than their
            number. Each cycle then computes this many, starting from the last cycle's,
            and falls back on a full decomposition if that misses any, or if the order
            is below three blocks. It serves `Dykstra()`, `Anderson()` and `ADMM()`.
    """

    min_eigenvalue: Scalar
    max_eigenvalue: Scalar | None
    max_condition: Scalar | None
    block_size: int | None = eqx.field(static=True)

    def __init__(
        self,
        min_eigenvalue: ArrayLike = 0.0,
        *,
        max_eigenvalue: ArrayLike | None = None,
        max_condition: ArrayLike | None = None,
        block_size: int | None = None,
    ) -> None:
        floor = parameter(min_eigenvalue, "min_eigenvalue")
        ceiling, condition = max_eigenvalue, max_condition
        ceiling = None if ceiling is None else parameter(ceiling, "max_eigenvalue")
        condition = None if condition is None else parameter(condition, "max_condition")
        message = "`min_eigenvalue` must be finite and at least 0."
        require(lambda value: (value >= 0) & (value < np.inf), message, floor)
        message = "`max_eigenvalue` must be at least `min_eigenvalue`."
        require(np.greater_equal, message, ceiling, floor)
        require(lambda k: k >= 1, "`max_condition` must be at least 1.", condition)
        if block_size is not None:
            require_count("block_size", block_size)
            if ceiling is not None or condition is not None:
                raise ValueError("`block_size` works with `min_eigenvalue` alone.")
        self.min_eigenvalue, self.max_eigenvalue = floor, ceiling
        self.max_condition, self.block_size = condition, block_size

    @precise
    def project(self, x: Matrix) -> Matrix:
        x = symmetrize(x)
        bounds = self.min_eigenvalue, self.max_eigenvalue, self.max_condition
        return bounded_map(x, *bounds).apply(x, decompose_graded(x))

    def _check(self, shape: tuple[int, ...]) -> None:
        require_square(self, shape)
        for name in ("min_eigenvalue", "max_eigenvalue", "max_condition"):
            require_shape(name, getattr(self, name), ())

    def _is_well_formed(self) -> Flag:
        floor, condition = self.min_eigenvalue, self.max_condition
        in_range = (floor >= 0) & (floor < jnp.inf) & super()._is_well_formed()
        return in_range if condition is None else in_range & (condition >= 1)
