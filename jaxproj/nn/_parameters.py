"""How a layer stores its keywords: as constants, or learned within their range."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..sets._base import on_host

# In order: the range of `max_eigenvalue` depends on the value of `min_eigenvalue`.
_POSITIVE = "margin", "weights", "softness", "radius", "ridge"
LEARNABLE = "min_eigenvalue", "max_eigenvalue", "max_condition", "shrinkage", *_POSITIVE
_LARGEST_EXPONENT = 80.0  # Its exponential is finite in float32.


class Constants:
    """Keywords as one hashable value, for a static field.

    As leaves they would be shrunk by weight decay, even behind `stop_gradient`.
    """

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        for name, value in keywords.items():
            if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value)):
                raise TypeError(
                    f"`{name}` is traced, but a layer stores constants. Pass it when "
                    f"you call the layer: `layer(a, {name}=...)`."
                )
        self.keywords = jax.tree.map(_host_copy, dict(keywords))
        leaves, structure = jax.tree.flatten(self.keywords)
        self._key = structure, tuple(map(_fingerprint, leaves))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constants) and self._key == other._key

    def __repr__(self) -> str:
        return eqx.tree_pformat(self.keywords)


def _host_copy(leaf: Any) -> Any:
    return on_host(leaf).copy() if hasattr(leaf, "__array__") else leaf


def _fingerprint(leaf: Any) -> Any:
    return (leaf.dtype, leaf.shape, leaf.tobytes()) if eqx.is_array(leaf) else leaf


def _range(
    name: str, others: Mapping[str, Any], floor_limit: float | None
) -> tuple[Any, Any]:
    """The ends of the open interval of a parameter. `None` is infinity."""
    if name == "min_eigenvalue":
        return 0.0, floor_limit or others.get("max_eigenvalue")
    if name == "max_eigenvalue":
        return others.get("min_eigenvalue", 0.0), None
    if name == "shrinkage":
        return 0.0, 1.0
    return 1.0 if name == "max_condition" else 0.0, None


def held_entries(starts: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The entries of 0 and infinity, which are not learned. The others are NaN."""
    held = {}
    for name in starts.keys() & _POSITIVE:
        value = on_host(starts[name]).astype(float)
        is_held = (value == 0) | (value == np.inf)
        if is_held.any() and not is_held.all():
            held[name] = np.where(is_held, value, np.nan)
    return held


def to_unconstrained(
    starts: Mapping[str, Any], constants: Mapping[str, Any], floor_limit: float | None
) -> dict[str, Array]:
    """Invert `to_range` at the values that learning starts from."""
    known, raw = dict(constants), {}
    for name in filter(starts.__contains__, LEARNABLE):
        low, high = _range(name, known, floor_limit)
        value = known[name] = on_host(starts[name]).astype(float)
        if name in constants:
            value = np.where(np.isnan(constants[name]), value, 1)
        top = np.inf if high is None else high
        if not np.all((low < value) & (value < top)):
            raise ValueError(
                f"To be learned, `{name}` must start strictly between {low} and {top}, "
                f"not at {value}."
            )
        odds = (value - low) / (1 if high is None else high - value)
        raw[name] = jnp.asarray(np.log(odds))
    return raw


def to_range(
    raw: Mapping[str, Array], constants: Mapping[str, Any], floor_limit: float | None
) -> dict[str, Any]:
    """Return all keywords. Saved layers hold `raw`, so these maps must never change."""
    known = dict(constants)
    for name in filter(raw.__contains__, LEARNABLE):
        low, high = _range(name, known, floor_limit)
        end = jnp.asarray(low if high is None else high, raw[name].dtype)
        exponent = jnp.clip(raw[name], -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        end, exponent = jnp.broadcast_arrays(end, exponent)
        known[name] = (
            end + jnp.exp(exponent) if high is None else end * jax.nn.sigmoid(exponent)
        )
        if name in constants:
            held = constants[name].astype(raw[name].dtype)
            known[name] = jnp.where(np.isnan(held), known[name], held)
    return known
