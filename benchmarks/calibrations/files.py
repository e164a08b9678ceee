"""A file as a side, with rows that are neither alike nor shuffled."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from arcompare import Markov, compare
from benchmarks.calibrations import Check
from tests.support import toy_chat
from tests.support import toy_files as toy
from tests.support.cases import Claim, behaviours_of

LENGTH = 3
SORTED, UNEVEN = "a" * 40 + "b" * 40 + "c" * 40, "a" * 50 + "b" * 50 + "c" * 20
GROUPS = "".join(8 * letter for letter in "caabcabbacbb")

Rows = list[toy.Json]


def check(
    write: Callable[[Path, int], dict[str, Any]], truth: Callable[[], float], cost: int = 25
) -> Check:
    """`write` puts the files of a seed into a folder, and gives the settings that name them."""

    def run(seed: int) -> list[Claim]:
        with tempfile.TemporaryDirectory() as folder:
            result = compare(toy.local(), seed=seed, **write(Path(folder), seed))
        return [(result.tv, result.low, result.high)]

    return Check(run, lambda: [truth()], cost=cost)


def of_rows(
    engine: Markov,
    prompts: Sequence[str],
    edit: Callable[[Rows], Rows] = list,
    local: Markov = toy.LOCAL,
    cost: int = 25,
    length: int = LENGTH,
    **settings: Any,
) -> Check:
    """`local` is the local chain under its policy."""

    def write(folder: Path, seed: int) -> dict[str, Any]:
        rows = edit(toy.rows(engine, prompts, length, seed))
        return {"candidate": toy.write(folder / "rows.jsonl", rows), **settings}

    return check(write, lambda: toy.distance(local, engine, prompts, length), cost)


def of_a_batch(prompts: Sequence[str], choices: int) -> Check:
    def write(folder: Path, seed: int) -> dict[str, Any]:
        engine = toy_chat.Chat(toy.OTHER, tokens=toy.TOKENS)
        requests, results = toy.batch(engine, prompts, seed, n=choices, max_tokens=LENGTH)
        files = {"prompts": requests, "candidate": results}
        return {name: toy.write(folder / f"{name}.jsonl", lines) for name, lines in files.items()}

    return check(write, lambda: toy.distance(toy.LOCAL, toy.OTHER, prompts, LENGTH))


def behaviours(edit: Callable[[Rows], Rows]) -> Check:
    def run(seed: int) -> list[Claim]:
        with tempfile.TemporaryDirectory() as folder:
            path = toy.write(
                Path(folder, "rows.jsonl"), edit(toy.rows(toy.LOPSIDED, UNEVEN, 2, seed))
            )
            return behaviours_of(compare(toy.local(), path, behaviours={"b": "^b"}, seed=seed))

    rates = [toy.chance(chain, UNEVEN, "b") for chain in (toy.LOCAL, toy.LOPSIDED)]
    return Check(run, lambda: [rates[1] - rates[0], *rates], cost=20)


def as_text(rows: Rows) -> Rows:
    return toy.without(rows, "token_ids", "logprobs")


def filtered(rows: Rows) -> Rows:
    return [
        row | {"finish_reason": "content_filter"} if "bc" in row["output"] else row for row in rows
    ]


CASES = {
    "a file's behaviours, very uneven prompts": behaviours(list),
    "a file's behaviours, filtered text": behaviours(lambda rows: as_text(filtered(rows))),
    "a file, sorted by prompt": of_rows(toy.OTHER, SORTED, cost=20),
    "a file, very uneven prompts": of_rows(toy.LOPSIDED, UNEVEN, length=1),
    "a file, filtered by its outputs": of_rows(toy.OTHER, SORTED, filtered),
    "a file, part of it": of_rows(toy.LOPSIDED, UNEVEN, length=1, max_sequences=60),
    "a file, stopped at a look": of_rows(toy.LOPSIDED, 4 * UNEVEN, length=1, max_tv=0.17),
    "a batch, groups of 8 on a prompt": of_a_batch(GROUPS[::8], choices=8),
    "a file against greedy, sorted by prompt": of_rows(
        toy.PEAKED, SORTED, as_text, toy.greedy(toy.LOCAL), cost=20, temperature=0
    ),
    "a file's text, one law, groups of 8": of_rows(toy.LOCAL, GROUPS, as_text, cost=20),
    "a file's text, very uneven prompts": of_rows(toy.LOPSIDED, UNEVEN[50:], as_text, length=1),
}
