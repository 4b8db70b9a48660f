"""Sums that hardly depend on the order or the number of their terms."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.scales import unit_of

Terms = Float[Array, "*terms"]
Totals = Float[Array, " rows"]


def sum_in_parts(
    terms: Terms,
    total: Callable[[Terms], Totals],
    spread: Callable[[Totals], Terms],
    rounds: int = 1,
) -> list[Totals]:
    """Split sums into parts of falling size, all but the last of them exact.

    Each round adds the terms as 32-bit integers, on a grid that fits their total, and
    passes on what the grid cut off. `total` sums terms into rows, and `spread` takes
    each row's value back to its terms.
    """
    totals, dtype = [], terms.dtype
    for _ in range(rounds):
        grid = unit_of(total(jnp.abs(terms))) * 2.0**-29
        grid = jnp.maximum(grid, float(jnp.finfo(dtype).tiny))
        counts = jnp.round(terms / spread(grid))
        whole = total(counts.astype(jnp.int32))
        low = whole & 0xFFF  # Float32 holds each half exactly.
        totals += [(whole - low).astype(dtype) * grid, low.astype(dtype) * grid]
        terms = terms - counts * spread(grid)
    return [*totals, total(terms)]
