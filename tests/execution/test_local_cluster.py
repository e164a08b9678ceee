import pytest

from arcompare import compare
from tests import tiny, truth


def test_under_uv_run_nothing_is_uploaded_to_workers_on_this_machine(monkeypatch):
    class Asked(Exception):
        pass

    def init(*_, **__):
        raise Asked(ray._private.worker._maybe_modify_runtime_env(None, False) or {})

    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    import ray

    hook = "ray._private.runtime_env.uv_runtime_env_hook._get_uv_run_cmdline"
    monkeypatch.setattr(hook, lambda: ["uv", "run", "arcompare"])
    monkeypatch.setattr(ray, "init", init)
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.setattr(ray, "shutdown", lambda: None)
    for address, uploads in ((None, False), ("127.0.0.1:1", True)):
        with pytest.raises(Asked) as asked:
            compare(*tiny.chains(truth.THREE), workers=2, ray_address=address)
        assert ("working_dir" in asked.value.args[0]) == uploads
