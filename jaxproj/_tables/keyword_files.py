"""Files that give weights, bounds and fixed entries, matched to a table by label."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .files import Options, parse_table, read_rows, read_source
from .spelling import is_number, parse_cells
from .table import Table, Values, listing, places_of

# What a blank or absent entry means.
_DEFAULTS = {"weights": 1.0, "lower": -np.inf, "upper": np.inf, "fixed": np.nan}
_MARKS = {"true": "1", "yes": "1", "x": "1", "false": "0", "no": "0"}


def read_keyword(name: str, source: str, table: Table, options: Options) -> Any:
    """The value of the keyword `name`. `source` may be `book.xlsx:sheet`."""
    path, marker, sheet = source.rpartition(".xlsx:")
    path, sheet = (f"{path}.xlsx", sheet) if marker else (source, None)
    data = read_source(path)
    own = Options(options.encoding, options.decimal, sheet=sheet)
    try:
        if name == "variable_weights":
            return _per_variable(data, table, own)
        values = _per_entry(name, data, table, own, options)
        if name == "fixed":
            return _as_mask(values, table)
        default = (
            np.diag(table.values.diagonal()) if name == "shrink" else _DEFAULTS[name]
        )
        return np.where(np.isnan(values), default, values)
    except ValueError as error:
        message = str(error).replace("with --sheet", f"as {path}:SHEET")
        raise ValueError(f"--{name.replace('_', '-')} {source}: {message}") from None


def _per_entry(
    name: str, data: bytes, table: Table, own: Options, shared: Options
) -> Values:
    if name == "fixed":
        names = {str(label).lower() for label in table.labels or ()}
        marks = {word: mark for word, mark in _MARKS.items() if word not in names}
        own = own._replace(triangle="both", synonyms=marks)
    try:
        values, labels = parse_table(data, [], own)
    except ValueError:  # The options that settle the input may settle this file too.
        settled = own._replace(labels=shared.labels, layout=shared.layout)
        values, labels = parse_table(
            data, [], settled._replace(triangle=own.triangle or shared.triangle)
        )
    places = _places(labels, len(values), table)
    whole = np.full(table.values.shape, np.nan)
    whole[np.ix_(places, places)] = values
    return np.where(np.isnan(whole), whole.T, whole)


def _places(labels: Sequence[Any] | None, count: int, table: Table) -> Any:
    n = len(table.values)
    if labels is not None:
        return places_of(labels, table.labels or range(1, n + 1))
    if count != n:
        raise ValueError(f"It has no labels, and {count} variables instead of {n}.")
    return np.arange(n)


def _as_mask(values: Values, table: Table) -> Any:
    """Ones mark the entries to keep. So do those entries' own values."""
    is_given = ~np.isnan(values)
    is_mask = np.isin(values[is_given], (0, 1)).all()
    mask = values == 1 if is_mask else is_given
    labels = table.labels or range(1, len(values) + 1)
    if (
        not is_mask
        and (differs := is_given & ~np.isclose(values, table.values, 1e-9, 0)).any()
    ):
        cells = listing(
            f"({labels[i]!r}, {labels[j]!r})" for i, j in np.argwhere(differs)
        )
        raise ValueError(
            f"Its values differ from the input's at {cells}. Mark the entries to keep "
            "with 1. To impose other values, give the file to --lower and --upper."
        )
    if not mask.any():
        raise ValueError("It marks no entry. Mark those to keep with 1.")
    return mask | mask.T


def _per_variable(data: bytes, table: Table, options: Options) -> Any:
    """One line for each variable, or one column. A name may come before the number."""
    rows, delimiter = read_rows(data, [], options)
    lines = [row.cells[row.indent : row.extent] for row in rows if not row.is_comment]
    if (
        lines
        and len(lines) <= 2
        and len(lines[-1]) > 1
        and is_number(lines[-1][0])
        and (len(lines) == 1 or not is_number(lines[0][-1]))
    ):
        lines = [list(column) for column in zip(*lines, strict=False)]
    if (
        lines
        and not any(map(is_number, lines[0][-1:]))
        and lines[0][0] not in (table.labels or ())
    ):
        lines = lines[1:]
    if {len(cells) for cells in lines} not in ({1}, {2}):
        raise ValueError("Each line must hold a name and its weight.")
    numbers = parse_cells(
        [cells[-1] for cells in lines],
        delimiter,
        options.decimal,
        lambda i: f"weight {i + 1}",
    )
    labels = [cells[0] for cells in lines] if len(lines[0]) == 2 else None
    weights = np.ones(len(table.values))
    weights[_places(labels, len(lines), table)] = np.nan_to_num(numbers, nan=1)
    return weights
