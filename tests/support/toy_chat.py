"""A chat endpoint on loopback that serves a Markov chain over a toy vocabulary.

Each style words its replies as that server does. `faults` are things that servers do unasked.
"""

import json
import string
import threading
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self

import numpy as np

from arcompare import Markov
from tests.support import toy_texts as toy

Json = dict[str, Any]
Answer = Json | tuple[int, str]  # a reply, or a status and its message

ALPHABET = toy.SPECIAL | {x: x.encode() for x in [*string.ascii_lowercase, "ab", "ba"]}
TEMPLATE = "<s>{% for m in messages %}{{ m.content }}{% endfor %}"

STANDARD = {"model", "messages", "max_tokens", "temperature", "top_p", "seed", "logprobs"}
STANDARD |= {"top_logprobs", "presence_penalty", "frequency_penalty", "tools"}


def chains(size: int = len(ALPHABET), spread: float = 0.3) -> tuple[Markov, Markov]:
    """Two that are close, with long tails."""
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 1.5, (size, size))
    tables = (np.exp(x) for x in (logits, logits + rng.normal(0, spread, logits.shape)))
    first, second = (Markov(x[0] / x[0].sum(), x / x.sum(1, keepdims=True)) for x in tables)
    return first, second


def local(chain: Markov, tokens: dict[str, bytes] = ALPHABET) -> Json:
    return {"path": chain, "tokenizer": toy.tokenizer(tokens, chat_template=TEMPLATE)}


def policy(probs: np.ndarray, before: list[int], settings: Json) -> np.ndarray:
    """What a server draws from, after these tokens. The chain's logits are log-probabilities."""
    probs = probs.copy()
    probs[before] = probs[before] ** settings.get("repeat_penalty", 1)
    for token, bias in settings.get("logit_bias", {}).items():
        probs[int(token)] *= np.exp(bias)
    if not (temperature := settings.get("temperature", 1)):
        return 1.0 * (np.arange(len(probs)) == probs.argmax())
    probs **= 1 / temperature
    order = np.argsort(-probs, kind="stable")
    if settings.get("top_k", 0) > 0:
        probs[order[settings["top_k"] :]] = 0
    mass_before = (probs[order].cumsum() - probs[order]) / probs.sum()
    probs[order[mass_before >= settings.get("top_p", 1)]] = 0
    probs[probs < settings.get("min_p", 0) * probs.max()] = 0
    return probs / probs.sum()


class Chat:
    def __init__(
        self, chain: Markov, style: str = "vllm", tokens: dict[str, bytes] = ALPHABET, **faults: Any
    ):
        self.chain, self.style, self.faults = chain, style, faults
        self.tokenizer, self.spellings = local(chain, tokens)["tokenizer"], [*tokens.values()]
        self.stop, self.lock = self.tokenizer.eos_token_id, threading.Lock()
        self.requests: list[Json] = []
        self.rewrite: Callable[[Json, Json], Answer] = lambda reply, request: reply

    def answer(self, request: Json | None) -> Answer:
        if request is None:
            return {"data": [{"id": "toy", "owned_by": self.style}]}
        with self.lock:
            self.requests.append(request)
            text = self.tokenizer.apply_chat_template(
                request["messages"], tokenize=False, add_generation_prompt=True
            )
            prompt = self.tokenizer.encode(text, add_special_tokens=False)
        if self.style == "openai" and (unknown := request.keys() - STANDARD):
            return 400, f"Unrecognized request argument supplied: {unknown.pop()}"
        if request.get("top_logprobs", 0) > self.faults.get("most_listed", 20):
            return 400, "top_logprobs is too large"
        return self.rewrite(self.complete(prompt, request), request)

    def complete(self, prompt: list[int], request: Json) -> Json:
        rng = np.random.default_rng(self.faults.get("seed", request.get("seed")))
        tokens, steps, scored = [], [], request.get("logprobs") and self.faults.get("scores", True)
        length = request.get("max_tokens") or request["max_completion_tokens"]
        end = self.faults.get("end", self.stop)  # a wrong one makes it write on
        while len(tokens) < length and end not in tokens:
            raw = self.chain.table[last := [*prompt, *tokens][-1]]
            drawn_from = policy(raw, [*prompt, *tokens], request | self.faults)
            tokens.append(int(rng.choice(len(raw), p=drawn_from)))
            claimed = self.faults.get("scored_as", self.chain).table[last]
            scores = drawn_from if request.get("post_sampling_probs") else claimed
            steps.append(scored and self.step(tokens[-1], scores, request))
        stopped = end in tokens
        text = b"".join(self.spellings[token] for token in tokens[: len(tokens) - stopped])
        if stopped and self.style in ("openai", "ollama"):
            steps.pop()
        choice = {
            "message": {"role": "assistant", "content": text.decode(errors="replace")},
            "logprobs": {"content": steps} if scored else None,
            "finish_reason": "stop" if stopped else "length",
        }
        usage = {"prompt_tokens": len(prompt), "completion_tokens": len(tokens)}
        return {"choices": [choice], "usage": usage}

    def step(self, token: int, scores: np.ndarray, request: Json) -> Json:
        asked = request.get("top_logprobs", 0)
        listed = [int(i) for i in np.argsort(-scores)[:asked] if scores[i]]
        entry = self.entry(token, scores, request)
        if self.style == "vllm":
            listed = [token, *(i for i in listed if i != token)][:asked]
        if self.style == "openai" and token not in listed:
            entry["logprob"] = -9999.0
        key = "top_probs" if request.get("post_sampling_probs") else "top_logprobs"
        return entry | {key: [self.entry(i, scores, request) for i in listed]}

    def entry(self, token: int, scores: np.ndarray, request: Json) -> Json:
        unnamed = token == self.stop and self.style in ("llamacpp", "ollama")
        spelling = b"" if unnamed else self.spellings[token]
        entry = {"token": spelling.decode(errors="replace"), "bytes": list(spelling)}
        if self.style == "llamacpp":
            entry["id"] = token
        if request.get("return_tokens_as_token_ids"):
            entry["token"] = f"token_id:{token}"
        if request.get("post_sampling_probs"):
            return entry | {"prob": float(scores[token])}
        return entry | {"logprob": float(np.log(scores[token]))}

    def __enter__(self) -> Self:
        self.server = _Server(("127.0.0.1", 0), _handler(self))
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        self.side = {"kind": "openai", "url": self.url, "concurrency": 2}
        threading.Thread(target=self.server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.server.shutdown()
        self.server.server_close()


class _Server(ThreadingHTTPServer):
    request_queue_size = 128  # connections that may open at once


def _handler(chat: Chat) -> type[BaseHTTPRequestHandler]:
    class Handler(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def do_GET(self) -> None:
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            chat.route, chat.authorization = self.path, self.headers.get("Authorization")
            reply, status = chat.answer(json.loads(body) if body else None), 200
            if isinstance(reply, tuple):
                status, reply = reply[0], {"error": {"message": reply[1]}}
            data = json.dumps(reply).encode()
            self.send_response(status)
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data)

        do_POST = do_GET

        def log_message(self, *_: object) -> None:
            pass

    return Handler
