"""What the `jaxproj` command does: read files, call `repair`, write the result."""

import contextlib
import json
import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from . import files, output
from .grid import Range
from .keyword_files import read_keyword
from .spelling import is_number, value_of
from .table import Table

_SECONDS_BETWEEN_SIGNS_OF_LIFE = 10.0
NUMBERS = (
    "missing",
    "min_eigenvalue",
    "max_condition",
    "min_variance",
    "margin",
    "tol",
    "max_steps",
)
FILES = ("weights", "variable_weights", "fixed", "lower", "upper", "shrink")
# Up to this order, optimising the program takes longer than it saves.
_LARGEST_UNOPTIMISED = 150
_QUICK_COMPILE = "--xla_backend_optimization_level=0"


def tell(message: object) -> None:
    print(message, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _signs_of_life(task: str) -> Iterator[None]:
    start, done = time.monotonic(), threading.Event()

    def report() -> None:
        while not done.wait(_SECONDS_BETWEEN_SIGNS_OF_LIFE):
            tell(f"Still {task} ({time.monotonic() - start:.0f} s)...")

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def repair_file(options: Any) -> None:
    given = {k: v for k, v in vars(options).items() if v is not None}
    sources = {k: v for k, v in given.items() if k in FILES and isinstance(v, str)}
    output.check_destinations(
        options.output, options.json, [options.input, *sources.values()]
    )
    notes: list[str] = []
    path, sheet = files.split_sheet(options.input)
    if sheet and options.sheet not in (None, sheet):
        raise ValueError(f"The input names the sheet {sheet!r}, but --sheet another.")
    reading = files.Options(
        options.encoding,
        {"point": ".", "comma": ","}.get(options.decimal),
        options.labels,
        options.triangle,
        options.layout,
        options.sheet or sheet,
        None if options.range is None else Range.parse(options.range),
        options.value,
    )
    keywords = {k: v for k, v in given.items() if k in NUMBERS + FILES}
    with _signs_of_life("reading"):
        grid = files.read_grid(files.read_source(path), notes, reading)
        table, order = files.parse_table(grid, notes, reading, options.kind)
        del grid  # It takes ten times the matrix's memory.
        for name, source in sources.items():
            is_bound = name in ("lower", "upper") and is_number(source)
            keywords[name] = (
                value_of(source)
                if is_bound
                else read_keyword(name, source, table, order, reading, notes)
            )
    (values, labels), n = table, len(table.values)
    tell("\n".join([f"Read a {n} x {n} matrix.", *notes]))

    if "jax" not in sys.modules:
        _set_up_jax(n)
    with _signs_of_life("repairing"):
        from .repair import repair  # Only now is JAX needed.

        # Messages count rows from 1, as a spreadsheet does.
        result = repair(
            Table(values, labels or range(1, n + 1)), options.kind, **keywords
        )
        suffix = options.output.suffix.lower() if options.output else ""
        content = output.format_table(Table(result.matrix, labels), suffix)
    _write(options.output, content)
    if options.json:
        report = {"kind": options.kind, "order": n, "labels": labels}
        report |= output.report_fields(result, notes)
        _write(options.json, f"{json.dumps(report, indent=2)}\n".encode())
    tell(result)
    if labels and suffix == ".npy":
        tell("A .npy file holds no labels. Its rows are in the order of the input's.")


def _set_up_jax(n: int) -> None:
    """JAX reads these settings when it is imported."""
    if n <= _LARGEST_UNOPTIMISED:
        os.environ["XLA_FLAGS"] = f"{_QUICK_COMPILE} {os.environ.get('XLA_FLAGS', '')}"
    os.environ["JAX_PLATFORMS"] = "cpu"  # So that it does not even open a GPU.


def _write(path: Path | None, content: bytes) -> None:
    if path is not None and str(path) != "-":
        output.write_whole(path, content)
    else:
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
