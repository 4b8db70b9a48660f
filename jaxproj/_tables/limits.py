"""How large a file the command line reads."""

MAX_BYTES = 100_000_000  # Also once a workbook is decompressed.
MAX_ORDER = 4000


def require_size(size: int, what: str = "The file") -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} is over the limit of {MAX_BYTES // 10**6} MB. Use "
            "`jaxproj.repair` from Python."
        )


def require_order(n: int) -> None:
    if n > MAX_ORDER:
        raise ValueError(
            f"The table is over the limit of {MAX_ORDER} rows and columns. Use "
            "`jaxproj.repair` from Python."
        )
