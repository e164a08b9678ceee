"""Text and chats to token ids, through a tokenizer and its chat template."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import takewhile
from typing import Any

from arcompare.errors import InputError, first_line
from arcompare.oracles.roles import SIDES
from arcompare.oracles.walk import Ids
from arcompare.prompts.chats import Messages
from arcompare.prompts.records import Prompt
from arcompare.prompts.template_inputs import ARGUMENTS, Tools, to_arguments, variables_of

_DATE = re.compile(r"""strftime_now\(\s*(['"])(.*?)\1\s*\)""")


class Encoder:
    """One side's tokenizer and template make the ids for both."""

    def __init__(
        self,
        tokenizers: Sequence[Any],
        prompts: Sequence[Prompt],
        start: Sequence[Ids | None],
        now: datetime,
        *,
        chat: bool,
        systems: Sequence[str | None],
        template_of: str,
        template_arguments: Mapping[str, Any] | None = None,
    ):
        """`start` is what each side is given in place of an empty prompt.

        `template_arguments` go to the template with every prompt, under the prompt's own.
        """
        self.template_arguments = to_arguments(template_arguments, "the settings")
        self.systems = systems
        self.chat = chat or any(system is not None for system in systems)
        self.uses_template = self.chat or any(isinstance(p.content, list) for p in prompts)
        templates = [getattr(t, "chat_template", None) for t in tokenizers]
        if template_of in SIDES:
            self.side = SIDES.index(template_of)
        else:
            self.side = int(self.uses_template and not templates[0] and bool(templates[1]))
        self.template = templates[self.side] if self.uses_template else None
        if self.uses_template and not self.template:
            whose = "neither side has a" if not any(templates) else f"the {SIDES[self.side]} has no"
            raise InputError(f"{whose} chat template, which chat, system and messages need")
        self.tokenizer, self.start = tokenizers[self.side], start
        self.now = now
        self.recorded: Mapping[str, Ids] = {}  # by their source, the ids that a recording stored
        self.notices: list[str] = list(self._unread(prompts))

    def encode(self, prompt: Prompt) -> tuple[Ids, Ids]:
        """What the reference and the candidate see, in the encoding side's own ids."""
        if self.systems[0] == self.systems[1]:
            return (self.recorded.get(prompt.source) or self._encode(prompt, self.systems[0]),) * 2
        return self._encode(prompt, self.systems[0]), self._encode(prompt, self.systems[1])

    def as_request(self, prompt: Prompt, side: int) -> dict[str, Any]:
        """What a server needs to apply the template to a chat itself."""
        arguments = self.template_arguments | (prompt.template_arguments or {})
        fields = {"tools": prompt.tools, ARGUMENTS: arguments}
        given = {name: value for name, value in fields.items() if value}
        return {"messages": _turns(prompt, self.systems[side]), **given}

    def passages(self, text: Prompt) -> Iterator[tuple[Ids, int]]:
        """Held-out text as ids, with the first place to score: all of it, or a chat's answers."""
        if not isinstance(turns := text.content, list):
            yield self._encode_raw(text), 1
            return
        if not getattr(self.tokenizer, "chat_template", None):
            raise InputError(f"{text.source}: the {SIDES[self.side]} has no chat template")
        answers = [i for i, turn in enumerate(turns) if i and turn["role"] == "assistant"]
        if not answers:
            raise InputError(f"{text.source}: the chat has no answer of the assistant to score")
        for end in answers:
            so_far = text._replace(content=turns[: end + 1])
            asked = self._render(so_far, self.systems[0])
            whole = self._render(so_far, self.systems[0], answered=True).rstrip()
            if not whole.startswith(asked):  # the template opens a new answer in another way
                asked = whole[: whole.rfind(turns[end]["content"].strip())]
            ids, before = (
                self.tokenizer.encode(x, add_special_tokens=False) for x in (whole, asked)
            )
            shared = takewhile(lambda pair: pair[0] == pair[1], zip(ids, before, strict=False))
            yield tuple(ids), max(len(list(shared)), 1)

    def end_of_turn(self) -> str | None:
        """The added token with which the template closes an answer, if it has one."""
        turns = [{"role": "user", "content": "?"}, {"role": "assistant", "content": "ANSWER"}]
        if not self.uses_template:
            return None
        with suppress(Exception):  # a template may refuse this chat
            text = self.tokenizer.apply_chat_template(
                turns, tokenize=False, **self.template_arguments
            )
            token = self.tokenizer.tokenize(text.partition("ANSWER")[2].strip())[0]
            return token if token in self.tokenizer.get_added_vocab() else None
        return None

    def _encode(self, prompt: Prompt, system: str | None) -> Ids:
        content = prompt.content
        if isinstance(content, tuple) or (content == "" and not self.chat):
            if self.chat:
                raise InputError(f"{prompt.source}: chat and system need text, not token ids")
            ids = content if isinstance(content, tuple) else ()
            if not ids and (start := self.start[self.side]) is None:
                raise InputError("the model has no start token, so it needs a prompt")
            return ids or start or ()
        if self.is_chat(prompt):
            text = self._render(prompt, system)
            return tuple(self.tokenizer.encode(text, add_special_tokens=False))
        return self._encode_raw(prompt) or self._encode(Prompt((), prompt.source), system)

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

    def is_chat(self, prompt: Prompt) -> bool:
        return isinstance(prompt.content, list) or (self.chat and isinstance(prompt.content, str))

    def _render(self, prompt: Prompt, system: str | None, answered: bool = False) -> str:
        """With `answered`, a chat keeps its last turn, which is the assistant's."""
        turns, source = _turns(prompt, system), prompt.source
        if answered and isinstance(prompt.content, list):
            turns = [*turns, prompt.content[-1]]
        try:
            text: str = self.tokenizer.apply_chat_template(
                turns,
                tools=prompt.tools,
                chat_template=self._dated_template(prompt.tools),
                tokenize=False,
                add_generation_prompt=not answered,
                **self.template_arguments | (prompt.template_arguments or {}),
            )
        except Exception as error:  # a template is a program, and raises what it likes
            raise InputError(f"{source}: the chat template failed: {first_line(error)}") from error
        for turn in turns:  # by words, since templates trim, and take out switches like /think
            words = filter(str.isalnum, turn["content"].split()[:16])
            if turn["role"] != "assistant" and not all(word in text for word in words):
                raise InputError(f"{source}: the chat template leaves out a {turn['role']} message")
        return text

    def _dated_template(self, tools: Tools | None) -> str:
        """Every prompt gets one date, whenever and on whichever worker it is first drawn."""
        template = self.tokenizer.get_chat_template(tools=tools)  # tools may have their own
        return _DATE.sub(lambda call: json.dumps(self.now.strftime(call[2])), template)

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
        system = self.systems[0]
        text = self._render(prompt, system)
        with suppress(InputError):  # a template that insists on tools reads them
            return text == self._render(prompt._replace(tools=None), system)
        return False

    def _unread_arguments(self, chats: Sequence[Prompt]) -> set[str]:
        """Of chats that share a template. An argument may be read and equal the default."""
        given = set(self.template_arguments).union(*(p.template_arguments or () for p in chats))
        if not chats or not given:
            return set()
        self._render(chats[0], self.systems[0])  # a broken template is refused, by its prompt
        return given - variables_of(self._dated_template(chats[0].tools))


def _turns(prompt: Prompt, system: str | None) -> Messages:
    """The messages that the models are to answer."""
    content = prompt.content
    turns = content if isinstance(content, list) else [{"role": "user", "content": content}]
    if system is not None:
        turns = [turn for turn in turns if turn["role"] != "system"]
        turns = [{"role": "system", "content": system}, *turns] if system else turns
    # A training record ends with the answer. The models are asked for theirs instead.
    return turns[:-1] if len(turns) > 1 and turns[-1]["role"] == "assistant" else turns
