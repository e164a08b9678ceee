"""Files of outputs from Markov chains over three letters, and their distances by enumeration."""

import json
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from arcompare import Markov
from tests.support import toy_chat
from tests.support import toy_texts as toy

Json = dict[str, Any]

TOKENS = toy.LETTERS | {"c": b"c"}
STOP, IDS = 1, {"a": 2, "b": 3, "c": 4}


def chain(*rows: Sequence[float]) -> Markov:
    """From the chances of stopping and of each letter, after a, b and c."""
    table = [[0, *row] for row in (rows[0], rows[0], *rows)]
    return Markov(table[0], table)


_ROWS = [0.1, 0.5, 0.3, 0.1], [0.15, 0.2, 0.4, 0.25], [0.05, 0.3, 0.3, 0.35]
LOCAL = chain(*_ROWS)
NEAR = chain([0.1, 0.48, 0.31, 0.11], [0.14, 0.21, 0.4, 0.25], _ROWS[2])
OTHER = chain([0.2, 0.3, 0.4, 0.1], [0.1, 0.1, 0.4, 0.4], [0.05, 0.5, 0.3, 0.15])
LOPSIDED = chain(*_ROWS[:2], [0.001, 0.001, 0.997, 0.001])  # it differs only after c
PEAKED = chain([0.02, 0.9, 0.05, 0.03], [0.1, 0.05, 0.8, 0.05], [0.1, 0.4, 0.1, 0.4])


@cache
def local(chain: Markov = LOCAL) -> Json:
    return toy_chat.local(chain, TOKENS)


def greedy(chain: Markov) -> Markov:
    table = np.eye(len(TOKENS))[chain.table.argmax(1)]
    return Markov(table[-1], table[:-1])


def rows(chain: Markov, prompts: Iterable[str], length: int, seed: int = 0) -> list[Json]:
    """With every field that a row can have."""
    rng, found = np.random.default_rng(seed), []
    for prompt in prompts:
        path = [IDS[prompt[-1]]]
        while len(path) <= length and path[-1] != STOP:
            path.append(int(rng.choice(len(TOKENS), p=chain.table[path[-1]])))
        row = {
            "prompt": prompt,
            "output": "".join([*TOKENS][token] for token in path[1:] if token != STOP),
            "token_ids": path[1:],
            "logprobs": np.log(chain.table[path[:-1], path[1:]]).tolist(),
            "finish_reason": "stop" if path[-1] == STOP else "length",
            "max_tokens": length,
        }
        found.append(row)
    return found


def without(some: Iterable[Json], *fields: str) -> list[Json]:
    return [{name: x for name, x in row.items() if name not in fields} for row in some]


def batch(
    engine: toy_chat.Chat, prompts: Iterable[str], seed: int = 0, **body: Any
) -> tuple[list[Json], list[Json]]:
    """The requests, and their results in the reverse order."""
    requests, results, seeds = [], [], iter(range(seed * 10**6, (seed + 1) * 10**6))
    for number, prompt in enumerate(prompts):
        asked = {"messages": [{"role": "user", "content": prompt}], "temperature": 1, "top_p": 1}
        asked |= {"logprobs": True, "top_logprobs": 5, **body}
        first, *others = (
            engine.answer(asked | {"seed": next(seeds)}) for _ in range(body.get("n", 1))
        )
        for other in others:
            first["choices"] += other["choices"]
            first["usage"]["completion_tokens"] += other["usage"]["completion_tokens"]
        name = {"custom_id": f"request-{number}"}
        requests.append(name | {"method": "POST", "url": "/v1/chat/completions", "body": asked})
        results.append(name | {"response": {"status_code": 200, "body": first}, "error": None})
    return requests, results[::-1]


def write(path: Path, records: Iterable[Json]) -> Path:
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def distance(first: Markov, second: Markov, prompts: Sequence[str], length: int) -> float:
    def after(letter: str) -> float:
        steps = (toy.chain_probs(one, IDS[letter]) for one in (first, second))
        return toy.text_distance(
            *(list(toy.outputs(x, TOKENS, length)) for x in steps), length=length
        )

    each = {letter: after(letter) for letter in IDS}
    return float(np.mean([each[prompt[-1]] for prompt in prompts]))


def chance(chain: Markov, prompts: Sequence[str], letter: str) -> float:
    """That an output begins with this letter."""
    return float(np.mean([chain.table[IDS[prompt[-1]], IDS[letter]] for prompt in prompts]))
