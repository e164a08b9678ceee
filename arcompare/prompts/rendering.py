"""A chat through a template, and what becomes of each message there.

A template is a program, so nothing is assumed of it: a marker is put in a content's place, and the
text that comes out shows where the content goes and in which form the template reads it.
"""

import copy
import json
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from enum import Enum
from functools import partial
from itertools import combinations, count, islice
from typing import Any, NamedTuple

from arcompare.errors import InputError, first_line
from arcompare.prompts.chats import UNREAD_KEYS, Messages, after_reasoning, reasoning_of
from arcompare.prompts.fields import DISTINCT, UnusedFields
from arcompare.prompts.inputs import PARTS, as_typed
from arcompare.prompts.template_inputs import Tools
from arcompare.prompts.values import shared_length

FIRST_MARKER = 73_019  # digits, which no change of case or escaping alters
PRINTED_PART = "'type': 'text'"  # what a template that wants text makes of typed parts

PROCESSORS_TEMPLATE = "template_of_processor"  # on a tokenizer whose own is another
_DATE = re.compile(r"""strftime_now\(\s*(['"])(.*?)\1\s*\)""")

CHECKED = 64  # the first chats, and as many of other shapes
JOINED = 2048  # messages that go through the template as one


class ChatInput(NamedTuple):
    turns: Messages
    source: str
    tools: Tools | None
    arguments: dict[str, Any]  # of apply_chat_template, with those that say how the text ends

    def with_turn(self, index: int, *turns: dict[str, Any]) -> "ChatInput":
        """With these turns, or none, in place of one."""
        return self._replace(turns=[*self.turns[:index], *turns, *self.turns[index + 1 :]])

    def with_content(self, index: int, content: str) -> "ChatInput":
        return self.with_turn(index, self.turns[index] | {"content": content})

    @property
    def shape(self) -> str:
        """All but its text."""
        turns = [(turn["role"], [key for key in turn if turn[key]]) for turn in self.turns]
        return repr((turns, bool(self.tools), sorted(self.arguments)))


class Fate(Enum):
    """What a template does with a message's content."""

    USED = "uses"  # it comes out whole, or what does not come out has an effect
    CHANGED = "cuts or rewrites"
    LEFT_OUT = "leaves out"


class ContentFormat(NamedTuple):
    """How a template reads the chats of one shape."""

    as_parts: Collection[str]  # the roles whose content it reads only as a list of typed parts
    unseen: Collection[int]  # the turns whose marker does not come out even so


