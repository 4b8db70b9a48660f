"""Timing and table helpers that all benchmarks share."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Compiled(NamedTuple):
    call: Callable[[], Any]
    wait: float  # Seconds of tracing and compiling.


def compiled(function: Callable[[Any], Any], a: Any) -> Compiled:
    a, start = jax.numpy.asarray(a), time.perf_counter()
    program = jax.jit(function).lower(a).compile()
    return Compiled(lambda: program(a), time.perf_counter() - start)


def seconds(work: Callable[[], Any], budget: float = 1.0) -> float:
    """The least time of repeated warm calls, within about `budget` seconds."""
    jax.block_until_ready(work())
    times: list[float] = []
    while not times or (sum(times) < budget and len(times) < 200):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times)


def ratio(work: Callable[[], Any], other: Callable[[], Any]) -> float:
    """Of their least times. They take turns, since a machine's speed drifts."""
    turns: list[tuple[float, float]] = []
    while len(turns) < 5 and sum(map(sum, turns)) < 10:
        turns.append((seconds(work, 0.4), seconds(other, 0.4)))
    first, second = map(min, zip(*turns, strict=True))
    return first / second


def paired(losses: Mapping[str, Any]) -> list[str]:
    """The first method's mean, then each difference from it with its standard error."""
    first, *others = map(np.array, losses.values())

    def cell(x: np.ndarray) -> str:
        if x.mean() > 1000:
            return "over +1,000"
        return f"{x.mean():+.2f} ± {x.std(ddof=1) / len(x) ** 0.5:.2f}"

    return [f"{first.mean():.2f}", *(cell(x - first) for x in others)]


def progress(message: str) -> None:
    print(f"  {message} ...", file=sys.stderr, flush=True)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
