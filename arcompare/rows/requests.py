"""What an engine was asked for: in each row, and for a file as a whole."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from arcompare.errors import InputError
from arcompare.oracles.servers.chat.parameters import RESHAPING, unused_among
from arcompare.prompts.values import is_empty, listed, opened_if_valid, truth_of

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
USED = (*POLICY, *LIMITS, "seed", "do_sample")
OF_THE_PROMPT = {"messages", "prompt", "input", "instructions", "tools", "chat_template_kwargs"}
OF_THE_PROMPT |= {"continue_final_message", "add_generation_prompt"}
CONSTRAINTS = ("tool_choice", "regex", "ebnf", "structural_tag", "num_beams")
NESTING = 4  # levels of a user's own columns in which a policy is looked for


class Asked(NamedTuple):
    """What a row does not say is None, or left out."""

    source: str
    policy: dict[str, float]
    limit: int | None  # of tokens
    seed: int | None
    reshaping: tuple[str, ...]
    unknown: tuple[str, ...]  # parameters whose effect is not known


def is_parameter(column: str) -> bool:
    """Whether a row's column says what the engine was asked. Any other is the user's own."""
    return column in (*USED, *RESHAPING, *CONSTRAINTS) or column.startswith("guided_")


def parameters_in(holder: Any, name: str) -> dict[str, Any]:
    """Those that are filled, with a client's `extra_body` among them."""
    holder = opened_if_valid(holder)
    if not isinstance(holder, Mapping):
        return {} if is_empty(holder) else {name: holder}
    found = {str(key): listed(value) for key, value in holder.items() if not is_empty(value)}
    extra = opened_if_valid(found.get("extra_body"))
    if isinstance(extra, Mapping):
        del found["extra_body"]
        found |= {str(key): value for key, value in extra.items() if not is_empty(value)}
    return found


def parameters_of_request(body: Mapping[str, Any], unused: Sequence[str]) -> dict[str, Any]:
    """Without those that were read with the prompt. `unused` has the paths that were not."""
    read = {name for name in OF_THE_PROMPT if f"body.{name}" not in unused}
    return parameters_in({key: value for key, value in body.items() if key not in read}, "body")


def asked_in(given: Mapping[str, Any], source: str) -> Asked:
    """`given` is from `parameters_in`."""

    def number(name: str, least: float = -math.inf, most: float = math.inf) -> Any:
        whole = name == "top_k" or name not in POLICY
        value = as_number(given[name])
        if value is None or not least <= value <= most or (whole and value != int(value)):
            raise InputError(f"{source}: {name} cannot be {given[name]!r:.60}")
        return int(value) if whole else float(value)

    policy = {name: max(number(name, *POLICY[name]), 0) for name in POLICY if name in given}
    limit = next((number(name, -1) for name in LIMITS if name in given), 0)
    seed = number("seed") if "seed" in given else None
    if truth_of(given.get("do_sample")) is False:
        policy["temperature"] = 0.0
    others = unused_among(given, {*USED, "n"})
    return Asked(source, policy, max(limit, 0) or None, None if seed in NO_SEED else seed, *others)


def policies_within(value: Any, path: str = "", depth: int = 0) -> Iterator[tuple[str, str, float]]:
    """The path, name and value of each setting of a policy that a user's own columns hold."""
    value = opened_if_valid(value)
    if depth > NESTING or not isinstance(value, Mapping | list):
        return
    for key, item in value.items() if isinstance(value, Mapping) else enumerate(value[:NESTING]):
        here = f"{path}.{key}" if path else str(key)
        if key in POLICY and (number := as_number(item)) is not None:
            yield here, key, max(number, 0)
        elif key == "do_sample" and truth_of(item) is False:
            yield here, "temperature", 0
        else:
            yield from policies_within(item, here, depth + 1)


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
