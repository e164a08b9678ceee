"""The notebooks, and the package once installed away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from arcompare import Result
from tests.support import hub

ROOT = Path(__file__).parents[2]


def notebooks():
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        target = pytest.mark.sat if "cmsgen" in path.read_text() else pytest.mark.real
        yield pytest.param(path, marks=target, id=path.stem)


@pytest.mark.parametrize("path", list(notebooks()))
def test_a_notebook_runs_and_shows_a_picture(path):
    if "espeak-ng" in path.read_text() and not shutil.which("espeak-ng"):
        pytest.skip("it makes its speech with espeak-ng, which .ci/run installs")
    hub.require(*hub.named_in(path.read_text()))
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.real
def test_an_installed_wheel_finds_its_configs_and_models(tmp_path):
    site = tmp_path / "site"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "--no-deps", "-t", site, ROOT], check=True
    )
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "check": True}
    script = "from arcompare.system.files import shipped; print(shipped('models'))"
    models = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, **away)
    assert Path(models.stdout.strip()).is_relative_to(site)
    subprocess.run([site / "bin/arcompare"], **away)
    assert Result.load(next(tmp_path.glob("outputs/*/*"))).converged
