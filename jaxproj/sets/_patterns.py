"""Ties between the entries of a symmetric matrix."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Int

from .._linalg.hermitian import doubled
from .._linalg.scales import divide_or_zero
from .._linalg.shapes import Matrix
from .._linalg.square import on_diagonal, symmetrize
from .._linalg.toeplitz import block_means, lag_means, lags, toeplitz
from .._linalg.tracing import unfused
from ._base import on_host

NAMES = ("toeplitz", "hankel", "circulant")


class Ties(eqx.Module):
    """Groups of equal entries. Every entry is tied to its mirror, at least."""

    name: str | None = eqx.field(static=True, default=None)
    labels: Any = None  # The user's, renumbered from zero and made symmetric.
    channels: int = eqx.field(static=True, default=1)  # The order of a Toeplitz block.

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

    def embedded(self, n: int) -> "Ties":
        """The ties of a Hermitian matrix's embedding. Labels tie the upper triangle."""
        if self.name in (None, "toeplitz"):
            return Ties(self.name, channels=2 * self.channels)
        labels, lag = self._labels(n), np.arange(n) - np.arange(n)[:, None]
        # An entry is its group's value, or the conjugate, or both and so real.
        signs = np.sign(lag) * (self.name == "labels")
        if self.name == "circulant":
            signs = np.sign(lag % n) * np.sign(n - 2 * (lag % n))
        is_real = self._reduce(jax.ops.segment_max, jnp.asarray(signs == 0, jnp.int32))
        turns = np.kron(signs, [[0, 1], [-1, 0]])
        is_imaginary = np.kron(np.ones((n, n)), [[0, 1], [1, 0]]) > 0
        is_second = (turns > 0) & (doubled(is_real) == 0)
        part = jnp.where(is_second, 2, is_imaginary.astype(np.int32))
        return Ties("labels", 3 * doubled(labels) + part)

    def mean(self, x: Matrix) -> Matrix:
        """Average each group, exactly if its entries are equal already."""
        if self.name is None:
            # If fused, an entry and its mirror might be rounded differently.
            return symmetrize(unfused(x))
        if self.name == "toeplitz":
            p = self.channels
            return toeplitz(lag_means(x)) if p == 1 else block_means(x, p)
        member = jax.lax.stop_gradient(self.maximum(x))
        offsets = self._reduce(jax.ops.segment_sum, x - member)
        counts = self._reduce(jax.ops.segment_sum, x * 0 + 1)
        return member + divide_or_zero(offsets, counts)

    def maximum(self, x: Matrix) -> Matrix:
        if self.name is None:
            return jnp.maximum(x, x.T)
        return self._reduce(jax.ops.segment_max, x)

    def centre(self, like: Matrix) -> tuple[Matrix, float]:
        """The identity or a definite stand-in for it, and its least diagonal entry."""
        n = like.shape[0]
        if self.name != "hankel":
            return on_diagonal(like).astype(like.dtype), 1.0
        from scipy.special import beta  # SciPy is slow to import.

        # The Gram matrix of the functions cosⁿ⁻¹⁻ⁱ θ sinⁱ θ.
        half = (np.arange(2 * n - 1) + 1) / 2
        moments = np.where(half % 1, beta(half, n - half), 0)
        moments = (moments / moments[0]).astype(like.dtype)
        return jnp.asarray(moments)[self._labels(n)], float(moments[::2].min())

    def _reduce(self, reduction: Any, x: Matrix) -> Matrix:
        n = x.shape[0]
        labels = self._labels(n)
        groups = 2 * n * self.channels if self.labels is None else n * (n + 1) // 2
        return reduction(x.ravel(), labels.ravel(), groups)[labels]

    def _labels(self, n: int) -> Int[Array, "n n"]:
        if self.labels is not None:
            return jnp.asarray(self.labels)
        index = jnp.arange(n, dtype=jnp.int32)
        if self.name == "hankel":
            return index[:, None] + index[None, :]
        if self.name == "circulant":
            return jnp.minimum(lags(n), n - lags(n))
        channel = jnp.minimum(index[:, None], index[None, :]) % self.channels
        return lags(n) * self.channels + channel


def _merge_mirrored(labels: np.ndarray) -> np.ndarray:
    """Join the groups that symmetry ties together."""
    from scipy.sparse import coo_array  # SciPy is slow to import.
    from scipy.sparse.csgraph import connected_components

    names, numbered = np.unique(labels, return_inverse=True)
    numbered = numbered.reshape(labels.shape)
    mirrors = (np.ones(labels.size), (numbered.ravel(), numbered.T.ravel()))
    graph = coo_array(mirrors, shape=(len(names), len(names)))
    return connected_components(graph, directed=False)[1][numbered].astype(np.int32)
