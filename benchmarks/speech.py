"""Whisper base against tiny beside plain transformers, and memory against the number of clips.

python -m benchmarks.speech [speed] [clips]

Each row is a process of its own, with one thread. Reading the weights is not timed.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from transformers import AutoModelForSpeechSeq2Seq, AutoProcessor
from transformers.modeling_outputs import BaseModelOutput

from arcompare import compare
from arcompare.runs.planning import make_plan
from arcompare.settings.checking import make_settings
from benchmarks.common import print_machine, print_table

BASE, TINY = "openai/whisper-base", "openai/whisper-tiny"
SEQUENCES, LENGTH, RATE = 64, 16, 16000
CLIPS = (50, 200)


def clip(seed: int) -> dict[str, Any]:
    """Noise, after which hardly two sequences share a prefix. Every clip is padded to 30 s."""
    samples = np.random.default_rng(seed).normal(0, 0.1, RATE).astype(np.float32)
    return {"audio": {"array": samples, "sampling_rate": RATE}}


def side(name: str) -> dict[str, Any]:
    model = AutoModelForSpeechSeq2Seq.from_pretrained(name)
    return {"path": model, "tokenizer": AutoProcessor.from_pretrained(name)}


@torch.no_grad()
def plain(sides: list[dict[str, Any]]) -> None:
    """As `generate` with num_return_sequences: one encoder pass, and a cache for each row."""
    processor, models = sides[0]["tokenizer"], [one["path"] for one in sides]
    processor.tokenizer.set_prefix_tokens("en", "transcribe", predict_timestamps=False)
    features = processor(clip(0)["audio"]["array"], sampling_rate=RATE, return_tensors="pt")
    encoded = [model.get_encoder()(**features)[0].expand(SEQUENCES, -1, -1) for model in models]
    ids = torch.tensor([processor.tokenizer.prefix_tokens] * SEQUENCES)
    caches: list[dict[str, Any]] = [{}, {}]
    for _ in range(LENGTH):
        tables = []
        for model, states, cache in zip(models, encoded, caches, strict=True):
            output = model(encoder_outputs=BaseModelOutput(states), decoder_input_ids=ids, **cache)
            name = "cache" if "cache" in output.keys() else "past_key_values"  # noqa: SIM118
            cache[name] = output[name]
            tables.append(output.logits[:, -1].log_softmax(-1))
        ids = torch.multinomial(tables[0].exp(), 1)


def engine(sides: list[dict[str, Any]]) -> None:
    """With the checks of both models, and every sequence to its full length."""
    work = {"prompts": [clip(0)], "language": "en", "length": LENGTH, "stop": "none"}
    settings = make_settings(work | {"reference": sides[0], "candidate": sides[1]})
    pair = make_plan(settings).load().pair
    pair.trace(np.arange(SEQUENCES) % 2, np.random.default_rng(0).spawn(SEQUENCES))


def many_clips(count: int, sides: list[dict[str, Any]]) -> None:
    """The encoders lose their attention layers, for speed. Keys and values are as large as ever."""
    for one in sides:
        del one["path"].get_encoder().layers[:]
    sides[1]["path"].get_decoder().layer_norm.weight.data *= 1.1
    work = {"language": "en", "length": 2, "epsilon": 0.001, "progress": False}
    compare(*sides, prompts=[clip(seed) for seed in range(count)], max_sequences=count, **work)


def measured(work: Callable[[list[dict[str, Any]]], None], names: tuple[str, str]) -> list[float]:
    torch.set_num_threads(1)
    sides = [side(name) for name in names]
    began = time.process_time()
    work(sides)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return [time.process_time() - began, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)]


def apart(*job: Any) -> list[float]:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["arcompare.runs.comparison", "arcompare.pairing.in_tokens"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(measured, *job).result()


def main(parts: list[str]) -> None:
    print_machine()
    if "speed" in parts:
        rows = [[work.__name__, *apart(work, (BASE, TINY))] for work in (engine, plain)]
        print_table([f"{SEQUENCES} × {LENGTH} tokens", "CPU seconds", "peak GB"], rows)
    if "clips" in parts:
        rows = [[count, *apart(partial(many_clips, count), (TINY, TINY))] for count in CLIPS]
        print_table(["clips, and sequences", "CPU seconds", "peak GB"], rows)


if __name__ == "__main__":
    main(sys.argv[1:] or ["speed", "clips"])
