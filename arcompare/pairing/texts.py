"""Held-out text for a pair, cut into windows that both sides can read."""

from collections.abc import Sequence

from arcompare.errors import InputError
from arcompare.pairing.plan import Plan
from arcompare.prompts.templates import Encoder
from arcompare.prompts.windows import Window, windows
from arcompare.sides.protocol import Side, Texts

WINDOW = 512  # tokens, unless a context is shorter


def cut_texts(plan: Plan, encoder: Encoder) -> Texts | None:
    """In the encoding side's own ids. A side may bring its own, which the user's must match."""
    passages = [x for text in plan.held_out or () for x in encoder.passages(text)]
    start = getattr(encoder.tokenizer, "bos_token_id", None)
    usual = plan.settings.text_window or min([WINDOW, *filter(None, plan.contexts)])

    def cut(size: int | None) -> list[Window]:
        found = [x for ids, first in passages for x in windows(ids, first, size or usual, start)]
        if not found:
            raise InputError("texts holds no token to score")
        return found

    brought = (side.texts(cut if passages else None) for side in plan.sides)
    texts = next(filter(None, brought), None) or (Texts(cut(None)) if passages else None)
    if texts:
        _require_room(texts, plan.sides)
    return texts


def _require_room(texts: Texts, sides: Sequence[Side]) -> None:
    longest = max(len(context) + len(scored) for context, scored in texts.windows)
    for side in sides:
        if side.context and longest > side.context:
            raise InputError(
                f"a window of texts takes {longest} tokens, past the {side.role}'s context of "
                f"{side.context}; set text_window={side.context}"
            )
