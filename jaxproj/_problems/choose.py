"""From sets to the problem that exploits their structure best."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from .._linalg.arrays import Matrix, Point, Vector, divide, scaled_norm, symmetrize
from .._linalg.graphs import Dense
from ..sets import PSD, Set
from ..sets._entries import Entries
from .affine import FixedEntries
from .base import Problem
from .correlation import Correlation
from .dominance import DenseDominance
from .intersection import Intersection
from .metrics import Weighted
from .toeplitz import PSDToeplitz


def general(a: Point, sets: Sequence[Set], weights: Point | None = None) -> Problem:
    metric = None if weights is None else Weighted.build(a, weights)
    return Intersection(a, jnp.zeros((), a.dtype), tuple(sets), metric)


def spectral(
    a: Matrix, psd: PSD, entries: Entries, weights: Matrix | None = None
) -> Problem:
    """Bounds on the spectrum, with constraints on the entries."""
    sets = (psd, entries)
    if weights is not None:
        mirrored = symmetrize(weights)
        mean = a + divide(weights.T / 2, mirrored) * (a.T - a)
        mean = jnp.where(weights > 0, mean, a.T)
        mean = symmetrize(jnp.where(weights.T > 0, mean, a))
        offset = _frozen_norm(jnp.sqrt(jax.lax.stop_gradient(weights)) * (a - mean))
        return Intersection(mean, offset, sets, Weighted.build(mean, mirrored))
    # What is orthogonal to an affine set cannot influence the nearest point in it.
    reduced = entries.project(a) if entries.is_affine else symmetrize(a)
    kind = Intersection
    if psd._is_floor_only and entries.is_affine:
        if entries.is_diagonal_only:
            kind = Correlation
        elif entries.ties.name is None and entries.bounds is not None:
            kind = FixedEntries
        elif entries.is_toeplitz_only:
            kind = PSDToeplitz
    return kind(reduced, _frozen_norm(a - reduced), sets)


def dominant(a: Matrix, margin: Vector, method: str = "sort-free") -> Problem:
    reduced = symmetrize(a)
    return DenseDominance(reduced, _frozen_norm(a - reduced), Dense(), margin, method)


def _frozen_norm(x: Point) -> Point:
    return scaled_norm(jax.lax.stop_gradient(x))
