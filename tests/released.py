"""What a release promised: its signatures, its saved layers and some of its results.

To pin a release, put its `jaxproj` first on the path and run this file with a new
folder under `tests/releases/`. A folder is never written again, and no case is changed.
A folder lacks the cases that were added after it. One that is named for a feature has
only that feature's layers.
"""

import enum
import functools
import inspect
import json
import re
import sys
from pathlib import Path
from types import ModuleType

import equinox as eqx
import jax
import numpy as np

import jaxproj as jp

N = 4
A = np.cos(np.arange(N * N) ** 2.0).reshape(N, N) + np.eye(N)
INVALID = np.where(np.eye(N), A, 4 * A)
FEATURES = 3 * np.sin(np.arange(3 * N) ** 2.0).reshape(3, N)
MASK = np.eye(N, k=1, dtype=bool)
WEIGHTS = 1 + np.add.outer(np.arange(N), np.arange(N)) / 2


def head(key, link="projection", **params):
    return jp.nn.CovarianceHead(N, N, link=link, key=key, **params)


# How to build each layer from a key, and its input.
LAYERS = {
    "projection": (
        lambda key: jp.nn.Projection(jp.nearest_dd, margin=0.3, learn="margin"),
        INVALID,
    ),
    "correlation": (
        lambda key: jp.nn.NearestCorrelation(
            min_eigenvalue=0.1, learn="min_eigenvalue", warm_start=(N, N)
        ),
        INVALID,
    ),
    "psd": (
        lambda key: jp.nn.NearestPSD(
            min_eigenvalue=0.1,
            max_eigenvalue=1.2,
            max_condition=4.0,
            weights=WEIGHTS,
            learn=["weights", "min_eigenvalue", "max_eigenvalue", "max_condition"],
            warm_start=(N, N),
        ),
        INVALID,
    ),
    "sdd": (
        lambda key: jp.nn.NearestSDD(
            margin=WEIGHTS[0] / 9, learn="margin", warm_start=(N, N)
        ),
        INVALID,
    ),
    "toeplitz": (
        lambda key: jp.nn.NearestToeplitz(
            min_eigenvalue=1.2, learn="min_eigenvalue", warm_start=(N, N)
        ),
        INVALID,
    ),
    "regularizer": (
        lambda key: jp.nn.CovarianceRegularizer(
            max_condition=5.0, learn="max_condition", warm_start=(N, N)
        ),
        FEATURES,
    ),
    "head": (
        functools.partial(head, learn="min_eigenvalue", warm_start=(N, N)),
        FEATURES[0],
    ),
    "correlation head": (functools.partial(head, correlation=True), FEATURES[0]),
    "soft head": (
        functools.partial(head, softness=0.3, learn="softness", warm_start=(N, N)),
        FEATURES[0],
    ),
    "bounded head": (
        functools.partial(head, softness=0.3, lower=0.0, upper=0.6, warm_start=(N, N)),
        FEATURES[1],
    ),
    "weighted correlation": (
        lambda key: jp.nn.NearestCorrelation(
            weights=WEIGHTS, lower=-0.3, learn="weights", warm_start=(N, N)
        ),
        INVALID,
    ),
    "toeplitz correlation": (
        lambda key: jp.nn.NearestCorrelation(
            min_eigenvalue=0.2, pattern="toeplitz", warm_start=(N, N)
        ),
        2 * INVALID,
    ),
    "entropy": (
        lambda key: jp.nn.CovarianceRegularizer(
            jp.max_entropy,
            radius=0.3,
            ridge=0.5,
            learn=["radius", "ridge"],
            warm_start=(N, N),
        ),
        FEATURES,
    ),
    "log head": (
        functools.partial(head, link="log", learn="min_eigenvalue", warm_start=(N, N)),
        FEATURES[0],
    ),
    "bounded log head": (
        functools.partial(head, link="log", lower=0.0, upper=0.6),
        FEATURES[1],
    ),
    "direct head": (functools.partial(head, link="direct"), FEATURES[0]),
    "bounded direct head": (
        functools.partial(
            head,
            link="direct",
            lower=np.where(MASK, 0.6, -0.1),
            upper=np.where(MASK, WEIGHTS / 4 + 0.3, 1).clip(0.6),
            min_eigenvalue=0.13,
            learn="min_eigenvalue",
        ),
        3 * FEATURES[1],
    ),
}

