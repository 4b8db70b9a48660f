"""Sums that hardly depend on the order or the number of their terms."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import epsilon, unit_of

Terms = Float[Array, "*terms"]
Totals = Float[Array, " rows"]


def sum_in_parts(
    terms: Terms,
    total: Callable[[Terms], Totals],
    spread: Callable[[Totals], Terms],
    parts: int = 2,
) -> list[Totals]:
    """Split sums into parts of falling size, all but the last of them exact.

    Terms that are rounded to a grid of about eps times their total add without error
    in any order (Rump, Ogita and Oishi, 2008). `total` sums terms into rows, and
    `spread` takes each row's value back to its terms.
    """
    totals = []
    for _ in range(parts - 1):
        grid = unit_of(total(jnp.abs(terms))) * (2 * epsilon(terms))
        grid = spread(jnp.maximum(grid, float(jnp.finfo(terms.dtype).tiny)))
        rounded = jnp.round(terms / grid) * grid
        totals.append(total(rounded))
        terms = terms - rounded
    return [*totals, total(terms)]
