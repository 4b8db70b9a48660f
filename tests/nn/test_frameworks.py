"""`to_covariance`. Its Flax and NumPyro examples run with docs/frameworks.md."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from registry import uses
from support import assert_close

import jaxproj as jp

each_link = pytest.mark.parametrize("link", ["direct", "log", "projection"])


@pytest.mark.parametrize("correlation", [False, True])
@pytest.mark.parametrize(
    "link", [{"link": "direct"}, {"link": "projection", "softness": 0.3}]
)
def test_it_is_the_head_without_its_weights(rng, link, correlation):
    keywords = {"correlation": correlation, **link}
    head = jp.nn.CovarianceHead(5, 4, key=jax.random.key(0), **keywords)
    features = np.float32(30 * rng.normal(size=(3, 5)))
    maps = [head.correlations] + [head.log_deviations] * (not correlation)
    outputs = jnp.concatenate([jax.vmap(linear)(features) for linear in maps], axis=1)
    assert_close(jp.nn.to_covariance(outputs, **keywords), head(features), rtol=1e-4)


@pytest.mark.parametrize("outputs", [np.zeros(4), 1.0])
def test_a_wrong_length_is_named(outputs):
    with pytest.raises(ValueError, match=r"`outputs` must have shape \(..., n\(n \+"):
        jp.nn.to_covariance(outputs, link="direct")


@each_link
@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf])
def test_a_log_deviation_that_is_no_number_is_invalid_input(link, poison):
    with pytest.raises(jp.ProjectionError, match=r"INVALID_INPUT.*entry \(1, 0\)"):
        jp.nn.to_covariance([0, 0, poison], link=link, on_failure="raise")


@each_link
def test_a_head_reports_it_too(link):
    head = jp.nn.CovarianceHead(1, 2, link=link, key=jax.random.key(0))
    head = eqx.tree_at(lambda h: h.log_deviations.bias, head, jnp.array([np.nan, 0]))
    with pytest.raises(jp.ProjectionError, match="INVALID_INPUT"):
        head(jnp.ones(1), on_failure="raise")


@each_link
def test_log_deviations_are_clipped_as_documented(link):
    x = jp.nn.to_covariance([0.0, 31.0, -1e4], link=link, on_failure="raise")
    assert_close(np.log(np.diag(x)), [60, -60], rtol=1e-6)


@uses("head", "direct head")
def test_a_masked_failure_leaves_the_deviations_a_gradient_of_zero(program):
    outputs = np.zeros((2, *program.shape))
    outputs[0, 0] = outputs[1, -1] = np.nan
    outcome = program(outputs, cotangent=0.0, dtype=np.float32)
    assert (outcome.info.status == jp.Status.INVALID_INPUT).all()
    np.testing.assert_array_equal(outcome.gradients["a"], 0)
