"""Ties between the entries of a symmetric matrix."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import beta

from .._linalg.arrays import Matrix, divide_or_zero, on_diagonal, symmetrize
from .._linalg.toeplitz import lag_means, lags, toeplitz
from ._base import on_host

NAMES = ("toeplitz", "hankel", "circulant")


class Ties(eqx.Module):
    """Groups of equal entries. Every entry is tied to its mirror, at least."""

    name: str | None = eqx.field(static=True, default=None)
    labels: Any = None  # The user's, renumbered from zero and made symmetric.

    @staticmethod
    def parse(pattern: Any) -> "Ties":
        if pattern is None:
            return Ties()
        if isinstance(pattern, str):
            if pattern not in NAMES:
                raise ValueError(
                    f"`pattern` must be one of {NAMES} or labels, not {pattern!r}."
                )
            return Ties(pattern)
        if isinstance(pattern, Tracer):
            raise TypeError("`pattern` is static: close over it instead of tracing it.")
        labels = on_host(pattern)
        if not np.issubdtype(labels.dtype, np.integer):
            raise TypeError(f"`pattern` must hold integer labels, not {labels.dtype}.")
        if labels.ndim != 2 or labels.shape[0] != labels.shape[1]:
            raise ValueError(f"`pattern` must have shape (n, n), not {labels.shape}.")
        return Ties("labels", _merge_mirrored(labels))

    @property
    def admits_identity(self) -> bool:
        """Whether the identity is sure to have the pattern."""
        return self.name not in ("hankel", "labels")

    def check(self, shape: tuple[int, ...]) -> None:
        if self.labels is not None and self.labels.shape != shape:
            raise ValueError(
                f"`pattern` must have shape {shape}, not {self.labels.shape}."
            )

    def mean(self, x: Matrix) -> Matrix:
        """Average each group, exactly if its entries are equal already."""
        if self.name is None:
            return symmetrize(x)
        if self.name == "toeplitz":
            return toeplitz(lag_means(x))
        member = jax.lax.stop_gradient(self.maximum(x))
        offsets = self._reduce(jax.ops.segment_sum, x - member)
        return member + divide_or_zero(
            offsets, self._reduce(jax.ops.segment_sum, x * 0 + 1)
        )

    def maximum(self, x: Matrix) -> Matrix:
        if self.name is None:
            return jnp.maximum(x, x.T)
        return self._reduce(jax.ops.segment_max, x)

    def centre(self, like: Matrix) -> tuple[Matrix, float]:
        """The identity or a definite stand-in for it, and its least diagonal entry."""
        n = like.shape[0]
        if self.name != "hankel":
            return on_diagonal(like).astype(like.dtype), 1.0
        # The Gram matrix of the functions cosⁿ⁻¹⁻ⁱ θ sinⁱ θ.
        half = (np.arange(2 * n - 1) + 1) / 2
        moments = np.where(half % 1, beta(half, n - half), 0)
        moments = (moments / moments[0]).astype(like.dtype)
        return jnp.asarray(moments)[self._labels(n)], float(moments[::2].min())

    def _reduce(self, reduction: Any, x: Matrix) -> Matrix:
        n = x.shape[0]
        labels = self._labels(n)
        groups = 2 * n if self.labels is None else n * (n + 1) // 2
        return reduction(x.ravel(), labels.ravel(), groups)[labels]

    def _labels(self, n: int) -> Int[Array, "n n"]:
        if self.labels is not None:
            return jnp.asarray(self.labels)
        if self.name == "hankel":
            index = jnp.arange(n, dtype=jnp.int32)
            return index[:, None] + index[None, :]
        return lags(n) if self.name == "toeplitz" else jnp.minimum(lags(n), n - lags(n))


def _merge_mirrored(labels: np.ndarray) -> np.ndarray:
    """Join the groups that symmetry ties together."""
    names, numbered = np.unique(labels, return_inverse=True)
    numbered = numbered.reshape(labels.shape)
    mirrors = (np.ones(labels.size), (numbered.ravel(), numbered.T.ravel()))
    graph = coo_array(mirrors, shape=(len(names), len(names)))
    return connected_components(graph, directed=False)[1][numbered].astype(np.int32)
