"""The text in which a held-out answer is scored, and where in it the answer begins."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from arcompare.errors import InputError
from arcompare.prompts.answers import GAP
from arcompare.prompts.chats import END_THINK, REASONING, THINK, after_reasoning, reasoning_of
from arcompare.prompts.records import Completion
from arcompare.prompts.rendering import ChatInput, DroppedText, Fate, Template
from arcompare.prompts.template_inputs import NEW_TURN
from arcompare.prompts.values import shared_length

_NO_REASONING = re.compile(rf"({THINK}\s*)?{END_THINK}\s*$")  # as templates open a plain answer


class ScoredText(NamedTuple):
    whole: str
    before: str  # its start, which is not scored


def raw_answer(before: str, given: Completion) -> ScoredText:
    """Without a template, reasoning is the answer's first paragraph."""
    (turn,) = given.turns
    answer = GAP.join(filter(None, (reasoning_of(turn), turn["content"])))
    if not before[-1:].isspace() and not answer[:1].isspace():
        before += given.gap
    return ScoredText(before + answer, before)


def chat_answers(
    chat: ChatInput, answer: Completion | None, template: Template, dropped: DroppedText
) -> Iterator[ScoredText]:
    """The assistant's turns in `answer`, or else all of the chat's, each after those before it."""
    turns, first, rest = chat.turns, 1, ""
    if answer:
        turns, first = [*turns, *answer.turns], len(turns)
        if first > 1 and turns[first - 1]["role"] == turns[first]["role"] == "assistant":
            first -= 1  # the prompt holds a prefill, and the two are one answer
            prefill, more = turns[first : first + 2]
            rest = more["content"]
            turns[first : first + 2] = [prefill | more | {"content": prefill["content"] + rest}]
    answers = [i for i in range(first, len(turns)) if turns[i]["role"] == "assistant"]
    if not answers:
        raise InputError(f"{chat.source}: the chat has no answer of the assistant to score")
    dropped.check(_before_last_turn(chat._replace(turns=turns[: answers[-1] + 1])))
    for index in answers:
        given = rest if index == first else ""
        yield _last_answer(chat._replace(turns=turns[: index + 1]), given, template, dropped)


def _last_answer(
    chat: ChatInput, after_prefill: str, template: Template, dropped: DroppedText
) -> ScoredText:
    """As the template writes it, if that holds all of it, and otherwise as the record does."""
    last, turn = len(chat.turns) - 1, chat.turns[-1]
    asked = template.checked(_before_last_turn(chat))
    bare = chat.with_turn(last, {"role": "assistant", "content": "?"})
    opening, closing = template.around(bare, last) or (asked, "")
    reasoning, content = _parts(turn)

    def located(whole: str) -> ScoredText:
        """A template may open a new answer in another way than it opens a finished one."""
        if whole.startswith(asked):
            return ScoredText(whole, asked)
        rest = whole[shared_length(whole, opening) :].lstrip()
        return ScoredText(whole, whole[: len(whole) - len(rest)])

    text = template.render(chat)
    dropped.check_keys(chat, text)
    scored = located(text.rstrip())
    if not reasoning:
        plain = chat.with_content(last, content)
        fate = template.fate(plain, last, text if plain == chat else template.render(plain))
        dropped.add(fate, "assistant", chat.source, "; answers are scored as they are written")
        if fate is not Fate.USED:
            scored = located((opening + content.strip() + closing).rstrip())
    elif not _holds(scored, reasoning, content):
        apart = turn | dict.fromkeys(REASONING, reasoning) | {"content": content.lstrip()}
        scored = located((template.attempt(chat.with_turn(last, apart)) or "").rstrip())
        if not _holds(scored, reasoning, content):
            calling = chat.with_turn(last, _without_reasoning(turn))
            after = template.around(calling, last) if turn.get("tool_calls") else None
            scored = _with_reasoning(turn, asked, opening, after[1] if after else closing)

    if after_prefill.strip():
        whole, end = scored.whole, len(scored.whole) - len(closing.rstrip())
        if (start := whole.rfind(after_prefill.rstrip(), len(scored.before), end)) >= 0:
            return ScoredText(whole, whole[:start])
    return scored


def _before_last_turn(chat: ChatInput) -> ChatInput:
    """What comes before the last turn, with the template's opening of an answer."""
    return chat._replace(turns=chat.turns[:-1], arguments=chat.arguments | {NEW_TURN: True})


def _parts(turn: dict[str, Any]) -> tuple[str, str]:
    """An answer's reasoning, from a field or from within its content, and the rest of it."""
    inline = turn["content"].rpartition(END_THINK)[0].strip().removeprefix(THINK).strip()
    if reasoning := reasoning_of(turn).strip():
        return reasoning, after_reasoning(turn) if inline in reasoning else turn["content"]
    return inline, after_reasoning(turn)


def _holds(scored: ScoredText, reasoning: str, content: str) -> bool:
    _, found, rest = scored.whole[len(scored.before) :].partition(reasoning)
    return bool(found) and content.strip() in rest


def _without_reasoning(turn: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in turn.items() if key not in REASONING}


def _with_reasoning(turn: dict[str, Any], asked: str, opening: str, closing: str) -> ScoredText:
    """The template has no place for reasoning, so it stands where a model writes it."""
    answer = turn["content"].strip()
    if reasoning_of(turn):
        reasoning, content = _parts(turn)
        answer = f"{THINK}\n{reasoning}\n{END_THINK}\n\n{content.strip()}"
    if asked.rstrip().endswith(THINK):
        before, answer = asked, answer.removeprefix(THINK)
        answer = answer.lstrip() if asked[-1].isspace() else answer
    else:
        before = _NO_REASONING.sub("", opening)
    return ScoredText((before + answer + closing).rstrip(), before)
