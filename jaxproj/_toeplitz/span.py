"""The subspace in which a Toeplitz matrix's blocks may move, as the span of atoms."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from .._linalg.scales import inner
from .._linalg.square import symmetrize
from .._linalg.tracing import computed_once
from .frames import Blocks, Frame

Powers = Float[Array, " atoms"]
System = Float[Array, "atoms atoms"]

_MOST_DENSE = 2**16  # Atoms of up to so many entries in all are stored densely.


class Span(NamedTuple):
    """The sums of atoms, with any powers.

    Attributes:
        vectors: Those of the frame's atoms, with the axes of rank and atoms merged.
        gram: The atoms' inner products.
        inverse: From inner products with the atoms to the powers of the projection.
        traces: Of the atoms, if the diagonal is fixed. The sums then have none.
        dense: Small atoms in full. One product then serves a whole batch.
        bases: Those that `vectors` were rotated into, and `dense` was not.
    """

    vectors: Float[Array, "blocks vectors m"]
    gram: System
    inverse: System
    traces: Powers | None
    dense: Float[Array, "atoms entries"] | None = None
    bases: Blocks | None = None

    @staticmethod
    def of(frame: Frame, keeps_diagonal: bool, dtype: Any) -> "Span":
        tables = _tables(frame, keeps_diagonal)
        return jax.tree.map(lambda table: jnp.asarray(table.astype(dtype)), tables)

    def analyse(self, x: Blocks) -> Powers:
        """The inner product with each atom."""
        if self.dense is not None:
            x = x if self.bases is None else self.bases @ x @ self.bases.mT
            return self.dense @ x.ravel()
        terms = jnp.sum((self.vectors @ x) * self.vectors, axis=-1)
        return jnp.sum(terms.reshape(-1, len(self.gram)), axis=0)

    def synthesise(self, powers: Powers) -> Blocks:
        if self.dense is not None:
            blocks, _, m = self.vectors.shape
            x = (powers @ self.dense).reshape(blocks, m, m)
            bases = self.bases
            return x if bases is None else symmetrize(bases.mT @ x @ bases)
        powers = jnp.tile(powers, self.vectors.shape[1] // len(powers))
        return symmetrize((self.vectors.mT * powers[None, None, :]) @ self.vectors)

    def project(self, x: Blocks) -> Blocks:
        return self.synthesise(self.inverse @ self.analyse(x))

    def rotated(self, bases: Blocks) -> "Span":
        return self._replace(vectors=self.vectors @ bases, bases=bases)

    def products(self, left: Array, right: Array) -> System:
        """⟨atom, x atom′ z⟩ for all pairs, from `vectors` times x and times z."""
        count, vectors = len(self.gram), self.vectors.mT
        terms = computed_once(left @ vectors) * computed_once(right @ vectors)
        starts = range(0, terms.shape[1], count)
        # XLA's reduction over so short an axis is slow.
        return functools.reduce(
            jnp.add,
            (
                x[i : i + count, j : j + count]
                for x in terms
                for i in starts
                for j in starts
            ),
        )

    def solver(self, products: System) -> Callable[[Blocks], Blocks]:
        """Solve (I + what has these `products`) d = x, for d within the span."""
        factor = cho_factor((self.gram + products).T, lower=True)
        traces = self.traces
        lifting = None if traces is None else cho_solve(factor, traces)

        def solve(x: Blocks) -> Blocks:
            powers = cho_solve(factor, self.analyse(x))
            if traces is not None and lifting is not None:
                powers -= lifting * (inner(traces, powers) / inner(traces, lifting))
            return self.synthesise(powers)

        return solve


@functools.lru_cache(4)
def _tables(frame: Frame, keeps_diagonal: bool) -> Any:
    atoms = frame.atoms()
    blocks, rank, count, m = atoms.shape
    vectors = atoms.reshape(blocks, rank * count, m)
    squares = (vectors @ vectors.swapaxes(1, 2)) ** 2
    gram = squares.reshape(-1, count, rank, count).sum(axis=(0, 2))
    inverse, traces = np.linalg.inv(gram), None
    if keeps_diagonal:
        identity = np.eye(m) - frame.padding() + np.zeros((blocks, 1, 1))
        traces = ((vectors @ identity) * vectors).sum(-1).reshape(-1, count).sum(0)
        lifting = inverse @ traces
        inverse = inverse - np.outer(lifting, lifting) / (traces @ lifting)
    dense = None
    if count * blocks * m * m <= _MOST_DENSE:
        dense = np.einsum("brki,brkj->kbij", atoms, atoms).reshape(count, -1)
    tables: list[Any] = [vectors, gram, inverse, traces, dense]
    return Span(*tables)
