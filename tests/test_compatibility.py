"""Programs and files from every release keep working. `released.py` has the cases."""

import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import released
from support import assert_nearest

FOLDERS = sorted((Path(__file__).parent / "releases").iterdir())
pytestmark = pytest.mark.parametrize("release", FOLDERS, ids=lambda path: path.name)


def accepts_every_call(new, old):
    """Old parameters keep their place and default, and new ones are optional."""
    is_positional = [p for p in old if p[1].startswith("POSITIONAL")]
    added = [p for p in new if p not in old]
    return (
        new[: len(is_positional)] == is_positional
        and all(p in new for p in old)
        and all(default or kind.startswith("VAR") for _, kind, default in added)
    )


def test_public_names_keep_their_signatures(release):
    now = released.surface()
    for name, old in json.loads((release / "surface.json").read_text()).items():
        if isinstance(old, list):
            assert accepts_every_call(now[name], old), name
            assert not old or not accepts_every_call(now[name][1:], old)
        else:
            assert now[name] == old, name


@pytest.mark.parametrize("name", released.LAYERS)
def test_saved_layers_load_whole_and_give_their_output(release, name):
    like, a = released.build(name, seed=1), released.input_of(name)
    with (release / f"{name.replace(' ', '_')}.eqx").open("rb") as file:
        layer, state = eqx.tree_deserialise_leaves(file, like)
        assert file.read() == b""
    expected = np.load(release / "outputs.npz")[f"layer {name}"]
    warm, warm_steps, _ = released.apply(layer, a, state)
    cold, cold_steps, _ = released.apply(layer, a, like[1])
    assert_nearest(warm, expected, expected)
    assert_nearest(cold, expected, expected)
    if jax.tree.leaves(state):  # The saved multipliers still mean the solution.
        assert cold_steps > 0 and warm_steps <= (cold_steps + 1) // 2


@pytest.mark.parametrize("name", released.CALLS)
def test_calls_give_the_released_results(x64, release, name):
    outputs = np.load(release / "outputs.npz")
    results = released.results_of(name)
    assert len(results) == sum(key.startswith(f"call {name} ") for key in outputs)
    for k, result in enumerate(results):
        assert_nearest(result, outputs[f"call {name} {k}"], released.A)
