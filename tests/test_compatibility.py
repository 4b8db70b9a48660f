"""Programs and files from every release keep working. `released.py` has the cases."""

import json
import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import released
from support import assert_nearest

import jaxproj as jp

RELEASES = "e402337", "e6c341c", "77c6270"
FOLDERS = [Path(__file__).parent / "releases" / name for name in RELEASES]
# CHANGELOG.md has the upgrade step for each.
NEW_DEFAULTS = {
    ("jp.nn.CovarianceRegularizer", "fn"): "None",
    ("jp.nn.CovarianceHead", "link"): "None",
    ("jp.nn.to_covariance", "link"): "None",
}
OUTPUTS = {
    folder: np.load(folder / "outputs.npz")
    for folder in [*FOLDERS, FOLDERS[0].with_name("direct-link")]
}


def pinned(names, key):
    """Each case, with each release that has it."""
    cases = [
        pytest.param(folder, name, id=f"{folder.name}-{name}")
        for name in names
        for folder, outputs in OUTPUTS.items()
        if key.format(name) in outputs
    ]
    assert {case.values[1] for case in cases} == set(names)
    return pytest.mark.parametrize(("release", "name"), cases)


def accepts_every_call(new, old):
    """Old parameters keep their place and default, and new ones are optional."""
    is_positional = [p for p in old if p[1].startswith("POSITIONAL")]
    added = [p for p in new if p not in old]
    return (
        new[: len(is_positional)] == is_positional
        and all(p in new for p in old)
        and all(default or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize("release", FOLDERS, ids=lambda path: path.name)
def test_public_names_keep_their_signatures(release):
    now = released.surface()
    for name, old in json.loads((release / "surface.json").read_text()).items():
        if isinstance(old, list):
            old = [[p, kind, NEW_DEFAULTS.get((name, p), x)] for p, kind, x in old]
            assert accepts_every_call(now[name], old), name
            assert not old or not accepts_every_call(now[name][1:], old)
        else:
            assert now[name] == old, name


@pytest.mark.parametrize("module", [jp, jp.nn, jp.sets, jp.linalg, jp.optim])
def test_a_pickle_names_only_the_public_module(module):
    for name in module.__all__:
        if callable(member := getattr(module, name)):
            pickled = pickle.dumps(member, protocol=0)
            assert pickled.startswith(f"c{module.__name__}\n{name}\n".encode())
            assert pickle.loads(pickled) is member


@pinned(released.LAYERS, "layer {}")
def test_saved_layers_load_whole_and_give_their_output(release, name):
    like, a = released.build(name, seed=1), released.input_of(name)
    with (release / f"{name.replace(' ', '_')}.eqx").open("rb") as file:
        layer, state = eqx.tree_deserialise_leaves(file, like)
        assert file.read() == b""
    expected = OUTPUTS[release][f"layer {name}"]

    def run(state, steps):
        controls = {"max_steps": np.array(steps), "on_failure": "last"}
        return released.apply(layer, a, state, **controls)[:2]

    (warm, warm_info), (cold, cold_info) = run(state, 10_000), run(like[1], 10_000)
    assert warm_info.converged and cold_info.converged
    assert_nearest(warm, expected, expected)
    assert_nearest(cold, expected, expected)
    if jax.tree.leaves(state):  # The saved multipliers still mean the solution.
        assert_nearest(run(state, 1)[0], expected, expected)
        assert cold_info.steps > 0 and warm_info.steps <= cold_info.steps


@pinned(released.CALLS, "call {} 0")
def test_calls_give_the_released_results(x64, release, name):
    outputs = OUTPUTS[release]
    results = released.results_of(name)
    assert len(results) == sum(key.startswith(f"call {name} ") for key in outputs)
    for k, result in enumerate(results):
        assert_nearest(result, outputs[f"call {name} {k}"], released.A)
