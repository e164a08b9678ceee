"""A prompt as a model with inputs is given it: an `Input`, and the ids that follow."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import torch

from arcompare.checkpoints.inputs.processors import settings_of
from arcompare.checkpoints.inputs.starts import Start
from arcompare.checkpoints.library_warnings import quietly
from arcompare.errors import InputError, first_line, out_of_memory
from arcompare.oracles.inputs import Features, Input
from arcompare.oracles.walk import Ids
from arcompare.prompts.media import NOUNS
from arcompare.prompts.records import Prompt
from arcompare.prompts.templates import PromptEncoder
from arcompare.system.randomness import seeded


class InputReader(ABC):
    """Its ids are its own side's."""

    role: str

    @abstractmethod
    def prefix(self, prompt: Prompt) -> Ids | None:
        """None for a prompt that is given as to any causal LM."""

    def check(self, prompt: Prompt) -> None:  # noqa: B027
        """What costs next to nothing, and so is asked of every prompt before the run."""

    def _features(self, prompt: Prompt, make: Callable[[], Features]) -> Features:
        try:
            with quietly():
                return {name: x for name, x in make().items() if name != "labels"}
        except Exception as error:  # a processor raises what it likes
            if isinstance(error, InputError) or out_of_memory(error):
                raise
            message = f"{prompt.source}: the {self.role}'s processor failed: {first_line(error)}"
            raise InputError(message) from error


class RecordedIds(InputReader):
    """A recording has been given its prompts already."""

    def __init__(self, role: str, ids: Mapping[str, Ids]):
        self.role, self.ids = role, ids

    def prefix(self, prompt: Prompt) -> Ids | None:
        """Held-out text it has scored already too, so any prefix will do."""
        return self.ids.get(prompt.source) or next(iter(self.ids.values()))


class ToEncoder(InputReader):
    """T5, BART and their kin."""

    def __init__(self, role: str, start: Start, encoder: PromptEncoder, config: Any):
        self.role, self.start, self.encoder = role, start, encoder
        own = getattr(config, "encoder", None) or config
        names = ("max_encoder_position_embeddings", "max_position_embeddings")
        self.window = next(filter(None, (getattr(own, name, None) for name in names)), None)

    def check(self, prompt: Prompt) -> None:
        if not prompt.content:
            raise InputError(f"the {self.role} is an encoder-decoder model, so it needs a prompt")

    def prefix(self, prompt: Prompt) -> Ids:
        ids, start = self._ids(prompt), self.start
        if self.window and len(ids) > self.window:
            raise InputError(
                f"{prompt.source} takes {len(ids)} tokens, past the {self.window} that the "
                f"{self.role}'s encoder reads"
            )
        read = partial(_as_features, ids)
        return Input.of("text", read, start.ids, prompt.source, ids, start.forced).prompt

    def _ids(self, prompt: Prompt) -> Ids:
        """Unlike a causal LM's prompt, a text keeps its end token."""
        text, start = prompt.content, self.start
        if not isinstance(text, str) or self.encoder.is_chat(prompt) or not start.tokenizer:
            return self.encoder.encode(prompt)
        if start.tags and not text.startswith(start.tags):
            if not start.tag:
                raise InputError(
                    f"the {self.role} must be told its language, as in "
                    f"language={start.tags[0].strip('<>')}"
                )
            text = f"{start.tag} {text}"
        return tuple(start.tokenizer.encode(text))


class MediaToEncoder(InputReader):
    """Whisper, TrOCR and their kin: one sound or one picture, and no text."""

    def __init__(self, role: str, start: Start, processor: Any, kind: str):
        self.role, self.start, self.processor, self.kind = role, start, processor, kind
        self.settings = settings_of(processor)

    def check(self, prompt: Prompt) -> None:
        if (kinds := [media.kind for media in prompt.media]) != [self.kind]:
            raise InputError(
                f"{prompt.source}: the {self.role} takes one {NOUNS[self.kind]}, as a record's "
                f"`{self.kind}`, but this has {', '.join(kinds) or 'none'}"
            )
        # Its feature extractor would cut the clip without a word.
        if self.kind == "audio" and (samples := getattr(self.processor, "n_samples", None)):
            (clip,), window = prompt.media, samples / self.processor.sampling_rate
            if clip.seconds > window:
                raise InputError(
                    f"{prompt.source}: {clip.name} lasts {clip.seconds:.4g} s, past the "
                    f"{self.role}'s window of {window:g} s; cut it into clips"
                )

    def prefix(self, prompt: Prompt) -> Ids:
        self.check(prompt)
        read = partial(self._features, prompt, partial(self._process, prompt))
        makings, start = (prompt.media[0].digest, self.settings), self.start
        return Input.of(makings, read, start.ids, prompt.source, forced=start.forced).prompt

    def _process(self, prompt: Prompt) -> Features:
        if self.kind == "image":
            return self.processor(images=prompt.media[0].picture(), return_tensors="pt")
        rate = self.processor.sampling_rate
        with seeded(0, []):  # some add noise
            return self.processor(
                prompt.media[0].sound(rate), sampling_rate=rate, return_tensors="pt"
            )


class WithText(InputReader):
    """Vision-language models. With `without_pictures`, both go to an encoder."""

    def __init__(
        self,
        role: str,
        processor: Any,
        chats: Callable[[], PromptEncoder],
        without_pictures: ToEncoder | None,
        chat: bool,
    ):
        """With `chat`, the user has asked that every text be a message."""
        self.role, self.processor, self.make_chats, self.chat = role, processor, chats, chat
        self.without_pictures, self.settings = without_pictures, settings_of(processor)

    @cached_property
    def chats(self) -> PromptEncoder:
        return self.make_chats()

    def check(self, prompt: Prompt) -> None:
        if any(media.kind != "image" for media in prompt.media):
            raise InputError(f"{prompt.source}: the {self.role} takes no clip")
        if prompt.media and isinstance(prompt.content, tuple):
            raise InputError(f"{prompt.source}: a picture goes with text, not with token ids")

    def prefix(self, prompt: Prompt) -> Ids | None:
        if not prompt.media:
            return self.without_pictures.prefix(prompt) if self.without_pictures else None
        self.check(prompt)
        text, media = prompt.content, prompt.media
        if self.is_chat(prompt):
            text, media = self.chats.rendered(prompt)
        # As `apply_chat_template` does, so that there is one start token.
        bos = self.processor.tokenizer.bos_token
        options = {"add_special_tokens": False} if bos and str(text).startswith(bos) else {}

        def process() -> Features:
            pictures = [[one.picture() for one in media]]
            return self.processor(text=[text], images=pictures, return_tensors="pt", **options)

        read = partial(self._features, prompt, process)
        ids = tuple(read()["input_ids"][0].tolist())
        makings = [one.digest for one in media], self.settings
        if not self.without_pictures:
            return Input.of(makings, read, ids, prompt.source).prompt
        start = self.without_pictures.start
        return Input.of(makings, read, start.ids, prompt.source, ids, start.forced).prompt

    def is_chat(self, prompt: Prompt) -> bool:
        """A picture needs a place, which only a template or the text itself can give it."""
        if self.chat or not isinstance(prompt.content, str):
            return True
        placeholder = str(getattr(self.processor, "image_token", None) or "\0")
        has_template = self.processor.chat_template or self.processor.tokenizer.chat_template
        return bool(has_template) and placeholder not in prompt.content


def _as_features(ids: Ids) -> Features:
    tensor = torch.tensor([ids])
    return {"input_ids": tensor, "attention_mask": torch.ones_like(tensor)}
