"""Several CPU devices, and two processes."""

import functools
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxproj as jp

SPLIT = PartitionSpec("devices")


def mesh_of(axis_type):
    return jax.make_mesh((2,), ("devices",), axis_types=(axis_type,))


@functools.cache
def value_and_gradient(nearest):
    def both(a):
        x, pull = jax.vjp(nearest, a)
        return x, pull(jnp.cos(a))[0]

    return both


def assert_stays_sharded(nearest, a, how):
    mesh = mesh_of(AxisType.Explicit if "explicit" in how else AxisType.Auto)
    plain = sharded = value_and_gradient(nearest)
    if how == "explicit-vmap":
        sharded = jax.vmap(plain)
    if how == "shard_map":
        sharded = jax.shard_map(plain, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)
    sharding = NamedSharding(mesh, SPLIT)
    placed = jax.device_put(a, sharding)
    with jax.set_mesh(mesh):
        program = jax.jit(sharded).lower(placed).compile()
    assert "all-gather" not in program.as_text()
    for result, expected in zip(program(placed), jax.jit(plain)(a), strict=True):
        assert result.sharding.is_equivalent_to(sharding, a.ndim)
        np.testing.assert_allclose(result, expected, atol=2e-4)


WAYS = ["auto", "shard_map", "explicit", "explicit-vmap"]
DOORS = {
    "correlation": (jp.nearest_correlation, (4, 5, 5)),
    "many tiny": (jp.nearest_correlation, (64, 4, 4)),
    "refined": (jp.nearest_correlation, (2, 20, 20)),
    "large covariance": (
        lambda a: jp.nearest_covariance(jnp.cos(a) + 2, max_condition=9.0),
        (2, 32, 32),
    ),
    "sdd": (jp.nearest_sdd, (4, 5, 5)),
    "large sdd": (jp.nearest_sdd, (2, 40, 40)),
    "toeplitz": (jp.nearest_toeplitz, (4, 5, 5)),
    "bounds": (lambda a: jp.nearest_psd(a, lower=0.0, max_condition=9.0), (4, 5, 5)),
    "cut cone": (jp.project_cut_cone, (4, 6)),
    "tones": (lambda a: jp.nearest_low_rank_toeplitz(a, 2), (4, 5, 5)),
    "rank": (lambda a: jp.nearest_low_rank_correlation(a, 2), (4, 5, 5)),
    "factors": (lambda a: jp.nearest_factor_correlation(a, 2), (4, 5, 5)),
}
HEADLINES = ["correlation", "many tiny", "sdd", "toeplitz", "bounds"]
SLOW_TO_COMPILE = ["refined", "large covariance", "tones", "rank", "factors"]


def marks_of(name, how):
    is_repeat = how != "shard_map" and name not in ("correlation", "sdd")
    return [pytest.mark.exhaustive] if is_repeat or name in SLOW_TO_COMPILE else []


@pytest.mark.parametrize(
    ("name", "how"),
    [
        pytest.param(name, how, marks=marks_of(name, how))
        for name in DOORS
        for how in (WAYS if name in HEADLINES else WAYS[:2])
    ],
)
def test_a_batch_stays_sharded(rng, name, how):
    nearest, shape = DOORS[name]
    assert_stays_sharded(nearest, rng.normal(size=shape).astype(np.float32), how)


def test_one_sdd_problem_is_sharded_by_rows(rng):
    a, mesh = rng.normal(size=(64, 64)).astype(np.float32), mesh_of(AxisType.Auto)
    sharding = NamedSharding(mesh, SPLIT)
    placed = jax.device_put(a, sharding)
    both = value_and_gradient(jp.nearest_sdd)
    program = jax.jit(both, out_shardings=sharding).lower(placed).compile()
    assert "[64,64]" not in program.as_text()  # No device ever holds a whole matrix.
    for result, expected in zip(program(placed), jax.jit(both)(a), strict=True):
        np.testing.assert_allclose(result, expected, atol=2e-4)


def test_two_processes_train_like_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = [sys.executable, str(Path(__file__).with_name("distributed_step.py"))]
    commands = [script, [*script, address, "0"], [*script, address, "1"]]
    processes = [
        subprocess.Popen(c, stdout=subprocess.PIPE, text=True) for c in commands
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0, 0]
    alone, *together = (
        np.array(out.splitlines()[-1].split(), float) for out in outputs
    )
    assert np.abs(alone).max() > 1e-3
    np.testing.assert_allclose(together, [alone, alone], atol=1e-5)
