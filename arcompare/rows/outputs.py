"""A file of outputs, as rows that each have a prompt, a reply, and what was asked of the engine."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from arcompare.errors import InputError
from arcompare.oracles.servers.chat.replies import (
    CALLS,
    FILTERED,
    STAND_IN,
    STOPS,
    UNSAID,
    Entry,
    Reply,
    Step,
)
from arcompare.prompts.fields import snake_case
from arcompare.prompts.records import Prompt
from arcompare.prompts.values import from_json, is_empty, listed, name_of, opened_if_valid
from arcompare.rows.arrays import ABOVE_ZERO, FAILURES, what_it_looks_like
from arcompare.rows.requests import (
    OF_THE_PROMPT,
    USED,
    Asked,
    asked_in,
    is_parameter,
    parameters_in,
    parameters_of_request,
    policies_within,
)

OWN_FIELDS = ("output", "token_ids", "logprobs", "finish_reason", "error", "reasoning_content")
FAILED = FILTERED  # nothing is known of either
ENDINGS = dict.fromkeys((*STOPS, "stop", "completed"), "stop")
ENDINGS |= dict.fromkeys(("length", "limit", "max_tokens", "truncated"), "length")
ENDINGS |= {name: name for name in CALLS}

ReadPrompt = Callable[[object, str], Prompt]  # from a record and its source


class Output(NamedTuple):
    prompt: Prompt
    reply: Reply  # a step whose score is not known has NaN
    asked: Asked
    source: str
    policies: tuple[tuple[str, str, float], ...] = ()  # in the user's own columns


def output_of(prompt: Prompt, reply: Reply, asked: Asked, source: str) -> Output:
    """A parameter whose effect is not known makes the reply unknown."""
    if asked.unknown:
        reply = reply._replace(unread=(*asked.unknown, *reply.unread))
    return Output(prompt, reply, asked, source)


def record_of(item: object, source: str) -> dict[str, Any]:
    if not isinstance(item, Mapping):
        raise InputError(f"{source}: a row must be a record with a prompt and its output")
    return dict(item)


def to_output(record: Mapping[str, Any], source: str, read_prompt: ReadPrompt) -> Output:
    """A prompt's record with `output` or `token_ids`, and perhaps OWN_FIELDS and parameters."""
    own: dict[str, Any] = {}
    rest = {}
    for key, value in record.items():
        if (name := snake_case(str(key))) in own:
            raise InputError(f"{source}: two fields are named {name}")
        if name in (*OWN_FIELDS, "sampling_params") or is_parameter(name):
            own[name] = value
        else:
            rest[key] = value
    body, prompt = opened_if_valid(rest.get("body")), read_prompt(rest, source)
    parameters = {}
    if isinstance(body, Mapping) and any(name in body for name in (*USED, *OF_THE_PROMPT)):
        parameters = parameters_of_request(body, prompt.unused)
        del rest["body"]
    parameters |= parameters_in(own.get("sampling_params"), "sampling_params")
    parameters |= parameters_in({key: own[key] for key in own if is_parameter(key)}, "")
    reply = _reply(own, source)
    if reply is not FAILED:
        reasons, calls = not is_empty(own.get("reasoning_content")), reply.ending in CALLS
        reply = reply._replace(reasons=reasons, calls=calls, has_text=own.get("output") is not None)
    output = output_of(prompt, reply, asked_in(parameters, source), source)
    return output._replace(policies=tuple(policies_within(rest)))


def _reply(own: Mapping[str, Any], source: str) -> Reply:
    text, ids = own.get("output"), _numbers(own, "token_ids", source)
    reason = "" if is_empty(own.get("finish_reason")) else name_of(own["finish_reason"])
    if not is_empty(own.get("error")) or reason in FAILURES:
        return FAILED
    if reason and reason not in ENDINGS:
        raise InputError(
            f"{source}: finish_reason must be stop, length or error, not {reason!r:.60}"
        )
    if text is None and ids is None and reason not in CALLS:
        if "output" in own or "token_ids" in own:
            return FAILED
        raise InputError(f"{source}: a row needs its output, as the field output or token_ids")
    if not isinstance(text, str | None):
        raise InputError(f"{source}: output must be text, not {text!r:.60}; ids go in token_ids")
    ending, scores = ENDINGS.get(reason, UNSAID), _numbers(own, "logprobs", source)
    if ids is None:
        drawn = len(scores) if scores and ending == "length" else None
        return Reply([], text or "", ending, None, drawn, False)
    steps = _steps(ids, scores, ending, source)
    return Reply(steps, text or "", ending, None, len(steps), False)


def _numbers(own: Mapping[str, Any], name: str, source: str) -> list[Any] | None:
    """A table holds a list as JSON. Null stands for a score that is not known."""
    value = listed(own.get(name))
    if isinstance(value, str):
        value = from_json(value, name, source) if value.strip() else None
    kinds = (int,) if name == "token_ids" else (int, float, type(None))
    if value is None or (isinstance(value, list) and all(type(x) in kinds for x in value)):
        return value
    what = "whole numbers" if name == "token_ids" else "numbers, one for each token"
    raise InputError(f"{source}: {name} must be a list of {what}, not {value!r:.60}")


def _steps(
    ids: Sequence[int], scores: Sequence[Any] | None, ending: str, source: str
) -> list[Step]:
    """Engines that hide the stop token may still give its score."""
    tokens: list[int | None] = [*ids]
    if scores is None or (ids and not scores):
        scores = [None] * len(ids)
    elif len(scores) == len(ids) + 1 and ending == "stop":
        tokens.append(None)
    if len(scores) != len(tokens):
        raise InputError(
            f"{source}: {len(ids):,} token_ids and {len(scores):,} logprobs; give one for each "
            "token of the output, and none for the prompt"
        )
    given = [score for score in scores if score is not None]
    if bad := [score for score in given if not score <= ABOVE_ZERO]:
        raise InputError(f"{source}: logprobs has {what_it_looks_like(bad[0], given)}")
    known = (float("nan") if x is None or x <= STAND_IN else min(x, 0.0) for x in scores)
    return [Step(Entry(token, b"", x), [], True) for token, x in zip(tokens, known, strict=True)]
