"""What the third release's cases add to `frozen`: exports, files of outputs, an endpoint's text."""

import json
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import torch

from tests.release import frozen
from tests.release.frozen import END, SECOND, SPELLINGS

STORED = frozen.STORED.with_name("format-3")
PROMPTS = STORED / "prompts.jsonl"
# Each of its groups has one prompt: as text, as ids, and as the ids of a chat.
TEXTS = {"short": "a", "long": "bb"}
IDS = {"short": (0, 2), "long": (0, 3, 3)}
CHATS = {"short": (0, 2, 4), "long": (0, 3, 3, 4)}


_loaded = cache(frozen.load)


def between(p, q):
    return sum(abs(p.get(x, 0) - q.get(x, 0)) for x in p | q) / 2


def holds_truth(part, truth):
    return frozen.covers(part["low"], part["high"], truth)


def export(model, folder, opening="", **defaults):
    """A copy that samples with its own defaults, and whose template opens the answer."""
    folder = Path(shutil.copytree(model, folder))
    config = {"bos_token_id": 0, "eos_token_id": END, "do_sample": True, **defaults}
    (folder / "generation_config.json").write_text(json.dumps(config))
    template = folder / "chat_template.jinja"
    template.write_text(template.read_text() + opening)
    return folder


def law_of_policy(model, prompt, length, temperature=1.0, top_k=5, penalty=1.0):
    """{output: probability}. The penalty is transformers', which goes by each logit's sign."""
    logits = _loaded(model)(torch.tensor([prompt])).logits[0, -1].detach().double()
    for seen in set(prompt):
        logits[seen] *= penalty if logits[seen] < 0 else 1 / penalty
    kept = (logits / temperature).topk(top_k)
    outputs = {}
    for token, p in zip(kept.indices.tolist(), kept.values.softmax(0).tolist(), strict=True):
        rests = {(): 1}
        if token != END and length > 1:
            rests = law_of_policy(model, (*prompt, token), length - 1, temperature, top_k, penalty)
        outputs |= {(token, *rest): p * q for rest, q in rests.items()}
    return outputs


def with_parts(model, donor, names):
    """The model, loaded, with the named modules' weights taken from the donor."""
    mixed, weights = frozen.load(model), frozen.load(donor).state_dict()
    inside = tuple(f"{name}." for name in names)
    taken = {key: weight for key, weight in weights.items() if key.startswith(inside)}
    assert taken
    mixed.load_state_dict(taken, strict=False)
    return mixed


def draw(model, prompt, length, rng=None, temperature=1):
    """An output; with no generator, the greedy one."""
    tokens = []
    while len(tokens) < length and END not in tokens:
        probs = frozen.next_probs(model, (*prompt, *tokens)) ** (1 / temperature)
        tokens.append(int(rng.choice(len(probs), p=probs / probs.sum()) if rng else probs.argmax()))
    return tokens


def scores(model, prompt, tokens):
    steps = (frozen.next_probs(model, (*prompt, *tokens[:t]))[x] for t, x in enumerate(tokens))
    return [float(np.log(p)) for p in steps]


def text_of(tokens):
    return "".join(SPELLINGS[x] for x in tokens if x > END)


def rows(count, greedy=False, without=(), model=SECOND, hidden_temperature=1):
    """What an engine would write, with two tokens at most."""
    rng = None if greedy else np.random.default_rng(0)
    for number in range(count):
        kind = [*IDS][number % 2]
        tokens = draw(model, IDS[kind], 2, rng, hidden_temperature)
        row = {
            "prompt": TEXTS[kind],
            "kind": kind,
            "output": text_of(tokens),
            "token_ids": tokens,
            "logprobs": scores(model, IDS[kind], tokens),
            "finish_reason": "stop" if END in tokens else "length",
            "max_tokens": 2,
            "temperature": 0 if greedy else 1,
        }
        yield {field: value for field, value in row.items() if field not in without}


def write(path, records):
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


class TextEndpoint(frozen.Endpoint):
    """It gives no scores."""

    model, hidden_temperature = SECOND, 1
    request = None  # the latest

    def complete(self, request):
        self.request = request
        self.seeds.append(request.get("seed"))
        rng = np.random.default_rng(request.get("seed", len(self.seeds)))
        arguments = request.get("chat_template_kwargs", {})
        chat = self.tokenizer.apply_chat_template(request["messages"], tokenize=False, **arguments)
        prompt = self.tokenizer.encode(chat, add_special_tokens=False)
        length = request.get("max_tokens") or request["max_completion_tokens"]
        greedy = request.get("temperature") == 0
        tokens = draw(self.model, prompt, length, None if greedy else rng, self.hidden_temperature)
        choice = {
            "message": {"role": "assistant", "content": text_of(tokens)},
            "finish_reason": "stop" if END in tokens else "length",
        }
        usage = {"prompt_tokens": len(prompt), "completion_tokens": len(tokens)}
        return {"choices": [choice], "usage": usage}
