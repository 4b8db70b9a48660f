"""What each keyword costs, as a multiple of the call without it."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxproj as jp

from . import data, families
from .peers import with_gradient
from .timing import compiled, progress, ratio, table

DTYPES = (np.float32, np.float64)
correlation = functools.partial(functools.partial, jp.nearest_correlation)


def keywords(rng: np.random.Generator, n: int = 25) -> Iterable[list[str]]:
    a = np.array([families.uniform(rng, n) for _ in range(32)])
    bounds = {"lower": -0.3, "upper": 0.6}
    layers = {
        "`nearest_correlation`": jp.nearest_correlation,
        "… `softness=0.3`": correlation(softness=0.3),
        "… `lower=-0.3, upper=0.6`": correlation(**bounds),
        "… those, and `max_condition=100`": correlation(max_condition=100.0, **bounds),
        "… `weights` over two decades": correlation(
            weights=10 ** families.uniform(rng, n)
        ),
        "… `variable_weights` likewise": correlation(
            variable_weights=10 ** rng.uniform(-1, 1, n)
        ),
        "`nearest_toeplitz`": jp.nearest_toeplitz,
    }
    plain = {}
    for name, layer in layers.items():
        progress(name)
        runs = [compiled(with_gradient(layer), a.astype(dtype)) for dtype in DTYPES]
        plain = plain or dict(enumerate(runs))
        costs = (ratio(run.call, plain[k].call) for k, run in enumerate(runs))
        yield [name, *(f"{cost:.1f}" for cost in costs)]


def pairs(rng: np.random.Generator) -> Iterable[list[str]]:
    def compare(
        name: str, ours: Callable[..., Any], a: Any, other: Callable[..., Any], b: Any
    ) -> list[str]:
        progress(name)
        first, second = (
            compiled(with_gradient(ours), a),
            compiled(with_gradient(other), b),
        )
        return [name, f"{ratio(first.call, second.call):.1f}"]

    real, imaginary = np.float32(rng.uniform(-1, 1, (2, 8, 32, 32)))
    for kind in ("psd", "correlation", "toeplitz"):
        nearest = getattr(jp, f"nearest_{kind}")
        name = f"Hermitian `nearest_{kind}` against the real one, 8 of n = 32"
        yield compare(name, nearest, real + 1j * imaginary, nearest, real)

    rows = np.float32(rng.normal(size=(64, 32, 16)))
    covariances, jitter = rows @ rows.mT / 16, 0.1 * np.eye(32, dtype=np.float32)
    yield compare(
        "A floor and `logm` against jitter and `logm`, 64 of n = 32",
        lambda a: jp.linalg.logm(jp.nearest_psd(a, min_eigenvalue=0.1)),
        covariances,
        lambda a: jp.linalg.logm(a + jitter),
        covariances,
    )


def barriers(rng: np.random.Generator) -> Iterable[list[str]]:
    def cost(layer: Callable[..., Any], a: Any, unit: Any) -> str:
        run = compiled(with_gradient(layer), np.float32(a))
        return f"{ratio(run.call, unit.call):.0f}"

    a = np.float32(data.correlations("Breast cancer", rows=60))
    eigh = compiled(jnp.linalg.eigh, a)
    for radius in (0.1, 0.02):
        progress(name := f"`max_entropy`, 60 rows, radius {radius}")
        lasso = functools.partial(jp.max_entropy, radius=radius)
        yield [name, f"{cost(lasso, a, eigh)} eigh-times"]

    uniform = np.float32([families.uniform(rng, 30) for _ in a])
    plain = compiled(with_gradient(jp.nearest_correlation), uniform)
    is_given = np.array([~families.pairs(rng, 30, 0.2) for _ in a])
    missing = correlation(weights=is_given)
    for name, a in {
        "60 rows": data.correlations("Breast cancer", rows=60),
        "12 rows, and so singular": data.correlations("Breast cancer", rows=12),
        "12 rows, rounded to two decimals": data.correlations(
            "Breast cancer", 12
        ).round(2),
        "entries U(−1, 1)": uniform,
    }.items():
        progress(name := f"20% missing, {name}")
        yield [name, f"{cost(missing, a, plain)} plain batches"]
    spread = correlation(weights=is_given * 10 ** families.uniform(rng, 30))
    for name, layer in {
        "… and weights over two decades": spread,
        "… and `chunk_size=1`": functools.partial(spread, chunk_size=1),
    }.items():
        yield [name, f"{cost(layer, a, plain)} plain batches"]


def long_series() -> Iterable[list[str]]:
    for n, names in [(250, ["sunspots", "sea temperatures"]), (1000, ["CO₂ growth"])]:
        for name in names:
            progress(f"{name}, n = {n}")
            cells = []
            for dtype in DTYPES:
                a = data.autocorrelations(name, n).astype(dtype)
                run = compiled(nearest_toeplitz_with_info, a)
                info = run.call()[1]
                assert info.converged
                cost = ratio(run.call, functools.partial(jax.jit(jnp.linalg.eigh), a))
                cells.append(f"{cost:.0f} ({info.steps} steps)")
            yield [name, f"{n:,}", *cells]


def nearest_toeplitz_with_info(a: Any) -> Any:
    return jp.nearest_toeplitz(a, return_info=True)


def report() -> str:
    rng = np.random.default_rng(1)
    header = ["Work", "Float32", "Float64"]
    return f"""\
### What the keywords cost

The value and the gradient of 32 matrices of n = 25 with entries U(−1, 1), as a multiple
of the first row.

{table(header, list(keywords(rng)))}

Other pairs, in float32 and with the gradient:

{table(["Work", "Times as long"], list(pairs(rng)))}

### The barrier method

The value and the gradient of 32 float32 correlation matrices of n = 30, from rows of
the breast-cancer data. An eigh-time is one jitted `jnp.linalg.eigh` of the batch. A
plain batch is `nearest_correlation` of entries U(−1, 1), with none missing.

{table(["Work", "Cost"], list(barriers(rng)))}

### Long Toeplitz matrices

`nearest_toeplitz` of the unbiased autocorrelations of statsmodels' series, in
eigh-times: multiples of one jitted `jnp.linalg.eigh` of the same input.

{table(["Series", "n", "Float32", "Float64"], list(long_series()))}"""
