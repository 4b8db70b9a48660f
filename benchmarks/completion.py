"""The gradients of filled entries, against finite differences and across dtypes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxproj as jp

from .families import INCOMPLETE
from .timing import progress, table

COUNT, ORDER = 100, 10
STEPS = 1e-5, 3e-5


class Comparison(NamedTuple):
    results: tuple[np.ndarray, np.ndarray]  # In float64 and in float32.
    has_moved: np.ndarray
    is_stable: np.ndarray  # Whether the differences of both steps agree.
    double_errors: np.ndarray  # Against the differences.
    single_errors: np.ndarray  # Against float64.


@jax.jit
def _solved(a: Any, is_given: Any, cotangent: Any) -> Any:
    x, pull = jax.vjp(lambda a: jp.nearest_correlation(a, weights=is_given), a)
    return x, pull(cotangent)[0]


def compare(
    a: np.ndarray, is_given: np.ndarray, rng: np.random.Generator
) -> Comparison:
    """For a random sum of the filled entries, as a share of its gradient's norm."""
    cotangent, direction = rng.normal(size=(2, *a.shape))
    cotangent, direction = cotangent * ~is_given, (direction + direction.mT) / 2

    def solved(a: np.ndarray, dtype: Any = np.float64) -> list[np.ndarray]:
        with jax.enable_x64(dtype == np.float64):
            found = _solved(a.astype(dtype), is_given, cotangent.astype(dtype))
        return list(map(np.asarray, found))

    def difference(h: float) -> np.ndarray:
        change = solved(a + h * direction)[0] - solved(a - h * direction)[0]
        return np.sum(change * cotangent, axis=(1, 2)) / (2 * h)

    (x, gradient), (single, rough) = solved(a), solved(a, np.float32)
    first, second = map(difference, STEPS)
    size = np.linalg.norm(gradient, axis=(1, 2))
    return Comparison(
        (x, single),
        np.abs((x - a) * is_given).max(axis=(1, 2)) > 1e-7,
        np.abs(first - second) < 0.003 * np.fmax(size, np.abs(first)),
        np.abs(np.sum(gradient * direction, axis=(1, 2)) - first) / size,
        np.linalg.norm(rough - gradient, axis=(1, 2)) / size,
    )


def rows() -> Iterable[list[str]]:
    rng = np.random.default_rng(5)
    for family in INCOMPLETE:
        progress(name := family.__name__.replace("_", " ").capitalize())
        drawn = [family(rng, ORDER) for _ in range(COUNT)]
        a, is_given = map(np.array, zip(*drawn, strict=True))
        found = compare(np.float64(np.float32(a)), is_given, rng)
        counts = [
            found.has_moved,
            found.is_stable,
            found.is_stable & ~(found.double_errors < 0.01),
            ~(found.single_errors < 0.1),
        ]
        yield [name, *(str(count.sum()) for count in counts)]


def report() -> str:
    header = [
        "Tables",
        "With no completion",
        "Stable differences",
        "Of those, float64 over 1% off",
        "Float32 over 10% off",
    ]
    return f"""\
### Gradients of filled entries

{COUNT} tables of n = {ORDER} from each family. Errors are relative to the norm of the
gradient of a random sum of the filled entries. Differences count as stable if two steps
agree to 0.3%. Float32 is judged against float64, and a NaN counts as off.

{table(header, list(rows()))}"""
