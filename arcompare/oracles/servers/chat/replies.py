"""A chat completion as typed records. What the reply leaves out or fakes is None or NaN."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

ALTERNATIVES = (20, 10, 5)  # asked for at each step, until the endpoint takes one of these
STAND_IN = -9999  # and anything under it, for a score that the server does not give
_BY_ID = re.compile(r"token_id:(\d+)")
STOPS = ("eos", "eos_token", "end_turn")  # what some servers say in place of "stop"
UNSAID = "None"  # the ending of a reply that gives no finish_reason
# The fields of a message and the types of its parts. Any other that is filled makes it unknown.
REASONING = ("reasoning_content", "reasoning", "reasoning_details", "thinking")
CALLS = ("tool_calls", "function_call")
PLAIN = ("role", "name", "id", "index", "content", "text", "output_text")


class Entry(NamedTuple):
    id: int | None  # where the server tells
    spelling: bytes
    log_p: float


class Step(NamedTuple):
    drawn: Entry
    listed: list[Entry]  # likeliest first, and the same whichever token was drawn
    scored: bool  # llama.cpp gives a token with no alternatives a probability of 1


class Reply(NamedTuple):
    steps: list[Step]
    text: str
    ending: str  # "stop", "length", or any other reason that the server gives
    prompt_tokens: int | None
    completion_tokens: int | None
    reasons: bool  # it speaks of reasoning, which the steps may or may not cover
    system: str = ""  # its `system_fingerprint`
    calls: bool = False  # a call of a tool was parsed out of its text
    unread: tuple[str, ...] = ()  # fields of it or its request, whose effect is not known
    has_text: bool = True  # a row may give its ids alone


FILTERED = Reply([], "", "content_filter", None, None, False)


def parse_reply(reply: Any, alternatives: int) -> Reply:
    choice, usage = reply["choices"][0], reply.get("usage") or {}
    message, details = choice.get("message") or {}, usage.get("completion_tokens_details") or {}
    scores, ending = choice.get("logprobs") or {}, str(choice.get("finish_reason"))
    steps = [_step(entry, alternatives) for entry in scores.get("content") or []]
    filled = _filled(message)
    return Reply(
        steps=steps or _in_columns(scores, alternatives),
        text=_text(message.get("content")),
        ending="stop" if ending in STOPS else ending,
        prompt_tokens=int(usage.get("prompt_tokens") or 0) or None,
        completion_tokens=int(usage.get("completion_tokens") or 0) or None,
        reasons=bool(filled.intersection(REASONING) or details.get("reasoning_tokens")),
        system=str(reply.get("system_fingerprint") or ""),
        calls=bool(filled.intersection(CALLS)) or ending in CALLS,
        unread=tuple(f"message.{x}" for x in sorted(filled - {*REASONING, *CALLS, *PLAIN})),
    )


def _holds_nothing(value: Any) -> bool:
    """Servers and tables fill in what they do not use."""
    if isinstance(value, Mapping | list | tuple):
        return all(map(_holds_nothing, value.values() if isinstance(value, Mapping) else value))
    return value is None or value is False or value == "" or value != value  # the last is NaN


def _filled(message: Any) -> set[str]:
    names = {name for name, value in message.items() if not _holds_nothing(value)}
    parts = content if isinstance(content := message.get("content"), list) else []
    return names | {str(part.get("type") or "text") for part in parts}


def _text(content: Any) -> str:
    """Some servers give typed parts. JSON can hold half a character, which is dropped."""
    parts = content if isinstance(content, list) else [{"text": content}]
    return "".join(str(part.get("text") or "") for part in parts).encode(errors="ignore").decode()


def _in_columns(scores: Any, asked: int) -> list[Step]:
    """Together gives a list for each field, and alternatives, if any, by their text."""
    tokens, steps = scores.get("tokens") or [], []
    names = "token_logprobs", "token_ids", "top_logprobs"
    columns = (scores.get(name) or [None] * len(tokens) for name in names)
    for token, score, own, top in zip(tokens, *columns, strict=True):
        if isinstance(top, dict):
            top = [{"token": text, "logprob": x} for text, x in top.items()]
        entry = {"token": token, "logprob": score, "id": own, "top_logprobs": top}
        steps.append(_step(entry, asked)._replace(scored=True))
    return steps


def _step(entry: Any, asked: int) -> Step:
    """vLLM puts the drawn token in place of the last alternative, and ties fall either way.

    So only those that are likelier than the last but one are sure to be listed after any draw.
    """
    given = entry.get("top_logprobs") or entry.get("top_probs") or []
    scored = [x for x in map(_entry, given) if not math.isnan(x.log_p)]
    scored.sort(key=lambda x: (-x.log_p, x.id or 0, x.spelling))
    scores = [x.log_p for x in scored] + [-math.inf] * (len(given) - len(scored))
    threshold = scores[max(min(len(given), asked) - 2, 0)] if given else 0
    return Step(_entry(entry), [x for x in scored if x.log_p > threshold], bool(given))


def _entry(entry: Any) -> Entry:
    text, own = str(entry.get("token") or ""), entry.get("id")
    spelling = bytes(entry.get("bytes") or text.encode(errors="replace"))
    if by_id := _BY_ID.fullmatch(text):
        own, spelling = int(by_id[1]), b"" if spelling == text.encode() else spelling
    return Entry(own if type(own) is int else None, spelling, _score(entry))


def _score(entry: Any) -> float:
    """llama.cpp gives plain probabilities where they are taken after its samplers."""
    score = math.log(entry["prob"]) if entry.get("prob") else entry.get("logprob")
    usable = type(score) in (int, float) and STAND_IN < score <= 1e-3
    return min(float(score), 0.0) if usable else math.nan
