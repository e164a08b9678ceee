"""What an engine was asked for: in each row, and for a file as a whole."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from arcompare.errors import InputError
from arcompare.prompts.values import is_empty

# Each setting of a policy, with the least and the most that it can be.
POLICY: dict[str, tuple[float, float]] = {
    "temperature": (0, math.inf),
    "top_k": (-1, math.inf),
    "top_p": (0, 1),
    "min_p": (0, 1),
    "repetition_penalty": (1e-9, math.inf),
}
LIMITS = ("max_completion_tokens", "max_tokens", "max_new_tokens", "n_predict")
NO_SEED = (-1, 2**32 - 1)  # llama.cpp's
# Fields that change what is drawn, and that no local side can be given; with their idle values.
RESHAPING: dict[str, Any] = {
    **dict.fromkeys(("presence_penalty", "frequency_penalty", "min_tokens", "mirostat"), 0),
    **dict.fromkeys(("repeat_penalty", "typical_p", "best_of"), 1),
    **dict.fromkeys(("use_beam_search", "echo"), False),
    **dict.fromkeys(("stop", "stop_token_ids", "logit_bias", "bad_words", "allowed_token_ids")),
    **dict.fromkeys(("grammar", "json_schema", "structured_outputs", "guided_json")),
    "response_format": {"type": "text"},
}
ASKED = (*POLICY, *LIMITS, "seed", *RESHAPING)


class Asked(NamedTuple):
    """What a row does not say is None, or left out."""

    source: str
    policy: dict[str, float]
    limit: int | None  # of tokens
    seed: int | None
    reshaping: tuple[str, ...]


def asked_in(fields: Mapping[str, Any], source: str) -> Asked:
    given = {name: fields[name] for name in ASKED if not is_empty(fields.get(name))}

    def number(name: str, least: float = -math.inf, most: float = math.inf) -> Any:
        whole = name == "top_k" or name not in POLICY
        value = as_number(given[name])
        if value is None or not least <= value <= most or (whole and value != int(value)):
            raise InputError(f"{source}: {name} cannot be {given[name]!r:.60}")
        return int(value) if whole else float(value)

    policy = {name: max(number(name, *POLICY[name]), 0) for name in POLICY if name in given}
    limit = next((number(name, -1) for name in LIMITS if name in given), 0)
    seed = number("seed") if "seed" in given else None
    reshaping = tuple(
        name
        for name, idle in RESHAPING.items()
        if name in given
        and given[name] != idle
        and (idle is None or as_number(given[name]) != idle)
    )
    seed = None if seed in NO_SEED else seed
    return Asked(source, policy, max(limit, 0) or None, seed, reshaping)


def as_number(value: Any) -> float | None:
    """A table's cells are text."""
    for convert in (int, float) if isinstance(value, str) else ():
        with suppress(ValueError):
            value = convert(value)
            break
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return value if abs(value) < 2**128 else None


def common_policy(rows: Sequence[Asked]) -> dict[str, float]:
    """One policy must hold for all rows, since the other side gets just one."""
    for asked in rows:
        for name in POLICY:
            ours, first = (one.policy.get(name, "not set") for one in (asked, rows[0]))
            if ours != first:
                raise InputError(
                    f"{asked.source}: {name} is {ours}, but {first} in {rows[0].source}; "
                    "give each policy a file of its own"
                )
    return rows[0].policy


def require_own_seeds(rows: Iterable[Asked]) -> None:
    seen: dict[int, str] = {}
    for asked in rows:
        if asked.seed in seen:
            raise InputError(
                f"{asked.source} was sampled with the same seed as {seen[asked.seed]}, so the two "
                "are not independent; give each request its own seed, or none"
            )
        if asked.seed is not None:
            seen[asked.seed] = asked.source
