"""Symmetric matrices with bounds on their spectrum."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._linalg.arrays import Flag, Matrix, Scalar, diagonal, precise, symmetrize
from .._linalg.condition import ConditionBound
from .._linalg.eigen import Spectrum, decompose, decompose_any_scale
from .._linalg.loops import when
from .._linalg.partial import Block, cold_block, raise_lowest
from .._linalg.spectral_maps import Floor, Interval, SoftFloor, SpectralMap
from ._base import Set, parameter, require, require_shape, require_square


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
        ceiling, condition = (
            None if value is None else parameter(value, name)
            for name, value in [
                ("max_eigenvalue", max_eigenvalue),
                ("max_condition", max_condition),
            ]
        )
        message = "`min_eigenvalue` must be finite and at least 0."
        require(lambda value: (value >= 0) & (value < np.inf), message, floor)
        message = "`max_eigenvalue` must be at least `min_eigenvalue`."
        require(np.greater_equal, message, ceiling, floor)
        require(
            lambda value: value >= 1, "`max_condition` must be at least 1.", condition
        )
        if block_size is not None:
            if not isinstance(block_size, int) or block_size < 1:
                raise ValueError(
                    f"`block_size` must be a positive int: {block_size!r}."
                )
            if ceiling is not None or condition is not None:
                raise ValueError("`block_size` works with `min_eigenvalue` alone.")
        self.min_eigenvalue, self.max_eigenvalue = floor, ceiling
        self.max_condition, self.block_size = condition, block_size

    @precise
    def project(self, x: Matrix) -> Matrix:
        x, spectrum = self._decompose(symmetrize(x))
        return self._map(x).apply(x, spectrum)

    def _map(self, like: Matrix) -> SpectralMap:
        """What the projection does to the eigenvalues."""
        floor = jnp.asarray(self.min_eigenvalue, like.dtype)
        if not self._has_top:
            return self._floor_map(floor)
        ceiling = jnp.asarray(self._ceiling, like.dtype)
        if self.max_condition is None:
            return Interval(floor, ceiling, self._softness)
        condition = jnp.asarray(self.max_condition, like.dtype)
        return ConditionBound(floor, ceiling, self._softness, condition)

    def _restrict(self, x: Matrix) -> Matrix:
        """Project symmetric `x` onto a subspace that is known to hold the set."""
        return x

    def _decompose(self, x: Matrix) -> tuple[Matrix, Spectrum]:
        """What the map is applied to for symmetric `x`, and its spectrum."""
        return x, decompose_any_scale(x)

    def _floor_map(self, level: Scalar | float = 0.0) -> Floor:
        """That of the floor alone, were it at `level`."""
        s = self._softness
        return Floor(level) if s is None else SoftFloor(level, s)

    @property
    def _softness(self) -> Scalar | None:
        return None

    @property
    def _trace(self) -> Scalar | None:
        return None

    @property
    def _is_hermitian(self) -> bool:
        return False

    @property
    def _is_singular(self) -> Flag | bool:
        """Whether the fixed entries are known to make every member so."""
        return False

    def _meets_equalities(self, x: Matrix) -> Flag | bool:
        return True

    def _with_equalities(self, x: Matrix) -> Matrix:
        """Mend what a solver left of any trace and any Hermitian structure."""
        return x

    @property
    def _is_floor_only(self) -> bool:
        return not self._has_top and self._trace is None

    @property
    def _has_top(self) -> bool:
        """Whether anything bounds the largest eigenvalue."""
        return self.max_eigenvalue is not None or self.max_condition is not None

    @property
    def _ceiling(self) -> ArrayLike:
        return jnp.inf if self.max_eigenvalue is None else self.max_eigenvalue

    def _jacobian(self, x: Matrix) -> Callable[[Matrix], Matrix]:
        return self._map(x).jacobian(self._decompose(symmetrize(x))[1])

    def _magnitude(self, x: Matrix) -> Scalar:
        return self.min_eigenvalue

    def _memory(self, x: Matrix) -> Block | None:
        # The block iteration searches a space of three blocks.
        if self.block_size is None or 3 * self.block_size > x.shape[0]:
            return None
        return cold_block(x, self.block_size)

    @precise
    def _project_again(self, x: Matrix, memory: Block | None) -> tuple[Matrix, Any]:
        x, floor = symmetrize(x), jnp.asarray(self.min_eigenvalue, x.dtype)
        if memory is None:
            return self._map(x).image(*self._decompose(x)), None

        def in_full(_: tuple[Matrix, Block]) -> tuple[Matrix, Block]:
            spectrum = decompose(x)
            lowest = spectrum.vectors[:, : self.block_size]
            has_room = spectrum.values[lowest.shape[1] - 1] >= floor
            raised = self._map(x).image(x, spectrum)
            return raised, Block(lowest, has_room)

        raised, block = raise_lowest(x, floor, memory)
        return when(~block.is_usable, in_full, (raised, block))

    def _check(self, shape: tuple[int, ...]) -> None:
        require_square(self, shape)
        for name in ("min_eigenvalue", "max_eigenvalue", "max_condition"):
            require_shape(name, getattr(self, name), ())

    def _is_well_formed(self) -> Flag:
        floor, condition = self.min_eigenvalue, self.max_condition
        in_range = (floor >= 0) & (floor < jnp.inf) & super()._is_well_formed()
        return in_range if condition is None else in_range & (condition >= 1)

    def _is_empty(self, x: Matrix) -> Flag:
        return jnp.asarray(self.min_eigenvalue > self._ceiling)

    def _scaled(self, factor: Scalar) -> "PSD":
        scaled = jax.tree.map(lambda bound: bound * factor, self)
        if self.max_condition is None:
            return scaled
        return eqx.tree_at(lambda psd: psd.max_condition, scaled, self.max_condition)

    def _envelope(self, lower: Matrix, upper: Matrix) -> tuple[Matrix, Matrix]:
        variances = jnp.minimum(diagonal(upper), self._ceiling)
        if self.max_condition is not None:
            variances = jnp.fmin(variances, self.max_condition * jnp.min(variances))
        deviations = jnp.sqrt(jnp.maximum(variances, 0))
        reach = deviations[:, None] * deviations[None, :]
        return jnp.fmax(lower, -reach), jnp.fmin(upper, reach)
