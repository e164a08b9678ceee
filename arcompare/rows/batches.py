"""The results of OpenAI's batches and of `vllm run-batch`, joined to their requests."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from arcompare.errors import InputError, first_line
from arcompare.oracles.servers.chat.replies import ALTERNATIVES, Reply, parse_reply
from arcompare.rows.outputs import FAILED, Output, ReadPrompt, output_of
from arcompare.rows.requests import as_number, asked_in, parameters_of_request

MOST_CHOICES = 2**16  # of one request; and in all, beyond each request's first, that have no result

Records = Sequence[tuple[str, dict[str, Any]]]  # each with its source


def is_result(record: Mapping[str, Any]) -> bool:
    return (
        "custom_id" in record
        and ("response" in record or "error" in record)
        and "output" not in record
    )


def joined(results: Records, requests: Records, read_prompt: ReadPrompt) -> Iterator[Output]:
    """A row for each choice that was asked for. One that has no result has failed."""
    answers, questions = _by_id(results), _by_id(requests)
    missing = 0
    if stray := next((key for key in answers if key not in questions), None):
        raise InputError(f"{answers[stray][0]}: no request has the custom_id {stray!r:.60}")
    for key, (source, request) in questions.items():
        if not isinstance(body := request.get("body"), Mapping):
            raise InputError(f"{source}: a batch's request needs a body")
        prompt, count = read_prompt(request, source), _count(body, source)
        asked = asked_in(parameters_of_request(body, prompt.unused), source)
        where, result = answers.get(key, (source, {}))
        replies = _replies(result, body, count, where)
        if (missing := missing + sum(reply is FAILED for reply in replies[1:])) > MOST_CHOICES:
            raise InputError(
                f"{source}: by their n, the requests up to here have over {MOST_CHOICES:,} choices "
                "with no result; check n, and that these are the batch's own requests"
            )
        for index, reply in enumerate(replies):
            seed = None if asked.seed is None else asked.seed + index  # as vLLM numbers them
            choice = f", choice {index}" if count > 1 else ""
            yield output_of(
                prompt, reply, asked._replace(source=source + choice, seed=seed), where + choice
            )


def _count(body: Mapping[str, Any], source: str) -> int:
    count = 1 if body.get("n") is None else as_number(body["n"])
    if not count or count != int(count) or not 0 < count <= MOST_CHOICES:
        raise InputError(
            f"{source}: n must be a whole number from 1 to {MOST_CHOICES:,}, not {body['n']!r:.60}"
        )
    return int(count)


def _by_id(records: Records) -> dict[str, tuple[str, dict[str, Any]]]:
    found: dict[str, tuple[str, dict[str, Any]]] = {}
    for source, record in records:
        if record.get("custom_id") in (None, ""):
            raise InputError(f"{source}: no custom_id, by which results are joined to requests")
        if (key := str(record["custom_id"])) in found:
            raise InputError(f"{source}: the custom_id {key!r:.60} is also that of {found[key][0]}")
        found[key] = source, record
    return found


def _replies(
    result: Mapping[str, Any], request: Mapping[str, Any], count: int, source: str
) -> list[Reply]:
    try:
        response = result.get("response") or {}
        if result.get("error") or response.get("status_code", 200) != 200 or not response:
            return [FAILED] * count
        body = response.get("body", response)
        if len(choices := body["choices"]) > count:
            raise InputError(f"{source}: {len(choices)} choices, for a request with n={count}")
        usage = dict(body.get("usage") or {})
        if count > 1:  # it counts them all together
            usage["completion_tokens"] = None
        listed = as_number(request.get("top_logprobs", request.get("logprobs"))) or 0
        replies = [_reply(choice, usage, min(int(listed), ALTERNATIVES[0])) for choice in choices]
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{source}: not a completion or a chat completion ({first_line(error)})"
        ) from error
    return replies + [FAILED] * (count - len(replies))


def _reply(choice: Mapping[str, Any], usage: Mapping[str, Any], listed: int) -> Reply:
    as_chat = {"message": {"content": choice.get("text")}, **choice}
    reply = parse_reply({"choices": [as_chat], "usage": usage}, listed)
    steps, ids = reply.steps, choice.get("token_ids") or []  # vLLM's return_token_ids
    if len(ids) == len(steps):
        steps = [
            x._replace(drawn=x.drawn._replace(id=int(i))) for x, i in zip(steps, ids, strict=True)
        ]
    if any(step.drawn.log_p < 0 for step in steps):  # so they are real, even with no alternatives
        steps = [step._replace(scored=True) for step in steps]
    return reply._replace(steps=steps)
