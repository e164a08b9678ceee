"""Held-out text for a pair, cut into windows that both sides can read."""

from collections.abc import Sequence
from typing import Any

from arcompare.errors import InputError
from arcompare.oracles.inputs import without_input
from arcompare.oracles.walk import Ids
from arcompare.pairing.inputs import ModelInputs
from arcompare.pairing.plan import Plan
from arcompare.prompts.answers import as_chat
from arcompare.prompts.records import Prompt
from arcompare.prompts.templates import PromptEncoder
from arcompare.prompts.windows import Target, Window, context_of, windows
from arcompare.sides.protocol import Side
from arcompare.sides.recording import Texts

WINDOW = 512  # tokens, unless a context is shorter


def cut_texts(plan: Plan, encoder: PromptEncoder, inputs: ModelInputs) -> Texts | None:
    """In the encoding side's own ids. The user's must match any that a recording brings."""
    held_out = plan.held_out or ()
    whole = any(side.checkpoint.has_encoder for side in plan.sides)
    targets = [_target(x, encoder, inputs) for x in held_out if whole or x.media]
    passages = [x for text in held_out if not (whole or text.media) for x in encoder.passages(text)]
    start = getattr(encoder.tokenizer, "bos_token_id", None)
    usual = plan.settings.text_window or min([WINDOW, *filter(None, plan.contexts)])

    def cut(size: int | None) -> list[Window]:
        found = [x for ids, first in passages for x in windows(ids, first, size or usual, start)]
        if not (found := [*found, *targets]):
            raise InputError("texts holds no token to score")
        return found

    brought = plan.recording.texts(cut if held_out else None) if plan.recording else None
    texts = brought or (Texts(cut(None)) if held_out else None)
    if texts:
        _require_room(texts, plan.sides)
    return texts


def _target(text: Prompt, encoder: PromptEncoder, inputs: ModelInputs) -> Target:
    """An answer after an input is scored whole, since its decoder has no windows to move."""
    is_chat = isinstance(text.content, list)
    if not (text.answer or is_chat):
        raise InputError(
            f"texts: {text.source} has no answer; a model with inputs is scored on records that "
            "have an input and its target"
        )
    contexts = inputs.encode(text._replace(answer=None, source=f"texts: {text.source}"))
    if inputs.starts and not is_chat and not inputs.is_chat(text) and not encoder.chat:
        assert text.answer
        scored = _as_labels(text.answer.turns[-1]["content"], encoder.tokenizer, inputs)
    else:
        chat = as_chat(text) if inputs.is_chat(text) else text
        ids, first = [*encoder.passages(chat)][-1]
        scored = ids[first:]
    digests = [media.digest for media in text.media]
    return Target.of(repr((text.content, digests)), contexts, scored)


def _as_labels(answer: str, tokenizer: Any, inputs: ModelInputs) -> Ids:
    """With the end token, and a first one that the tokenizer adds and the decoder is not given."""
    bare, bos = tokenizer.encode(answer, add_special_tokens=False), tokenizer.bos_token_id
    given = next(iter(inputs.starts.values()))
    opens = tokenizer.encode(answer)[:1] == [bos] and bos not in given.ids and not given.used
    ids = (bos if opens else None, *bare, tokenizer.eos_token_id)
    return tuple(token for token in ids if token is not None)


def _require_room(texts: Texts, sides: Sequence[Side]) -> None:
    for side in sides:
        contexts = (without_input(context_of(x, side.index)) for x in texts.windows)
        longest = max(len(x) + len(y.scored) for x, y in zip(contexts, texts.windows, strict=True))
        if side.context and longest > side.context:
            raise InputError(
                f"a window of texts takes {longest} tokens, past the {side.role}'s context of "
                f"{side.context}; set text_window={side.context}"
            )
