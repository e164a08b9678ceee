"""What a prompt is, and how a text, a list or a record becomes one."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

from arcompare.errors import InputError
from arcompare.prompts.chats import REASONING, Messages, reasoning_of, unread_keys
from arcompare.prompts.fields import (
    CHAT_FIELDS,
    PUBLISHED,
    PromptField,
    UnusedFields,
    find_prompt,
    group_of,
    snake_case,
    without_field,
)
from arcompare.prompts.inputs import (
    PARTS,
    TEXT,
    TEXT_ONLY,
    Inputs,
    as_typed,
    find_prompt_beside,
    text_parts,
    without_targets,
)
from arcompare.prompts.media import AUDIO, NOUNS, Media
from arcompare.prompts.template_inputs import (
    ARGUMENTS,
    Tools,
    ends_with_answer,
    is_request,
    prefill_flag,
    take_arguments,
    take_tools,
)
from arcompare.prompts.values import (
    STARTS_AS_JSON,
    checked_text,
    from_json,
    is_blank,
    listed,
    name_of,
    opened_if_valid,
)

# The formats that keep a chat's system message in a field of its own: ShareGPT and Responses.
SYSTEM_FIELDS = {"conversations": "system", "body.input": "body.instructions"}
WITH_INPUT = ("instruction", "question")  # the second is looked for only in held-out text

# Beside a clip these look as if they were heeded, but it is heard whole, and as the settings say.
IGNORED = ("offset", "start", "end", "start_time", "end_time", "begin_time", "language", "task")


class Completion(NamedTuple):
    """What is scored of a held-out record that keeps it apart from its prompt."""

    turns: Messages  # one, with the text as its content, if the prompt is text
    gap: str = ""  # between a prompt and an answer that get no template


class Prompt(NamedTuple):
    content: str | Messages | tuple[int, ...]  # text, a chat, or token ids
    source: str  # where it was given, for messages
    unused: tuple[str, ...] = ()  # fields of its record that look as if they belonged to it
    tools: Tools | None = None
    template_arguments: dict[str, Any] | None = None  # its record's chat_template_kwargs
    answer: Completion | None = None  # only in held-out text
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


def to_prompt(
    item: object,
    source: str,
    field: str | None = None,
    inputs: Inputs = TEXT_ONLY,
    *,
    group_field: str | None = None,
) -> Prompt:
    """Text, a list of messages or of ids, a clip, a picture, or a record that holds them."""
    rest, inputs = inputs.split(item, source)
    if isinstance(rest, Mapping):
        prompt = _from_record(rest, source, field, inputs)
    else:
        prompt = _from_value(rest, source, inputs)
        prompt = prompt._replace(begun=ends_with_answer(prompt.content))
    if not group_field:
        return prompt
    group = group_of(item, source, group_field)
    return prompt._replace(group=group, unused=without_field(prompt.unused, group_field))


def _from_value(item: object, source: str, inputs: Inputs) -> Prompt:
    item = listed(item)
    if isinstance(item, str):
        return Prompt(checked_text(item, source), source)
    if isinstance(item, Sequence) and all(
        type(x) is not bool and isinstance(x, Integral) for x in item
    ):
        return Prompt(tuple(map(int, item)), source)
    if isinstance(item, Sequence) and all(isinstance(x, Mapping) for x in item):
        return _from_turns(item, source, inputs)
    raise InputError(f"{source}: a prompt must be text or a list of messages, not {item!r:.60}")


def read_found(found: PromptField, source: str, named: bool, inputs: Inputs = TEXT_ONLY) -> Prompt:
    """Each step takes the fields that it uses out of `found.beside`, which leaves the unused."""
    value, later_turns = _first_question(_decoded(found, source, named))
    if is_blank(value) and inputs.of_record:
        value = ""
    elif is_blank(value):
        raise InputError(f"{source}: the field {found.path} is empty")
    if isinstance(value, Mapping):
        raise InputError(
            f"{source}: a prompt must be text or a list of messages, not {value!r:.60}; "
            f"name a field inside it as prompt_field={found.path}.NAME"
        )
    unused = [f"{found.path} after the first"] if later_turns else []
    if found.path in WITH_INPUT and not named:
        unused += _open_first_instance(found)
        value = _with_input(value, found, source)
    if found.path == "body.input" and isinstance(value, str):  # the Responses API only chats
        value = [{"role": "user", "content": value}]

    prompt = _with_media(_from_value(value, source, inputs), inputs.of_record, found)
    content = _with_system(prompt.content, found, source)
    tools = take_tools(found, source, is_chat=isinstance(content, list))
    arguments = take_arguments(found, content, prompt.template_arguments or {}, source)
    return prompt._replace(
        content=content,
        unused=(*prompt.unused, *unused),
        tools=tools,
        template_arguments=arguments or None,
        begun=ends_with_answer(content) and is_request(found),
    )


def _from_record(
    record: Mapping[Any, Any], source: str, field: str | None, inputs: Inputs
) -> Prompt:
    if inputs.of_record:
        found = without_targets(find_prompt_beside(record, source, field, inputs.takes(TEXT)))
    else:
        found = find_prompt(record, source, field)
    prompt = read_found(found, source, bool(field), inputs)
    unused = tuple(UnusedFields(prompt.texts).among(found.beside)) if found.beside else ()
    return prompt._replace(unused=prompt.unused + unused) if unused else prompt


def _from_turns(turns: Sequence[Mapping[Any, Any]], source: str, inputs: Inputs) -> Prompt:
    messages, media = inputs.chat(turns, source)
    arguments = prefill_flag(messages) or None
    prompt = Prompt(messages, source, tuple(unread_keys(messages)), None, arguments, media=media)
    contents = (listed(turn.get("content")) for turn in turns)
    if parts := [content for content in contents if isinstance(content, list | Mapping)]:
        unused = UnusedFields(prompt.texts).within(list(map(text_parts, parts)), "content")
        return prompt._replace(unused=(*prompt.unused, *unused))
    return prompt


def _decoded(found: PromptField, source: str, named: bool) -> object:
    """Tables often hold a chat as JSON. Under any other name, text is text."""
    value = found.value
    if found.name not in CHAT_FIELDS or not isinstance(value, str) or not value.strip():
        return value
    # A published format has a list there, so other text is a damaged one.
    if STARTS_AS_JSON.match(value) or (found.path in PUBLISHED and not named):
        return from_json(value, f"the field {found.path}", source)
    return value


def _first_question(value: object) -> tuple[object, bool]:
    """MT-Bench lists a user's questions. Those after the first need answers, which it lacks."""
    if not isinstance(value, list) or not value:
        return value, False
    questions = [x["content"] if isinstance(x, dict) and [*x] == ["content"] else x for x in value]
    if all(isinstance(question, str) for question in questions):
        return questions[0], len(questions) > 1
    return value, False


