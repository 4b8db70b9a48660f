"""Repair three real matrices, then train a model through a projection layer.

The data come with statsmodels and scikit-learn: fertility rates from the World Bank,
yearly sunspot numbers from the US National Geophysical Data Center, the UCI wine data,
and US macroeconomic series from the Federal Reserve Bank of St. Louis.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.linalg import toeplitz
from sklearn.datasets import load_wine
from statsmodels.datasets import fertility, macrodata, sunspots
from statsmodels.tsa.stattools import acf

import jaxproj as jp

jax.config.update("jax_enable_x64", True)


def show(title, nearest, a):
    x, info = nearest(a, return_info=True, on_failure="raise")
    before, after = np.linalg.eigvalsh(a)[0], np.linalg.eigvalsh(x)[0]
    print(f"{title} ({len(a)} x {len(a)})")
    print(f"  smallest eigenvalue {before:.3g} -> {after:.3g}")
    print(f"  distance {info.distance:.6f} after {info.steps} steps")
    return x


# Each pair of countries is correlated over the years that both have, so the
# correlations contradict each other.
rates = fertility.load_pandas().data.set_index("Country Name").filter(regex=r"^\d{4}$")
correlations = rates[rates.count(axis=1) >= 20].T.corr().to_numpy()
show("Fertility correlations", jp.nearest_correlation, correlations)

# Unbiased estimates of autocorrelations need not form a valid matrix.
activity = sunspots.load_pandas().data["SUNACTIVITY"]
lags = acf(activity, adjusted=True, nlags=199)
show("Sunspot autocorrelations", jp.nearest_toeplitz, toeplitz(lags))

covariance = np.cov(np.log(load_wine().data), rowvar=False)
dominant = show("Covariance of wine measurements", jp.nearest_sdd, covariance)
print(f"  diagonally dominant: {jp.is_sdd(covariance)} -> {jp.is_sdd(dominant)}")


class Forecaster(eqx.Module):
    """From this quarter's growth rates to the correlations of the next quarter's."""

    network: eqx.nn.MLP
    projection: jp.nn.NearestCorrelation

    def __init__(self, size, key):
        self.network = eqx.nn.MLP(size, size * size, width_size=16, depth=1, key=key)
        self.projection = jp.nn.NearestCorrelation(min_eigenvalue=0.05)

    def __call__(self, growth):
        return self.projection(self.network(growth).reshape(len(growth), -1))


def negative_log_likelihood(model, growth):
    predicted = jax.vmap(model)(growth[:-1])
    log_density = jax.vmap(jax.scipy.stats.multivariate_normal.logpdf, (0, None, 0))
    return -log_density(growth[1:], jnp.zeros(growth.shape[1]), predicted).mean()


@eqx.filter_jit
def train_step(model, state, growth):
    loss, grads = eqx.filter_value_and_grad(negative_log_likelihood)(model, growth)
    updates, state = optimizer.update(grads, state)
    return eqx.apply_updates(model, updates), state, loss


levels = macrodata.load_pandas().data[["realgdp", "realcons", "realinv", "realdpi"]]
growth = np.diff(np.log(levels), axis=0)
growth = (growth - growth.mean(axis=0)) / growth.std(axis=0)

model, optimizer = Forecaster(growth.shape[1], jax.random.key(0)), optax.adam(3e-3)
state = optimizer.init(eqx.filter(model, eqx.is_array))
print("Training through NearestCorrelation on US growth rates")
for step in range(101):
    model, state, loss = train_step(model, state, growth)
    if step % 20 == 0:
        print(f"  step {step:3}  loss {loss:.3f}")
