"""A loopback server that speaks as vLLM 0.32 and llama.cpp do, with faults on demand."""

import json
import threading
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import torch

from tests import tiny

END = 1
PARTIAL_CHARACTER = 5  # as llama.cpp does for such tokens, forcing it gives no probabilities
DEFAULTS = {"temperature": 0.5, "top_k": 2, "top_p": 0.9, "min_p": 0.1}  # show if one is not sent
SLOTS = 32
SPARED = 4  # tokens at the start of a reply that have no watermark


class Invalid(Exception):
    """Answered with HTTP 400."""


class FakeServer(ThreadingHTTPServer):
    """It answers both kinds of request. Each attribute below is an option of a real server."""

    context = 32
    owner = key = hidden_top_k = fixed_seed = None
    # vLLM
    adapter = None  # the name of one beside the base
    watermark = None  # "on", or "forced" if a gateway drops the field that declines it
    max_new_tokens = None
    speculative = False
    names_tokens = True  # older releases have no logprob_token_ids
    # llama.cpp
    router = None  # the names of its models
    stop_word = None
    grammar = None  # the tokens that it allows
    suppressed = ()

    def __init__(self, model):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.model, self.words, self.loaded = model, tiny.tokenizer(), set()
        self.url, self.lock = f"http://127.0.0.1:{self.server_port}", threading.Lock()
        self.fault = lambda number: None  # for the n-th completion request
        self.requests = self.drawn = self.active = self.most_active = 0

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def answer(self, route, body):
        if route == "/v1/models":
            return {"data": [card | {"owned_by": self.owner} for card in self.cards()]}
        if self.router:
            if route == "/props" and "model" not in body:
                return {"role": "router", "model_path": "none"}
            if body.get("model") not in self.router:
                raise Invalid("model name is missing from the request, or not found")
            self.loaded.add(body["model"])
        if route == "/props":
            file = f"/models/{body['model'] if self.router else 'tiny-f32'}.gguf"
            settings = {"n_ctx": self.context}
            properties = {"total_slots": SLOTS, "model_path": file}
            return properties | {"default_generation_settings": settings}
        if route == "/tokenize":
            text = body.get("content") or body["prompt"]
            return {"tokens": self.words.encode(text, add_special_tokens=False)}
        if len(body["prompt"]) >= self.context:
            raise Invalid("the prompt and at least one more token exceed the context")
        return (self.vllm if route == "/v1/completions" else self.llama_cpp)(DEFAULTS | body)

    def cards(self):
        meta = {"meta": {"n_vocab": 8}}
        if self.router:
            return [{"id": x} | (meta if x in self.loaded else {}) for x in self.router]
        base = {"id": "tiny", "aliases": ["small"], "max_model_len": self.context} | meta
        adapter = {"id": self.adapter, "parent": "tiny", "max_model_len": None}
        return [base, adapter] if self.adapter else [base]

    def vllm(self, body):
        prompt = body["prompt"]
        if len(prompt) + body["max_tokens"] > self.context:
            raise Invalid(f"This model's maximum context length is {self.context} tokens.")
        if body["temperature"] > 2:
            raise Invalid(f"temperature must be in [0, 2], got {body['temperature']}.")
        if body["temperature"] == 0 and body.get("n", 1) > 1:
            raise Invalid("n must be 1 when using greedy sampling")
        if self.speculative and body["min_p"] > 0:
            raise Invalid("min_p is not yet supported with speculative decoding.")
        if body.get("echo"):
            scores = [self.log_probs(prompt[:t])[prompt[t]] for t in range(1, len(prompt))]
            if body["model"] == self.adapter:  # its output layer is missing after the first row
                scores[1:] = [-np.log(8)] * len(scores[1:])
            return {"choices": [{"logprobs": {"token_logprobs": [None, *scores]}}]}
        if "logprobs" in body:
            log_p = self.log_probs(prompt)
            named = [log_p.argmax(), *body["logprob_token_ids"] * self.names_tokens]
            scores = {f"token_id:{token}": log_p[token] for token in named}
            return {"choices": [{"logprobs": {"top_logprobs": [scores]}}]}

        body["temperature"] = body["temperature"] and max(body["temperature"], 0.01)
        stop = body["stop_token_ids"] + [END] * (not body.get("ignore_eos"))
        steps = min(body["max_tokens"], self.max_new_tokens or self.context)
        marks = self.watermark == "forced" or (self.watermark and body.get("watermarking", True))
        drawn = list(self.generate(body, steps, stop, ("min_p", "top_k", "top_p"), marks=marks))
        choices = [{"index": i, "token_ids": tokens} for i, tokens in enumerate(drawn)]
        return {"choices": choices, "usage": {"completion_tokens": sum(map(len, drawn))}}

    def llama_cpp(self, body):
        if body.get("n", 1) > SLOTS:
            raise Invalid(f"Field 'n': Value must be between 1 <= value <= {SLOTS}")
        waits = body.get("grammar_lazy") and body["grammar_triggers"]
        allowed = self.grammar if self.grammar and not waits else range(8)
        banned = [token for token in range(8) if token not in allowed or token in self.suppressed]
        stop_words = body.get("stop") or [self.stop_word]
        stop = [END, *(i for i, word in enumerate(tiny.WORDS) if word in stop_words)]
        if body["logit_bias"] and (token := body["logit_bias"][0][0]) not in banned:
            entries = [
                {"id": i, "logprob": x} for i, x in enumerate(self.log_probs(body["prompt"]))
            ]
            top = sorted(entries, key=lambda entry: -entry["logprob"])[: body["n_probs"]]
            scores = {"completion_probabilities": [entries[token] | {"top_logprobs": top}]}
            unscored = token == PARTIAL_CHARACTER or token in stop[1:]
            return {"tokens": [token]} | ({} if unscored else scores)

        cuts = [name for name in body["samplers"] if name != "temperature"]
        steps = min(body["n_predict"], self.context - len(body["prompt"]))
        drawn = self.generate(body, steps, stop, cuts, banned)
        replies = [{"tokens": tokens, "tokens_predicted": len(tokens)} for tokens in drawn]
        return replies if len(replies) > 1 else replies[0]

    def generate(self, body, steps, stop, cuts, banned=(), marks=False):
        @cache
        def cumulative(tokens):
            log_p = self.log_probs([*body["prompt"], *tokens]).copy()
            log_p[list(banned)] = -np.inf
            p = np.exp((log_p - log_p.max()) / (body["temperature"] or 1e-30))
            for name in cuts:
                p = _cut(p, name, (name == "top_k" and self.hidden_top_k) or body[name])
            return np.cumsum(p / p.sum())

        for i in range(body.get("n", 1)):
            rng, tokens = np.random.default_rng((self.fixed_seed or body.get("seed", 0)) + i), ()
            while len(tokens) < steps and not (tokens and tokens[-1] in stop):
                keyed = marks and len(tokens) >= SPARED
                uniform = (np.random.default_rng(tokens[-SPARED:]) if keyed else rng).random()
                tokens += (int(cumulative(tokens).searchsorted(uniform, "right")),)
            self.drawn += len(tokens)
            yield list(tokens)

    def log_probs(self, ids):
        return _log_probs(self.model, tuple(ids))


