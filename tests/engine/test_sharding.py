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
from registry import N, uses
from support import assert_close, symmetric

import jaxproj as jp

SPLIT = PartitionSpec("devices")


def mesh_of(axis_type):
    return jax.make_mesh((2,), ("devices",), axis_types=(axis_type,))


def value_and_gradient(nearest):
    def both(a):
        x, pull = jax.vjp(nearest, a)
        return x, pull(jnp.cos(a))[0]

    return both


def lowered(function, arguments, how):
    """For two devices, with the arguments placed on them."""
    mesh = mesh_of(AxisType.Explicit if "explicit" in how else AxisType.Auto)
    if how == "explicit-vmap":
        function = jax.vmap(function)
    if how == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)
    placed = jax.device_put(arguments, NamedSharding(mesh, SPLIT))
    with jax.set_mesh(mesh):
        return jax.jit(function).lower(*placed), placed


def assert_stays_sharded(function, arguments, how, expected):
    program, placed = lowered(function, arguments, how)
    program = program.compile()
    assert "all-gather" not in program.as_text()
    results, sharding = program(*placed), jax.tree.leaves(placed)[0].sharding
    for x, y in zip(*map(jax.tree.leaves, (results, expected)), strict=True):
        assert x.sharding.is_equivalent_to(sharding, x.ndim)
        assert_close(x, y, atol=2e-4, equal_nan=False)


def is_split(lowered):
    return all(
        x.sharding.spec[:1] == SPLIT[:1] for x in jax.tree.leaves(lowered.out_info)
    )


# Between them they hold every solver, every derivative and every kind of keyword.
ROWS = {
    "correlation": {},
    "many tiny": {},
    "refined": {},
    "large covariance": {"max_condition": 9.0},
    "toeplitz": {},
    "autocovariance": {},
    "hermitian block": {"softness": 0.3},
    "hermitian spectrum": {"trace": 4.0, "max_condition": 5.0, "softness": 0.2},
    "missing": {"weights": 1 - np.eye(N)[::-1]},
    "sdd": {},
    "large sdd": {},
    "shrink": {},
    "max entropy": {"radius": 0.1, "ridge": 0.1},
    "cut cone": {},
    "two tones": {},
    "rank": {},
    "factors": {},
}


def posed(program, rng):
    """A function of sharded arrays alone, its arguments, and the plain results."""
    a = rng.uniform(-1, 1, (program.size, *program.shape))
    if program.name == "max entropy":
        a = a @ a.mT / 8
    elif a.ndim == 3:
        a = symmetric(a) * (1 - np.eye(len(a[0]))) * 1.5 + np.eye(len(a[0]))
    else:
        a[:, 0] = 1

    def function(*arguments):
        outcome = program.evaluate(*arguments, max_steps=1000)
        return outcome.result, outcome.gradients["a"]

    keywords = ROWS[program.name] | {"dtype": np.float32}
    plain = program(a, **keywords)
    return function, program.batch(a, **keywords), (plain.result, plain.gradients["a"])


@uses(*ROWS)
def test_a_batch_stays_sharded(program, rng):
    function, arguments, expected = posed(program, rng)
    assert_stays_sharded(function, arguments, "auto", expected)


@uses(*ROWS)
def test_each_device_can_take_its_part_alone(program, rng):
    """`shard_map` checks while it traces that every value varies as it should."""
    text = lowered(*posed(program, rng)[:2], "shard_map")[0].as_text()
    assert "manual_computation" in text and "all_reduce" not in text


@uses("many tiny", "toeplitz", "missing")
def test_an_explicit_mesh_keeps_the_batch_split(program, rng):
    assert is_split(lowered(*posed(program, rng)[:2], "explicit")[0])


@pytest.mark.parametrize("how", ["shard_map", "explicit", "explicit-vmap"])
@pytest.mark.parametrize("nearest", [jp.nearest_correlation, jp.nearest_sdd])
def test_every_way_to_shard_gives_the_plain_results(rng, nearest, how):
    a, both = rng.normal(size=(4, 5, 5)).astype(np.float32), cached(nearest)
    assert_stays_sharded(both.__wrapped__, (a,), how, both(a))


@pytest.mark.parametrize("keywords", [{"pattern": "toeplitz"}, {"lower": 0.0}], ids=str)
def test_the_users_vmap_over_an_explicit_mesh_keeps_the_batch_split(keywords):
    both = value_and_gradient(functools.partial(jp.nearest_psd, **keywords))
    assert is_split(
        lowered(both, (np.ones((4, 5, 5), np.float32),), "explicit-vmap")[0]
    )


@functools.cache
def cached(nearest):
    return jax.jit(value_and_gradient(nearest))


@pytest.mark.parametrize("how", ["auto", "shard_map", "explicit", "explicit-vmap"])
def test_a_matrix_function_stays_sharded(rng, how):
    factors = rng.normal(size=(4, 5, 20)).astype(np.float32)
    a, both = factors @ factors.mT / 20, cached(jp.linalg.sqrtm)
    assert_stays_sharded(both.__wrapped__, (a,), how, both(a))


HEADS = {
    "direct": functools.partial(jp.nn.to_covariance, link="direct", lower=0.0),
    "toeplitz": jp.nn.to_toeplitz,
}


@pytest.mark.parametrize("how", ["auto", "shard_map", "explicit", "explicit-vmap"])
@pytest.mark.parametrize("name", HEADS)
def test_a_head_stays_sharded(rng, name, how):
    def both(outputs):
        x, pull = jax.vjp(HEADS[name], outputs)
        return x, pull(jnp.cos(x))[0]

    outputs = rng.uniform(-1, 1, (4, 6)).astype(np.float32)
    assert_stays_sharded(both, (outputs,), how, jax.jit(both)(outputs))


def test_one_sdd_problem_is_sharded_by_rows(rng):
    a, mesh = rng.normal(size=(64, 64)).astype(np.float32), mesh_of(AxisType.Auto)
    sharding = NamedSharding(mesh, SPLIT)
    placed = jax.device_put(a, sharding)
    both = value_and_gradient(jp.nearest_sdd)
    program = jax.jit(both, out_shardings=sharding).lower(placed).compile()
    assert "[64,64]" not in program.as_text()  # No device ever holds a whole matrix.
    for result, expected in zip(program(placed), jax.jit(both)(a), strict=True):
        assert_close(result, expected, atol=2e-4)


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
    assert_close(together, [alone, alone], atol=1e-5)
