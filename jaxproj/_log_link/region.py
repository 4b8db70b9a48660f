"""The correlation matrices within concrete bounds, as the host describes them."""

import functools
from typing import Any

import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike, Bool

from .._engine.operands import as_array
from ..sets._entries import MIRROR_ROUNDING
from .interior import HostMatrix, analytic_centre

HostMask = Bool[np.ndarray, "n n"]


class Region:
    """Symmetric bounds within [−1, 1], equal on the diagonal. It is hashable.

    Attributes:
        centre: The matrix within the bounds that has the largest det(x − floor·I).
    """

    def __init__(self, lower: HostMatrix, upper: HostMatrix, floor: float) -> None:
        self.lower, self.upper, self.floor = lower, upper, floor
        self._key = lower.tobytes(), upper.tobytes(), floor
        self.centre = _centre(self)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Region) and self._key == other._key

    def __repr__(self) -> str:
        known, bounded = (np.triu(x, 1).sum() for x in (self.is_known, self.is_bounded))
        counts = f"{known} known, {bounded} bounded"
        return f"Region(n={self.n}, {counts}, floor={self.floor:g})"

    @property
    def n(self) -> int:
        return len(self.lower)

    @property
    def is_known(self) -> HostMask:
        return self.lower == self.upper

    @property
    def is_constrained(self) -> HostMask:
        return (self.lower > -1) | (self.upper < 1)

    @property
    def has_bounds(self) -> bool:
        return bool(self.is_constrained.sum() > self.n)

    @property
    def spectrum(self) -> tuple[np.ndarray, HostMatrix]:
        """The centre's eigenvalues, rising, and its eigenvectors."""
        return _spectrum(self)

    @property
    def room(self) -> float:
        """How far the centre's least eigenvalue is above the floor."""
        return float(self.spectrum[0][0]) - self.floor

    @property
    def is_dense(self) -> bool:
        return bool(self.is_constrained.all())

    @property
    def is_bounded(self) -> HostMask:
        return self.is_constrained & ~self.is_known

    @property
    def pairs(self) -> tuple[np.ndarray, ...]:
        """The rows and the columns of the entries that have a coordinate."""
        return np.nonzero(np.triu(~self.is_known))


@functools.lru_cache(64)  # A function may be called with the same bounds at every step.
def _centre(region: Region) -> HostMatrix:
    centre = analytic_centre(region.lower, region.upper, region.floor)
    if centre is None:
        raise ValueError(
            "The bounds leave no interior: no correlation matrix within `lower` and "
            f"`upper` has all its eigenvalues above {region.floor:g}. Loosen a bound"
            f"{', or lower `min_eigenvalue`' * (region.floor > 0)}."
        )
    return centre


@functools.lru_cache(64)
def _spectrum(region: Region) -> tuple[np.ndarray, HostMatrix]:
    return np.linalg.eigh(region.centre)


def region_of(
    n: int, lower: ArrayLike | None, upper: ArrayLike | None, floor: ArrayLike
) -> Region:
    """Check a user's keywords. Of two mirrored bounds, the tighter holds."""
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"`n` must be a positive integer, not {n!r}.")
    lower, upper = _bound(lower, "lower", n, -1), _bound(upper, "upper", n, 1)
    lower, upper = np.maximum(lower, lower.T), np.minimum(upper, upper.T)
    upper = np.where(lower <= upper + MIRROR_ROUNDING, np.maximum(lower, upper), upper)
    np.fill_diagonal(lower, 1)
    np.fill_diagonal(upper, 1)
    for i, j in np.argwhere(~(lower <= upper)):
        raise ValueError(
            "`lower` must not exceed `upper`, and neither may be NaN, but entry "
            f"({i}, {j}) has the bounds {lower[i, j]:g} and {upper[i, j]:g}."
        )
    floor = concrete(floor, "min_eigenvalue")
    if floor.shape or not 0 <= floor < 1:
        raise ValueError(f"`min_eigenvalue` must be a scalar in [0, 1), not {floor}.")
    return Region(lower.clip(-1, 1), upper.clip(-1, 1), float(floor))


def _bound(value: Any, name: str, n: int, default: float) -> HostMatrix:
    value = concrete(default * np.inf if value is None else value, name)
    if value.shape not in ((), (n, n)):
        raise ValueError(
            f"`{name}` must be a scalar or have shape {(n, n)}, not {value.shape}."
        )
    return np.broadcast_to(value, (n, n))


def concrete(value: Any, name: str) -> np.ndarray:
    value = as_array(value, name)
    if isinstance(value, Tracer):
        raise TypeError(
            f"`{name}` is traced, but must be a constant here. Build it with NumPy, "
            "or outside the traced function."
        )
    return np.asarray(value, float)
