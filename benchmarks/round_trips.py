"""How often an accelerator would wait for the host to test a data-dependent loop."""

import collections
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxproj as jp
from jaxproj._linalg import backend

from . import families
from .peers import with_gradient
from .timing import progress, table


def count(function: Callable[[Any], Any], a: Any) -> tuple[int, int]:
    """Of loops and of branches, in the program for an accelerator, on any device."""
    tests: collections.Counter[str] = collections.Counter()
    while_loop, cond = jax.lax.while_loop, jax.lax.cond

    def tally(kind: str) -> None:
        jax.debug.callback(lambda: tests.update([kind]))

    def counted_loop(proceed: Any, advance: Any, carry: Any) -> Any:
        tally("loop")
        return while_loop(proceed, lambda x: (tally("loop"), advance(x))[1], carry)

    def counted_branch(*arguments: Any) -> Any:
        tally("branch")
        return cond(*arguments)

    with (
        mock.patch.multiple(jax.lax, while_loop=counted_loop, cond=counted_branch),
        mock.patch.object(backend, "name", lambda: "gpu"),
    ):
        jax.clear_caches()
        jax.block_until_ready(jax.jit(function)(a))
        jax.effects_barrier()
    jax.clear_caches()
    return tests["loop"], tests["branch"]


def report() -> str:
    rng, rows = np.random.default_rng(0), []
    a = np.float32([families.uniform(rng, 30) for _ in range(32)])
    for nearest in (jp.nearest_correlation, jp.nearest_toeplitz, jp.nearest_sdd):
        progress(nearest.__name__)
        rows.append([f"`{nearest.__name__}`", *count(with_gradient(nearest), a)])
    return f"""\
### Round trips to the host

A GPU waits at each test of a loop whose length depends on the data, and at each branch.
These are the counts for the value and the gradient of 32 float32 matrices of n = 30,
with the program for an accelerator run on the CPU.

{table(["Function", "Loop tests", "Branches"], rows)}"""
