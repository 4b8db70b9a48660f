"""The wait for a first call: tracing and compiling, against unrolled Dykstra."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxproj as jp

from .peers import dykstra_cycles, with_gradient
from .timing import progress, table

TURNS = 3
UNIT = "100 unrolled Dykstra cycles"
LAYERS = {
    UNIT: jax.vmap(functools.partial(dykstra_cycles, cycles=100)),
    "`nearest_psd`": jp.nearest_psd,
    "`nearest_sdd`": jp.nearest_sdd,
    "`nearest_correlation`": jp.nearest_correlation,
    "`nearest_toeplitz`": jp.nearest_toeplitz,
    "Correlation with `lower` and `max_condition`": functools.partial(
        jp.nearest_correlation, lower=-0.3, max_condition=100.0
    ),
}


def compile_time(layer: Callable[[Any], Any]) -> float:
    """In CPU seconds."""
    jax.clear_caches()
    a = jax.ShapeDtypeStruct((32, 20, 20), np.float32)
    start = time.process_time()
    jax.jit(with_gradient(layer)).lower(a).compile()
    return time.process_time() - start


def report() -> str:
    times: dict[str, list[float]] = {name: [] for name in LAYERS}
    with jax.enable_x64(False):
        for turn in range(TURNS):  # They take turns, since a machine's speed drifts.
            progress(f"First calls, turn {turn + 1} of {TURNS}")
            for name, layer in LAYERS.items():
                times[name].append(compile_time(layer))
    medians = {name: np.median(each) for name, each in times.items()}
    rows = [[name, f"{cpu / medians[UNIT]:.1f}"] for name, cpu in medians.items()]
    return f"""\
### The first call

Tracing and compiling the value and the gradient of 32 float32 matrices of n = 20, on
JAX {jax.__version__}; the median of {TURNS} turns. Each new shape, dtype or set of
keywords pays this once, and new parameter values do not.
[A cache](scaling.md#the-first-call) keeps compiled programs between runs.

{table(["Function", "CPU time, relative"], rows)}"""
