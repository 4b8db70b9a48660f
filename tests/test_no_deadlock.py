"""Our factorisations never run side by side, or beside one of the result.

On a CPU, jaxlib 0.10 shares a batched LAPACK call out over its thread pool and blocks a
thread of that pool to wait. On two cores, two such calls at once wait for ever.
"""

import functools
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxproj as jp

CALLS = {
    "correlation": jp.nearest_correlation,
    "large correlation": lambda a: jp.nearest_correlation(jnp.tile(a, (1, 103, 103))),
    "large sdd": lambda a: jp.nearest_sdd(jnp.tile(a, (1, 8, 8))),
    "large covariance": lambda a: jp.nearest_covariance(
        jnp.tile(a, (1, 8, 8)).astype(np.float32), max_condition=9.0
    ),
    "toeplitz": jp.nearest_toeplitz,
    "condition": functools.partial(jp.nearest_psd, max_condition=9.0),
    "bounds": functools.partial(jp.nearest_correlation, max_condition=9.0, lower=0.0),
    "fixed": functools.partial(
        jp.nearest_correlation, fixed=np.eye(5, k=1, dtype=bool)
    ),
    "cone": lambda a: jp.project_cone(a[:, 0], a),
    "tones": lambda a: jp.nearest_low_rank_toeplitz(a, 2),
    "loadings": lambda a: jp.nearest_low_rank_correlation(a, 2),
    "factors": lambda a: jp.nearest_factor_correlation(a, 2),
    "least squares": lambda a: jp.constrained_lstsq(a, a + 1, lower=0.0),
}


def concurrent_factorisations(function):
    """The pairs of LAPACK calls in which neither awaits the other."""
    a = jax.ShapeDtypeStruct((3, 5, 5), np.float64)
    text = jax.jit(function).lower(a).compile().as_text()
    factorises, pairs = set(), []
    # A computation is printed before its callers, and an instruction before its users.
    for name, body in re.findall(
        r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M
    ):
        awaits, calls = {}, {}
        for line in body.splitlines():
            own, *used = re.findall(r"%[\w.\-]+", line)
            awaits[own] = set(used).union(*(awaits.get(x, ()) for x in used))
            if 'custom_call_target="lapack' in line or factorises.intersection(used):
                calls[own] = re.findall(r'op_name="([^"]*)', line)
                factorises.add(name)
        pairs += [
            (first, calls[first], second, calls[second])
            for first, second in itertools.combinations(calls, 2)
            if first not in awaits[second]
        ]
    return pairs


def test_the_check_sees_independent_calls(x64):
    assert concurrent_factorisations(
        lambda a: (jnp.linalg.cholesky(a), jnp.linalg.eigh(a))
    )


@pytest.mark.parametrize("name", CALLS)
def test_value_and_gradient_factorise_in_sequence(x64, name):
    def loss(a):
        x = CALLS[name](a)
        x = x if x.ndim == 3 else jax.vmap(jnp.diag)(x)
        return jnp.sum(jnp.linalg.cholesky(x))

    assert concurrent_factorisations(jax.value_and_grad(loss)) == []