def _open_first_instance(found: PromptField) -> list[str]:
    """Self-Instruct lists inputs and outputs under `instances`. Gives what is then left unused."""
    instances = opened_if_valid(listed(found.beside.get("instances")))
    if not (instances and isinstance(instances, list) and isinstance(instances[0], Mapping)):
        return []
    del found.beside["instances"]
    for key, value in instances[0].items():
        if not is_blank(value):
            found.beside[f"instances.{snake_case(str(key))}"] = value
    return ["instances after the first"] if len(instances) > 1 else []


def _with_input(instruction: object, found: PromptField, source: str) -> object:
    """Alpaca and Dolly keep what an instruction is about in a second field."""
    for name in ("input", "context", "instances.input"):
        if extra := found.beside.pop(name, None):
            if not isinstance(instruction, str) or not isinstance(extra, str):
                raise InputError(f"{source}: an instruction and its input must be text")
            return f"{instruction}\n\n{extra}"
    return instruction


def _with_media(prompt: Prompt, media: tuple[Media, ...], found: PromptField) -> Prompt:
    """A chat that has placeholders for its record's media has taken them already."""
    if prompt.media:
        if left := next((one for one in media if not _among(one, prompt.media)), None):
            raise InputError(
                f"{prompt.source}: the chat has no place for the {NOUNS[left.kind]} {left.name}"
            )
        return prompt
    has_sound = any(one.kind == AUDIO for one in media)
    named = [name for name in IGNORED if has_sound and found.filled(name)]
    return prompt._replace(media=media, unused=(*prompt.unused, *named)) if media else prompt


def _among(one: Media, others: tuple[Media, ...]) -> bool:
    """Files are read only if it is not the very same."""
    return any(one is other for other in others) or one in others


def _with_system(content: Any, found: PromptField, source: str) -> Any:
    path = SYSTEM_FIELDS.get(found.path, "")
    if not isinstance(found.beside.get(path), str) or not isinstance(content, list):
        return content
    if any(turn["role"] == "system" for turn in content):
        return content
    return [{"role": "system", "content": checked_text(found.beside.pop(path), source)}, *content]
