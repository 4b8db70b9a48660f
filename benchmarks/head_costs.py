"""The time of a training step through a head, as a multiple of a Cholesky factor's."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

import jaxproj as jp

from . import heads
from .first_call import first_call
from .timing import progress, seconds, table

Works = Sequence[Callable[[], Any]]


def time_ratios(rows: Iterable[Works], turns: int = 3) -> list[list[str]]:
    """For each row, the first call and then each of its works, over the first row's."""

    def costs(works: Works) -> list[float]:
        cold = first_call(lambda: jax.block_until_ready(works[0]()))[0]
        warm = [seconds(work) for work in works]
        return [cold - warm[0], *warm]

    # They take turns, since a machine's speed drifts.
    rows = list(rows)
    least = np.min([[costs(works) for works in rows] for _ in range(turns)], axis=0)
    return [[f"{ratio:.1f}" for ratio in each] for each in least / least[0]]


def at_order(n: int, turns: int) -> list[str]:
    progress(f"heads of order {n}")
    rng, sector = np.random.default_rng(0), np.arange(n) % max(2, n // 5)
    shapes = (256, 20), (256, 5, n)
    part = heads.Part(*(rng.standard_normal(shape, np.float32) for shape in shapes))
    (batches,), start = heads.rounds(part, 0, 1), heads.untrained(part, 0)

    def bounded(outputs: Any, _: Any) -> Any:
        return jp.nn.to_covariance(outputs, link="direct", **heads.bounds_of(sector))

    _, free, within = time_ratios(
        (
            [heads.Fit(head, start, 0.0).idle_round(batches)]
            for head in (heads.cholesky, heads.direct, bounded)
        ),
        turns,
    )
    return [str(n), *free, *within]


def by_order(orders: Sequence[int] = (5, 20, 100), turns: int = 3) -> str:
    header = ["n", "Direct link: first call", "Step", "With bounds: first call", "Step"]
    return table(header, [at_order(n, turns) for n in orders])
