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


def test_quickstart_repairs_real_matrices_and_its_loss_falls(tmp_path):
    command = [sys.executable, FOLDER / "quickstart.py"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    repaired = re.findall(r"smallest eigenvalue \S+ -> (\S+)", done.stdout)
    assert len(repaired) == 3 and min(map(float, repaired)) > 0
    assert "distance 11.234700" in done.stdout
    losses = [float(loss) for loss in re.findall(r"loss (\S+)", done.stdout)]
    assert losses[-1] < losses[0] - 1
