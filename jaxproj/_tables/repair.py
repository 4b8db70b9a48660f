"""One call from a broken table to a valid one."""

import dataclasses
import sys
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np

from .._combined.correlation import nearest_correlation, nearest_covariance
from .._combined.psd import nearest_psd
from .._combined.toeplitz import nearest_toeplitz
from .._dominance.functions import nearest_sdd
from .._engine.controls import Controls
from .._info import Info
from .._spectral.shrinking import shrink as shrink_toward
from .completion import completion_note, fill_evident
from .gaps import check_gaps
from .report import Repair, correlations, describe, describe_covariance
from .table import (
    Table,
    Values,
    align_keyword,
    as_float64,
    from_array,
    from_frame,
    is_pandas,
    listing,
)

KINDS = {
    "correlation": nearest_correlation,
    "covariance": nearest_covariance,
    "psd": nearest_psd,
    "sdd": nearest_sdd,
    "toeplitz": nearest_toeplitz,
}
_TRUST = 1e-5  # The weight of a variable whose variance was raised.
_STRICT: dict[str, Any] = {"on_failure": "raise", "return_info": True}


def repair(
    table: Any,
    kind: Literal[
        "correlation", "covariance", "psd", "sdd", "toeplitz"
    ] = "correlation",
    *,
    missing: Literal["raise", "complete"] = "raise",
    min_variance: Any = None,
    shrink: Any = None,
    **keywords: Any,
) -> Repair:
    """Return the valid matrix nearest to `table`, with a report on what changed.

    It computes on the CPU, in float64 whatever JAX's setting, and cannot be traced.

    Args:
        table: A square array, a pandas DataFrame or a SciPy sparse matrix, whose zeros
            stay zero. A frame's columns are put in the order of its rows, by label.
        kind: Which `nearest_*` function to apply.
        missing: With "complete", NaN entries are filled in. The others move as little
            as they can, and get the largest `det(x - min_eigenvalue * I)`.
        min_variance: For "covariance": smaller variances are first raised to this.
            The correlations of those variables then give way to all others.
        shrink: `True`, or a target matrix. Apply `jaxproj.shrink` instead.
        **keywords: Keywords and controls of that function, except `on_failure` and
            `return_info`. Those given as frames or series are aligned with a frame by
            label.

    Raises:
        ValueError: The input is malformed. The message names the labels at fault.
        ProjectionError: The constraints exclude each other, or the steps ran out.

    Example:
        >>> result = jp.repair([[1.0, 1.2], [1.2, 1.0]], min_eigenvalue=0.1)
        >>> print(result.matrix.round(3))
        [[1.  0.9]
         [0.9 1. ]]
    """
    if kind not in KINDS:
        raise ValueError(f"`kind` must be one of {', '.join(KINDS)}, not {kind!r}.")
    if missing not in ("raise", "complete"):
        raise ValueError(f"`missing` must be 'raise' or 'complete', not {missing!r}.")
    for name in keywords.keys() & _STRICT.keys():
        raise TypeError(f"`repair` always raises and reports, so it takes no `{name}`.")
    if min_variance is not None and kind != "covariance":
        raise TypeError(f"`min_variance` is for the kind 'covariance', not {kind!r}.")
    if np.ndim(keywords.get("weights")) == 1:
        message = (
            "A vector of `weights` gives each entry the mean of two. For their "
            "product, pass it as `variable_weights`."
        )
        warnings.warn(message, stacklevel=2)
    own = {"min_variance": min_variance, "shrink": None if shrink is False else shrink}
    keywords |= {name: value for name, value in own.items() if value is not None}
    may_complete = missing == "complete"

    with jax.enable_x64(True), jax.default_device(_host()):
        # If `table` is sparse, SciPy is imported already.
        if (scipy := sys.modules.get("scipy.sparse")) and scipy.issparse(table):
            return _repair_sparse(table, kind, may_complete, keywords)
        if not is_pandas(table):
            table = table if isinstance(table, Table) else from_array(table)
            return _repair_dense(table, kind, may_complete, keywords)
        aligned, order = from_frame(table)
        keywords = {
            name: align_keyword(name, value, aligned.labels or (), order)
            for name, value in keywords.items()
        }
        result = _repair_dense(aligned, kind, may_complete, keywords)
    frame = type(table)(result.matrix, index=table.index, columns=table.columns[order])
    return dataclasses.replace(result, matrix=frame)


def _host() -> Any:
    """Choose a CPU unless `JAX_PLATFORMS` rules it out, to spare a GPU's memory."""
    platforms = jax.config.jax_platforms  # pyright: ignore[reportAttributeAccessIssue]
    return "cpu" if not platforms or "cpu" in platforms else None


def _repair_sparse(
    table: Any, kind: str, may_complete: bool, keywords: dict[str, Any]
) -> Repair:
    from . import sparse

    if kind == "sdd":
        return sparse.repair_sdd(table, may_complete, keywords | _STRICT)
    return sparse.repair_as_dense(
        table,
        lambda a, keywords: _repair_dense(a, kind, may_complete, keywords),
        keywords,
    )


