"""Each eigenvalue becomes the variance that held-out rows show along such directions.

docs/methods.md has the formulas.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.eigen import Spectrum, decompose_stack
from .._linalg.functions import slope, taylor_series
from .._linalg.shapes import Matrix, Scalar, Vector
from .._linalg.square import add_diagonal, diagonal
from .._linalg.traces import Gaps, trace_coefficients
from .._linalg.tracing import with_value
from .regression import HeldOut, regress
from .sample import Rows, Sample, Weights, average, scatter

_FOLDS = 8
_BANDWIDTH = 0.75  # Of the kernel, in the logarithm of the eigenvalues.
_NARROWING = 0.15  # Beyond d / 0.15 rows the kernel narrows, so its bias vanishes.
_OFFSET = 0.003  # Times (d / rows)², it gives the null space a logarithm.
_PRIOR_ROWS = 2  # So many rows of the whole variance join that of each training set.
_CONSTANT = -1.0  # The eigenvalue by which the regression knows a constant column.


class _Folds(NamedTuple):
    whole: Matrix
    training: Float[Array, "folds n n"]
    held_out: Rows  # Centred and scaled like their training set.
    weights: Weights


def cross_validate(sample: Sample, centre: bool, has_zero_weights: bool) -> Matrix:
    """The covariance of the standardised rows."""
    m, d = sample.size(), sample.dimension()
    offset = (_OFFSET * d**2 + 1) / m**2 + sample.rounding()
    bandwidth = _BANDWIDTH * jnp.sqrt(d / (d + _NARROWING * m))
    # It is 1/k for a column whose variance rests on k rows. Such a variance is more
    # often too small, and such a column's correlations may be mere coincidence.
    squares = sample.weights[:, None] * jnp.sum(sample.rows**2, axis=1)
    concentration = jnp.sum(squares**2, axis=0)
    scales = jnp.sqrt(1 + 2 * concentration)
    shift = jnp.where(sample.varies | ~sample.varies.any(), offset, _CONSTANT)
    folds = _split(*_deal(sample, has_zero_weights), scales, shift, centre)

    least = jax.lax.stop_gradient(offset)
    values, vectors = decompose_stack(folds.whole)
    values = jnp.maximum(values, least)
    fitted = regress(values, _hold_out(folds, least, bandwidth), bandwidth)

    def shrunk(x: Vector) -> Vector:
        # The rows may have missed a direction, so no variance is quite zero.
        return _limit_shrinkage(fitted(x) + m**-1.5 + sample.rounding(), x, d / m)

    images, slopes = jax.jvp(shrunk, (values,), (jnp.ones_like(values),))
    x = taylor_series(
        folds.whole,
        Spectrum(values, vectors),
        images,
        Gaps.between(values, bandwidth * values).differences(images, slopes),
        slope(slope(shrunk))(values),
    )
    return add_diagonal(x * jnp.outer(scales, scales), concentration**4)


def _limit_shrinkage(new: Vector, old: Vector, columns_per_row: Scalar) -> Vector:
    """Lower no eigenvalue by more than sampling error explains, and do so smoothly.

    Folds alone would lose a variance that rests on one row. A training set either
    lacks that row, or has it while the held-out rows do not.
    """
    error = jnp.sqrt(columns_per_row)
    least, width = jnp.log(old) - 2 * jnp.log1p(0.4 * error), jnp.log1p(error) / 4
    return new * jnp.exp(width * jax.nn.softplus((least - jnp.log(new)) / width))


def _deal(sample: Sample, has_zero_weights: bool) -> tuple[Rows, Weights]:
    """Deal the rows to the folds, one each per turn. Weight zero takes no place."""
    is_kept = sample.weights > 0
    folds = min(_FOLDS, len(is_kept))
    turns = -(-len(is_kept) // folds)

    # Each turn starts at a hashed fold, so that no period in the rows lines up.
    starts = np.arange(turns, dtype=np.uint32) ** 2 * np.uint32(2654435769) >> 29
    order = folds * np.arange(turns) + (np.arange(folds)[:, None] + starts) % folds

    def deal(x: Array) -> Array:
        blank = jnp.zeros_like(x, shape=(turns * folds, *x.shape[1:]))
        if has_zero_weights:
            places = jnp.where(is_kept, jnp.cumsum(is_kept) - 1, len(blank))
            x = blank.at[places].set(x, mode="drop")
        else:
            x = blank.at[: len(x)].set(x)
        return x.at[order].get(unique_indices=True)

    return deal(sample.rows), deal(sample.weights)


def _split(
    rows: Rows, weights: Weights, scales: Vector, shift: Vector, centre: bool
) -> _Folds:
    """Each matrix is in units of `scales`, and has `shift` added to its diagonal."""
    sums = jax.vmap(average)(weights, rows) if centre else jnp.zeros_like(rows[:, 0])
    scatters = jax.vmap(scatter)(weights, rows)

    def fold(others: Vector, held_out: Rows) -> tuple[Matrix, Rows]:
        others /= others @ weights.sum(axis=1)
        count = 1 / jnp.sum((others[:, None] * weights) ** 2)
        mean = jnp.tensordot(others, sums, 1)
        x = jnp.tensordot(others, scatters, 1) - mean.T @ mean
        variances = with_value(diagonal(x), jnp.maximum(diagonal(x), 0))
        variances = count * variances + _PRIOR_ROWS
        factors = jnp.sqrt((count + _PRIOR_ROWS) / variances) / scales
        # The error of the training mean is no part of the variance.
        correction = jnp.sqrt(count / (count + 1)) if centre else 1
        return (
            add_diagonal(x * jnp.outer(factors, factors), shift),
            (held_out - mean[None]) * (factors * correction)[None, None],
        )

    training, rows = jax.vmap(fold)(1 - jnp.eye(len(rows), dtype=rows.dtype), rows)
    whole = add_diagonal(scatters.sum(axis=0) / jnp.outer(scales, scales), shift)
    return _Folds(whole, training, rows, weights)


def _hold_out(folds: _Folds, least: Scalar, bandwidth: Scalar) -> HeldOut:
    """Measure each fold along the eigenvectors of its training set."""

    def fold(x: Matrix, rows: Rows, weights: Weights) -> HeldOut:
        (values, vectors), share = decompose_stack(x), weights.sum()
        is_used = (values > _CONSTANT / 2) & (share > 0)
        share = jnp.where(share > 0, share, 1)
        values = jnp.maximum(values, least)
        variances, counts = trace_coefficients(
            x,
            Spectrum(values, vectors),
            Gaps.between(values, bandwidth * values),
            scatter(weights / share, rows @ vectors),
        )
        log_shares = jnp.where(is_used, jnp.log(share), -jnp.inf)
        return HeldOut(values, log_shares, variances, counts)

    each = jax.vmap(fold, out_axes=-2)(folds.training, folds.held_out, folds.weights)
    return jax.tree.map(lambda x: jax.lax.collapse(x, -2), each)
