"""A chat's turns, in OpenAI's or ShareGPT's spelling, as the messages that templates take."""

from collections.abc import Mapping, Sequence
from typing import Any

from arcompare.errors import InputError
from arcompare.prompts.values import as_list, checked_text, from_json, is_empty, listed, name_of

ROLES = ("system", "developer", "user", "assistant", "tool")
OTHER_ROLES = {
    "human": "user",
    **dict.fromkeys(("gpt", "chatgpt", "bing", "bard", "model", "function_call"), "assistant"),
    **dict.fromkeys(("observation", "function", "function_response", "ipython"), "tool"),
}
SHAREGPT_KEYS = {"from": "role", "value": "content"}
TEXT_TYPES = (None, "text", "input_text", "output_text")
TEXT_KEYS = ("text", "value", "content")  # where a typed part keeps its text
REASONING = ("reasoning_content", "thinking", "reasoning")  # a message's keys, and types of part
THINK, END_THINK = "<think>", "</think>"
MEDIA = ("image", "images", "image_url", "audio", "audios", "input_audio", "video", "videos")
UNREAD_KEYS = (*MEDIA, "function_call")

Messages = list[dict[str, Any]]


def is_turn(item: object) -> bool:
    keys = set(map(name_of, item)) if isinstance(item, Mapping) else set()
    return "role" in keys or keys >= SHAREGPT_KEYS.keys()


def to_messages(turns: Sequence[Mapping[Any, Any]], source: str) -> Messages:
    """Every turn, with one of `ROLES` and with text as its content. Its other keys are kept."""
    return [_message(turn, f"message {i}", source) for i, turn in enumerate(turns, 1)]


def unread_keys(messages: Messages) -> list[str]:
    """What the turns hold beside their text, and templates pass over."""
    present = {key for turn in messages for key in turn}
    keys = (key for key in UNREAD_KEYS if key in present)
    return [key for key in keys if any(not is_empty(turn.get(key)) for turn in messages)]


def reasoning_of(turn: Mapping[str, Any]) -> str:
    """The reasoning that a message holds in a field of its own."""
    return next((x for key in REASONING if isinstance(x := turn.get(key), str) and x.strip()), "")


def after_reasoning(turn: Mapping[str, Any]) -> str:
    """A message's content, without the reasoning that an answer may begin with."""
    content: str = turn["content"]
    return content.rpartition(END_THINK)[2] if turn["role"] == "assistant" else content


def _message(turn: Mapping[Any, Any], which: str, source: str) -> dict[str, Any]:
    message = {name_of(key): listed(value) for key, value in turn.items()}
    for theirs, ours in SHAREGPT_KEYS.items():
        if theirs in message and message.get(ours) is None:
            message[ours] = message.pop(theirs)
    speaker = name_of(message.get("role"))
    role, content = OTHER_ROLES.get(speaker, speaker), message.get("content")

    if speaker == "function_call" and isinstance(content, str):
        message["tool_calls"], content = _tool_calls(content, which, source), ""
    if isinstance(content, list | Mapping):
        parts = as_list(content)
        if role == "assistant" and (thoughts := list(filter(_is_reasoning, parts))):
            texts = (_text_of(_as_text_part(part), which, source) for part in thoughts)
            message[REASONING[0]] = reasoning_of(message) + checked_text("".join(texts), source)
            parts = [part for part in parts if not _is_reasoning(part)]
        content = "".join(_text_of(part, which, source) for part in parts)
    if content is None and (message.get("tool_calls") or reasoning_of(message)):
        content = ""

    if role not in ROLES or not isinstance(content, str):
        found = f", not the role {role!r:.40}" if role not in (*ROLES, "none") else ""
        raise InputError(
            f"{source}: {which} needs a role ({', '.join(ROLES)}) and text as content{found}"
        )
    return message | {"role": role, "content": checked_text(content, source)}


def _text_of(part: object, which: str, source: str) -> str:
    """A typed part's text. Without its picture or sound, a prompt would be another prompt."""
    if isinstance(part, str):
        return part
    fields = {name_of(k): v for k, v in part.items()} if isinstance(part, Mapping) else {}
    kind = fields.pop("type", None)
    if kind in TEXT_TYPES:
        kind = next((key for key in MEDIA if not is_empty(fields.get(key))), None)
    if kind is not None:
        raise InputError(f"{source}: {which} has a part of type {kind!r:.40}; only text is read")
    given = [listed(fields[key]) for key in TEXT_KEYS if fields.get(key) is not None]
    others = [value for value in fields.values() if isinstance(value, str)]
    if not given and len(others) == 1:  # a lone text is the part's, under any key
        given = others
    text = next(filter(None, given), given[0] if given else None)
    if isinstance(text, list | Mapping):
        return "".join(_text_of(item, which, source) for item in as_list(text))
    if not isinstance(text, str):
        raise InputError(f"{source}: {which} has a part with no text: {part!r:.60}")
    return text


def _is_reasoning(part: object) -> bool:
    return isinstance(part, Mapping) and part.get("type") in REASONING


def _as_text_part(part: Mapping[str, Any]) -> dict[str, Any]:
    """Anthropic and Mistral keep reasoning under the name of its type."""
    return {"text": part[part["type"]]} if part.get(part["type"]) else {**part, "type": "text"}


def _tool_calls(text: str, which: str, source: str) -> list[dict[str, Any]]:
    """ShareGPT writes a call, or a list of calls, as JSON in the turn's text."""
    calls = as_list(from_json(checked_text(text, source), f"the function call in {which}", source))
    if not all(isinstance(call, dict) and "name" in call for call in calls):
        raise InputError(f"{source}: the function call in {which} has no name")
    return [{"type": "function", "function": call} for call in calls]
