"""Held-out text for a pair: its windows, and what a recording has on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from arcompare.errors import InputError
from arcompare.oracles.one_sided import Samples
from arcompare.oracles.roles import SIDES
from arcompare.oracles.walk import Ids
from arcompare.pairing.recorded import Played, contradiction
from arcompare.prompts.windows import Window, windows

WINDOW = 512  # tokens, unless a context is shorter


@dataclass(frozen=True)
class Texts:
    windows: Sequence[Window]
    samples: Samples | None = None  # of the recorded side, in its own ids

    def renumbered(self, shared: Callable[[Ids], Ids]) -> "Texts":
        return Texts([Window(*map(shared, window)) for window in self.windows], self.samples)


def cut_texts(
    passages: Sequence[tuple[Ids, int]] | None,
    size: int | None,
    start_token: int | None,
    contexts: Sequence[int | None],
    played: Played | None,
) -> Texts | None:
    """In the encoding side's own ids. A recording brings its own, which `passages` must match."""
    stored = Texts(*played.recording.texts()) if played and played.recording.has_texts else None
    texts, size = stored, size or min([WINDOW, *filter(None, contexts)])
    if passages is not None:
        if stored:  # the recorded model's context may have set the size
            size = max(2, *(len(context) + len(scored) for context, scored in stored.windows))
        texts = Texts(
            [x for ids, first in passages for x in windows(ids, first, size, start_token)]
        )
        if not texts.windows:
            raise InputError("texts holds no token to score")
        if played and not stored:
            raise InputError("the recording was made with no texts; record into it again with them")
        if stored and stored.windows != texts.windows:
            raise contradiction("texts", _described(texts), f"another {_described(stored)}")
    if texts is None:
        return None
    longest = max(len(context) + len(scored) for context, scored in texts.windows)
    for name, context in zip(SIDES, contexts, strict=True):
        if context and longest > context:
            raise InputError(
                f"a window of texts takes {longest} tokens, past the {name}'s context of "
                f"{context}; set text_window={context}"
            )
    return stored or texts


def _described(texts: Texts) -> str:
    return f"text of {sum(len(window.scored) for window in texts.windows):,} tokens"
