"""What a repair did, in numbers and in words."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

_MOVES_SHOWN = 5
_ROUNDING = 1e-12  # Relative to an entry's variances. A smaller move is not listed.


class Move(NamedTuple):
    """An entry that changed. `row` and `column` are labels, or else indices."""

    row: Any
    column: Any
    before: float
    after: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Repair:
    """The result of `repair`. Print it for a report.

    For a covariance, the distance, the eigenvalues and the moves are those of the
    correlations.

    Attributes:
        matrix: The repaired matrix in float64, with the input's type and labels.
        distance: The Frobenius norm of the change to the entries that were given,
            without weights.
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
            *(f"  ({r!r}, {c!r}): {_change(a, x)}" for r, c, a, x in self.moves),
            *self.notes,
        ]
        return "\n".join(lines)


def _change(before: float, after: float) -> str:
    """Format a change with enough digits to show it."""
    digits = next(
        (k for k in range(6, 17) if f"{before:.{k}g}" != f"{after:.{k}g}"), 17
    )
    return f"{before:.{digits}g} -> {after:.{digits}g}"


def smallest_eigenvalue(a: Any) -> float:
    a = a / 2 + a.T / 2
    least = np.linalg.eigvalsh(a)[0]
    if least <= 0:  # In mixed units it may be noise, which that of the inverse is not.
        with contextlib.suppress(np.linalg.LinAlgError):
            least = np.linalg.norm(np.linalg.inv(np.linalg.cholesky(a)), 2) ** -2
    return float(least)


def _nonzero(x: Any) -> tuple[Any, Any, Any]:
    """The rows, the columns and the sizes, which may be NaN, of a matrix's entries."""
    rows, columns = x.nonzero()
    return rows, columns, abs(np.ravel(x[rows, columns])) if len(rows) else np.zeros(0)


def correlations(a: Any) -> Any:
    """A variable with no variance keeps its units."""
    deviations = np.sqrt(np.where(a.diagonal() > 0, a.diagonal(), 1))
    return a / deviations[:, None] / deviations


def describe_covariance(
    a: Any, x: Any, labels: Sequence[Any], steps: int, notes: list[str]
) -> Repair:
    """Compare the correlations of `a` and `x`, both under the variances of `x`."""
    before = correlations(np.where(np.eye(len(a), dtype=bool), x, a))
    notes = ["These figures are those of the correlations.", *notes]
    result = describe(before, correlations(x), labels, steps, notes)
    return dataclasses.replace(result, matrix=x)


def describe(
    a: Any,
    x: Any,
    labels: Sequence[Any],
    steps: int,
    notes: list[str],
    least: Callable[[Any], float] = smallest_eigenvalue,
) -> Repair:
    """Compare `a` with its repair `x`. Both are dense, or both are sparse."""
    rows, columns, change = _nonzero(x - a)
    sizes, deviations = np.nan_to_num(change), np.sqrt(abs(x.diagonal()))
    listed = np.where(
        sizes > _ROUNDING * deviations[rows] * deviations[columns], sizes, 0
    )
    moves: dict[frozenset[int], Move] = {}  # An entry and its mirror count once.
    for k in np.argsort(-listed, kind="stable")[: 2 * _MOVES_SHOWN]:
        i, j = int(rows[k]), int(columns[k])
        if listed[k] > 0:
            move = Move(labels[i], labels[j], float(a[i, j]), float(x[i, j]))
            moves.setdefault(frozenset((i, j)), move)

    if missing := np.isnan(change).sum():
        notes = [*notes, f"Missing entries filled in: {missing}."]
    *axes, skew = _nonzero(a - a.T)
    gaps = np.nan_to_num(skew)
    if gaps.max(initial=0) > 1e-6 * abs(x).max():
        i, j = (labels[axis[gaps.argmax()]] for axis in axes)
        notes = [
            *notes,
            f"The input is not symmetric: ({i!r}, {j!r}) and its mirror differ by "
            f"{gaps.max():.6g}.",
        ]
    return Repair(
        matrix=x,
        distance=float(np.hypot.reduce(sizes, initial=0)),
        min_eigenvalue_before=np.nan if missing else least(a),
        min_eigenvalue_after=least(x),
        moves=tuple(moves.values())[:_MOVES_SHOWN],
        steps=steps,
        notes=tuple(notes),
    )
