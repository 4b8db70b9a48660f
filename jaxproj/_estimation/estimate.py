"""A fitted Gaussian, and what it says about further rows."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._engine.operands import as_array
from .._linalg.hermitian import is_complex


class Estimate(eqx.Module):
    """What `estimate_covariance` returns with `return_factors`."""

    matrix: Inexact[Array, "*batch d d"]
    precision: Inexact[Array, "*batch d d"]
    mean: Inexact[Array, "*batch d"]
    _inverse_factor: Inexact[Array, "*batch d d"]  # Of the lower Cholesky factor.

    def whiten(self, rows: ArrayLike) -> Inexact[Array, "*batch samples d"]:
        """Map rows of this mean and covariance to mean zero and the identity."""
        x, d = as_array(rows, "rows", is_complex(self.mean)), self.mean.shape[-1]
        if x.shape[-1:] != (d,):
            raise ValueError(f"`rows` must have shape (..., {d}), not {x.shape}.")
        if x.ndim == 1:
            return self.whiten(x[None])[..., 0, :]
        x = jnp.asarray(x, self.mean.dtype)
        x, mean = jnp.broadcast_arrays(x, self.mean[..., None, :])
        factor = self._inverse_factor
        return jnp.einsum("...si,...ji->...sj", x - mean, factor, precision="highest")

    def log_likelihood(self, rows: ArrayLike) -> Float[Array, "*batch samples"]:
        """The log-density of each row. A complex Gaussian is circular."""
        white = self.whiten(rows)
        logs = jnp.log(jnp.linalg.diagonal(self._inverse_factor).real).sum(axis=-1)
        squares = jnp.sum((white * white.conj()).real, axis=-1)
        if white.ndim > self.mean.ndim:
            logs = jnp.broadcast_to(logs[..., None], squares.shape)
        parts, d = 1 + is_complex(white), white.shape[-1]
        return parts * (logs - squares / 2 - d * math.log(2 * math.pi / parts) / 2)
