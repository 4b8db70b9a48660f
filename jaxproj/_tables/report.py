"""What a repair did, in numbers and in words."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

_MOVES_SHOWN = 5
_LARGEST_DENSE_SPECTRUM = 1000  # Of a sparse matrix.


class Move(NamedTuple):
    """An entry that changed. `row` and `column` are labels, or else indices."""

    row: Any
    column: Any
    before: float
    after: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Repair:
    """The result of `repair`. Print it for a report.

    Attributes:
        matrix: The repaired matrix in float64, with the input's type and labels.
        distance: The Frobenius norm of the change to the entries that were given, in
            their own units and without weights.
        min_eigenvalue_before: That of the input's symmetric part. NaN if entries were
            missing, or if the estimate for a large sparse matrix did not converge.
        min_eigenvalue_after: That of `matrix`.
        moves: `(row, column, before, after)` for the five entries that moved most.
        steps: Solver steps taken.
        notes: Sentences about oddities of the input.
    """

    matrix: Any
    distance: float
    min_eigenvalue_before: float
    min_eigenvalue_after: float
    moves: tuple[Move, ...]
    steps: int
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        before, after = (
            "unknown" if np.isnan(value) else f"{value:.4g}"
            for value in (self.min_eigenvalue_before, self.min_eigenvalue_after)
        )
        lines = [
            f"Distance: {self.distance:.6g} ({self.steps} steps)",
            f"Smallest eigenvalue: {before} -> {after}",
            "Moved most:" if self.moves else "No given entry moved.",
            *(f"  ({r!r}, {c!r}): {a:.6g} -> {x:.6g}" for r, c, a, x in self.moves),
            *self.notes,
        ]
        return "\n".join(lines)


def describe(
    a: Any, x: Any, labels: Sequence[Any], steps: int, notes: list[str]
) -> Repair:
    """Compare `a` with its repair `x`. Both are dense, or both are sparse."""
    change: Any = scipy.sparse.coo_array(x - a)
    sizes = np.nan_to_num(abs(change.data))
    moves: dict[frozenset[int], Move] = {}  # An entry and its mirror count once.
    for k in np.argsort(-sizes, kind="stable")[: 2 * _MOVES_SHOWN]:
        i, j = int(change.row[k]), int(change.col[k])
        if sizes[k] > 0:
            move = Move(labels[i], labels[j], float(a[i, j]), float(x[i, j]))
            moves.setdefault(frozenset((i, j)), move)

    if missing := np.isnan(change.data).sum():
        notes = [*notes, f"Missing entries filled in: {missing}."]
    skew: Any = scipy.sparse.coo_array(a - a.T)
    gaps = np.nan_to_num(abs(skew.data))
    if gaps.max(initial=0) > 1e-6 * abs(x).max():
        i, j = (labels[axis[gaps.argmax()]] for axis in (skew.row, skew.col))
        notes = [
            *notes,
            f"The input is not symmetric: ({i!r}, {j!r}) and its mirror differ by "
            f"{gaps.max():.6g}.",
        ]
    return Repair(
        matrix=x,
        distance=float(scipy.linalg.norm(sizes)),
        min_eigenvalue_before=np.nan if missing else _smallest_eigenvalue(a),
        min_eigenvalue_after=_smallest_eigenvalue(x),
        moves=tuple(moves.values())[:_MOVES_SHOWN],
        steps=steps,
        notes=tuple(notes),
    )


def _smallest_eigenvalue(a: Any) -> float:
    a, n = a / 2 + a.T / 2, a.shape[0]
    if isinstance(a, np.ndarray):
        return float(np.linalg.eigvalsh(a)[0])
    if n <= _LARGEST_DENSE_SPECTRUM:
        return _smallest_eigenvalue(a.toarray())
    # The shift makes the tolerance relative to the norm, not to an eigenvalue near 0.
    radius = abs(a).sum(axis=1).max()
    if radius == 0:
        return 0.0
    shifted = a / radius + 2 * scipy.sparse.eye_array(n)
    settings: dict[str, Any] = {"which": "SA", "tol": 1e-6, "maxiter": 30}
    start = np.random.default_rng(0).normal(size=n)
    try:
        values, _ = scipy.sparse.linalg.eigsh(shifted, 1, v0=start, **settings)
    except scipy.sparse.linalg.ArpackError:
        return np.nan
    return float((values[0] - 2) * radius)
