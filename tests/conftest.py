import os

os.environ["HF_HUB_OFFLINE"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"

import gc
import logging
from functools import cache

import huggingface_hub.constants
import pytest
from hypothesis import settings

from arcompare.cli import main
from arcompare.report.plots import Plot
from arcompare.settings import composition
from arcompare.system.notices import collecting
from tests import tiny

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Only a test that is marked `real` may reach the hub, with its fixtures and subprocesses."""
    offline = huggingface_hub.constants.HF_HUB_OFFLINE = not item.get_closest_marker("real")
    os.environ["HF_HUB_OFFLINE"] = str(int(offline))


@pytest.fixture(scope="module", autouse=True)
def short_collections():
    """The collector would read through all that the libraries have built, time and again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="module", autouse=True)
def each_kind_of_plot_rendered_once(request):
    """Every report's plots are drawn, but to render them takes longer than a small run."""
    render, rendered = Plot.render, {}

    def once(plot, kind):
        parts = (kind, *((axes.get_xlabel(), len(axes.get_children())) for axes in plot.axes))
        if kind != "svg" or parts not in rendered:
            rendered[parts] = render(plot, kind)
        return rendered[parts]

    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.name != "report":
            patch.setattr(Plot, "render", once)
        yield


@pytest.fixture(scope="session")
def folders(tmp_path_factory):
    """Two tiny Llamas on disk, with one tokenizer."""
    root = tmp_path_factory.mktemp("models")
    return [tiny.save(tiny.model("llama", seed), root / f"llama-{seed}") for seed in (0, 1)]


@pytest.fixture(scope="session", autouse=True)
def each_command_composed_once():
    """Hydra is slow, and many commands differ only in text that it never sees."""
    compose, packaged = composition.compose, composition.packaged_configs()
    remembered = cache(lambda name, *overrides: compose(name, list(overrides)))

    def once(name, overrides):
        return remembered(name, *overrides) if name in packaged else compose(name, overrides)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(composition, "compose", once)
        yield


@pytest.fixture
def notices():
    """Those that are given during the test, outside any run."""
    with collecting() as collected:
        yield collected


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder, and gives the exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    log = logging.getLogger("arcompare")
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(log, name, getattr(log, name))

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
