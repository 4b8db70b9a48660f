"""Files that give weights, bounds and fixed entries, matched to a table by label."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .files import Options, parse_table, read_grid, read_source, split_sheet
from .grid import Grid, Row
from .spelling import is_number, parse_cells
from .table import Order, Table, Values, listing, places_of

# What a blank or absent entry means.
_DEFAULTS = {"weights": 1.0, "lower": -np.inf, "upper": np.inf}
_MARKS = dict.fromkeys(["true", "yes", "y", "x", "✓"], "1")
_MARKS |= dict.fromkeys(["false", "no", "n"], "0")


def read_keyword(
    name: str,
    source: str,
    table: Table,
    order: Order,
    options: Options,
    notes: list[str],
) -> Any:
    """The value of the keyword `name`, for a table that took its columns in `order`."""
    path, sheet = split_sheet(source)
    data = read_source(path)
    own = Options(options.encoding, options.decimal, sheet=sheet)
    option, assumed = f"--{name.replace('_', '-')} {source}", []
    try:
        grid = read_grid(data, assumed, own)
        if name == "variable_weights":
            return _per_variable(grid, table, own)
        if name == "fixed":
            grid = _with_ones(grid, table) if isinstance(grid, Grid) else grid
            own = own._replace(triangle="both")
        values = _per_entry(grid, table, order, own, options, assumed)
        notes += [f"{option}: {note}" for note in assumed]
        if name == "fixed":
            return _as_mask(values, table)
        default = (
            np.diag(table.values.diagonal()) if name == "shrink" else _DEFAULTS[name]
        )
        return np.where(np.isnan(values), default, values)
    except ValueError as error:
        message = str(error).replace("with --sheet", f"as {path}:SHEET")
        # `--range` and `--value` apply to the input only, so they are no remedy here.
        message = re.sub(
            r"(?<=\. )[^.]*--(range|value).*", "Keep one table in it.", message
        )
        raise ValueError(f"{option}: {message}") from None


def _with_ones(grid: Grid, table: Table) -> Grid:
    """Spell each mark as a number. A pair with nothing beside it is marked."""
    names = {str(x).casefold() for x in table.labels or range(1, len(table.values) + 1)}
    marks = {word: mark for word, mark in _MARKS.items() if word not in names}
    rows = []
    for line, cells in zip(grid.lines.tolist(), grid.cells.tolist(), strict=True):
        cells = [x for x in cells if x is not None]
        is_header = not rows and not any(x.casefold() in names for x in cells)
        # Two columns of numbers may also be the mask of two variables.
        is_pair = (
            len(grid.columns) == 3
            and len(cells) > 1
            and all(cells[:2])
            and not is_header
        )
        if is_pair and not (len(names) == len(grid.lines) == 2 and is_number(cells[1])):
            cells = [*cells[:2], "1"]
        elif not (is_header and "" not in cells[:2] and len(grid.columns) < 5):
            cells = [marks.get(x.lower(), str(x)) for x in cells]
        rows.append(Row(line, grid.columns[: len(cells)].tolist(), cells))
    return Grid.build(rows, grid.delimiter)


def _per_entry(
    grid: Grid | np.ndarray,
    table: Table,
    order: Order,
    own: Options,
    shared: Options,
    notes: list[str],
) -> Values:
    try:
        (values, labels), _ = parse_table(grid, assumed := [], own)
    except ValueError:  # The options that settle the input may settle this file too.
        settled = own._replace(labels=shared.labels, layout=shared.layout)
        settled = settled._replace(triangle=own.triangle or shared.triangle)
        (values, labels), _ = parse_table(grid, assumed := [], settled)
    notes += assumed
    places = _places(labels, len(values), table)
    whole = np.full(table.values.shape, np.nan)
    # Without labels it lies over the cells of the input's file.
    whole[np.ix_(places, places)] = values if labels else values[:, order]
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


def _per_variable(grid: Grid | np.ndarray, table: Table, options: Options) -> Any:
    """One line for each variable, or one column. A name may come before the number."""
    if isinstance(grid, np.ndarray):
        return np.ravel(grid)[_places(None, grid.size, table)]
    rows = [row for row in grid.cells.tolist() if not (row[0] or "").startswith("# ")]
    if len(rows) > 1 and not rows[0][0] and rows[1][0]:  # A header with a blank corner.
        rows = rows[1:]
    lines = [np.trim_zeros(np.array([x or "" for x in row])).tolist() for row in rows]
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
        grid.delimiter,
        options.decimal,
        lambda i: f"weight {i + 1}",
    )
    labels = [cells[0] for cells in lines] if len(lines[0]) == 2 else None
    weights = np.ones(len(table.values))
    weights[_places(labels, len(lines), table)] = np.nan_to_num(numbers, nan=1)
    return weights
