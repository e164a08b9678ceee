"""What each side's model is given, its encoder's text, sounds and pictures included."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any

from arcompare.checkpoints.inputs.starts import Start, StartMaker
from arcompare.checkpoints.library_warnings import quietly
from arcompare.errors import InputError
from arcompare.oracles.inputs import Input, has_input, input_of
from arcompare.oracles.walk import Ids
from arcompare.pairing.configs import in_processors
from arcompare.pairing.encoded_prompts import EncodedPrompts, size_of
from arcompare.pairing.plan import Difference, FirstPrompt, Plan
from arcompare.pairing.readers import InputReader, MediaToEncoder, RecordedIds, ToEncoder, WithText
from arcompare.prompts.inputs import PARTS
from arcompare.prompts.media import NOUNS
from arcompare.prompts.records import Prompt
from arcompare.prompts.rendering import with_template
from arcompare.prompts.templates import PromptEncoder
from arcompare.sides.access import TAKE_INPUTS
from arcompare.sides.protocol import Side
from arcompare.system.notices import notify

Encode = Callable[[Prompt], tuple[Ids, Ids]]
STARTING = ("language", "task")


class ModelInputs:
    """A side with inputs has a reader, and with it its own processor and its decoder's start."""

    def __init__(self, plan: Plan, tokenizers: Sequence[Any], as_text: Encode, in_tokens: bool):
        """`as_text` is for a side that reads a prompt as any causal LM does."""
        self.plan, self.tokenizers = plan, tokenizers
        self.as_text, self.in_tokens = as_text, in_tokens
        self.starts: dict[int, Start] = {}
        self.processors: dict[int, Any] = {}
        self.given = [*plan.prompts, *(plan.held_out or ())]
        self.kinds = {media.kind for prompt in self.given for media in prompt.media}
        self.readers = [self._reader(side) for side in plan.sides]
        self._require_settings_used()
        for side, reader in zip(plan.sides, self.readers, strict=True):
            for prompt in self.given if reader else ():
                assert reader
                reader.check(prompt)
            notify(*self._left_out(side, reader))

    @property
    def for_all(self) -> bool:
        """Whether no prompt reaches the two sides as the same ids."""
        return bool(self.starts) or all(prompt.media for prompt in self.plan.prompts)

    def prompts(self) -> EncodedPrompts:
        contexts = {side.role: side.context for side in self.plan.sides}
        return EncodedPrompts(self.plan.prompts, self.encode, contexts, self.plan.length)

    def encode(self, prompt: Prompt) -> tuple[Ids, Ids]:
        ours, theirs = (reader and reader.prefix(prompt) for reader in self.readers)
        if ours and theirs:
            return ours, theirs
        plain = self.as_text(_text_alone(prompt))
        return ours or plain[0], theirs or plain[1]

    def is_chat(self, prompt: Prompt) -> bool:
        """Whether its pictures make it one."""
        seeing = (x for x in self.readers if isinstance(x, WithText))
        return bool(prompt.media) and any(reader.is_chat(prompt) for reader in seeing)

    def differences(self) -> Iterator[Difference]:
        if len(self.starts) == 2:
            shown = [
                " ".join(map(str, own.convert_ids_to_tokens(list(x.ids)) if own else x.ids))
                for own, x in zip(self.tokenizers, self.starts.values(), strict=True)
            ]
            if shown[0] != shown[1]:
                yield Difference("decoder's start", shown, True)
        if len(self.processors) == 2:
            yield from in_processors([*self.processors.values()])

    def to_try(self, side: int) -> list[Input]:
        """A model with inputs is checked on the first of them and on the largest."""
        if not (reader := self.readers[side]):
            return []
        prompts = self.plan.prompts if side in self.starts else [x for x in self.given if x.media]
        largest = max(prompts, key=lambda x: (_seconds(x), len(x.media), size_of(x)))
        second = prompts[1 % len(prompts)] if largest is prompts[0] else largest
        inputs = (input_of(reader.prefix(prompt) or ()) for prompt in (prompts[0], second))
        return [*dict.fromkeys(filter(None, inputs))]

    def _reader(self, side: Side) -> InputReader | None:
        checkpoint, other = side.checkpoint, self.plan.sides[1 - side.index]
        if (recording := self.plan.recording) and recording.index == side.index:
            stored = recording.prompt_ids(self.plan.prompts)
            return RecordedIds(side.role, stored) if any(map(has_input, stored.values())) else None
        if not (side.has_weights and (checkpoint.has_encoder or checkpoint.takes & self.kinds)):
            return None
        if other.access not in TAKE_INPUTS:
            raise InputError(
                f"the {side.role} is an encoder-decoder model, so the {other.role} must be a "
                "language model that is run here, or a recording"
            )
        checkpoint.require_usual_decoding(side.role, self.kinds)
        to_encoder = None
        if checkpoint.has_encoder:
            start = self.starts[side.index] = self._start(side)
            if "text" not in checkpoint.takes:
                (kind,) = checkpoint.takes
                if kind not in self.kinds:
                    raise InputError(
                        f"the {side.role} takes a {NOUNS[kind]}; give prompts as a folder, "
                        f"or as records with `{kind}`"
                    )
                return MediaToEncoder(side.role, start, self._processor(side), kind)
            encoder = self.plan.own_encoder(
                self.tokenizers, side.index, self.plan.systems[side.index]
            )
            to_encoder = ToEncoder(side.role, start, encoder, checkpoint.config)
            if not checkpoint.takes & self.kinds:
                return to_encoder
        processor = self._processor(side)
        if not hasattr(processor, "tokenizer") or not hasattr(processor, "image_processor"):
            raise InputError(
                f"the {side.role} needs its whole processor for pictures, not a "
                f"{type(processor).__name__}; give that as {side.role}.tokenizer"
            )
        chats = partial(self._chats, side, processor)
        return WithText(side.role, processor, chats, to_encoder, self.plan.chat)

    def _processor(self, side: Side) -> Any:
        processor, other = side.checkpoint.processor(side.role), self.plan.sides[1 - side.index]
        may_borrow = processor is None and other.checkpoint.takes == side.checkpoint.takes
        if may_borrow and (processor := other.checkpoint.processor(other.role)) is not None:
            notify(f"the {side.role} has no processor, and is taken to use the other side's")
        if processor is None:
            raise InputError(
                f"the {side.role} has no processor for its inputs; "
                f"give one, or its folder, as {side.role}.tokenizer"
            )
        self.processors[side.index] = processor
        return processor

    def _chats(self, side: Side, processor: Any) -> PromptEncoder:
        return self.plan.encoder(
            with_template(processor.tokenizer, processor.chat_template),
            side.index,
            self.plan.systems[side.index],
            prompts=[prompt for prompt in self.plan.prompts if prompt.media],
            chat=True,
        )

    def _start(self, side: Side) -> Start:
        settings, checkpoint = self.plan.settings, side.checkpoint
        language, task = (settings.of(settings.sides[side.index], key) for key in STARTING)
        own = checkpoint.config, checkpoint.generation, self.tokenizers[side.index]
        drawn = settings.as_used and self.in_tokens
        first = self._forced_first(side)
        return StartMaker(side.role, *own, language, task, first, drawn).start()

    def _forced_first(self, side: Side) -> int | None:
        """Unless each side is measured as used, both take the reference's or a recording's."""
        lead = self.plan.recording or self.plan.sides[0]
        if self.plan.settings.as_used or not self.in_tokens or not lead.checkpoint.has_encoder:
            lead = side
        token = (lead.defaults or {}).get("forced_bos_token_id")
        ours, theirs = self.tokenizers[side.index], self.tokenizers[lead.index]
        if token is None or ours is theirs:
            return token
        return ours.convert_tokens_to_ids(theirs.convert_ids_to_tokens(token))

    def _require_settings_used(self) -> None:
        for key in STARTING:
            users = {side for side, start in self.starts.items() if key in start.used}
            users |= {i for i, reader in enumerate(self.readers) if isinstance(reader, RecordedIds)}
            self.plan.require_used(key, users)

    def _left_out(self, side: Side, reader: InputReader | None) -> Iterator[str]:
        if isinstance(reader, MediaToEncoder) and any(x.content for x in self.plan.prompts):
            yield f"the {side.role} reads no text, so it is given each {NOUNS[reader.kind]} alone"
        if not isinstance(reader, MediaToEncoder | WithText | RecordedIds):
            for kind in sorted(self.kinds):
                yield f"the {side.role} takes no {NOUNS[kind]}, so it is given the text alone"


