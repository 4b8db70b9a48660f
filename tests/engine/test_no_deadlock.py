"""The releases of jaxlib that hang cannot be installed, and this one does not hang."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

HERE = Path(__file__).parent


def test_the_releases_that_hang_are_excluded():
    project = tomllib.loads((HERE.parents[1] / "pyproject.toml").read_text())["project"]
    requirements = map(Requirement, project["dependencies"])
    (allowed,) = (each.specifier for each in requirements if each.name == "jaxlib")
    releases = ["0.9.2", "0.10.0", "0.10.1", "0.10.2", "0.11.0", "0.11.1"]
    assert list(allowed.filter(releases)) == ["0.9.2", "0.11.1"]


@pytest.mark.core
def test_factorisations_side_by_side_return():
    command = [sys.executable, HERE / "side_by_side.py"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    expected = ["two_layers True", "beside_cholesky True", "four_threads True"]
    assert done.stdout.splitlines() == expected, done.stderr
