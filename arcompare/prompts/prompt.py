"""What a prompt is, and the plain values that are read as it again."""

from pathlib import Path
from typing import Any, NamedTuple

from arcompare.prompts.chats import REASONING, Messages, reasoning_of
from arcompare.prompts.media import NOUNS, Media
from arcompare.prompts.places import PARTS, as_typed
from arcompare.prompts.template_inputs import ARGUMENTS, Tools
from arcompare.prompts.values import name_of


class Answer(NamedTuple):
    """What is scored of a held-out record that keeps it apart from its prompt."""

    turns: Messages  # one, with the text as its content, if the prompt is text
    gap: str = ""  # between a prompt and an answer that get no template


class Prompt(NamedTuple):
    content: str | Messages | tuple[int, ...]  # text, a chat, or token ids
    source: str  # where it was given, for messages
    unused: tuple[str, ...] = ()  # fields of its record that look as if they belonged to it
    tools: Tools | None = None
    template_arguments: dict[str, Any] | None = None  # its record's chat_template_kwargs
    answer: Answer | None = None  # only in held-out text
    begun: bool = False  # its last message may be a prefill, and not a training record's answer
    group: str | None = None
    media: tuple[Media, ...] = ()  # in order of appearance, and only those that the models take

    @property
    def texts(self) -> list[str]:
        """Its text, or that of each message and its reasoning, and then the answer's."""
        own = self.content if isinstance(self.content, list) else [{"content": str(self.content)}]
        turns = [*own, *(self.answer.turns if self.answer else ())]
        return [text for turn in turns for text in (reasoning_of(turn), turn["content"]) if text]

    @property
    def template_inputs(self) -> dict[str, Any]:
        """What it gives a chat template beside its content, under a record's names. Often empty."""
        inputs = {"tools": self.tools, ARGUMENTS: self.template_arguments}
        return {name: value for name, value in inputs.items() if value}

    def plain(
        self,
        field: str | None = None,
        group_field: str | None = None,
        folder: Path | None = None,
        inline: bool = True,
    ) -> str | list[Any] | dict[str, Any]:
        """The text, list or record that is read as this prompt again, given these fields.

        `folder` and `inline` are for clips and pictures that have no file, as in `Media.plain`.
        """
        content, inputs = self._plain_content(), self.template_inputs | self._answer_fields()
        if field and self.answer:  # a target that was named, beside its clip or picture
            del inputs[next(iter(self._answer_fields()))]
            inputs[field], field = self.answer.turns[0]["content"], None
        field = field or "prompt"
        for kind in NOUNS:
            if media := [one.plain(folder, inline) for one in self.media if one.kind == kind]:
                inputs[f"{kind}s"] = media
        if group_field and self.group is not None:
            if name_of(group_field) != name_of(field):
                inputs[group_field] = self.group
            elif isinstance(content, list):  # a chat, grouped by a `prompt` beside it
                field, inputs[group_field] = "messages", self.group
            else:
                return {field: content, **inputs}
        return {field: content, **inputs} if inputs else content

    def same(self, other: "Prompt") -> bool:
        """Whether a model is given the same, wherever the files lie."""
        ours, theirs = (prompt._replace(media=()).plain() for prompt in (self, other))
        return ours == theirs and self.media == other.media

    def _plain_content(self) -> str | list[Any]:
        if isinstance(self.content, list):
            return [as_typed(turn) if PARTS in turn else turn for turn in self.content]
        return self.content if isinstance(self.content, str) else list(self.content)

    def _answer_fields(self) -> dict[str, Any]:
        if not self.answer:
            return {}
        if not isinstance(self.content, str):
            return {"completion": self.answer.turns}
        (turn,) = self.answer.turns
        reasoning = {REASONING[0]: reasoning_of(turn)} if reasoning_of(turn) else {}
        return {"response" if self.answer.gap else "completion": turn["content"], **reasoning}