@quietly()
def shown_prompt(
    ids: Ids, prompt: Prompt, encoding: Any, own: Any, stop: Collection[int]
) -> FirstPrompt:
    """`encoding` is the tokenizer that made the ids, and `own` the side's."""
    stop_tokens = {token: _decoded(own, [token]) for token in sorted(stop)}
    if not has_input(ids):
        return FirstPrompt(_decoded(encoding, ids), ids, stop_tokens)
    parts = [f"⟨{media.name}⟩" for media in prompt.media]
    if (given := input_of(ids)) and given.text:
        parts.append(_decoded(own, given.text) or str(list(given.text)))
    return FirstPrompt(" → ".join([*parts, _decoded(own, ids[1:])]), ids[1:], stop_tokens)


def _decoded(tokenizer: Any, ids: Sequence[int]) -> str:
    """Of the ids that the tokenizer has, if there is one."""
    size = len(tokenizer) if tokenizer else 0
    known = [i for i in ids if 0 <= i < size]
    return tokenizer.decode(known, clean_up_tokenization_spaces=False) if known else ""


def _text_alone(prompt: Prompt) -> Prompt:
    if prompt.media and isinstance(turns := prompt.content, list):
        bare = [{key: x for key, x in turn.items() if key != PARTS} for turn in turns]
        prompt = prompt._replace(content=bare)
    return prompt._replace(media=())


def _seconds(prompt: Prompt) -> float:
    return sum(media.seconds for media in prompt.media if media.kind == "audio")