def _repair_dense(
    table: Table, kind: str, may_complete: bool, keywords: dict[str, Any]
) -> Repair:
    a, labels = table.values, table.labels or range(len(table.values))
    weights: Any = keywords.get("weights")
    is_gap = ~np.isfinite(a)
    if np.shape(weights) == a.shape:  # Weight 0 declares an entry missing already.
        is_gap &= np.asarray(weights) != 0
    rows, columns = np.nonzero(is_gap)
    check_gaps(a[rows, columns], rows, columns, labels, kind, may_complete)
    given, notes = a, []
    if kind == "covariance":
        given = _with_min_variance(a, labels, keywords.pop("min_variance", None), notes)
    is_raised = (given.diagonal() > a.diagonal()) & (given.diagonal() > 0)
    if is_raised.any() and "shrink" not in keywords:
        own, trust = keywords.get("variable_weights"), np.where(is_raised, _TRUST, 1)
        keywords["variable_weights"] = trust if own is None else trust * np.asarray(own)

    given = fill_evident(given, kind) if is_gap.any() else given
    if (is_free := np.isnan(given)).any():
        keywords["weights"] = np.where(is_free, 0, 1.0 if weights is None else weights)
    if "shrink" in keywords:
        x, info = _shrunk_in_turn(given, is_raised, kind, notes, **keywords | _STRICT)
    else:
        x, info = KINDS[kind](given, **keywords, **_STRICT)
    if x.shape != a.shape:
        raise ValueError(
            f"The keywords make a batch {x.shape}; `repair` takes one matrix."
        )
    is_given = np.broadcast_to(np.not_equal(keywords.get("weights"), 0), a.shape)
    is_known = np.eye(len(a), dtype=bool) & (kind in ("correlation", "covariance"))
    if not np.all(is_given | is_given.T | is_known):
        notes.append(completion_note(given, np.array(x), is_given, kind, keywords))
        a = np.where(is_given | is_known | (x == a), a, np.nan)  # Drop placeholders.
    if kind == "correlation" and np.any(abs(a.diagonal() - 1) > 1e-3):
        notes.append(
            'The diagonal was not 1. For a covariance, use the kind "covariance".'
        )
    report = describe_covariance if kind == "covariance" else describe
    return report(a, np.array(x), labels, int(info.steps), notes)


def _with_min_variance(
    a: Values, labels: Sequence[Any], least: Any, notes: list[str]
) -> Values:
    if least is not None and not np.all(np.isfinite(least) & (np.asarray(least) >= 0)):
        raise ValueError(f"`min_variance` must be finite and at least 0, not {least}.")
    is_low = a.diagonal() < (0 if least is None else least)
    if not is_low.any():
        return a
    names = listing(repr(labels[i]) for i in np.flatnonzero(is_low).tolist())
    if least is None:
        raise ValueError(
            f"The variance of {names} is negative. `min_variance` raises it."
        )
    notes.append(f"Raised the variance of {names}, before the figures were taken.")
    variances = np.where(is_low, least, a.diagonal())
    # A correlation far beyond ±1 would outweigh the little trust that it gets.
    most = np.outer(*[np.sqrt(variances)] * 2)
    a = np.where(is_low[:, None] | is_low, np.clip(a, -most, most), a)
    return np.where(np.diag(is_low), np.diag(variances), a)


def _shrunk_in_turn(
    a: Values, is_raised: Any, kind: str, notes: list[str], **keywords: Any
) -> tuple[Any, Info]:
    """Shrink the other variables first, and then the raised ones alone."""
    is_late = (is_raised[:, None] | is_raised) & ~np.eye(len(a), dtype=bool)
    x, info = _shrunk(np.where(is_late, 0, a), kind, notes, **keywords)
    if not is_late.any():
        return x, info
    keywords["shrink"] = correlations(x)
    return _shrunk(np.where(is_late, a, x), kind, [], **keywords)


def _shrunk(
    a: Values, kind: str, notes: list[str], shrink: Any, **keywords: Any
) -> tuple[Any, Info]:
    """Like other keywords, a covariance's floor and target are on its correlations."""
    if kind in ("sdd", "toeplitz"):
        raise TypeError(f"`shrink` does not keep the structure of the kind {kind!r}.")
    for name in keywords.keys() - {"min_eigenvalue", *Controls.__annotations__}:
        raise TypeError(
            f"`shrink` takes no `{name}` and fills no gaps. Entries that its target "
            "shares with the table stay as they are."
        )
    is_diagonal = np.eye(len(a), dtype=bool)
    a = np.where(is_diagonal, 1, a) if kind == "correlation" else a
    target = (
        np.where(is_diagonal, a, 0)
        if shrink is True
        else as_float64(shrink, "`shrink`")
    )
    if kind == "covariance" and shrink is not True:
        if np.any(abs(target[~is_diagonal]) > 1):
            raise ValueError("For a covariance, `shrink` must hold correlations.")
        target = target * np.outer(*[np.sqrt(a.diagonal())] * 2)
    if kind != "psd":
        target = np.where(is_diagonal, a, target)
    # A floor under the correlations is one under a less that share of its diagonal.
    held = np.where(is_diagonal, a, 0) * (
        keywords.pop("min_eigenvalue", 0) if kind == "covariance" else 0
    )
    x, info = shrink_toward(a - held, target - held, **keywords)
    notes.append(f"Shrunk by {100 * float(info.dual):.4g}% toward the target.")
    return np.where(is_diagonal & (kind != "psd"), a, x), info