CALLS = {
    "correlation": lambda a: jp.nearest_correlation(a, fixed=MASK, weights=WEIGHTS),
    "covariance": lambda a: jp.nearest_covariance(a + 1, min_eigenvalue=0.1),
    "psd": lambda a: jp.nearest_psd(a, lower=0.0, max_condition=9.0),
    "sparse": lambda a: jp.nearest_sparse_sdd(a[0], a[1, :2], [0, 1], [1, 3]),
    "least squares": lambda a: jp.constrained_lstsq(a, a.T + 1, upper=1.0),
    "project": lambda a: jp.project(a, [jp.sets.Hyperplane(WEIGHTS), jp.sets.Box(-1)]),
    "cone": lambda a: jp.project_cone(a[0], a[1:] - 0.2),
    "cut cone": lambda a: jp.project_cut_cone(a.ravel()[:6]),
    "rank": lambda a: jp.nearest_low_rank_correlation(a, 2, return_factors=True),
    "entropy": lambda a: jp.max_entropy(a @ a.T, 0.2, ridge=0.1, return_factors=True),
    "shrink": lambda a: jp.shrink(3 * a - 2 * a * np.eye(N) + np.eye(N)),
    "density": lambda a: jp.nearest_psd(a, trace=1.0, softness=0.1),
    "scaled": lambda a: jp.nearest_correlation(2 * a, variable_weights=WEIGHTS[1]),
    "sequence": lambda a: jp.nearest_autocovariance(a[0] - 1, keep_variance=True),
    "gradient": jax.grad(lambda a: (jp.nearest_correlation(2 * a) ** 3).sum()),
}


def build(name, seed):
    return eqx.nn.make_with_state(LAYERS[name][0])(jax.random.key(seed))


@eqx.filter_jit
def apply(layer, x, state, **controls):
    (output, info), state = layer(x, state, return_info=True, **controls)
    return output, info, state


def input_of(name):
    return LAYERS[name][1].astype(np.float32)


def results_of(name):
    """In float64, so the caller turns that on."""
    return [np.asarray(x) for x in jax.tree.leaves(jax.jit(CALLS[name])(A))]


def parameters(function):
    """Name, kind and default of each parameter."""

    def default(value):
        if value is inspect.Parameter.empty:
            return None
        return re.sub(r"<function (\w+) at \w+>", r"\1", repr(value))

    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in found]


def surface(module=jp, prefix="jp"):
    """Every public name: a callable's parameters, or else its fields or its value."""
    names = {}
    for name in module.__all__:
        member, path = getattr(module, name), f"{prefix}.{name}"
        if isinstance(member, ModuleType):
            names |= surface(member, path)
        elif not isinstance(member, type):
            names[path] = parameters(member)
        elif issubclass(member, enum.Enum):
            names |= {f"{path}.{each.name}": each.value for each in member}
        elif issubclass(member, Exception):
            names[path] = member.__base__.__name__
        elif issubclass(member, tuple):
            names[path] = parameters(member)
        else:
            names[path] = parameters(member.__init__)
            for method in ("__call__", "project", "unprojected"):
                if method in dir(member):
                    names[f"{path}.{method}"] = parameters(getattr(member, method))
    return names


def record(folder):
    folder.mkdir()
    lines = [f" {json.dumps(k)}: {json.dumps(v)}" for k, v in surface().items()]
    (folder / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    outputs = {}
    for name in LAYERS:
        layer, state = build(name, seed=0)
        # As if trained, so that a leaf that fails to load changes the output.
        layer = jax.tree.map(lambda x: 3 * x + 0.2 if eqx.is_array(x) else x, layer)
        outputs[f"layer {name}"], _, state = apply(layer, input_of(name), state)
        eqx.tree_serialise_leaves(folder / name.replace(" ", "_"), (layer, state))
    with jax.enable_x64(True):
        for name in CALLS:
            outputs |= {f"call {name} {k}": x for k, x in enumerate(results_of(name))}
    np.savez(folder / "outputs.npz", **outputs)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
