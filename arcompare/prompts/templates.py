"""Text and chats to token ids, through a tokenizer and its chat template."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from functools import cached_property, partial
from itertools import chain, islice
from typing import Any

from arcompare.errors import InputError
from arcompare.oracles.roles import REFERENCE, SIDES
from arcompare.oracles.walk import Ids
from arcompare.prompts.answers import as_chat
from arcompare.prompts.chats import Messages
from arcompare.prompts.inputs import media_in, with_placeholders
from arcompare.prompts.media import Media
from arcompare.prompts.records import Prompt
from arcompare.prompts.rendering import (
    CHECKED,
    PROCESSORS_TEMPLATE,
    ChatInput,
    DroppedText,
    Template,
    with_template,
)
from arcompare.prompts.scored_text import chat_answers, raw_answer
from arcompare.prompts.template_inputs import (
    ARGUMENTS,
    CONTINUE,
    NEW_TURN,
    ends_with_answer,
    to_arguments,
    variables_of,
)
from arcompare.prompts.values import shared_length


class PromptEncoder:
    """One tokenizer, its chat template and a system message, which make a side's ids."""

    def __init__(
        self,
        tokenizer: Any,
        prompts: Sequence[Prompt],
        now: datetime,
        *,
        side: int = REFERENCE,
        start: int | None = None,
        chat: bool = False,
        system: str | None = None,
        template_arguments: Mapping[str, Any] | None = None,
        recorded: Mapping[str, Ids] | None = None,
    ):
        """The tokenizer is that of `side`, and `start` stands in for an empty prompt.

        `template_arguments` go to the template with every prompt, under the prompt's own.
        `recorded` has the ids that a recording stored, by their prompt's source.
        """
        self.tokenizer, self.prompts, self.now = tokenizer, prompts, now
        self.side, self.start, self.system = side, start, system
        self.chat = chat or system is not None
        self.template_arguments = to_arguments(template_arguments, "the settings")
        self.recorded = recorded or {}
        self.uses_template = any(map(self.is_chat, prompts)) or self.chat
        self.template = getattr(tokenizer, "chat_template", None) if self.uses_template else None
        if self.uses_template and not self.template:
            raise no_template(f"the {SIDES[side]} has no")
        self.renderer = Template(tokenizer, now)
        self.dropped_from_texts = DroppedText(self.renderer)

    @property
    def notices(self) -> list[str]:
        """Of the prompts, and of the held-out text that `passages` has been given so far."""
        return [*self._prompt_notices, *(f"texts: {x}" for x in self.dropped_from_texts.notices)]

    def encode(self, prompt: Prompt) -> Ids:
        return self.recorded.get(prompt.source) or self._encode(prompt)

    def rendered(self, prompt: Prompt) -> tuple[str, tuple[Media, ...]]:
        """As a chat, for a processor: the template's text, and the media that it has places for."""
        chat = self._asking(prompt)
        return self.renderer.checked(chat), media_in(chat.turns, prompt.media)

    def as_request(self, prompt: Prompt) -> dict[str, Any]:
        """What a server needs to apply the template to a chat itself."""
        chat = self._asking(prompt)
        arguments = self._own_arguments(prompt)
        fields = {"tools": prompt.tools, ARGUMENTS: arguments}
        given: dict[str, Any] = {name: value for name, value in fields.items() if value}
        if continued := chat.arguments.get(CONTINUE):
            given |= {CONTINUE: continued, NEW_TURN: False}
        return {"messages": chat.turns, **given}

    def passages(self, text: Prompt) -> Iterator[tuple[Ids, int]]:
        """Held-out text as ids, with the first place to score: all of it, or only the answers."""
        text = as_chat(text) if self.chat else text
        if not isinstance(text.content, list):
            yield self._raw_passage(text)
            return
        if not getattr(self.tokenizer, "chat_template", None):
            raise InputError(f"{text.source}: the {SIDES[self.side]} has no chat template")
        turns = _with_system(text, self.system)
        chat = ChatInput(turns, text.source, text.tools, self._own_arguments(text))
        for passage in chat_answers(chat, text.answer, self.renderer, self.dropped_from_texts):
            ids, before = (self.tokenizer.encode(x, add_special_tokens=False) for x in passage)
            yield tuple(ids), _first_scored(self.tokenizer, ids, before)

    def end_of_turn(self) -> str | None:
        """The added token with which the template closes an answer, if it has one."""
        turns = [{"role": "user", "content": "?"}, {"role": "assistant", "content": "ANSWER"}]
        if not self.uses_template:
            return None
        chat = ChatInput(turns, "", None, self._own_arguments(Prompt("", "")))
        closing = (self.renderer.attempt(chat) or "").partition("ANSWER")[2].strip()
        tokens = self.tokenizer.tokenize(closing) if closing else []
        return tokens[0] if tokens and tokens[0] in self.tokenizer.get_added_vocab() else None

    def _encode(self, prompt: Prompt) -> Ids:
        content = prompt.content
        if isinstance(content, tuple) or (content == "" and not self.chat):
            if self.chat:
                raise InputError(f"{prompt.source}: chat and system need text, not token ids")
            if isinstance(content, tuple) and content:
                return content
            if self.start is None:
                raise InputError("the model has no start token, so it needs a prompt")
            return (self.start,)
        if self.is_chat(prompt):
            text = self._render(prompt)
            return tuple(self.tokenizer.encode(text, add_special_tokens=False))
        return self._encode_raw(prompt) or self._encode(Prompt((), prompt.source))

    def _encode_raw(self, prompt: Prompt) -> Ids:
        if isinstance(content := prompt.content, tuple):
            return content
        if self.tokenizer is None:
            raise InputError(
                f"{prompt.source}: text needs a tokenizer and neither side has one; "
                "set reference.tokenizer, or give token ids"
            )
        ids = tuple(self.tokenizer.encode(content))
        # A prompt that spells out the start token must not get a second; nor may one be closed.
        bare = tuple(self.tokenizer.encode(content, add_special_tokens=False))
        if ids[-1:] != bare[-1:] and ids[-1:] == (self.tokenizer.eos_token_id,):
            ids = ids[:-1]
        return bare if bare[:1] == (self.tokenizer.bos_token_id,) else ids

    def _raw_passage(self, text: Prompt) -> tuple[Ids, int]:
        if not text.answer or not isinstance(text.content, str):
            return self._encode_raw(text), 1
        passage = raw_answer(text.content, text.answer)
        ids, before = (self._encode_raw(Prompt(x, text.source)) for x in passage)
        return ids, _first_scored(self.tokenizer, ids, before)

    def is_chat(self, prompt: Prompt) -> bool:
        return isinstance(prompt.content, list) or (self.chat and isinstance(prompt.content, str))

    def _own_arguments(self, prompt: Prompt) -> dict[str, Any]:
        """Those that the template itself may read."""
        arguments = self.template_arguments | (prompt.template_arguments or {})
        return {name: value for name, value in arguments.items() if name != CONTINUE}

    def _asking(self, prompt: Prompt) -> ChatInput:
        """The chat that the models are to go on with."""
        turns, arguments = _with_system(prompt, self.system), self._own_arguments(prompt)
        if continued := self._continuation(prompt):
            return ChatInput(turns, prompt.source, prompt.tools, arguments | {CONTINUE: continued})
        # A training record ends with the answer. The models are asked for theirs instead.
        if ends_with_answer(turns):
            turns = turns[:-1]
        return ChatInput(turns, prompt.source, prompt.tools, arguments | {NEW_TURN: True})

    def _continuation(self, prompt: Prompt) -> Any:
        return (self.template_arguments | (prompt.template_arguments or {})).get(CONTINUE)

    def _render(self, prompt: Prompt) -> str:
        return self.renderer.checked(self._asking(prompt))

    @cached_property
    def _prompt_notices(self) -> list[str]:
        prompts = [prompt for prompt in self.prompts if self.is_chat(prompt)]
        dropped = DroppedText(self.renderer)
        dropped.search([self._asking(prompt) for prompt in prompts])
        checks = self._doubtful_endings, self._stale, self._rival_template
        own = chain(self._unread(self.prompts), *(check(prompts) for check in checks))
        return [*own, *dropped.notices]

    def _rival_template(self, chats: Sequence[Prompt]) -> Iterator[str]:
        """Chats with pictures go through the processor's template, and no others do."""
        if not (processors := getattr(self.tokenizer, PROCESSORS_TEMPLATE, None)):
            return
        rival = Template(with_template(self.tokenizer, processors), self.now)
        for prompt in islice((x for x in chats if not x.media), CHECKED):
            chat = self._asking(prompt)
            if rival.attempt(chat) not in (None, self.renderer.attempt(chat)):
                yield (
                    f"the {SIDES[self.side]}'s tokenizer and processor have chat templates that "
                    f"differ on {prompt.source}, and the tokenizer's is used; for the other, save "
                    "it as chat_template.jinja"
                )
                return

    def _stale(self, chats: Sequence[Prompt]) -> Iterator[str]:
        """A recording keeps its ids, and with them whatever its prompts had lost."""
        for prompt in chats[:CHECKED] if self.recorded else ():
            with suppress(InputError):
                if self.recorded[prompt.source] != self._encode(prompt):
                    yield (
                        f"{prompt.source} was recorded with other ids than the chat template now "
                        "gives it; to measure on those, record again"
                    )
                    return

    def _doubtful_endings(self, chats: Sequence[Prompt]) -> Iterator[str]:
        if dropped := next((p for p in chats if p.begun and self._continuation(p) is None), None):
            yield (
                f"the assistant's last message is left out, as in {dropped.source}; if it is a "
                f"prefill, set {ARGUMENTS}.{CONTINUE}=true"
            )
        for prompt in filter(self._continuation, chats):
            if (role := _with_system(prompt, None)[-1]["role"]) != "assistant":
                yield f"{CONTINUE} continues a {role} message, as in {prompt.source}"
                return

    def _unread(self, prompts: Sequence[Prompt]) -> Iterator[str]:
        """Notices of the tools and arguments that are given and make no difference."""
        chats = [prompt for prompt in prompts if self.is_chat(prompt)]
        idle = {name for p in prompts if not self.is_chat(p) for name in p.template_inputs}
        if self.template_arguments and not chats:
            idle.add(ARGUMENTS)
        if idle:
            names = " and ".join(sorted(idle))
            yield f"{names} are not used for prompts that get no chat template; see `chat`"

        with_tools = [prompt for prompt in chats if prompt.tools]
        if with_tools and self._ignores_tools(with_tools[0]):
            yield "the chat template never reads tools, so they are not part of the prompts"
        without = [prompt for prompt in chats if not prompt.tools]
        if unread := self._unread_arguments(with_tools) | self._unread_arguments(without):
            yield f"the chat template never reads these {ARGUMENTS}: {', '.join(sorted(unread))}"

    def _ignores_tools(self, prompt: Prompt) -> bool:
        text = self._render(prompt)
        with suppress(InputError):  # a template that insists on tools reads them
            return text == self._render(prompt._replace(tools=None))
        return False

    def _unread_arguments(self, chats: Sequence[Prompt]) -> set[str]:
        """Of chats that share a template. An argument may be read and equal the default."""
        given = set(self.template_arguments).union(*(p.template_arguments or () for p in chats))
        given.discard(CONTINUE)
        if not chats or not given:
            return set()
        self._render(chats[0])  # a broken template is refused, by its prompt
        return given - variables_of(self.renderer.source(chats[0].tools))


def no_template(who_has: str) -> InputError:
    return InputError(
        f"{who_has} chat template, which chat, system and messages need; "
        "for a base model, give plain text and leave those out"
    )


def _with_system(prompt: Prompt, system: str | None) -> Messages:
    content = prompt.content
    turns = content if isinstance(content, list) else [{"role": "user", "content": content}]
    turns = with_placeholders(turns, prompt.media, prompt.source)
    if system is None:
        return turns
    turns = [turn for turn in turns if turn["role"] != "system"]
    return [{"role": "system", "content": system}, *turns] if system else turns


def _first_scored(tokenizer: Any, ids: Sequence[int], before: Sequence[int]) -> int:
    """A token that spans the answer's start is the answer's. The first of all has no context."""
    first = shared_length(ids, before)
    # The text before may end in other tokens once the answer follows, as a blank line does.
    if first < len(before):
        spell = partial(tokenizer.decode, clean_up_tokenization_spaces=False)
        asked = spell(list(before))
        while first + 1 < len(ids) and asked.startswith(spell(list(ids[: first + 1]))):
            first += 1
    return max(first, 1)