@cache
def _log_probs(model, ids):
    with torch.no_grad():
        return model(torch.tensor([ids])).logits[0, -1].double().log_softmax(-1).numpy()


def _cut(p, name, value):
    falling = np.sort(p)[::-1]
    if name == "min_p":
        least = value * falling[0]
    elif name == "top_k":
        least = falling[min(value, len(p)) - 1]  # 0 keeps all
    else:
        before = (falling.cumsum() - falling) / p.sum()
        least = falling[before < value][-1]
    return np.where(p >= least, p, 0)


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, size = self.server, int(self.headers.get("Content-Length", 0))
        address = urlsplit(self.path)  # a whole URL, when this stands in for a proxy
        body = json.loads(self.rfile.read(size) or "{}") | dict(parse_qsl(address.query))
        if server.key and (given := self.headers["Authorization"]) != f"Bearer {server.key}":
            return self.reply(401, f"bad key: {given}")
        server.active += 1
        server.most_active = max(server.most_active, server.active)
        with server.lock:
            server.requests += (completes := "completion" in self.path)
            fault = server.fault(server.requests) if completes else None
            try:
                text = json.dumps(server.answer(address.path, body))
            except Invalid as error:
                fault, text = "invalid", json.dumps({"error": {"message": str(error)}})
            server.active -= 1
        match fault:
            case None:
                self.reply(200, text)
            case "invalid":
                self.reply(400, text)
            case "dropped":
                self.connection.close()
            case "cut off":
                self.reply(200, text[:-3], claimed=len(text))
            case "not json":
                self.reply(200, "<html>Bad gateway</html>")
            case "short":
                self.reply(200, json.dumps(_shorten(json.loads(text))))
            case "quota":
                self.reply(429, '{"error": {"code": "insufficient_quota"}}')
            case "unparsed":
                self.reply(500, '{"error": {"message": "Failed to parse input at pos 0: ?"}}')
            case status:
                self.reply(status, "busy")

    do_GET = do_POST

    def reply(self, status, text, claimed=None):
        self.send_response(status)
        self.send_header("Content-Length", str(claimed or len(text)))
        if status == 429:
            self.send_header("Retry-After", "7")
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


def _shorten(value):
    if isinstance(value, dict):
        return {key: _shorten(item) for key, item in value.items()}
    if isinstance(value, list):
        return (
            [_shorten(value[0])] if len(value) == 1 and isinstance(value[0], dict) else value[:-1]
        )
    return value
