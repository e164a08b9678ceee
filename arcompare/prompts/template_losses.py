"""Notices of what a template drops from chats, found without rendering every one of them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice

from arcompare.prompts.chats import UNREAD_KEYS, after_reasoning, reasoning_of
from arcompare.prompts.leftovers import DISTINCT, Leftovers
from arcompare.prompts.rendering import Chat, Fate, Template

CHECKED = 64  # the first chats, and as many of other shapes
JOINED = 2048  # messages that go through the template as one

Contents = Sequence[tuple[str, Chat]]  # each with its chat


class Losses:
    """Each kind of loss is named once, by the first chat that shows it."""

    def __init__(self, template: Template):
        self.template = template
        self.found: dict[tuple[str, str], str] = {}
        self.keys_read: set[tuple[str, str]] = set()  # each with its role

    @property
    def notices(self) -> list[str]:
        return list(self.found.values())

    def search(self, chats: Sequence[Chat]) -> None:
        """Checks the first chats, those of other shapes, and any whose text looks altered."""
        shapes = {_outline(chat): chat for chat in reversed(chats)}
        for chat in (*chats[:CHECKED], *islice(shapes.values(), CHECKED), *self._suspects(chats)):
            self.check(chat)

    def check(self, chat: Chat) -> None:
        """Earlier reasoning is not looked for, since templates drop it by design."""
        turns = [
            turn | {"content": after_reasoning(turn)} if i < len(chat.turns) - 1 else turn
            for i, turn in enumerate(chat.turns)
        ]
        chat = chat._replace(turns=turns)
        if (text := self.template.attempt(chat)) is None:
            return  # it is refused when it is drawn
        unseen = self.template.unseen(chat)
        for index, turn in enumerate(turns):
            content = turn["content"].strip()
            if len(content) < DISTINCT or content not in text or index in unseen:
                self.add(self.template.fate(chat, index, text), turn["role"], chat.source)
        self.check_keys(chat, text)
        if reasoning_of(turns[-1]).strip() not in text:
            self.add(Fate.LEFT_OUT, "the reasoning of prefilled", chat.source)

    def check_keys(self, chat: Chat, text: str) -> None:
        """A message's calls and other prose are read if the text changes without them."""
        for index, turn in enumerate(chat.turns):
            leftovers = Leftovers([turn["content"]])
            for key in sorted(turn.keys() - {"role", "content", *UNREAD_KEYS}):
                if (turn["role"], key) in self.keys_read or ("key", key) in self.found:
                    continue
                if (key == "tool_calls" and turn[key]) or any(leftovers.within(turn[key], key)):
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

    def _suspects(self, chats: Sequence[Chat]) -> Iterator[Chat]:
        """For each role, its longest message, and one that is altered when many go in as one."""
        if len(chats) <= CHECKED:
            return
        spoken: dict[str, list[tuple[str, Chat]]] = {}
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

    def _alters(self, chat: Chat, index: int, contents: Contents) -> bool:
        joined = "\n".join(content for content, _ in contents).strip()
        return joined not in (self.template.attempt(chat.saying(index, joined)) or "")


def _by_halving(group: Contents, altered: Callable[[Contents], bool]) -> Chat:
    while len(group) > 1:
        first, second = group[: len(group) // 2], group[len(group) // 2 :]
        group = first if altered(first) else second
    return group[0][1]


def _outline(chat: Chat) -> tuple[int, frozenset[tuple[str, ...]]]:
    return len(chat.turns), frozenset((turn["role"], *turn) for turn in chat.turns)
