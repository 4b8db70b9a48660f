"""The `jaxproj` command: read a file, call `repair`, write the result."""

import argparse
import contextlib
import importlib.metadata
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ._tables import files
from ._tables.repair import KINDS, MissingEntriesError, repair
from ._tables.table import Table

_SECONDS_BETWEEN_SIGNS_OF_LIFE = 10.0
_SUMMARIES = {
    "correlation": "positive semidefinite, with a unit diagonal",
    "covariance": "positive semidefinite, with the same variances",
    "psd": "positive semidefinite",
    "sdd": "symmetric and diagonally dominant",
    "toeplitz": "positive semidefinite and Toeplitz",
}
_KEYWORDS = ("missing", "min_eigenvalue", "max_condition", "margin", "tol", "max_steps")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxproj",
        description="Replace a matrix by the nearest valid one.",
        epilog="Example: jaxproj correlation matrix.csv -o fixed.csv",
    )
    version = importlib.metadata.version("jaxproj")
    parser.add_argument("--version", action="version", version=f"jaxproj {version}")
    commands = parser.add_subparsers(dest="kind", required=True)
    limits = f"at most {files.MAX_BYTES // 10**6} MB and {files.MAX_ORDER} rows"
    for kind in KINDS:
        summary = f"make it {_SUMMARIES[kind]}"
        command = commands.add_parser(kind, help=summary, description=summary)
        add = command.add_argument
        add("input", help=f"a CSV or .npy file of {limits}; - for standard input")
        add("-o", "--output", type=Path, help=".csv, .tsv or .npy (default: print CSV)")
        if kind == "sdd":
            add("--margin", type=float, help="least excess of the diagonal in each row")
        else:
            add("--min-eigenvalue", type=float, help="floor under the eigenvalues")
            add("--max-condition", type=float, help="bound on the condition number")
        add("--missing", choices=["raise", "complete"], help="refuse or fill in gaps")
        add("--tol", type=float, help="relative residual to reach")
        add("--max-steps", type=int, help="limit on the solver's steps")
        add = command.add_argument_group("if the file is ambiguous").add_argument
        add("--decimal", choices=["point", "comma"], help="the decimal mark")
        add(
            "--labels",
            choices=["both", "rows", "columns", "none"],
            help="which have any",
        )
        add("--triangle", choices=["lower", "upper", "both"], help="which to read")
        add("--encoding", help="such as cp1250 (default: Unicode, else cp1252)")
    return parser


def _tell(message: object) -> None:
    print(message, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _signs_of_life(task: str) -> Iterator[None]:
    start, done = time.monotonic(), threading.Event()

    def report() -> None:
        while not done.wait(_SECONDS_BETWEEN_SIGNS_OF_LIFE):
            _tell(f"Still {task} ({time.monotonic() - start:.0f} s)...")

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _repair_file(options: Any) -> None:
    if options.output:
        files.check_destination(options.output)
    notes: list[str] = []
    with _signs_of_life("reading"):
        values, labels = files.parse_table(
            files.read_bytes(options.input),
            notes,
            unit_diagonal=options.kind == "correlation",
            encoding=options.encoding,
            decimal={"point": ".", "comma": ","}.get(options.decimal),
            labels=options.labels,
            triangle=options.triangle,
        )
    n = len(values)
    _tell("\n".join([f"Read a {n} x {n} matrix.", *notes]))

    keywords = {
        k: v for k, v in vars(options).items() if k in _KEYWORDS and v is not None
    }
    with _signs_of_life("repairing"):
        # Messages count rows from 1, as a spreadsheet does.
        result = repair(
            Table(values, labels or range(1, n + 1)), options.kind, **keywords
        )
        suffix = options.output.suffix.lower() if options.output else ""
        content = files.format_table(Table(result.matrix, labels), suffix)
    if options.output:
        files.write_whole(options.output, content)
    else:
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    _tell(result)
    if labels and suffix == ".npy":
        _tell("A .npy file holds no labels. Its rows are in the order of the input's.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        _repair_file(options)
    except MissingEntriesError as error:
        cause = f"{error.cause} Pass --missing complete to fill them in."
    except OSError as error:
        cause = f"{error.filename or 'output'}: {error.strerror or error}."
    except MemoryError:
        cause = "There is not enough memory for this matrix."
    except (ValueError, TypeError, RuntimeError, EOFError) as error:
        cause = str(error)
        for name in _KEYWORDS:
            cause = cause.replace(f"`{name}`", "--" + name.replace("_", "-"))
    else:
        return 0
    _tell(f"jaxproj: error: {cause}")
    return 1


def run() -> None:
    """The entry point of the process."""
    # Python's handlers wait for compiled code to return, and then print a traceback.
    for name in {"SIGINT", "SIGPIPE"} & set(dir(signal)):
        signal.signal(getattr(signal, name), signal.SIG_DFL)
    sys.exit(main())
