"""Real data sets that load offline, and the tasks that are made of them."""

import importlib.util
import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from statsmodels.datasets import co2, elnino, macrodata, sunspots
from statsmodels.tsa.stattools import acf

from .heads import SECTORS, Part
from .peers import Missing


def stock_returns() -> pd.DataFrame:
    """From skfolio's daily prices of 20 stocks, or the file that SP500 names."""
    path = os.environ.get("SP500")
    if path is None:
        spec = importlib.util.find_spec("skfolio")
        if spec is None or spec.origin is None:
            raise Missing("skfolio, or SP500")
        path = Path(spec.origin).parent / "datasets/data/sp500_dataset.csv.gz"
    prices = pd.read_csv(path, index_col=0)[sum(SECTORS, [])]
    return np.log(prices).diff().dropna()


def _split(x: np.ndarray, y: np.ndarray, seed: int, block: int = 1) -> list[Part]:
    """Half for training and a quarter each for the rest, in blocks of neighbours."""
    blocks = np.arange(len(x)) // block
    place = np.random.default_rng(seed).permutation(blocks[-1] + 1)[blocks] % 4
    masks = [place < 2, place == 2, place == 3]
    x = (x - x[masks[0]].mean(axis=0)) / x[masks[0]].std(axis=0)
    y = y - y[masks[0]].mean(axis=(0, 1))
    return [Part(x[mask], y[mask] / y[masks[0]].std(axis=(0, 1))) for mask in masks]


def breast_cancer(seed: int) -> list[Part]:
    """The errors of a regression of the ten worst measurements on the ten means."""
    rows = np.sqrt(load_breast_cancer().data)
    parts = _split(rows[:, :10], rows[:, None, 20:], seed)
    slopes = np.linalg.lstsq(parts[0].features, parts[0].outcomes[:, 0])[0]
    errors = [y - (x @ slopes)[:, None] for x, y in parts]
    scale = errors[0].std(axis=(0, 1))
    return [Part(x, y / scale) for (x, _), y in zip(parts, errors, strict=True)]


def pairwise_covariance(rng: np.random.Generator, share: float = 0.5) -> np.ndarray:
    """Of the raw breast-cancer columns, with this `share` of the values missing."""
    frame = pd.DataFrame(load_breast_cancer().data)
    return frame.mask(rng.random(frame.shape) < share).cov().to_numpy()


def stocks(seed: int, count: int = 10) -> list[Part]:
    """The next five days' returns, from the volatilities over the last twenty."""
    returns = stock_returns().to_numpy()[:, :: 20 // count]
    days = range(20, len(returns) - 5, 5)
    x = np.array([np.log(returns[t - 20 : t].std(axis=0) + 1e-3) for t in days])
    return _split(x, np.array([returns[t : t + 5] for t in days]), seed, block=13)


def economic_growth() -> pd.DataFrame:
    """Of eight US series, by quarter."""
    names = "realgdp realcons realinv realgovt realdpi cpi m1 unemp"
    return np.log(macrodata.load_pandas().data[names.split()]).diff().dropna()


def economy(seed: int) -> list[Part]:
    """A quarter's growth, from the size of the last four."""
    growth = economic_growth()
    x = np.log((growth - growth.mean()).abs().rolling(4).mean()).to_numpy()[3:-1]
    return _split(x, growth.to_numpy()[4:, None], seed, block=4)


def dithered_digits() -> np.ndarray:
    """Noise within one grey level gives the pixels a density."""
    pixels = load_digits().data
    return pixels + np.random.default_rng(1).uniform(size=pixels.shape)


# Each in its own units.
ROWS = {
    "Breast cancer": lambda: load_breast_cancer().data,
    "20 stocks": lambda: stock_returns().to_numpy(),
    "Digits, dithered": dithered_digits,
    "Digits": lambda: load_digits().data,
    "Wine": lambda: load_wine().data,
    "US economy": lambda: economic_growth().to_numpy(),
}


def correlations(name: str, rows: int) -> np.ndarray:
    """32 estimates, each from so many rows of the square roots."""
    roots = np.sqrt(ROWS[name]())
    draws = (np.random.default_rng(k).permutation(roots)[:rows] for k in range(32))
    return np.stack([np.corrcoef(x.T) for x in draws])


def autocorrelations(name: str, n: int) -> np.ndarray:
    """The Toeplitz matrix of a real series' unbiased estimates."""
    series = {
        "sunspots": lambda: sunspots.load_pandas().data["SUNACTIVITY"],
        "sea temperatures": lambda: elnino.load_pandas().data.iloc[:, 1:].stack(),
        "CO₂ growth": lambda: co2.load_pandas().data["co2"].interpolate().diff()[1:],
    }[name]()
    return toeplitz(acf(series, adjusted=True, nlags=n - 1))
