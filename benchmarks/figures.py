"""Plots for the performance page."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"


@contextlib.contextmanager
def figure(name: str, height: float) -> Iterator[Any]:
    canvas = Figure(figsize=(9, height), layout="constrained")
    axes = canvas.subplots()
    yield axes
    axes.legend()
    (DOCS / "figures").mkdir(exist_ok=True)
    canvas.savefig(DOCS / "figures" / f"{name}.png", dpi=90)
