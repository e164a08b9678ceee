"""Two oracles without a tokenizer: prompts and stop tokens are ids."""

from typing import TYPE_CHECKING, Any

from arcompare.errors import InputError
from arcompare.oracles.pair import Pair
from arcompare.oracles.walk import Ids
from arcompare.pairing.loaded import LoadedPair, Symbols
from arcompare.pairing.plan import FirstPrompt, Plan
from arcompare.sides.protocol import TokenSpace

if TYPE_CHECKING:
    from arcompare.checkpoints.model_cache import ModelCache


class ByIds(Plan):
    reads_text = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("language", "task"):
            self.require_used(key, set())
        if self.held_out:
            raise InputError("texts needs language models")
        self.size, other = (side.width(None) or 0 for side in self.sides)
        if self.size != other:
            raise InputError(f"the alphabets differ in size: {self.size} and {other}")
        if self.chat:
            raise InputError("chat and system need language models")
        self.starts = [self._ids(prompt.content, prompt.source) for prompt in self.prompts]
        chosen = self.settings.stop_tokens
        self.stop = frozenset(self._ids(chosen or (), "stop"))
        if recording := self.recording:
            if chosen is not None and self.stop != recording.stop:
                raise recording.contradiction("stop", sorted(self.stop), sorted(recording.stop))
            self.stop = recording.stop
        if any(side.variables for side in self.sides) and (self.stop or any(self.starts)):
            raise InputError(
                "a net over a fixed number of variables takes no prompt and no stop token"
            )

    def load(self, cache: "ModelCache | None" = None) -> LoadedPair:
        space = TokenSpace(self.size, self.size, self.stop)
        first, second = models = [side.open(None, space) for side in self.sides]
        prompts, longest = [(x, x) for x in self.starts], max(map(len, self.starts))
        pair = Pair(first, second, self.length, prompts, self.stop, longest)
        return LoadedPair(self.settings, self.sides, models, [space] * 2, pair, Symbols(self.stop))

    def first_prompt(self, side: int) -> FirstPrompt:
        return FirstPrompt("", self.starts[0], dict.fromkeys(sorted(self.stop), ""))

    def _ids(self, values: Any, source: str) -> Ids:
        if not all(isinstance(x, int) and 0 <= x < self.size for x in values):
            raise InputError(
                f"{source}: these models take token ids from 0 to {self.size - 1}, not text"
            )
        return tuple(values)
