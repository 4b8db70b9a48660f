"""The options of the `jaxproj` command. Parsing them imports nothing heavy."""

import argparse
import gc
import importlib.metadata
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from ._tables.limits import MAX_BYTES, MAX_ORDER

_SUMMARIES = {
    "correlation": "positive semidefinite, with a unit diagonal",
    "covariance": "positive semidefinite, with the same variances",
    "psd": "positive semidefinite",
    "sdd": "symmetric and diagonally dominant",
    "toeplitz": "positive semidefinite and Toeplitz",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxproj",
        description="Replace a matrix by the nearest valid one.",
        epilog="Example: jaxproj correlation matrix.csv -o fixed.csv",
    )
    version = importlib.metadata.version("jaxproj")
    parser.add_argument("--version", action="version", version=f"jaxproj {version}")
    commands = parser.add_subparsers(dest="kind", required=True)
    for kind, result in _SUMMARIES.items():
        summary = f"make it {result}"
        _add_options(commands.add_parser(kind, help=summary, description=summary), kind)
    return parser


def _add_options(command: argparse.ArgumentParser, kind: str) -> None:
    limits = f"at most {MAX_BYTES // 10**6} MB and {MAX_ORDER} rows"
    add = command.add_argument
    add("input", help=f"a CSV, .xlsx or .npy file of {limits}; - for standard input")
    add("-o", "--output", type=Path, help=".csv, .tsv, .xlsx or .npy (default: print)")
    add("--json", type=Path, metavar="FILE", help="also write the report as JSON")
    add("--sheet", help="the workbook's sheet, if it has several")
    add("--range", metavar="B3:F7", help="where the table is, labels included")
    add("--value", metavar="NAME", help="the column to read, in a list of pairs")
    add("--missing", choices=["raise", "complete"], help="refuse or fill in gaps")
    add("--tol", type=float, help="relative residual to reach")
    add("--max-steps", type=int, help="limit on the solver's steps")

    hint = "A FILE is read like the input. For a sheet, write book.xlsx:SHEET."
    add = command.add_argument_group(
        "constraints", None if kind == "sdd" else hint
    ).add_argument
    if kind == "sdd":
        add("--margin", type=float, help="least excess of the diagonal in each row")
    else:
        add("--min-eigenvalue", type=float, help="floor under the eigenvalues")
        add("--max-condition", type=float, help="bound on the condition number")
        add("--fixed", metavar="FILE", help="1 marks an entry to keep")
        add("--lower", metavar="FILE|NUMBER", help="lower bounds on the entries")
        add("--upper", metavar="FILE|NUMBER", help="upper bounds on the entries")
        add("--weights", metavar="FILE", help="how far each entry is trusted")
    if kind not in ("sdd", "toeplitz"):
        add("--variable-weights", metavar="FILE", help="how far each variable is")
        shrink = "move all entries by one share toward a target (default: the diagonal)"
        add("--shrink", nargs="?", const=True, metavar="FILE", help=shrink)
    if kind == "covariance":
        add("--min-variance", type=float, help="raise smaller variances to this")

    add = command.add_argument_group("if a file is ambiguous").add_argument
    add("--decimal", choices=["point", "comma"], help="the decimal mark")
    add("--labels", choices=["both", "rows", "columns", "none"], help="which have any")
    add("--triangle", choices=["lower", "upper", "both"], help="which to read")
    add("--layout", choices=["matrix", "pairs"], help="or one pair on each line")
    add("--encoding", help="such as cp1250 (default: Unicode or cp1252)")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    from ._tables import command
    from ._tables.gaps import MissingEntriesError

    try:
        command.repair_file(options)
    except MissingEntriesError as error:
        cause = f"{error.cause} Pass --missing complete to fill them in."
    except OSError as error:
        cause = f"{error.filename or 'output'}: {error.strerror or error}."
    except MemoryError:
        cause = "There is not enough memory for this matrix."
    except (ValueError, TypeError, RuntimeError, EOFError) as error:
        cause = str(error)
        for name in command.NUMBERS + command.FILES:
            cause = cause.replace(f"`{name}`", "--" + name.replace("_", "-"))
    else:
        return 0
    command.tell(f"jaxproj: error: {cause}")
    return 1


def run() -> None:
    """The entry point of the process."""
    # Python's handlers wait for compiled code to return, and then print a traceback.
    for name in {"SIGINT", "SIGPIPE"} & set(dir(signal)):
        signal.signal(getattr(signal, name), signal.SIG_DFL)
    # Importing and tracing make many small objects, and none is worth collecting.
    gc.disable()
    status = main()
    gc.freeze()
    sys.exit(status)
