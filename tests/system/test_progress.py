import io
import threading

import pytest

from arcompare import compare
from arcompare.checkpoints import model_cache
from arcompare.system import progress


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.terminal, self.loading = terminal, threading.Event()

    def isatty(self):
        return self.terminal

    def write(self, text):
        if "loading the candidate [" in text:
            self.loading.set()
        return super().write(text)


def test_a_terminal_is_told_what_is_loading(folders, monkeypatch):
    def slowly(source, config, side, name, *rest):
        assert name == "reference" or screen.loading.wait(60)
        return load(source, config, side, name, *rest)

    screen, load = Screen(terminal=True), model_cache.load_pretrained
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress, "TICK", 0.01)
    monkeypatch.setattr(model_cache, "load_pretrained", slowly)
    compare(*folders, length=2, epsilon=0.3, progress=True)
    assert "loading the candidate [" in screen.getvalue()
    assert "Loading weights" in screen.getvalue()


@pytest.mark.parametrize(("terminal", "wanted"), [(False, True), (True, False)])
def test_nothing_is_drawn_in_a_file_or_unasked(folders, monkeypatch, tmp_path, terminal, wanted):
    monkeypatch.setattr("sys.stderr", screen := Screen(terminal))
    monkeypatch.setattr(progress, "TICK", 0.001)
    compare(*folders, length=2, epsilon=0.3, progress=wanted, output=tmp_path)
    assert screen.getvalue() == ""
