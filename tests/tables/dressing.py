"""A known matrix, laid out at random as analysts keep theirs."""

import csv
import io

import numpy as np

NAMES = ["bonds", "gold", "S&P 500", "Zürich", "NA", "7203", "€ swap", "10y", "Weight"]
NAMES += ["0.5y", "fx, spot", "2020", "Å", "x", "M", "1"]
TITLES = [["Correlations"], ["Table 3", "daily"], ["As of", "2024"], ["Risk, final"]]
FOOTNOTES = [["Source: us"], ["N", "250"], ["* p < .05"], ["Updated", "2024-03-01"]]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]


def pick(rng, items):
    return items[rng.integers(len(items))]


def dressed(rng, is_ordinary):
    """The rows of cells, and the matrix and the labels that they hold.

    An ordinary table has words for most labels, on both axes, and its extra lines of
    numbers are named as statistics. The others may be refused.
    """
    n = rng.integers(3, 7)
    pool = NAMES[:8] if is_ordinary else NAMES
    names = [pool[i] for i in rng.permutation(len(pool))[:n]]
    lower = np.tril(rng.uniform(-0.9, 0.9, (n, n)).round(rng.integers(1, 4)), -1)
    lower[1, 0] = 0.35  # A triangle of zeros would be ambiguous.
    matrix = lower + lower.T + np.eye(n)
    axes = "both" if is_ordinary else pick(rng, ["both", "rows", "columns", "none"])
    shape = pick(rng, ["full", "full", "lower", "upper"])
    order = rng.permutation(n) if axes == "both" and shape == "full" else np.arange(n)
    diagonal = pick(rng, ["1", "1.00", "—", ""] if axes == "both" else ["1", "1.00"])

    def entry(i, j):
        is_shown = shape == "full" or (shape == "lower") == (i > j)
        return diagonal if i == j else f"{matrix[i, j]:g}" * bool(is_shown)

    def numbers(count):
        return [f"{x:.2f}" for x in rng.uniform(0, 1, count)]

    rows = [[pick(rng, ["", "Asset"]), *(names[j] for j in order)]]
    rows += [[names[i], *(entry(i, j) for j in order)] for i in range(n)]
    statistics = ["Mean", "SD", "Volatility"] + ["Beta"] * (not is_ordinary)
    rows += [[x, *numbers(n)] for x in statistics if rng.random() < 0.15]
    for place in 1, n + 1:
        columns = {
            pick(rng, statistics).replace("Beta", "Yield"): numbers(n),
            "Sector": [pick(rng, ["tech", "rates"]) for _ in range(n)],
            "": [pick(rng, ["", "", "checked by AB"]) for _ in range(n)],
        }
        if rng.random() < 0.3 and (place > 1 or axes == "both"):
            title = pick(rng, list(columns))
            for row, cell in zip(
                rows, [title, *columns[title], *[""] * 4], strict=False
            ):
                row.insert(place if place == 1 else len(row), cell)
    rows = [
        row[axes in ("columns", "none") :] for row in rows[axes in ("rows", "none") :]
    ]

    for _ in range(rng.poisson(0.5)):
        place = rng.integers(len(rows[0]) + 1)
        rows = [[*row[:place], "", *row[place:]] for row in rows]
    rows = [title for title in TITLES if rng.random() < 0.25] + rows
    rows += [pick(rng, FOOTNOTES) for _ in range(rng.integers(3))]
    for _ in range(rng.poisson(1)):
        rows.insert(rng.integers(len(rows) + 1), [])
    margin, width = [""] * rng.integers(3), max(map(len, rows)) * rng.integers(2)
    rows = [margin + row + [""] * (width - len(row)) for row in rows]
    return rows, matrix, None if axes == "none" else names


def saved(rng, rows):
    text = io.StringIO()
    csv.writer(text, delimiter=pick(rng, ",;\t")).writerows(rows)
    return text.getvalue().encode(pick(rng, ENCODINGS))
