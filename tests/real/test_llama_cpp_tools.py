"""Against llama.cpp's converter, server and llama-perplexity. LLAMA_CPP names a source tree."""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import httpx
import numpy as np
import pytest
import torch

from arcompare import compare
from arcompare.checkpoints.finding.sources import find_source
from arcompare.checkpoints.gguf import read_configs, read_tokenizer
from arcompare.checkpoints.gguf.files import read_metadata
from arcompare.checkpoints.gguf.splits import SPLITS
from arcompare.oracles.roles import SIDES
from tests import tiny
from tests.checkpoints.gguf.cases import CASES, WIDTH, distance, load, source
from tests.checkpoints.gguf.writing import copy
from tests.real.serving import llama_server
from tests.support import gemma, smollm
from tests.support.prompts import PROMPTS

pytestmark = pytest.mark.llamacpp

# The converter knows tokenizers by a hash, so it is told to leave out those of the tiny models.
CONVERT_EACH = """
import json, sys, traceback
from pathlib import Path
sys.path[:0] = [sys.argv[1], sys.argv[1] + "/gguf-py"]
import conversion, gguf

for folder in Path(sys.argv[2]).iterdir():
    try:
        name = json.loads((folder / "config.json").read_text())["architectures"][0]
        kind = conversion.get_model_class(name)
        kind.set_vocab, kind.no_mtp = lambda self: None, True
        kind(folder, gguf.LlamaFileType.ALL_F32, folder / "model.gguf", eager=True).write()
    except Exception:
        (folder / "failure").write_text(traceback.format_exc())
"""
TEXTS = [
    "It's 1234567 o'clock, I'LL say:  $3.50!!\r\n\n\tfooBar HTTPServer/x\n",
    "def f(x):\n        return x  # two  \n" + " " * 70 + "y",
    " Naïve café, Übung, 你好。привет, नमस्ते 🙂 <b>`a`</b>   ",
    "<bos><start_of_turn>user\nHi<end_of_turn>\n<|im_start|> x<|im_end|>",
]
SEPARATOR = "\n__ggml_vocab_test__\n"
VOCABULARIES = [
    *("llama-spm", "llama-bpe", "phi-3", "qwen2", "qwen35", "gpt-2", "mpt", "falcon"),
    *("starcoder", "refact", "command-r", "deepseek-coder", "deepseek-llm", "gemma-4"),
]


@pytest.fixture(scope="module")
def tree():
    assert "LLAMA_CPP" in os.environ, "set LLAMA_CPP to a source tree of llama.cpp"
    return Path(os.environ["LLAMA_CPP"])


@pytest.fixture(scope="module")
def converted(tree, tmp_path_factory):
    root = tmp_path_factory.mktemp("converted")
    words = tiny.tokenizer([*tiny.WORDS, *map(str, range(WIDTH - len(tiny.WORDS)))])
    for case in CASES:
        tiny.save(source(case), root / case, words)
    subprocess.run([sys.executable, "-c", CONVERT_EACH, tree, root], check=True)
    return root


@pytest.mark.parametrize("case", CASES)
def test_a_converted_model_is_its_source(converted, case):
    failure = converted / case / "failure"
    assert not failure.exists(), failure.read_text()
    assert distance(source(case), load(converted / case / "model.gguf")) < 1e-4


def test_smollm2_in_shards_is_its_source(tree, tmp_path):
    command = [sys.executable, tree / "convert_hf_to_gguf.py", smollm.base(), "--outtype=f32"]
    subprocess.run([*command, f"--outfile={tmp_path}/x.gguf", "--split-max-tensors=99"], check=True)
    first, _, _ = sorted(tmp_path.glob("x-*.gguf"))
    prompts = ["The capital of France is", "One, two, three. " * 60]
    assert compare(smollm.base(), first, prompts=prompts, length=1, estimator="exact").tv < 1e-4


@pytest.mark.parametrize("name", VOCABULARIES)
def test_the_ids_are_those_that_llama_cpp_is_tested_for(tree, name):
    path = tree / f"models/ggml-vocab-{name}.gguf"
    tokenizer = read_tokenizer(find_source(str(path), "reference.path"), "reference")
    texts = Path(f"{path}.inp").read_bytes().decode().removesuffix(SEPARATOR).split(SEPARATOR)
    for text, line in zip(texts, Path(f"{path}.out").read_text().splitlines(), strict=True):
        ids = [int(i) for i in line.split()]
        assert tokenizer.encode(text, add_special_tokens=False) == ids, text
        assert tokenizer.decode(ids) == text


