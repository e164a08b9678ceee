"""Real Ray, on loopback."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from arcompare import InputError, Markov, Result, compare, from_sampler, record
from tests import tiny, truth
from tests.support import toy_texts as toy

pytestmark = pytest.mark.real


@pytest.fixture(scope="module")
def cluster():
    os.environ |= {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    import ray

    address = ray.init("local", num_cpus=2, include_dashboard=False).address_info["gcs_address"]
    assert address.startswith("127.0.0.1:")
    yield address
    ray.shutdown()


def test_workers_give_the_same_answer_though_one_is_killed(cluster, tmp_path):
    class Doomed(Markov):
        def start(self, prefixes, rows, steps):
            if os.getpid() != driver:
                (tmp_path / str(os.getpid())).touch()
                self.batches = getattr(self, "batches", 0) + 1
                if self.batches == 3 and not (tmp_path / "killed").exists():
                    (tmp_path / "killed").touch()
                    os.kill(os.getpid(), signal.SIGKILL)
            return super().start(prefixes, rows, steps)

    driver, pair = os.getpid(), (Doomed(*truth.THREE[0]), Markov(*truth.THREE[1]))
    alone, shared = (compare(*pair, length=6, batch_size=8, workers=n) for n in (1, 2))
    assert (shared.tv, shared.low, shared.high) == (pytest.approx(alone.tv), alone.low, alone.high)
    assert (shared.sequences, shared.examples) == (alone.sequences, alone.examples)
    assert (tmp_path / "killed").exists()
    assert len(list(tmp_path.iterdir())) >= 3


def test_a_worker_loads_language_models_from_their_folders(cluster, folders):
    settings = {"prompt": "a b", "length": 3, "epsilon": 0.2}
    alone, shared = (compare(*folders, **settings, ray_address=x) for x in (None, cluster))
    assert (shared.sequences, shared.tv) == (alone.sequences, pytest.approx(alone.tv, abs=1e-5))


def test_the_sandwich_changes_levels_alike_on_workers(cluster):
    pair, settings = tiny.samplers(truth.THREE), {"length": 8, "epsilon": 0.2}
    alone, shared = (compare(*pair, workers=n, **settings) for n in (1, 2))
    assert (shared.history, shared.queries) == (alone.history, alone.queries)


def test_bad_input_on_a_worker_keeps_its_message(cluster):
    faulty = from_sampler(lambda prefix, count, rng: [9] * count, 3, name="faulty")
    with pytest.raises(InputError, match="id 9, out of range"):
        compare(Markov(*truth.THREE[0]), faulty, length=2, workers=2)


def test_a_cluster_is_joined_by_address_and_one_worker_never_imports_ray(cluster):
    script = f"""
import sys, arcompare
pair = "bundled:made-a", "bundled:made-b"
alone = arcompare.compare(*pair, epsilon=0.1)
assert "ray" not in sys.modules
shared = arcompare.compare(*pair, epsilon=0.1, workers=2, ray_address={cluster!r})
assert shared.converged and abs(shared.tv - alone.tv) < 1e-5
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=200).returncode == 0


def test_sigterm_while_a_local_ray_starts_ends_the_run_cleanly(tmp_path):
    command = [sys.executable, "-m", "arcompare", "-cn", "made", "workers=2", f"output={tmp_path}"]
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and len(started := process.children(recursive=True)) < 3:
            time.sleep(0.02)
        process.terminate()
        assert process.wait(120) == 130
    assert Result.load(tmp_path).stopped == "interrupted"
    ended = psutil.wait_procs(started, timeout=30)[0]
    assert all(x in ended or x.status() == psutil.STATUS_ZOMBIE for x in started)


def test_workers_measure_bytes_and_play_a_recording(cluster, tmp_path):
    chains, vocabularies = toy.fair_letters(), (toy.LETTERS, toy.PAIRS)
    in_bytes = [tiny.side(x, toy.tokenizer(y)) for x, y in zip(chains, vocabularies, strict=True)]
    first, second = tiny.chains(truth.THREE)
    for pair in (in_bytes, [record(first, tmp_path, length=4, workers=2), second]):
        alone, shared = (compare(*pair, length=4, epsilon=0.2, workers=n) for n in (1, 2))
        assert (shared.sequences, shared.tv) == (alone.sequences, pytest.approx(alone.tv))


def test_workers_measure_groups_worst_prompts_layers_and_sides_as_used(cluster, folders):
    prompts = [{"prompt": text, "kind": text[0]} for text in ("a", "a b", "c")]
    asked = {"prompts": prompts, "length": 2, "epsilon": 0.2, "group_epsilon": 0.2}
    where = {"group_field": "kind", "worst_prompts": 1, "by": "block", "max_tv": 0.3}
    for more in (where, {"as_used": True, "temperature": 1.0, "repetition_penalty": 1.3}):
        alone, shared = (compare(*folders, **asked, **more, workers=n) for n in (1, 2))
        assert shared.sequences == alone.sequences
        for figures in ("groups", "worst_prompts", "layers", "curve"):
            ours, theirs = ([x["tv"] for x in getattr(one, figures)] for one in (alone, shared))
            assert ours == pytest.approx(theirs, abs=1e-4)