class Template:
    def __init__(self, tokenizer: Any, now: datetime):
        self.tokenizer, self.now = tokenizer, now
        self.forms: dict[str, ContentFormat] = {}  # by shape

    def source(self, tools: Tools | None) -> str:
        """Every prompt gets one date, whenever and on whichever worker it is first drawn."""
        template = self.tokenizer.get_chat_template(tools=tools)  # tools may have their own
        return _DATE.sub(lambda call: json.dumps(self.now.strftime(call[2])), template)

    def render(self, chat: ChatInput) -> str:
        return self._apply(chat, self.format_of(chat).as_parts)

    def attempt(self, chat: ChatInput) -> str | None:
        """For chats that the user never gave, which a template is free to refuse."""
        with suppress(InputError):
            return self.render(chat)
        return None

    def checked(self, chat: ChatInput) -> str:
        """The text, unless the template leaves out a whole message that is not the assistant's."""
        text, unseen = self.render(chat), self.format_of(chat).unseen
        for index, turn in enumerate(chat.turns):
            role, content = turn["role"], turn["content"].strip()
            doubtful = role != "assistant" and (index in unseen or content not in text)
            if doubtful and self.fate(chat, index, text) is Fate.LEFT_OUT:
                raise InputError(f"{chat.source}: the chat template leaves out a {role} message")
            if PARTS in turn and not self._shows_media(chat, index, text):
                raise InputError(
                    f"{chat.source}: the chat template has no place for a picture or a clip in a "
                    f"{role} message"
                )
        return text

    def around(self, chat: ChatInput, index: int) -> tuple[str, str] | None:
        """What the template writes before and after this turn's content, if it has a place."""
        marker = next(_markers(self.attempt(chat) or ""))
        text = self.attempt(chat.with_content(index, marker)) or ""
        return (text.partition(marker)[0], text.rpartition(marker)[2]) if marker in text else None

    def fate(self, chat: ChatInput, index: int, text: str) -> Fate:
        """What became of a turn's content in `text`, the rendered chat. Trimming is no change."""
        if not (content := chat.turns[index]["content"].strip()):
            return Fate.USED
        if not (frame := self.around(chat, index)):
            if self.attempt(chat.with_content(index, _altered(content, 0))) == text:
                return Fate.LEFT_OUT
            return Fate.USED if content in text else Fate.CHANGED
        start = shared_length(text, frame[0])
        end = len(text) - shared_length(text[::-1], frame[1][::-1])
        if content in (shown := text[start:end].strip()):
            return Fate.USED

        # Escaping loses nothing, and a switch like /no_think acts elsewhere. Text is lost only if
        # another chat gives the same: with what was shown, with another character, or with no turn.
        altered = _altered(content, shared_length(content, shown))
        others = [chat.with_content(index, x) for x in (shown, altered)]
        if text not in map(self.attempt, [*others, chat.with_turn(index)]):
            return Fate.USED
        is_switch = re.fullmatch(r"/\w+", content)  # which may well ask for the default
        return Fate.CHANGED if shown else Fate.USED if is_switch else Fate.LEFT_OUT

    def _shows_media(self, chat: ChatInput, index: int, text: str) -> bool:
        """A template for text alone prints such a part as Python does, or passes over it."""
        turn = chat.turns[index]
        words = [part for part in turn[PARTS] if isinstance(part, str)]
        if repr(as_typed(turn)["content"]) in text:
            return False
        return self.attempt(chat.with_turn(index, turn | {PARTS: words})) != text

    def format_of(self, chat: ChatInput) -> ContentFormat:
        if (shape := chat.shape) not in self.forms:
            self.forms[shape] = self._find_format(chat)
        return self.forms[shape]

    def _find_format(self, chat: ChatInput) -> ContentFormat:
        """Text wherever that serves, and typed parts for the fewest roles that need them."""
        fresh = _markers(repr((chat.tools, chat.arguments)))
        markers = {i: next(fresh) for i, turn in enumerate(chat.turns) if turn["content"]}
        turns = [turn | {"content": markers.get(i, "")} for i, turn in enumerate(chat.turns)]
        roles = sorted({turn["role"] for turn in turns})
        forms = []
        for as_parts in (x for size in range(len(roles) + 1) for x in combinations(roles, size)):
            with suppress(InputError):
                text = self._apply(chat._replace(turns=turns), as_parts)
                if not as_parts or PRINTED_PART not in text:
                    unseen = [i for i in markers if markers[i] not in text]
                    forms.append(ContentFormat(as_parts, unseen))
            if forms and not forms[-1].unseen:
                break
        none_seen = ContentFormat((), list(markers))
        return min(forms, key=lambda form: len(form.unseen), default=none_seen)

    def _apply(self, chat: ChatInput, as_parts: Collection[str]) -> str:
        turns = [
            as_typed(turn) if turn["role"] in as_parts or PARTS in turn else turn
            for turn in chat.turns
        ]
        try:
            text: str = self.tokenizer.apply_chat_template(
                turns,
                tools=chat.tools,
                chat_template=self.source(chat.tools),
                tokenize=False,
                **chat.arguments,
            )
        except Exception as error:  # a template is a program, and raises what it likes
            message = f"{chat.source}: the chat template failed: {first_line(error)}"
            raise InputError(message) from error
        return text


Contents = Sequence[tuple[str, ChatInput]]  # each with its chat


