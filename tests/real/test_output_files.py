"""Files that real llama.cpp and real `vllm run-batch` wrote, against the same weights run here."""

import json
import os
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir
from pathlib import Path

import httpx
import pytest

from arcompare import InputError, compare
from tests.real.serving import llama_server
from tests.real.test_vllm import LOOPBACK
from tests.support import smollm
from tests.support.prompts import PROMPTS

PAGE = Path(__file__).parents[2] / "docs/reference/outputs.md"


def written_by_llama_cpp(folder, cache):
    """Through the writer that the manual shows."""
    folder.mkdir()
    prompts = sorted(PROMPTS[:20] * 10)
    flags = "--cache-type-k", cache, "--cache-type-v", cache, "--flash-attn", "on"
    with llama_server(smollm.gguf(), folder / "log", *flags) as url:

        def complete(prompt):
            body = {
                "prompt": prompt,
                "n_predict": 16,
                "temperature": 1,
                "samplers": ["temperature"],
            }
            body |= {"n_probs": 1, "return_tokens": True}
            return httpx.post(f"{url}/completion", json=body, timeout=600).json()

        with ThreadPoolExecutor(4) as pool:
            replies = iter(list(pool.map(complete, prompts)))

    def generate(prompt, max_tokens, temperature):
        assert (max_tokens, temperature) == (16, 1)
        reply = next(replies)
        scores = [step["logprob"] for step in reply["completion_probabilities"]]
        whole = len(scores) == len(reply["tokens"])  # it gives none for part of a character
        return reply["tokens"], scores if whole else None, reply["stop_type"] == "eos"

    with chdir(folder):
        writer = re.search(r"import json.*?(?=```)", PAGE.read_text(), re.DOTALL)[0]
        exec(writer, {"prompts": prompts, "generate": generate})
    return folder / "replies.jsonl"


def written_by_vllm(model, folder, batches):
    """One run for several batches, each a list of requests' bodies."""
    lines = {
        name: [
            {"custom_id": f"{name}-{i}", "method": "POST", "url": "/v1/chat/completions", "body": x}
            for i, x in enumerate(bodies)
        ]
        for name, bodies in batches.items()
    }
    every = [json.dumps(line) for own in lines.values() for line in own]
    (folder / "in.jsonl").write_text("\n".join(every))
    command = [os.environ["VLLM_PYTHON"], "-m", "vllm.entrypoints.launchers.run_batch"]
    command += ["-i", "in.jsonl", "-o", "out.jsonl", "--model", model, "--enforce-eager"]
    command += ["--served-model-name", "m", "--dtype", "float32", "--max-model-len", "128"]
    environment = os.environ | LOOPBACK | {"VLLM_CPU_KVCACHE_SPACE": "1"}
    subprocess.run(command, cwd=folder, env=environment, check=True)
    results = (folder / "out.jsonl").read_text().splitlines()
    for name, own in lines.items():
        (folder / f"{name}-requests.jsonl").write_text("\n".join(map(json.dumps, own)))
        ours = (line for line in results if json.loads(line)["custom_id"].startswith(name))
        (folder / f"{name}.jsonl").write_text("\n".join(ours))


def bodies(count, **fields):
    chats = ([{"role": "user", "content": prompt}] for prompt in PROMPTS[:count])
    return [{"model": "m", "messages": chat, "max_tokens": 12, **fields} for chat in chats]


SCORED = {"logprobs": True, "top_logprobs": 10, "temperature": 1, "n": 10}
BATCHES = {
    "scored": [*bodies(20, **SCORED), *bodies(1, **SCORED | {"model": "absent", "n": 1})],
    "truncated": bodies(10, **SCORED, top_p=0.8),
    "greedy": bodies(40, temperature=0),
}


def shown(result):
    print(result.candidate, result.tv, result.low, result.high, result.stopped, result.notices)
    return result


@pytest.mark.llamacpp
def test_llama_cpp_under_a_4_bit_and_a_16_bit_cache(tmp_path):
    small, large = (
        shown(compare(smollm.base(), written_by_llama_cpp(tmp_path / cache, cache)))
        for cache in ("q4_0", "f16")
    )
    assert (small.length, small.sequences, small.prompt_count) == (16, 200, 20)
    assert 0 < large.low < large.high < small.low  # it also rounds activations to 8 bits


@pytest.mark.vllm
def test_vllm_run_batch(tmp_path, instruct):
    written_by_vllm(instruct, tmp_path, BATCHES)

    def measure(name, **settings):
        results, requests = (tmp_path / f"{name}{end}.jsonl" for end in ("", "-requests"))
        return shown(compare(instruct, results, prompts=requests, **settings))

    scored, greedy = measure("scored"), measure("greedy")
    assert (scored.sequences, scored.length) == (201, 12)
    assert scored.low < 1e-3  # what float32 rounding gives, as with the server
    assert scored.high < 0.1  # a failed request is among them
    assert (greedy.low, greedy.sequences) == (0, 40)
    assert greedy.high < 0.2
    with pytest.raises(InputError, match="scores"):  # by default they come before top-p
        measure("truncated")
