"""Square unknowns of which `fn` sees only the symmetric part, such as Lyapunov's P.

They move by exactly symmetric steps. If all square unknowns are of that kind, the pairs
are folded into one unknown each, and a step costs a quarter.
"""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg.shapes import Flag
from .blocks import Slopes, Unknowns
from .rounding import Rounding

Shapes = tuple[tuple[int, ...], ...]


def _partners(shapes: Shapes) -> Int[np.ndarray, " m"]:
    """For each unknown, the one across its matrix's diagonal, or else itself."""
    parts, start = [], 0
    for shape in shapes:
        places = start + np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        is_square = len(shape) >= 2 and shape[-1] == shape[-2]
        parts.append((places.swapaxes(-1, -2) if is_square else places).ravel())
        start += places.size
    return np.concatenate(parts)


class Mirror(eqx.Module):
    shapes: Shapes = eqx.field(static=True)
    has_twin: Bool[Array, " m"]  # Whether its partner has the same slopes.

    @classmethod
    def build(cls, shapes: Shapes, slopes: Slopes, rounding: Rounding) -> Self:
        slopes = jax.lax.stop_gradient(slopes)
        allowed = 2 * rounding.errors(jnp.max(jnp.abs(slopes), axis=0))
        apart = jnp.abs(slopes - slopes[_partners(shapes)])
        return cls(shapes, jnp.all(apart <= allowed[None], axis=(1, 2, 3)))

    @property
    def has_pairs(self) -> bool:
        partners = _partners(self.shapes)
        return bool(np.any(partners != np.arange(partners.size)))

    @property
    def is_foldable(self) -> Flag:
        return jnp.all(self.has_twin)

    def symmetrize(self, x: Unknowns) -> Unknowns:
        return jnp.where(self.has_twin, x / 2 + x[_partners(self.shapes)] / 2, x)

    def _pairs(self, like: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        partners = _partners(self.shapes)
        (firsts,) = np.nonzero(np.arange(partners.size) <= partners)
        weights = np.where(firsts == partners[firsts], 1, 0.5**0.5).astype(like.dtype)
        return firsts, partners[firsts], weights

    def fold(self, x: Float[Array, "m *rest"]) -> Float[Array, "folded *rest"]:
        """Coordinates in an orthonormal basis of the symmetric matrices."""
        firsts, seconds, weights = self._pairs(x)
        return (x[firsts] + x[seconds]) / (2 * weights.reshape(-1, *[1] * (x.ndim - 1)))

    def unfold(self, folded: Float[Array, " folded"]) -> Unknowns:
        firsts, seconds, weights = self._pairs(folded)
        places = np.empty(self.has_twin.size, np.int32)
        places[firsts] = places[seconds] = np.arange(firsts.size)
        return (folded * weights)[places]
