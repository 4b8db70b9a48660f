"""`to_covariance`. Its Flax and NumPyro examples run with docs/frameworks.md."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxproj as jp


@pytest.mark.parametrize("correlation", [False, True])
def test_it_is_the_head_without_its_weights(rng, correlation):
    keywords = {"correlation": correlation, "softness": 0.3}
    head = jp.nn.CovarianceHead(5, 4, key=jax.random.key(0), **keywords)
    features = np.float32(30 * rng.normal(size=(3, 5)))
    maps = [head.correlations] + [head.log_deviations] * (not correlation)
    outputs = jnp.concatenate([jax.vmap(linear)(features) for linear in maps], axis=1)
    np.testing.assert_allclose(
        jp.nn.to_covariance(outputs, **keywords), head(features), rtol=1e-4
    )


@pytest.mark.parametrize("outputs", [np.zeros(4), 1.0])
def test_a_wrong_length_is_named(outputs):
    with pytest.raises(ValueError, match=r"`outputs` must have shape \(..., n\(n \+"):
        jp.nn.to_covariance(outputs)
