"""How large a file the command line reads."""

MAX_BYTES = 100_000_000  # Also once a workbook is decompressed.
MAX_ORDER = 4000
LAST_ROW, LAST_COLUMN = 2**20, 2**14  # Excel's.


def require_size(size: int, what: str = "The file") -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} is over the limit of {MAX_BYTES // 10**6} MB. Use "
            "`jaxproj.repair` from Python."
        )


def require_order(n: int, limit: int = MAX_ORDER) -> None:
    if n > limit:
        raise ValueError(
            f"The table is over the limit of {MAX_ORDER} rows and columns. Pick a part "
            "with --range, or use `jaxproj.repair` from Python."
        )
