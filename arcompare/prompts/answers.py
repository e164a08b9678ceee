"""Held-out items: plain text, a chat, or a record's prompt with the answer that is to be scored."""

import re
from collections.abc import Mapping
from typing import Any

from arcompare.errors import InputError
from arcompare.prompts.chats import REASONING, Messages, is_turn, to_messages
from arcompare.prompts.fields import (
    PROSE,
    REMARKS,
    PromptField,
    UnusedFields,
    find_prompt,
    without_field,
)
from arcompare.prompts.inputs import TARGETS, TEXT_ONLY, Inputs, find_prompt_beside, without_targets
from arcompare.prompts.records import Completion, Prompt, read_found, to_prompt
from arcompare.prompts.template_inputs import CONTINUE
from arcompare.prompts.values import (
    as_list,
    checked_text,
    is_blank,
    listed,
    name_of,
    opened_if_valid,
    shared_length,
)

# Tried after a prompt's usual fields. A preference pair may hold its prompt within `chosen`.
QUESTIONS = ("question", "problem", "query", "input", "inputs", "chosen")
QUESTION_FIELDS = ("prompt", "instruction", "question", "problem", "query", "input", "inputs")
# The first that is filled is scored, so a worked solution comes before its bare result.
ANSWER_FIELDS = (
    *("completion", "chosen", "chosen_response", "output", "response", "solution"),
    *("canonical_solution", "answer", "target", "targets", "completions"),
)
NO_GAP = ("completion", "chosen", "canonical_solution")  # they follow a `prompt` with no gap
REASONING_FIELDS = (*REASONING, "rationale", "cot", "complex_cot")
GAP = "\n\n"

_SPEAKER = re.compile(r"(?:^|\n\n)(Human|Assistant):")  # of Anthropic's transcripts


def to_text(
    item: object, source: str, field: str | None = None, inputs: Inputs = TEXT_ONLY
) -> Prompt:
    """With nothing to score it has no content or answer. A named `field` is scored by itself."""
    item, inputs = inputs.split(item, source)
    if not isinstance(item, Mapping):
        return to_prompt("" if item is None else item, source, None, inputs)
    if inputs.of_record:
        return _with_target(item, source, field, inputs)
    found = find_prompt(item, source, field, QUESTIONS)
    if is_blank(found.value):
        return Prompt("", source) if field else _answer_alone(found, source)
    if found.path == "chosen" and not field:
        return _from_pair(found, source)

    text = read_found(found, source, bool(field), inputs)
    if field or not _lacks_answer(text, found):
        return text if field and found.name not in QUESTION_FIELDS else _with_unused(text, found)
    if path := _answer_field(found):
        return _with_unused(_answered(text, found, path, source), found)
    if any(name in found.beside and not found.filled(name) for name in ANSWER_FIELDS):
        return _with_unused(text, found)._replace(content="", media=())
    if found.path in QUESTIONS:
        raise InputError(
            f"{source}: no answer as text beside the {found.path}; call its field answer, "
            "or name the one field to score with text_field"
        )
    return _with_unused(text, found, words=1)  # its answer may be any of the other fields


def as_chat(text: Prompt) -> Prompt:
    """A text and its answer as turns. A transcript has its own, and any other is the user's."""
    if not isinstance(text.content, str) or not text.answer:
        return text
    before, *spoken = _SPEAKER.split(text.content)
    if before.strip() or spoken[-2:-1] != ["Assistant"] or spoken[-1].strip():
        return text._replace(content=[{"role": "user", "content": text.content}])
    pairs = zip(spoken[:-2:2], spoken[1:-2:2], strict=True)
    turns = to_messages([{"role": who, "content": x.strip()} for who, x in pairs], text.source)
    answer = [turn | {"content": turn["content"].strip()} for turn in text.answer.turns]
    return text._replace(content=turns, answer=Completion(answer))


def _with_target(
    record: Mapping[Any, Any], source: str, field: str | None, inputs: Inputs
) -> Prompt:
    """Beside a clip or a picture, `text` or a named field of text is the target."""
    found = find_prompt_beside(record, source, None, text=False)
    if field:
        named = find_prompt(record, source, field)
        if is_blank(named.value):
            return Prompt("", source)
        if not isinstance(_text_or_turns(named.value, field, source, inputs), str):
            return read_found(named, source, True, inputs)
        found = found._replace(value="") if found.path == named.path else found
        found.beside["target"] = named.value

    text = read_found(found, source, False, inputs)
    if not field and isinstance(text.content, list) and not _lacks_answer(text, found):
        return _with_unused(text, without_targets(found))
    path = "target" if field else _answer_field(found) or next(filter(found.filled, TARGETS), None)
    if path is None:
        if set(map(name_of, record)) & {*ANSWER_FIELDS, *TARGETS}:
            return Prompt("", source)
        if isinstance(text.content, list):  # its answers, if any, are within it
            return _with_unused(text, found)
        raise InputError(
            f"{source}: no text to score beside {text.media[0].name}; call its field text or "
            "answer, or name it with text_field"
        )
    text = _answered(text, found, path, source)
    if text.answer and not text.content:
        text = text._replace(answer=Completion(text.answer.turns))
    text = _with_unused(text, without_targets(found))
    return text._replace(unused=without_field(text.unused, field)) if field else text


