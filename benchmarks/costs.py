"""Costs that need no peer: eigh-times, steps and memory."""

import functools
import os
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxproj as jp
from jaxproj._spectral.spectral_bounds import SpectralBounds

from . import families
from .peers import with_gradient
from .timing import progress, ratio, seconds, table

Row = list[str]

eigh = jax.jit(jnp.linalg.eigh)
correlation = jax.jit(jp.nearest_correlation)
correlation_and_gradient = jax.jit(with_gradient(jp.nearest_correlation))


def row(work: str, value: float, unit: str) -> Row:
    progress(work)
    return [work, f"{value:.3g} {unit}"]


def in_eigh_times(work: Callable[[Any], Any], a: Any) -> float:
    a = jnp.asarray(a)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(work(a)))
    return ratio(lambda: work(a), lambda: eigh(a))


def eigh_times(rng: np.random.Generator) -> Iterable[Row]:
    for n in (100, 500, 2000):
        a = families.uniform(rng, n)
        value = in_eigh_times(correlation, a)
        yield row(f"Correlation, n = {n:,}", value, "eigh-times")
        if n <= 500:
            both, alone = (
                functools.partial(work, jnp.asarray(a))
                for work in (correlation_and_gradient, correlation)
            )
            yield row("… with its gradient", ratio(both, alone), "times the value")

    a = families.uniform(rng, 500)
    x, info = jp.nearest_correlation(a, return_info=True)
    nearby = a * (1 + 1e-3 * 3**0.5 * families.uniform(rng, 500))
    warm = jax.jit(lambda a, init: jp.nearest_correlation(a, init=init))
    value = in_eigh_times(lambda a: warm(a, info.dual), nearby)
    yield row("Correlation, n = 500, warm after a 0.1% change", value, "eigh-times")
    value = in_eigh_times(correlation, 0.9 * x + 0.1 * np.eye(500))
    yield row("Correlation, n = 500, valid already", value, "eigh-times")

    work = "Correlation, `bccd16` (n = 3,250; 5 negative eigenvalues)"
    if path := os.environ.get("BCCD16"):
        a = np.load(path)["matrix"]
        assert abs(np.linalg.norm(correlation(a) - a) - 29.05631277) < 1e-6
        yield row(work, in_eigh_times(correlation, a), "eigh-times")
    else:
        yield [work, "missing: set `BCCD16` to its `.npz` file"]

    a = np.array([families.uniform(rng, 8) for _ in range(4096)], np.float32)
    value = in_eigh_times(correlation_and_gradient, a)
    yield row(
        "Correlation, 4,096 of n = 8, float32, with gradient", value, "eigh-times"
    )


def steps(rng: np.random.Generator) -> Iterable[Row]:
    def most(nearest: Callable[..., Any], inputs: Iterable[np.ndarray]) -> int:
        infos = [nearest(a, return_info=True, on_failure="raise")[1] for a in inputs]
        return max(int(info.steps) for info in infos)

    value = most(jp.nearest_sdd, map(families.ramp, (100, 500, 2000)))
    yield row("SDD, aᵢⱼ = i, n = 100, 500 and 2,000", value, "steps")
    inputs = [families.asymmetric(rng, n) for n in (10, 100, 300) for _ in range(3)]
    value = most(jp.nearest_toeplitz, inputs)
    yield row("Toeplitz, n = 10, 100 and 300, three each", value, "steps")
    a, bounds = families.tanaka_nakata(rng, 100)
    for number, nearest in [
        (2, jp.nearest_psd),
        (3, jp.nearest_correlation),
    ]:
        value = most(functools.partial(nearest, **bounds), [a])
        yield row(f"Tanaka and Nakata's problem {number}, n = 100", value, "steps")
    weighted = functools.partial(
        jp.nearest_correlation, weights=100 ** families.uniform(rng, 100)
    )
    value = most(weighted, [families.uniform(rng, 100)])
    yield row("Correlation, weights over four decades, n = 100", value, "steps")


def peak_bytes(function: Callable[..., Any], *arguments: Any) -> int:
    use = jax.jit(function).lower(*arguments).compile().memory_analysis()
    assert use is not None
    return (
        use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
    )


def memory() -> Iterable[Row]:
    a = jax.ShapeDtypeStruct((2000, 2000), np.float64)
    peak = peak_bytes(with_gradient(jp.nearest_correlation), a)
    work = "Memory of correlation with gradient, n = 2,000, input and outputs included"
    yield row(work, peak / (8 * a.size), "n×n arrays")


def set_projections(rng: np.random.Generator) -> Iterable[Row]:
    n = 1000
    basis = np.linalg.qr(families.asymmetric(rng, n))[0]
    a = (basis * np.r_[-rng.uniform(0.1, 1, 5), rng.uniform(0.1, 2, n - 5)]) @ basis.T
    nearby = jnp.asarray(a + 1e-3 / n**0.5 * families.uniform(rng, n))
    psd = jp.sets.PSD(block_size=8)
    in_solver = SpectralBounds.of(psd)  # Only a solver has a last cycle to start from.
    full, again = eqx.filter_jit(psd.project), eqx.filter_jit(in_solver._project_again)
    block = again(a, in_solver._memory(nearby))[1]
    assert block.is_usable
    assert np.linalg.norm(again(nearby, block)[0] - full(nearby)) < 1e-10
    gain = ratio(lambda: full(nearby), lambda: again(nearby, block))
    work = "Warm partial-spectrum projection, n = 1,000, 5 below the floor"
    yield [work, f"{gain:.1f} times faster than the full one"]
    for n in (100, 1000):
        a = jnp.asarray(families.asymmetric(rng, n))
        sort, free = (
            seconds(
                functools.partial(
                    eqx.filter_jit(jp.sets.DiagonallyDominant(method=m).project), a
                )
            )
            for m in ("sort", "sort-free")
        )
        yield [
            f"Sort-free dominant rows, n = {n:,}",
            f"{sort / free:.0f} times faster than sorting",
        ]


def report() -> str:
    rng = np.random.default_rng(0)
    rows = [*eigh_times(rng), *steps(rng), *memory(), *set_projections(rng)]
    return f"""\
### Costs

Memory is XLA's own account of the compiled program.

{table(["Work", "Cost"], rows)}"""
