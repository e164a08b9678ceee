"""DistilGPT2 behind a chat endpoint on loopback, which trims its text and gives no scores."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

from tests.support import toy_chat

NAME, STOP = "distilbert/distilgpt2", 50256
PROMPTS = ["The meeting was called off because", "In recent years, scientists have"]
PROMPTS += ["She opened the door and", "The best way to learn a language is"]

# From the tokens so far and the next one's logits to other logits, as in transformers.
Sampler = Callable[[Tensor, Tensor], Tensor]


def network(name: str = NAME) -> Any:
    return AutoModelForCausalLM.from_pretrained(name)


def tokenizer() -> Any:
    return AutoTokenizer.from_pretrained(NAME, chat_template="{{ messages[0].content }}")


def plain(before: Tensor, logits: Tensor) -> Tensor:
    return logits


class Step(NamedTuple):
    """Of a batch. The log-probabilities are [rows, tokens]."""

    before: Tensor  # the prompt too, padded with its own last token
    tokens: Tensor
    raw: Tensor
    drawn_from: Tensor


@torch.no_grad()
def steps(
    model: Any, sampler: Sampler, prompts: Sequence[Sequence[int]], uniforms: np.ndarray
) -> Iterator[Step]:
    """One for each column of `uniforms`, also past a stop token."""
    width = max(map(len, prompts))
    ids = torch.tensor([[-1] * (width - len(x)) + list(x) for x in prompts])
    mask, before, cache, seen = (ids >= 0).long(), ids.where(ids >= 0, ids[:, -1:]), None, 0
    for uniform in torch.from_numpy(uniforms).T:
        places = (mask.cumsum(1) - 1).clamp(min=0)
        fed = {"attention_mask": mask, "position_ids": places[:, seen:], "logits_to_keep": 1}
        out = model(before[:, seen:], cache=cache, use_cache=True, **fed)
        raw, cache, seen = out.logits[:, -1].log_softmax(1), out.cache, before.shape[1]
        drawn_from = sampler(before, out.logits[:, -1]).log_softmax(1)
        totals = drawn_from.exp().cumsum(1, dtype=torch.float64)
        tokens = torch.searchsorted(totals, uniform[:, None] * totals[:, -1:], right=True)
        yield Step(before, tokens[:, 0], raw, drawn_from)
        before, mask = (
            torch.cat([before, tokens], 1),
            torch.nn.functional.pad(mask, (0, 1), value=1),
        )


class Drawn(NamedTuple):
    prompt: list[int]
    tokens: list[int]
    log_raw: float  # under the served weights
    log_drawn: float  # and under their sampler too


@torch.no_grad()
def log_likelihood(model: Any, drawn: Drawn) -> float:
    ids, count = torch.tensor([drawn.prompt + drawn.tokens]), len(drawn.tokens)
    logits = model(ids[:, :-1], logits_to_keep=count).logits[0]
    return -float(torch.nn.functional.cross_entropy(logits, ids[0, -count:], reduction="sum"))


class Served(toy_chat.Chat):
    """Requests that wait together are answered as one batch, each from its own seed."""

    QUIET = 1  # seconds with no new request, after which a batch starts

    def __init__(self, model: Any, sampler: Sampler = plain):
        super().__init__(toy_chat.chains()[0], "openai")
        self.model, self.sampler, self.tokenizer = model, sampler, tokenizer()
        self.waiting: list[tuple[list[int], toy_chat.Json, Future[Drawn]]] = []
        self.drawn: list[Drawn] = []

    def complete(self, prompt: list[int], request: toy_chat.Json) -> toy_chat.Json:
        with self.lock:
            self.waiting.append((prompt, request, promise := Future[Drawn]()))
            if len(self.waiting) == 1:
                threading.Thread(target=self._answer_waiting).start()
        tokens = promise.result().tokens
        text = self.tokenizer.decode(tokens, skip_special_tokens=True).strip()
        ending = "stop" if STOP in tokens else "length"
        usage = {"prompt_tokens": len(prompt), "completion_tokens": len(tokens)}
        return {
            "choices": [{"message": {"content": text}, "finish_reason": ending}],
            "usage": usage,
        }

    def _answer_waiting(self) -> None:
        count = 0
        while count < (count := len(self.waiting)):
            time.sleep(self.QUIET)
        with self.lock:
            (prompts, requests, promises), self.waiting = zip(*self.waiting, strict=True), []
        uniforms = [np.random.default_rng(x["seed"]).random(x["max_tokens"]) for x in requests]
        rows, each = torch.arange(len(prompts)), []
        for _, tokens, *laws in steps(self.model, self.sampler, prompts, np.array(uniforms)):
            each.append([tokens.numpy(), *(law[rows, tokens].numpy() for law in laws)])
        for prompt, own, promise in zip(prompts, np.transpose(each), promises, strict=True):
            tokens = own[0].astype(int).tolist()
            length = tokens.index(STOP) + 1 if STOP in tokens else len(tokens)
            self.drawn.append(drawn := Drawn(prompt, tokens[:length], *own[1:, :length].sum(1)))
            promise.set_result(drawn)
