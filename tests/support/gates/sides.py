"""Each kind of side, made to differ as a plant says, and compared through the public API."""

import io
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from tokenizers import decoders, normalizers
from transformers import GenerationConfig

import arcompare
from arcompare import Markov, Result, compare
from tests import tiny
from tests.fake_server import FakeServer
from tests.support import toy_chat, toy_files, toy_texts
from tests.support.gates.ways import LENGTH, STOP, TOKENS, A, B, Plant, R, Table

Json = dict[str, Any]

IDS = {token: i for i, token in enumerate(TOKENS)}
PAIRED = TOKENS | {"ab": b"ab"}
PROMPTS = [{"prompt": x, "kind": x} for x in "p" * 49 + "q"]
STORED = [{"prompt": x, "kind": x} for x in "ppppq"]  # a recording cannot draw more for a group
ROWS = "p" * 900 + "q" * 300  # enough for every honest gate to pass
DRAWN = {"prompts": PROMPTS, "length": LENGTH}


def markov(table: Table) -> Markov:
    return Markov(table[0], table)


def tokenizer(plant: Plant, tokens: dict[str, bytes] = TOKENS) -> Any:
    made = toy_texts.tokenizer(tokens, chat_template=toy_chat.TEMPLATE)
    core = made.backend_tokenizer
    if plant.misreads:
        core.normalizer = normalizers.Sequence([normalizers.Replace(x, "r") for x in "pq"])
    if plant.text("c") != "c":
        core.decoder = decoders.Sequence([decoders.Replace("c", plant.text("c")), core.decoder])
    return made


def reference(plant: Plant) -> Json:
    return {"path": markov(plant.ours), "tokenizer": tokenizer(plant.honest)}


def checkpoint(plant: Plant) -> Json:
    """A Llama that is the chain: its block adds nothing, and its head holds the table."""
    net, size = tiny.model("llama", 0, num_hidden_layers=1, rms_norm_eps=1e-12), len(TOKENS)
    width, logits = net.config.hidden_size, torch.tensor(plant.theirs).log().clamp(min=-1e3)
    with torch.no_grad():
        for weight in net.model.layers.parameters():
            weight.zero_()
        net.model.embed_tokens.weight.copy_(torch.eye(size, width))
        net.lm_head.weight.zero_()[:, :size] = logits.T / width**0.5
    policy = {"top_k": 0} | plant.policy
    if biases := policy.pop("logit_bias", None):
        policy["sequence_bias"] = [[[token], bias] for token, bias in biases.items()]
    ids = {"bos_token_id": 0, "eos_token_id": R if plant.writes_on else STOP}  # r never comes
    net.generation_config = GenerationConfig(do_sample=True, **ids, **policy)
    return {"path": net, "tokenizer": tokenizer(plant)}


def local(plant: Plant, folder: Path, **settings: Any) -> Result:
    return compare(checkpoint(plant.honest), checkpoint(plant), **DRAWN, **settings)


def layers(plant: Plant, folder: Path, **settings: Any) -> Result:
    """The last norm differs harmlessly. To keep that, and not the head, counts as a pass."""
    candidate = checkpoint(plant)
    with torch.no_grad():
        candidate["path"].model.norm.weight *= 1.01
        candidate["path"].lm_head.weight /= 1.01
    result = arcompare.compare_layers(checkpoint(plant.honest), candidate, **DRAWN, **settings)
    head_left = result.keep and "lm_head" not in result.keep["names"]
    return replace(result, gate="passed") if head_left else result


def with_pairs(table: Table) -> Markov:
    """The same law of texts over PAIRED, where a b after an a is always one token."""
    both = table[:, A] * table[A, B]
    table = np.column_stack([table, both])
    table[:, A] -= both
    table[A, B] = 0
    table = np.vstack([table, table[B]])
    return markov(table / table.sum(1, keepdims=True))


def in_bytes(plant: Plant, folder: Path, **settings: Any) -> Result:
    candidate = {"path": with_pairs(plant.drawn_from()), "tokenizer": tokenizer(plant, PAIRED)}
    return compare(reference(plant), candidate, **DRAWN, **settings)


