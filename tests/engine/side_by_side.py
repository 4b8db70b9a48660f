"""Programs whose batched factorisations run at once, on at most two cores."""

import os
from concurrent.futures import ThreadPoolExecutor

if hasattr(os, "sched_setaffinity"):  # With more threads the pool is never exhausted.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

import jax
import jax.numpy as jnp
import numpy as np

import jaxproj as jp

REPEATS = 5
layer = jp.nn.NearestCorrelation()
a, b = np.random.default_rng(0).uniform(-1, 1, (2, 64, 30, 30)).astype(np.float32)


def energy(a):
    return jnp.sum(layer(a) ** 2)


def two_layers(a, b):
    return energy(a) + energy(b)


def beside_cholesky(a, b):
    return energy(a) + jnp.sum(jnp.linalg.cholesky(b @ b.mT + jnp.eye(30)))


def run(gradient):
    return all(np.isfinite(gradient(a, b)).all() for _ in range(REPEATS))


for loss in (two_layers, beside_cholesky):
    gradient = jax.jit(jax.grad(loss, (0, 1)))
    print(loss.__name__, run(gradient), flush=True)
with ThreadPoolExecutor(4) as pool:
    print("four_threads", all(pool.map(run, [gradient] * 4)))
