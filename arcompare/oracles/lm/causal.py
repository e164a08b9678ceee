"""A causal LM as a decoder, on the fastest path that agrees with plain uncached passes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from arcompare.errors import InputError
from arcompare.oracles.lm.model import PIECE_FLOATS, LanguageModel, LogitCursor
from arcompare.oracles.lm.onednn import PackedWeights
from arcompare.oracles.lm.paths import Paths
from arcompare.oracles.lm.probe import SIGNED
from arcompare.oracles.lm.shared.store import TOKENS_PER_PASS
from arcompare.oracles.protocols import Piece
from arcompare.oracles.walk import Cursor, Ids, Ints


class CausalLM(LanguageModel):
    def __init__(
        self, model: Any, name: str, packed: PackedWeights | None = None, pack: bool = True
    ):
        super().__init__(model, name)
        packed = {} if packed is None else packed
        self.paths = Paths(self.network, name, self.half, packed if pack else None)
        self.paths.notices += self.notices
        self.alphabet_size, self.notices = self.paths.width, self.paths.notices
        self.signature = self.signed(self.paths.as_loaded[SIGNED])

    @property
    def path(self) -> str:
        """One of "shared", "slots", "cached" and "uncached"."""
        return self.paths.fastest

    def start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Cursor:
        self.paths.expect(steps)
        return LogitCursor(self, self.paths.start(prefixes, rows, steps))

    def teacher_forced(self, prefixes: Sequence[Ids], tokens: Ints) -> Iterator[Piece]:
        pieces = self.paths.scorer(prefixes, tokens)
        places = min(max(1, PIECE_FLOATS // self.alphabet_size), TOKENS_PER_PASS)
        for rows, steps, logits in pieces(prefixes, tokens, places):
            self.paths.expect(1)
            yield rows, steps, self.require_numbers(self.normalise(logits))

    def row_bytes(self, tokens: int) -> int:
        width = int(self.network.model.get_input_embeddings().weight.shape[1])
        cache = self.paths.layout.state_bytes + tokens * self.paths.layout.token_bytes
        if self.paths.reaching(tokens) in ("shared", "slots"):
            return super().row_bytes(tokens) + cache + 128 * width
        # These paths copy the cache, and hold the activations of whole prompts.
        logits = 0 if "logits_to_keep" in self.network.accepts else 4 * self.alphabet_size
        return super().row_bytes(tokens) + 2 * cache + tokens * (128 * width + logits)

    def shared_bytes(self, prompt: int, steps: int) -> int:
        shares = self.paths.reaching(prompt + steps) == "shared"
        return max(prompt - 1, 0) * self.paths.layout.token_bytes if shares else 0

    @contextmanager
    def staying_unchanged(self) -> Iterator[None]:
        """The probe tells sooner than a digest."""
        yield
        if reason := self.paths.drift():
            raise InputError(f"{self.name} changed while the other side was loaded: {reason}")