def require_same_tokens(path, log):
    file = find_source(str(path), "reference.path")
    tokenizer = read_tokenizer(file, "reference")
    with llama_server(path, log, "--verbosity", "4") as url:  # it then logs its stops
        for text in TEXTS:
            reply = httpx.post(f"{url}/tokenize", json={"content": text, "add_special": True})
            assert tokenizer.encode(text) == reply.json()["tokens"], text
            assert tokenizer.decode(tokenizer.encode(text, add_special_tokens=False)) == text
    stops = {int(i) for i in re.findall(r"EOG token += (\d+)", log.read_text())}
    assert set(read_configs(file, "reference")[1].eos_token_id) == stops


@pytest.mark.parametrize("model", [smollm, gemma])
def test_a_real_file_has_the_ids_and_stops_of_the_server(model, tmp_path):
    require_same_tokens(model.gguf(), tmp_path / "log")


@pytest.mark.parametrize("rule", {split: name for name, split in SPLITS.items()}.values())
def test_each_rule_splits_as_the_server_does(tree, rule, tmp_path):
    words = read_metadata(find_source(str(tree / "models/ggml-vocab-llama-bpe.gguf"), "path"))
    keys = {key: value for key, value in words.items() if key.startswith("tokenizer.")}
    model = source("llama-tied", vocab_size=len(keys["tokenizer.ggml.tokens"]))
    copy(model, "llama", tmp_path / "model.gguf", keys | {"tokenizer.ggml.pre": rule})
    require_same_tokens(tmp_path / "model.gguf", tmp_path / "log")


@pytest.fixture(scope="module")
def llama_perplexity(tree):
    """Built in the tree, unoptimised, since the models are tiny. It needs CMake and a compiler."""
    build = tree / "build-arcompare"
    switches = ["LLAMA_OPENSSL", "LLAMA_BUILD_SERVER", "LLAMA_BUILD_TESTS", "LLAMA_BUILD_EXAMPLES"]
    switches += ["LLAMA_BUILD_APP", "LLAMA_USE_PREBUILT_UI", "GGML_OPENMP", "GGML_LLAMAFILE"]
    flags = ["-DCMAKE_BUILD_TYPE=None", *(f"-D{switch}=OFF" for switch in switches)]
    subprocess.run(["cmake", "-S", tree, "-B", build, *flags], check=True)
    subprocess.run(["cmake", "--build", build, "--target", "llama-perplexity"], check=True)
    return build / "bin/llama-perplexity"


def test_held_out_figures_are_those_of_llama_perplexity(tree, llama_perplexity, tmp_path):
    """It scores the second half of each chunk, which is the whole chunk less its first half."""
    words = read_metadata(find_source(str(tree / "models/ggml-vocab-llama-spm.gguf"), "path"))
    keys = {key: value for key, value in words.items() if key.startswith("tokenizer.")}
    model = source("llama-tied", vocab_size=len(keys["tokenizer.ggml.tokens"]))
    files, text, size = [tmp_path / "p.gguf", tmp_path / "q.gguf"], tmp_path / "text.txt", 64
    for file in files:
        copy(model, "llama", file, keys)
        for weight in model.model.layers.parameters():
            weight.data += 0.03 * torch.randn_like(weight)
    text.write_text(" ".join(PROMPTS))

    shared = [llama_perplexity, "-c", str(size), "-t", "1", "--kl-divergence-base", tmp_path / "kl"]
    shared += ["-ctk", "f32", "-ctv", "f32", "-fa", "off"]
    subprocess.run([*shared, "-m", files[0], "-f", text], check=True)
    report = subprocess.check_output([*shared, "-m", files[1], "--kl-divergence"], text=True)
    names = (r"Mean PPL\(base\)", r"Mean PPL\(Q\)", "Mean +KLD", "Same top p")
    theirs = [float(re.search(rf"{name} *: *([\d.]+)", report)[1]) for name in names]

    ids = read_tokenizer(find_source(str(files[0]), "path"), "path").encode(text.read_text())
    chunks = [[ids[0], *ids[i + 1 : i + size]] for i in range(0, len(ids) - size + 1, size)]

    def totals(tokens):
        texts = [chunk[:tokens] for chunk in chunks]
        found = compare(*files, texts=texts, length=1, epsilon=0.4).text_figures
        logs = [math.log(found[f"{side}_perplexity"]["value"]) for side in SIDES]
        figures = found["kl_reference_candidate"]["mean"], found["top1_agreement"]
        means = [*logs, *(figure["value"] for figure in figures)]
        return np.array(means) * (tokens - 1)

    log_p, log_q, kl, agreement = (totals(size) - totals(size // 2 + 1)) / (size // 2 - 1)
    ours = [math.exp(log_p), math.exp(log_q), kl, 100 * agreement]
    print(ours, theirs)
    assert ours == pytest.approx(theirs, rel=2e-3)  # it keeps the base's scores in 16 bits
