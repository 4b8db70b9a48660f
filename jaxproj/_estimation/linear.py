"""Linear shrinkage of the correlations toward the identity."""

import jax.numpy as jnp

from .._linalg.scales import divide_or_zero, inner
from .._linalg.shapes import Matrix, Scalar
from .._linalg.square import add_diagonal, off_diagonal
from .._linalg.tracing import with_value
from .sample import Sample, scatter


def shrink_linearly(sample: Sample, share: Scalar | None) -> Matrix:
    """Without a `share`, use Ledoit and Wolf's."""
    x = scatter(sample.weights, sample.rows)
    share = _ledoit_wolf_share(sample, x) if share is None else share
    share = with_value(share, jnp.maximum(share, sample.rounding()))
    return add_diagonal((1 - share) * x, share)


def _ledoit_wolf_share(sample: Sample, x: Matrix) -> Scalar:
    """The sampling variance of `x`, over its squared distance from the identity."""
    # An embedding has each entry of a row, and of `x`, in `parts` places.
    parts = sample.rows.shape[1]
    lengths = sample.weights * jnp.sum(sample.rows[:, 0] ** 2, axis=1)
    spread = parts * inner(lengths, lengths) - inner(x, x) / sample.size()
    noise = jnp.maximum(spread, 0)
    return divide_or_zero(noise, jnp.maximum(noise, jnp.sum(off_diagonal(x) ** 2)))
