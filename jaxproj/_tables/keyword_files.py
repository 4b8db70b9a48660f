"""Files that give weights, bounds and fixed entries, matched to a table by label."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from .files import Options, parse_table, read_rows, read_source
from .spelling import is_number, parse_cells
from .table import Table, Values, listing, places_of

# What a blank or absent entry means.
_DEFAULTS = {"weights": 1.0, "lower": -np.inf, "upper": np.inf}
_MARKS = {"true": "1", "yes": "1", "x": "1", "false": "0", "no": "0"}


def read_keyword(
    name: str, source: str, table: Table, options: Options, notes: list[str]
) -> Any:
    """The value of the keyword `name`. `source` may be `book.xlsx:sheet`."""
    path, marker, sheet = source.rpartition(".xlsx:")
    path, sheet = (f"{path}.xlsx", sheet) if marker else (source, None)
    data = read_source(path)
    own = Options(options.encoding, options.decimal, sheet=sheet)
    option, assumed = f"--{name.replace('_', '-')} {source}", []
    try:
        if name == "variable_weights":
            return _per_variable(data, table, own)
        values = _per_entry(name, data, table, own, options, assumed)
        notes += [f"{option}: {note}" for note in assumed]
        if name == "fixed":
            return _as_mask(values, table)
        default = (
            np.diag(table.values.diagonal()) if name == "shrink" else _DEFAULTS[name]
        )
        return np.where(np.isnan(values), default, values)
    except ValueError as error:
        message = str(error).replace("with --sheet", f"as {path}:SHEET")
        raise ValueError(f"{option}: {message}") from None


def _per_entry(
    name: str,
    data: bytes,
    table: Table,
    own: Options,
    shared: Options,
    notes: list[str],
) -> Values:
    if name == "fixed":
        names = {str(label).lower() for label in table.labels or ()}
        marks = {word: mark for word, mark in _MARKS.items() if word not in names}
        own = own._replace(triangle="both", synonyms=marks)
    try:
        values, labels = parse_table(data, notes, own)
    except ValueError:  # The options that settle the input may settle this file too.
        notes.clear()
        settled = own._replace(labels=shared.labels, layout=shared.layout)
        values, labels = parse_table(
            data, notes, settled._replace(triangle=own.triangle or shared.triangle)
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
    given = np.where(np.isnan(table.values), table.values.T, table.values)
    is_given = ~np.isnan(values)
    differs = is_given & ~np.isclose(values, given, 1e-9, 0)
    mask = values == 1 if differs.any() else is_given
    labels = table.labels or range(1, len(values) + 1)
    if differs.any() and not np.isin(values[is_given], (0, 1)).all():
        places = np.argwhere(differs).tolist()
        cells = listing(f"({labels[i]!r}, {labels[j]!r})" for i, j in places)
        raise ValueError(
            f"Its values differ from the input's at {cells}. Mark the entries to keep "
            "with 1. To impose other values, give the file to --lower and --upper."
        )
    if not mask.any():
        raise ValueError("It marks no entry. Mark those to keep with 1.")
    return mask | mask.T


def _per_variable(data: bytes, table: Table, options: Options) -> Any:
    """One line for each variable, or one column. A name may come before the number."""
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        weights = np.ravel(np.load(io.BytesIO(data), allow_pickle=False))
        return weights[_places(None, len(weights), table)]
    rows, delimiter = read_rows(data, [], options)
    rows = [row for row in rows if not row.is_comment]
    if (
        len(rows) > 1 and rows[0].indent > rows[1].indent
    ):  # A header with a blank corner.
        rows = rows[1:]
    lines = [row.cells[row.indent : row.extent] for row in rows]
    is_row = 0 < len(lines) <= 2 and len(lines[-1]) > 1 and is_number(lines[-1][0])
    if is_row and (len(lines) == 1 or not is_number(lines[0][-1])):
        lines = [list(column) for column in zip(*lines, strict=False)]
    names = {str(label).casefold() for label in table.labels or ()}
    if lines and not is_number(lines[0][-1]) and lines[0][0].casefold() not in names:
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
