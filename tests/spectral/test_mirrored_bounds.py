"""Every function that takes `lower` and `upper` reads them in the same way."""

import jax
import numpy as np
import pytest
from sklearn.datasets import load_wine
from support import assert_close

import jaxproj as jp
from jaxproj.numpyro import ConstrainedLKJ

N = 6
A = 0.9 * np.eye(N) + 0.1
SAMPLE = np.corrcoef(load_wine().data[:, :N].T)
IS_KNOWN = np.maximum(*np.indices((N, N))) < 5


def link(name):
    return lambda **bounds: jp.nn.to_covariance(np.zeros(21), link=name, **bounds)


CALLS = {
    "correlation": lambda **bounds: jp.nearest_correlation(A, **bounds),
    "covariance": lambda **bounds: jp.nearest_covariance(A, **bounds),
    "psd": lambda **bounds: jp.nearest_psd(A, **bounds),
    "least squares": lambda **bounds: jp.constrained_lstsq(A, A, **bounds),
    "project": lambda **bounds: jp.project(A, [jp.sets.PSD(), jp.sets.Box(**bounds)]),
    "repair": lambda **bounds: jp.repair(A, **bounds).matrix,
    "bijector": lambda **bounds: jp.CorrelationBijector(N, **bounds)(np.zeros(5)),
    "prior": lambda **bounds: ConstrainedLKJ(N, 2.0, **bounds).support.feasible_like(A),
    **{name: link(name) for name in ("direct", "log", "projection")},
}


def known(values):
    return {
        "lower": np.where(IS_KNOWN, values, -np.inf),
        "upper": np.where(IS_KNOWN, values, np.inf),
    }


@pytest.mark.parametrize("name", CALLS)
def test_known_entries_may_be_asymmetric_by_a_rounding(dtype, name):
    assert (SAMPLE != SAMPLE.T)[IS_KNOWN].any()
    single = np.float32(SAMPLE)
    single = np.where(np.tri(N), single, np.nextafter(single, np.float32(1)))
    for values in SAMPLE, single:
        x = np.asarray(CALLS[name](**known(values)))
        assert_close(x[IS_KNOWN], SAMPLE[IS_KNOWN], atol=2e-7)
        np.testing.assert_array_equal(x, x.T)


def test_so_may_traced_ones_and_those_of_a_lag(x64):
    x = jax.jit(CALLS["correlation"])(**known(SAMPLE))
    assert_close(x[IS_KNOWN], SAMPLE[IS_KNOWN], atol=1e-15)
    values = 0.5 ** np.abs(np.subtract(*np.indices((N, N))))
    x = jp.nearest_toeplitz(A, **known(values + 1e-16 * np.arange(N)))
    assert_close(x[IS_KNOWN], values[IS_KNOWN], atol=1e-15)


def test_a_rounding_is_judged_by_the_variances_and_not_by_the_entry():
    a = np.float32([[1, 1e-3], [1e-3 + 2e-8, 1]]) * np.float32([[1e4, 10], [10, 1e-2]])
    is_pair = ~np.eye(2, dtype=bool)
    x = jp.nearest_psd(
        a, lower=np.where(is_pair, a, -np.inf), upper=np.where(is_pair, a, np.inf)
    )
    assert_close(x, a, rtol=1e-4)


def test_known_entries_that_disagree_are_still_refused(x64):
    bounds = known(SAMPLE + 1e-5 * np.eye(N, k=1))
    with pytest.raises(jp.ProjectionError, match="INFEASIBLE"):
        CALLS["correlation"](on_failure="raise", **bounds)
    with pytest.raises(ValueError, match="`lower` must not exceed `upper`"):
        CALLS["direct"](**bounds)


@pytest.mark.parametrize("keyword", ["lower", "upper"])
@pytest.mark.parametrize(
    "call",
    [*CALLS.values(), lambda **bounds: jp.nearest_toeplitz(A, **bounds)],
    ids=[*CALLS, "toeplitz"],
)
def test_a_vector_is_refused(call, keyword):
    with pytest.raises(ValueError, match=rf"`{keyword}`.*\(6,\)"):
        call(**{keyword: np.linspace(0.1, 0.3, N)})
