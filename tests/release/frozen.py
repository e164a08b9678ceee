"""What the runs in fixtures/format-2 were made with: three tiny Llamas, a chat endpoint, a Trainer.

`first` and `second` share a tokenizer of single letters, and `merged` also has the token "ab".
"""

import itertools
import json
import threading
from collections import Counter
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import torch
from transformers import (
    AutoModelForCausalLM,
    AutoTokenizer,
    Trainer,
    TrainingArguments,
    default_data_collator,
)

STORED = Path(__file__).parents[1] / "fixtures/format-2"
FIRST, SECOND, MERGED = (STORED / "models" / name for name in ("first", "second", "merged"))
SPELLINGS, END = ["<s>", "</s>", "a", "b", "c", "ab"], 1
SURE = {"delta": 1e-6}


def load(folder):
    return AutoModelForCausalLM.from_pretrained(folder).eval()


_loaded = cache(load)


@cache
def next_probs(model, ids):
    """By a plain pass. The model is a folder, or loaded and no longer changing."""
    model = _loaded(model) if isinstance(model, Path) else model
    with torch.no_grad():
        return model(torch.tensor([ids])).logits[0, -1].double().softmax(-1).numpy()


def law(model, prompt, length):
    """{output: probability}"""
    outputs = Counter()
    for token, p in enumerate(next_probs(model, prompt)):
        over = token == END or length == 1
        for rest, q in ({(): 1} if over else law(model, (*prompt, token), length - 1)).items():
            outputs[token, *rest] = p * q
    return outputs


def law_of_text(model, prompt, length):
    """Of the first `length` letters, where $ marks an end within them."""
    texts = Counter()
    for output, p in law(model, prompt, length).items():
        texts["".join("$" if x == END else SPELLINGS[x] for x in output)[:length]] += p
    return texts


def distance(first, second, prompts, length, law=law):
    laws = ((law(first, ids, length), law(second, ids, length)) for ids in prompts)
    return np.mean([sum(abs(p[x] - q[x]) for x in p | q) / 2 for p, q in laws])


def perplexity(model, ids):
    return np.exp(
        -np.mean([np.log(next_probs(model, ids[:t])[ids[t]]) for t in range(1, len(ids))])
    )


def covers(low, high, truth):
    return low - 1e-6 <= truth <= high + 1e-6


def trainer(folder, callbacks, **arguments):
    """Six steps from `first`, with a checkpoint at every second one."""
    plain = {"max_steps": 6, "save_steps": 2, "save_only_model": True, "learning_rate": 0.05}
    plain |= {"use_cpu": True, "disable_tqdm": True, "report_to": []}
    rows = [[0, *letters] for letters in itertools.product((2, 3), repeat=3)]
    return Trainer(
        model=load(FIRST),
        args=TrainingArguments(str(folder), **plain | arguments),
        train_dataset=[{"input_ids": row, "labels": row} for row in rows],
        data_collator=default_data_collator,
        processing_class=AutoTokenizer.from_pretrained(FIRST),
        callbacks=callbacks,
    )


class Endpoint(ThreadingHTTPServer):
    """Serves `second` on loopback by OpenAI's chat protocol, and draws as it scores."""

    key = None
    fails_after = None  # replies
    unscored = 0.0  # the share of replies whose scores are stand-ins

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.lock = f"http://127.0.0.1:{self.server_port}/v1", threading.Lock()
        self.tokenizer = AutoTokenizer.from_pretrained(SECOND)
        self.seeds = []  # of the replies that it has given

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def complete(self, request):
        self.seeds.append(request.get("seed"))
        rng = np.random.default_rng(request.get("seed", len(self.seeds)))
        chat = self.tokenizer.apply_chat_template(request["messages"], tokenize=False)
        prompt = self.tokenizer.encode(chat, add_special_tokens=False)
        length = request.get("max_tokens") or request["max_completion_tokens"]
        tokens, steps, unscored = [], [], rng.random() < self.unscored
        while len(tokens) < length and END not in tokens:
            probs = next_probs(SECOND, (*prompt, *tokens))
            tokens.append(int(rng.choice(len(probs), p=probs)))
            scores = np.full(len(probs), -9999.0) if unscored else np.log(probs)
            listed = [_entry(x, scores) for x in np.argsort(-probs)[: request["top_logprobs"]]]
            steps.append(_entry(tokens[-1], scores) | {"top_logprobs": listed})
        text = "".join(SPELLINGS[x] for x in tokens if x != END)
        choice = {
            "message": {"role": "assistant", "content": text},
            "logprobs": {"content": steps},
            "finish_reason": "stop" if END in tokens else "length",
        }
        usage = {"prompt_tokens": len(prompt), "completion_tokens": len(tokens)}
        return {"choices": [choice], "usage": usage}

    def answer(self, route, authorization, body):
        if self.key and authorization != f"Bearer {self.key}":
            return 401, {"error": {"message": "a wrong key"}}
        if route == "/v1/models":
            return 200, {"data": [{"id": "second", "owned_by": "nobody"}]}
        if route != "/v1/chat/completions":
            return 404, {"error": {"message": "no such route"}}
        if len(self.seeds) == self.fails_after:
            return 500, {"error": {"message": "down"}}
        return 200, self.complete(json.loads(body))


def _entry(token, scores):
    spelling = SPELLINGS[token]
    return {"token": spelling, "bytes": list(spelling.encode()), "logprob": scores[token]}


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with self.server.lock:
            status, reply = self.server.answer(self.path, self.headers["Authorization"], body)
        data = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    do_GET = do_POST

    def log_message(self, *_):
        pass