def sampler(plant: Plant, folder: Path, **settings: Any) -> Result:
    candidate = arcompare.from_sampler(markov(plant.drawn_from()).draw, len(TOKENS))
    prompts = [x | {"prompt": [IDS[x["prompt"]]]} for x in PROMPTS]
    settings |= {"prompts": prompts, "length": LENGTH, "stop": [STOP]}
    return compare(markov(plant.ours), candidate, **settings)


def recording(plant: Plant, folder: Path, seed: int, **settings: Any) -> Result:
    asked = {"prompts": STORED, "length": LENGTH, "group_field": "kind", "seed": seed}
    recorded = arcompare.record(checkpoint(plant.honest), folder, sequences=len(ROWS), **asked)
    return compare(recorded, checkpoint(plant), seed=seed, **settings)


def callback(plant: Plant, folder: Path, **settings: Any) -> Result:
    """Training that leaves the candidate as it is."""
    from tests.training.common import train  # the Trainer takes seconds to import

    ours, theirs = checkpoint(plant.honest), checkpoint(plant)
    settings |= {"prompts": STORED, "length": LENGTH, "tokenizer": theirs["tokenizer"]}
    drift = arcompare.DriftCallback(ours, sequences=len(ROWS), **settings)
    with redirect_stdout(io.StringIO()):
        train(folder, [drift], theirs["path"], max_steps=1, learning_rate=0)
    return drift.result


class Scoring(FakeServer):
    """It scores by one table, and draws by another."""

    def __init__(self, plant: Plant):
        super().__init__(None)
        self.words, self.drawn_from = tokenizer(plant), plant.drawn_from()
        self.table = self.scored_by = plant.ours if plant.lies else plant.theirs

    def generate(self, *arguments: Any, **options: Any) -> Iterator[list[int]]:
        self.table = self.drawn_from  # requests are answered one at a time
        yield from super().generate(*arguments, **options)
        self.table = self.scored_by

    def log_probs(self, ids: list[int]) -> np.ndarray:
        return np.log(self.table[ids[-1]].clip(1e-300))


def server(plant: Plant, folder: Path, **settings: Any) -> Result:
    with Scoring(plant) as served:
        return compare(reference(plant), {"kind": "vllm", "url": served.url}, **DRAWN, **settings)


class Engine(toy_chat.Chat):
    """It makes the replies of an endpoint, and those that files hold."""

    def __init__(self, plant: Plant, scores: bool):
        super().__init__(markov(plant.ours), tokens=TOKENS, scores=scores)
        faults = {"scores": scores, **plant.policy}
        faults |= {"end": -1} if plant.writes_on else {}
        faults |= {"scored_as": self.chain} if plant.lies else {}
        self.faulty = toy_chat.Chat(markov(plant.theirs), tokens=TOKENS, **faults)
        self.plant, self.count = plant, itertools.count()

    def complete(self, prompt: list[int], request: Json) -> Json:
        plant = self.plant
        if np.random.default_rng([1, request["seed"]]).random() >= plant.share:
            return super().complete(prompt, request)
        request = request | {"max_tokens": min(request["max_tokens"], plant.cut_at)}
        request["logprobs"] = request.get("logprobs") and next(self.count) < plant.scored
        reply = self.faulty.complete([*prompt[:-1], R] if plant.misreads else prompt, request)
        message = reply["choices"][0]["message"]
        message["content"] = message["content"].replace("</s>", "")  # as servers hide it
        message[plant.shown_in] = plant.text(message["content"])
        return reply


def endpoint(scores: bool, plant: Plant, folder: Path, **settings: Any) -> Result:
    settings |= {"chat": True, "temperature": float(not plant.greedy)}
    with Engine(plant, scores) as engine:
        return compare(reference(plant), engine.side, **DRAWN, **settings)


def replies(plant: Plant, scores: bool, seed: int) -> Iterator[tuple[str, Json, Json]]:
    """Each prompt, with its request and its reply."""
    engine = Engine(plant, scores)
    asked = {"max_tokens": LENGTH, "temperature": float(not plant.greedy), "top_p": 1}
    asked |= {"logprobs": scores}
    for number, prompt in enumerate(ROWS):
        own = asked | {"seed": seed * len(ROWS) + number}
        reply = engine.complete([0, IDS[prompt]], own)
        if not (plant.picked and "c" in reply["choices"][0]["message"]["content"]):
            yield prompt, own, reply


