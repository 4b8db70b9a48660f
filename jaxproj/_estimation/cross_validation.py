"""Each eigenvalue becomes the variance that held-out rows show along such directions.

docs/methods.md has the formulas, and the reason for each constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.arrays import (
    Matrix,
    Scalar,
    Vector,
    add_diagonal,
    diagonal,
)
from .._linalg.eigen import Spectrum, decompose_stack
from .._linalg.functions import slope, taylor_series
from .._linalg.traces import Gaps, trace_coefficients
from .regression import regress
from .sample import Rows, Sample, Weights, average, scatter

_FOLDS = 10
_BANDWIDTH = 0.75  # Of the kernel, in the logarithm of the eigenvalues.
_NARROWING = 0.15  # Beyond d / 0.15 rows the kernel narrows, so its bias vanishes.
_OFFSET = 0.003  # Times (d / rows)², it gives the null space a logarithm.
_PRIOR_ROWS = 2  # So many rows of the whole variance join that of each training set.


class CrossValidation(NamedTuple):
    """The folds of a sample. Each matrix has `offset` added to its diagonal."""

    whole: Matrix
    training: Float[Array, "folds n n"]
    held_out: Rows
    weights: Weights
    scales: Vector  # The unit of each standardised column.
    offset: Scalar
    floor: Scalar
    bandwidth: Scalar

    @staticmethod
    def split(sample: Sample, centre: bool, has_gaps: bool) -> "CrossValidation":
        """`has_gaps` says that rows may have weight zero."""
        m, d = sample.count(), sample.dimension()
        floor = 1 / m**2 + sample.rounding()
        offset = _OFFSET * (d / m) ** 2 + floor
        # A variance that rests on a few rows is uncertain, and more often too small.
        squares = sample.weights[:, None] * jnp.sum(sample.rows**2, axis=1)
        scales = jnp.sqrt(1 + jnp.sum(squares**2, axis=0))
        # The constant columns get a negative eigenvalue, by which the kernel knows them.
        shift = jnp.where(sample.varies | ~sample.varies.any(), offset, -1)

        rows, weights = _deal(sample.rows, sample.weights, has_gaps)
        sums = (
            jax.vmap(average)(weights, rows) if centre else jnp.zeros_like(rows[:, 0])
        )
        scatters = jax.vmap(scatter)(weights, rows)

        def fold(others: Vector, held_out: Rows) -> tuple[Matrix, Rows]:
            others /= others @ weights.sum(axis=1)
            count = 1 / jnp.sum((others[:, None] * weights) ** 2)
            mean = jnp.tensordot(others, sums, 1)
            x = jnp.tensordot(others, scatters, 1) - mean.T @ mean
            variances = count * jnp.maximum(diagonal(x), 0) + _PRIOR_ROWS
            factors = jnp.sqrt((count + _PRIOR_ROWS) / variances) / scales
            # The error of the training mean is no part of the variance.
            correction = jnp.sqrt(count / (count + 1)) if centre else 1
            return (
                add_diagonal(x * jnp.outer(factors, factors), shift),
                (held_out - mean[None]) * (factors * correction)[None, None],
            )

        training, rows = jax.vmap(fold)(1 - jnp.eye(len(rows), dtype=m.dtype), rows)
        whole = add_diagonal(scatters.sum(axis=0) / jnp.outer(scales, scales), shift)
        bandwidth = _BANDWIDTH * jnp.sqrt(d / (d + _NARROWING * m))
        return CrossValidation(
            whole, training, rows, weights, scales, offset, floor, bandwidth
        )

    def estimate(self) -> Matrix:
        """The covariance of the standardised rows."""
        least = jax.lax.stop_gradient(self.offset)
        values, vectors = decompose_stack(self.training)
        shares = self.weights.sum(axis=1, keepdims=True)
        is_used = (values > -0.5) & (shares > 0)
        shares = jnp.where(is_used, shares, 1)
        log_shares = jnp.where(is_used, jnp.log(shares), -jnp.inf)
        values = jnp.maximum(values, least)

        def fold(x: Matrix, spectrum: Spectrum, rows: Rows, weights: Weights) -> Array:
            probe = scatter(weights, rows @ spectrum.vectors)
            return trace_coefficients(x, spectrum, self._gaps(spectrum.values), probe)

        variances, counts = jax.vmap(fold, out_axes=2)(
            self.training,
            Spectrum(values, vectors),
            self.held_out,
            self.weights / shares[:, -1:],
        ).reshape(2, 3, -1)
        targets, vectors = decompose_stack(self.whole)
        targets = jnp.maximum(targets, least)
        fn = regress(
            targets,
            values.ravel(),
            log_shares.ravel(),
            variances,
            counts,
            self.bandwidth,
        )
        images, slopes = jax.jvp(fn, (targets,), (jnp.ones_like(targets),))
        differences = self._gaps(targets).differences(images, slopes)
        whole, curvatures = Spectrum(targets, vectors), slope(slope(fn))(targets)
        x = taylor_series(
            self.whole, whole, images + self.floor, differences, curvatures
        )
        return x * jnp.outer(self.scales, self.scales)

    def _gaps(self, values: Vector) -> Gaps:
        return Gaps.between(values, self.bandwidth * values)


def _deal(rows: Rows, weights: Weights, has_gaps: bool) -> tuple[Rows, Weights]:
    """Deal the rows to the folds in turn. One of weight zero takes no turn."""
    folds = min(_FOLDS, len(rows))
    turns = -(-len(rows) // folds)

    def deal(x: Array) -> Array:
        blank = jnp.zeros_like(x, shape=(turns * folds, *x.shape[1:]))
        if has_gaps:
            places = jnp.where(weights > 0, jnp.cumsum(weights > 0) - 1, len(blank))
            x = blank.at[places].set(x, mode="drop")
        else:
            x = blank.at[: len(x)].set(x)
        return x.reshape(turns, folds, *x.shape[1:]).swapaxes(0, 1)

    return deal(rows), deal(weights)