def _lacks_answer(text: Prompt, found: PromptField) -> bool:
    if isinstance(text.content, list):
        begun = found.path == "prompt" or (text.template_arguments or {}).get(CONTINUE)
        return bool(begun) or text.content[-1]["role"] != "assistant"
    return isinstance(text.content, str) and found.path != "text"


def _answer_alone(found: PromptField, source: str) -> Prompt:
    if not (path := _answer_field(found)):
        return _with_unused(Prompt("", source), found)
    answer = _text_or_turns(found.beside.pop(path), path, source)
    return _with_unused(Prompt(answer, source), found)


def _answer_field(found: PromptField) -> str | None:
    """The first that holds text, a number, a list of steps, or messages."""
    for path in filter(found.filled, (*ANSWER_FIELDS, "instances.output")):
        value = listed(found.beside[path])
        items = as_list(value)
        is_steps = path == "completions" and all(isinstance(item, str) for item in items)
        if type(value) in (str, int, float) or is_steps or all(map(is_turn, items)):
            return path
    return None


def _answered(text: Prompt, found: PromptField, path: str, source: str) -> Prompt:
    value, content = _text_or_turns(found.beside.pop(path), path, source), text.content
    if isinstance(value, str):
        turn = {"role": "assistant", "content": value}
        for name in filter(found.filled, REASONING_FIELDS):
            if isinstance(thought := found.beside[name], str) and thought.strip() not in value:
                turn[REASONING[0]] = checked_text(found.beside.pop(name), source)
                break
        runs_on = found.path == "prompt" and path in NO_GAP
        return text._replace(answer=Completion([turn], "" if runs_on else GAP))

    asked = content if isinstance(content, list) else [{"role": "user", "content": content}]
    if value[0]["role"] == "assistant":
        return text._replace(content=asked, answer=Completion(value))
    # The answer's field holds the whole chat, but for turns such as the system's.
    contents = {turn["content"] for turn in value}
    missing = [turn for turn in asked if turn["content"] not in contents]
    if missing == asked and asked[-1]["role"] == "user":  # it words the prompt in its own way
        text, missing = text._replace(unused=(*text.unused, found.path)), []
    return _split(text, [*missing, *value], found)


def _from_pair(found: PromptField, source: str) -> Prompt:
    """A preference pair with no prompt of its own, which is then what the two have in common."""
    chosen = _text_or_turns(found.value, "chosen", source)
    if isinstance(chosen, list):
        text = read_found(found._replace(value=chosen), source, named=False)
        assert isinstance(text.content, list)
        return _with_unused(_split(text, text.content, found), found)

    rejected = found.beside.get("rejected")
    if speakers := [x for x in _SPEAKER.finditer(chosen) if x[1] == "Assistant"]:
        cut = speakers[-1].end()
    else:  # two answers may begin with the same letters, so the prompt ends with a whole word
        shared = shared_length(chosen, rejected) if isinstance(rejected, str) else 0
        cut = max(0, *map(chosen[: shared + 1].rfind, " \n")) or shared
        cut = cut if cut < len(chosen) and chosen[:cut].strip() else 0
    if is_blank(chosen[cut:]):
        return Prompt("", source)
    answer = Completion([{"role": "assistant", "content": chosen[cut:]}])
    text = Prompt(chosen[:cut], source, answer=answer) if cut else Prompt(chosen, source)
    return _with_unused(text, found)


def _split(text: Prompt, chat: Messages, found: PromptField) -> Prompt:
    """A whole chat's answer begins where the rejected chat parts from it, or is its last turn."""
    rejected = found.beside["rejected"] if found.filled("rejected") else ""
    shared = shared_length(chat, _text_or_turns(rejected, "rejected", text.source)) or len(chat)
    answers = (i for i in range(shared, len(chat)) if chat[i]["role"] == "assistant")
    cut = next(answers, len(chat) - 1)
    if not cut or chat[cut]["role"] != "assistant":
        return text._replace(content=chat)
    return text._replace(content=chat[:cut], answer=Completion(chat[cut:]))


def _text_or_turns(
    value: Any, path: str, source: str, inputs: Inputs = TEXT_ONLY
) -> str | Messages:
    value = listed(value)
    # A table holds messages as JSON. An answer may be any other JSON, and stays text.
    if isinstance(value, str) and _is_chat(opened := opened_if_valid(value)):
        value = opened
    items = as_list(value)
    if all(map(is_turn, items)):
        return inputs.chat(items, source)[0]
    if not all(isinstance(item, str | int | float) for item in items):
        raise InputError(f"{source}: {path} must be text or messages, not {value!r:.60}")
    return checked_text("\n".join(map(str, items)), source)


def _is_chat(value: object) -> bool:
    return isinstance(value, list) and all(
        is_turn(turn) and {"content", "value", "tool_calls"} & turn.keys() for turn in value
    )


def _with_unused(text: Prompt, found: PromptField, words: int = PROSE) -> Prompt:
    """Other answers and reasoning are named too, since they could have been scored."""
    unused = UnusedFields(text.texts, REMARKS, words).among(found.beside)
    return text._replace(unused=(*text.unused, *unused))
