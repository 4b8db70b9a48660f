"""The notebooks and the quickstart run, and the committed plots are in place."""

import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_plots(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=pytest.mark.xdist_group(path.stem), id=path.stem)
        for path in sorted(FOLDER.glob("*.ipynb"))
    ],
)
def test_notebook_runs_without_warnings_and_is_saved_with_its_plots(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    saved_plots = count_plots(notebook)
    nbclient.execute(notebook, cwd=str(tmp_path))
    assert count_plots(notebook) == saved_plots > 0
    errors = [x.text for x in outputs(notebook) if x.get("name") == "stderr"]
    assert [text for text in errors if "Warning" in text] == []


def test_quickstart_beats_ledoit_wolf_and_repairs_a_real_matrix(tmp_path):
    command = [sys.executable, FOLDER / "quickstart.py"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    ours, theirs = re.findall(r"(?:jaxproj|Ledoit-Wolf) +(\S+)", done.stdout)
    assert float(ours) > float(theirs) + 1
    ((before, after),) = re.findall(r"smallest eigenvalue (\S+) -> (\S+)", done.stdout)
    assert float(before) < 0 < float(after)
    assert "distance 11.235 " in done.stdout