class DroppedText:
    """Notices of what a template drops from chats, found without rendering every one of them.

    Each kind is named once, by the first chat that shows it.
    """

    def __init__(self, template: Template):
        self.template = template
        self.found: dict[tuple[str, str], str] = {}
        self.keys_read: set[tuple[str, str]] = set()  # each with its role

    @property
    def notices(self) -> list[str]:
        return list(self.found.values())

    def search(self, chats: Sequence[ChatInput]) -> None:
        """Checks the first chats, those of other shapes, and any whose text looks altered."""
        shapes = {_outline(chat): chat for chat in reversed(chats)}
        for chat in (*chats[:CHECKED], *islice(shapes.values(), CHECKED), *self._doubtful(chats)):
            self.check(chat)

    def check(self, chat: ChatInput) -> None:
        """Earlier reasoning is not looked for, since templates drop it by design."""
        turns = [
            turn | {"content": after_reasoning(turn)} if i < len(chat.turns) - 1 else turn
            for i, turn in enumerate(chat.turns)
        ]
        chat = chat._replace(turns=turns)
        if (text := self.template.attempt(chat)) is None:
            return  # it is refused when it is drawn
        unseen = self.template.format_of(chat).unseen
        for index, turn in enumerate(turns):
            content = turn["content"].strip()
            if len(content) < DISTINCT or content not in text or index in unseen:
                self.add(self.template.fate(chat, index, text), turn["role"], chat.source)
        self.check_keys(chat, text)
        if reasoning_of(turns[-1]).strip() not in text:
            self.add(Fate.LEFT_OUT, "the reasoning of prefilled", chat.source)

    def check_keys(self, chat: ChatInput, text: str) -> None:
        """A message's calls and other prose are read if the text changes without them."""
        for index, turn in enumerate(chat.turns):
            unused = UnusedFields([turn["content"]])
            for key in sorted(turn.keys() - {"role", "content", *UNREAD_KEYS}):
                if (turn["role"], key) in self.keys_read or ("key", key) in self.found:
                    continue
                if (key == "tool_calls" and turn[key]) or any(unused.within(turn[key], key)):
                    without = {name: value for name, value in turn.items() if name != key}
                    if self.template.attempt(chat.with_turn(index, without)) != text:
                        self.keys_read.add((turn["role"], key))
                        continue
                    notice = f"the chat template never reads a message's {key}, as in {chat.source}"
                    self.found["key", key] = notice

    def add(self, fate: Fate, role: str, source: str, outcome: str = "") -> None:
        if fate is not Fate.USED:
            notice = f"the chat template {fate.value} {role} messages, as in {source}{outcome}"
            self.found.setdefault((role, outcome), notice)

    def _doubtful(self, chats: Sequence[ChatInput]) -> Iterator[ChatInput]:
        """For each role, its longest message, and one that is altered when many go in as one."""
        if len(chats) <= CHECKED:
            return
        spoken: dict[str, list[tuple[str, ChatInput]]] = {}
        for chat in chats:
            for turn in chat.turns:
                spoken.setdefault(turn["role"], []).append((after_reasoning(turn), chat))
        for role, messages in spoken.items():
            yield (longest := max(messages, key=lambda message: len(message[0]))[1])
            index = next(i for i, turn in enumerate(longest.turns) if turn["role"] == role)
            altered = partial(self._alters, longest, index)
            groups = (messages[i : i + JOINED] for i in range(0, len(messages), JOINED))
            if group := next(filter(altered, groups), None):
                yield _by_halving(group, altered)

    def _alters(self, chat: ChatInput, index: int, contents: Contents) -> bool:
        joined = "\n".join(content for content, _ in contents).strip()
        return joined not in (self.template.attempt(chat.with_content(index, joined)) or "")


def _by_halving(group: Contents, altered: Callable[[Contents], bool]) -> ChatInput:
    while len(group) > 1:
        first, second = group[: len(group) // 2], group[len(group) // 2 :]
        group = first if altered(first) else second
    return group[0][1]


def _outline(chat: ChatInput) -> tuple[int, frozenset[tuple[str, ...]]]:
    return len(chat.turns), frozenset((turn["role"], *turn) for turn in chat.turns)


def with_template(tokenizer: Any, template: Any) -> Any:
    """The tokenizer itself is left as it is."""
    if template in (None, tokenizer.chat_template):
        return tokenizer
    twin = copy.copy(tokenizer)
    twin.chat_template = template
    return twin


def beside_template(tokenizer: Any, processors: Any) -> Any:
    """With a processor's template, or with a note of it where the tokenizer has its own."""
    twin = with_template(tokenizer, processors)
    if twin is not tokenizer and tokenizer.chat_template:
        vars(twin).update(
            {"chat_template": tokenizer.chat_template, PROCESSORS_TEMPLATE: processors}
        )
    return twin


def _markers(avoided: str) -> Iterator[str]:
    return (marker for marker in map(str, count(FIRST_MARKER)) if marker not in avoided)


def _altered(text: str, at: int) -> str:
    return text[:at] + ("y" if text[at : at + 1] == "x" else "x") + text[at + 1 :]