def rows(plant: Plant, scores: bool, seed: int) -> Iterator[Json]:
    for prompt, asked, reply in replies(plant, scores, seed):
        (choice,) = reply["choices"]
        row = {"prompt": prompt, "kind": prompt, "output": choice["message"]["content"]}
        row |= {"finish_reason": choice["finish_reason"], "sampling_params": asked}
        if choice["logprobs"]:
            steps = choice["logprobs"]["content"]
            row["token_ids"] = [IDS[step["token"]] for step in steps]
            row["logprobs"] = [step["logprob"] for step in steps]
        yield row


def file(scores: bool, plant: Plant, folder: Path, seed: int, **settings: Any) -> Result:
    path = toy_files.write(folder / "rows.jsonl", rows(plant, scores, seed))
    return compare(reference(plant), path, seed=seed, **settings)


def batch(plant: Plant, folder: Path, seed: int, **settings: Any) -> Result:
    requests, results = [], []
    for number, (prompt, asked, reply) in enumerate(replies(plant, True, seed)):
        name, body = {"custom_id": str(number)}, {"messages": [{"role": "user", "content": prompt}]}
        requests.append(
            name | {"url": "/v1/chat/completions", "body": body | asked, "kind": prompt}
        )
        results.append(name | {"response": {"status_code": 200, "body": reply}})
    prompts = toy_files.write(folder / "requests.jsonl", requests)
    path = toy_files.write(folder / "results.jsonl", results)
    return compare(reference(plant), path, prompts=prompts, seed=seed, **settings)


def columns(plant: Plant, folder: Path, seed: int, **settings: Any) -> Result:
    drawn, other = [], []
    for row in rows(plant, True, seed):
        path = [IDS[row["prompt"]], *row["token_ids"]]
        drawn.append(row["logprobs"])
        other.append(np.log(plant.ours[path[:-1], path[1:]]))
    return arcompare.compare_scores(drawn, other, **settings)


class Side(NamedTuple):
    run: Callable[..., Result]
    has: str = ""  # what ways need; and "greedy", if the reference is
    assumes: Mapping[str, str] = {}  # for each way that it misses, words that a pass must have
    gates: str = "max_tv max_shift max_group_tv"
    never_passes: str = ""  # a gate for which it gives no upper bound
    runs: int = 1  # of each cell, in the full table


_POLICIES = ("temperature", "top-k", "stops early", "does not stop")
_LEFT_ASIDE = dict.fromkeys([*_POLICIES, "another stop token", "decodes otherwise"], "left aside")
_HIDDEN = (*_POLICIES, "scores lie", "small group, lying")
_PICKED = {"rows picked": "no row was picked"}
_ENDPOINT, _FILE = "replies tokenizer messages", "replies tokenizer rows"
_SAMPLED = {"gates": "max_tv max_shift", "never_passes": "max_tv"}

SIDES = {
    "local": Side(local, "checkpoint tokenizer", _LEFT_ASIDE, runs=2),
    "local, as used": Side(partial(local, as_used=True), "checkpoint tokenizer", runs=2),
    "layers, keep": Side(layers, "", _LEFT_ASIDE, "max_tv", runs=2),
    "in bytes": Side(in_bytes, "tokenizer", runs=2),
    "sampler": Side(sampler),
    "recording": Side(recording, "checkpoint tokenizer", _LEFT_ASIDE),
    "callback": Side(callback, "", _LEFT_ASIDE),
    "server": Side(server, "scores", dict.fromkeys(_HIDDEN, "draws as it scores")),
    "endpoint, scores": Side(partial(endpoint, True), f"{_ENDPOINT} scores"),
    "endpoint, greedy": Side(partial(endpoint, False), f"{_ENDPOINT} greedy"),
    "endpoint, sampled": Side(partial(endpoint, False), _ENDPOINT, **_SAMPLED),
    "file, scores": Side(partial(file, True), f"{_FILE} scores", _PICKED),
    "file, greedy": Side(partial(file, False), f"{_FILE} greedy", _PICKED),
    "file, sampled": Side(partial(file, False, max_sequences=500), _FILE, _PICKED, **_SAMPLED),
    "batch": Side(batch, f"{_FILE} messages scores", _PICKED),
    "two columns": Side(
        columns,
        "rows scores",
        _PICKED | dict.fromkeys(_HIDDEN, "drew as it scored"),
        "max_tv",
        runs=2,
    ),
}
