"""`ConstrainedLKJ`, against a Metropolis chain in NumPy and NumPyro's own LKJ."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, init_to_feasible, init_to_median
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import initialize_model
from registry import zeros_and_signs
from support import assert_close, assert_has_cholesky, equicorrelation

from jaxproj.numpyro import ConstrainedLKJ

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def default_promotion():
    """NumPyro needs it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def metropolis(rng, lower, upper, chains=500, sweeps=100):
    """Independent draws from the uniform density: the ends of many chains."""
    x = np.tile(np.clip(0, lower, upper), (chains, 1, 1))
    for i, j in np.tile(np.argwhere(np.triu(lower < upper)), (sweeps, 1)):
        trial = x.copy()
        trial[:, i, j] = trial[:, j, i] = x[:, i, j] + rng.uniform(-0.5, 0.5, chains)
        is_inside = (lower[i, j] < trial[:, i, j]) & (trial[:, i, j] < upper[i, j])
        # A change of one pair can make one eigenvalue negative, but not two.
        is_inside &= np.linalg.det(trial) > 0
        x[is_inside] = trial[is_inside]
    return x


def test_nuts_draws_the_uniform_prior_in_float32(rng):
    bounds, draws = zeros_and_signs(8), 1000
    kernel = NUTS(lambda: numpyro.sample("x", ConstrainedLKJ(8, **bounds)))
    sampler = MCMC(kernel, num_warmup=300, num_samples=draws, progress_bar=False)
    sampler.run(KEY, extra_fields=("diverging",))
    assert sampler.get_extra_fields()["diverging"].mean() < 0.03
    x, pairs = sampler.get_samples()["x"], np.triu(bounds["lower"] < bounds["upper"])
    assert x.dtype == np.float32
    assert_has_cholesky(x)
    ours, theirs = np.asarray(x)[:, pairs], metropolis(rng, **bounds)[:, pairs]
    centre = theirs.mean(axis=0)
    for power in (1, 2):
        a, b = (ours - centre) ** power, (theirs - centre) ** power
        counts = effective_sample_size(a[None])
        error = np.sqrt(a.var(axis=0) / counts + b.var(axis=0) / len(b))
        assert counts.min() > draws / 5
        assert (np.abs(a.mean(axis=0) - b.mean(axis=0)) < 4 * error).all()


def test_autonormal_recovers_a_correlation_matrix(rng):
    lower, upper = np.zeros((4, 4)), np.ones((4, 4)) - np.eye(4, k=3)
    truth = equicorrelation(4, 0.4) - 0.4 * (np.eye(4, k=3) + np.eye(4, k=-3))
    rows = np.float32(rng.multivariate_normal(np.zeros(4), truth, 1000))

    def model():
        x = numpyro.sample("x", ConstrainedLKJ(4, 2.0, lower=lower, upper=upper))
        with numpyro.plate("row", len(rows)):
            numpyro.sample("y", dist.MultivariateNormal(jnp.zeros(4), x), obs=rows)

    guide = AutoNormal(model)
    svi = SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO())
    fit = svi.run(KEY, 600, progress_bar=False)
    assert np.isfinite(fit.losses).all()
    x = guide.sample_posterior(KEY, fit.params, sample_shape=(100,))["x"]
    assert (x[:, 0, 3] == 0).all() and 0.005 < x[:, 0, 1].std() < 0.05
    assert_close(x.mean(axis=0), truth, atol=0.08)


@pytest.mark.parametrize("strategy", [init_to_feasible, init_to_median])
def test_other_starts_work_in_a_plate(strategy):
    def model():
        with numpyro.plate("group", 2):
            numpyro.sample("x", ConstrainedLKJ(3, lower=0.2))

    start = initialize_model(KEY, model, init_strategy=strategy).param_info
    assert start.z["x"].shape == (2, 3) and np.isfinite(start.potential_energy)


def test_the_density_is_lkjs_less_a_constant_and_zero_outside():
    theirs = dist.LKJ(3, 2.5)
    x = theirs.sample(KEY, (40,))
    ours = jax.jit(lambda prior: prior.log_prob(x))(ConstrainedLKJ(3, 2.5, upper=0.3))
    is_inside = np.triu(x, 1).max(axis=(1, 2)) < 0.3
    assert 5 < is_inside.sum() < 35 and (ours[~is_inside] == -np.inf).all()
    assert_close(ours[is_inside], 1.5 * np.linalg.slogdet(x)[1][is_inside], atol=1e-4)


def test_the_transform_has_an_inverse_and_the_right_volume(x64, rng):
    prior = ConstrainedLKJ(6, **zeros_and_signs(6))
    transform, z = dist.biject_to(prior.support), rng.uniform(-2, 2, 12)
    x, pairs = transform(z), np.triu(np.less(*zeros_and_signs(6).values()))
    assert prior.support(x) and prior.support(prior.support.feasible_like(x))
    assert_close(transform.inv(x), z, atol=1e-8)
    expected = np.linalg.slogdet(jax.jacfwd(transform)(z)[pairs])[1]
    assert_close(transform.log_abs_det_jacobian(z, x), expected, atol=1e-7)


def test_misuse_names_the_cause():
    with pytest.raises(NotImplementedError, match="no exact sampler"):
        ConstrainedLKJ(3).sample(KEY)
    with pytest.raises(ValueError, match="`concentration` must be a positive scalar"):
        ConstrainedLKJ(3, 0.0)
    with pytest.raises(TypeError, match="`concentration` is traced"):
        jax.jit(lambda value: ConstrainedLKJ(3, value))(1.0)


def test_without_numpyro_the_error_names_the_extra():
    program = "import sys; sys.modules['numpyro'] = None; import jaxproj.numpyro"
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True
    )
    assert 'pip install "jaxproj[numpyro]"' in run.stderr
