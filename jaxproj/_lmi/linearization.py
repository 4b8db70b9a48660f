"""From the user's function to a stack of matrices F(x) = C + Σ xᵢ Fᵢ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._engine.operands import as_array
from .._linalg.cholesky import all_definite
from .._linalg.scales import epsilon
from .._linalg.shapes import Flag
from .._linalg.square import symmetrize
from .._linalg.tracing import precise
from .blocks import Slopes, Stack, Unknowns
from .rounding import Probed

Orders = tuple[int, ...]
Entries = Float[Array, "*rows entries"]  # Of all the matrices, end to end.

_PROBE_PAIRS = 3
# `fn` is not affine if it departs from C + Σ xᵢ Fᵢ by this multiple of √eps times its
# terms.
_CURVED = 3


def entries_of(returned: Any) -> tuple[Entries, Orders]:
    """Check what `fn` returned, and join its matrices."""
    matrices = [as_array(leaf, "fn") for leaf in jax.tree.leaves(returned)]
    for x in matrices:
        if x.ndim < 2 or x.shape[-1] != x.shape[-2]:
            raise ValueError(
                f"`fn` must return square matrices, but one has shape {x.shape}. State "
                "inequalities between numbers as 1×1 matrices: `v[..., None, None]`."
            )
    orders = [x.shape[-1] for x in matrices if x.size for _ in np.ndindex(x.shape[:-2])]
    if not orders:
        raise ValueError(f"`fn` must return at least one matrix, not {returned!r}.")
    dtype = np.result_type(*(x.dtype for x in matrices if x.dtype.kind == "f"), "f4")
    flat = [jnp.ravel(x).astype(jax.dtypes.canonicalize_dtype(dtype)) for x in matrices]
    return jnp.concatenate(flat), tuple(orders)


def _probes(a: Unknowns) -> Float[Array, "probes m"]:
    """Fixed points of both signs, at the scale of `a` and at order one."""
    draws = np.random.default_rng(0).uniform(0.5, 2, (_PROBE_PAIRS, a.size))
    draws *= np.random.default_rng(1).choice([-1, 1], draws.shape)
    draws = np.concatenate([draws, -draws]).astype(a.dtype)
    return jnp.concatenate([draws * jax.lax.stop_gradient(a)[None], draws])


@precise
def sample(
    evaluate: Callable[[Unknowns], tuple[Entries, Orders]], a: Unknowns
) -> tuple[dict[str, Entries], Orders]:
    """The value and the slopes at zero, and the values at the probes."""
    zero, found = jnp.zeros(a.shape, a.dtype), []

    def entries(x: Unknowns) -> Entries:
        values, orders = evaluate(x)
        found.append(orders)
        return values

    constant, slopes = jax.vmap(
        lambda direction: jax.jvp(entries, (zero,), (direction,)), out_axes=(None, 0)
    )(jnp.eye(a.size, dtype=a.dtype))
    probed = jax.lax.stop_gradient(jax.vmap(entries)(_probes(a)))
    return {"constant": constant, "slopes": slopes, "probed": probed}, found[0]


def _layout(orders: Orders) -> Int[np.ndarray, "k n n"]:
    """Where each entry goes, if smaller matrices share blocks of the largest order.

    What is left over is the identity: index −2 stands for a zero, and −1 for a one.
    """
    n = max(orders)
    starts = np.cumsum([0, *np.square(orders)])
    blocks, used = [], n
    for i in np.argsort(-np.array(orders), kind="stable"):
        if used + (order := orders[i]) > n:
            blocks.append(np.eye(n, dtype=np.int32) - 2)
            used = 0
        places = np.arange(starts[i], starts[i + 1]).reshape(order, order)
        blocks[-1][used : used + order, used : used + order] = places
        used += order
    return np.stack(blocks)


def _stacked(entries: Entries, orders: Orders, filler: float) -> Array:
    """The symmetric parts of the matrices, in their blocks."""
    ends = np.broadcast_to(
        np.array([0, filler], entries.dtype), (*entries.shape[:-1], 2)
    )
    return symmetrize(jnp.concatenate([entries, ends], axis=-1)[..., _layout(orders)])


def are_definite(entries: Entries, orders: Orders) -> Flag:
    return all_definite(_stacked(jax.lax.stop_gradient(entries), orders, 1))


class Linearization(NamedTuple):
    """C and the Fᵢ. At each probe, |fn − F| and the terms |C| + Σ |xᵢ Fᵢ|."""

    constant: Stack
    slopes: Slopes
    errors: Probed
    terms: Probed

    @staticmethod
    def build(
        a: Unknowns, orders: Orders, constant: Entries, slopes: Entries, probed: Entries
    ) -> "Linearization":
        constant, slopes = _stacked(constant, orders, 1), _stacked(slopes, orders, 0)
        points, (c, f) = _probes(a), jax.lax.stop_gradient((constant[None], slopes))
        error = jnp.abs(_stacked(probed, orders, 1) - (c + jnp.tensordot(points, f, 1)))
        terms = jnp.abs(c) + jnp.tensordot(jnp.abs(points), jnp.abs(f), 1)
        return Linearization(constant, slopes, error, terms)

    @property
    def is_affine(self) -> Flag:
        limit = _CURVED * epsilon(self.terms) ** 0.5 * self.terms.max(axis=-1)
        return jnp.all((self.errors.max(axis=-1) <= limit) & (limit < jnp.inf))
