"""Estimate a covariance from few rows, and repair an invalid correlation matrix.

The data come with scikit-learn and statsmodels: UCI's Wisconsin breast cancer
measurements, and fertility rates from the World Bank.
"""

import numpy as np
from sklearn.covariance import LedoitWolf
from sklearn.datasets import load_breast_cancer
from statsmodels.datasets import fertility

import jaxproj as jp

# The columns are in their own units, with variances ten decades apart.
measurements = np.random.default_rng(0).permutation(load_breast_cancer().data)
rows, held_out = measurements[:40], measurements[40:]
fit = jp.estimate_covariance(rows, return_factors=True)

# Ledoit-Wolf needs standardised rows. The logarithms bring its score back to our units.
scales = rows.std(axis=0)
rival = LedoitWolf().fit(rows / scales).score(held_out / scales) - np.log(scales).sum()

print(f"A covariance of shape {fit.matrix.shape} from {len(rows)} rows")
print(f"  log-likelihood of {len(held_out)} held-out rows, per row; higher is better")
print(f"  jaxproj     {fit.log_likelihood(held_out).mean():.2f}")
print(f"  Ledoit-Wolf {rival:.2f}")

# Each pair of countries is correlated over the years that both have, so the
# correlations contradict each other.
rates = fertility.load_pandas().data.set_index("Country Name").filter(regex=r"^\d{4}$")
invalid = rates[rates.count(axis=1) >= 20].T.corr().to_numpy()
valid, info = jp.nearest_correlation(invalid, return_info=True)

before, after = (np.linalg.eigvalsh(np.float64(x))[0] for x in (invalid, valid))
print(f"The correlations of {len(invalid)} countries' fertility rates")
print(f"  smallest eigenvalue {before:.3g} -> {after:.3g}")
print(f"  distance {info.distance:.3f} after {info.steps} steps")
