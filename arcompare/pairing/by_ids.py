"""Two oracles without a tokenizer: prompts and stop tokens are ids."""

from typing import TYPE_CHECKING, Any

from arcompare.errors import InputError
from arcompare.oracles.pair import Pair
from arcompare.oracles.walk import Ids
from arcompare.pairing.plan import Plan
from arcompare.pairing.protocol import Fed, Joined, Pairing, Symbols
from arcompare.pairing.stops import require_fixed
from arcompare.sides.protocol import Terms

if TYPE_CHECKING:
    from arcompare.checkpoints.model_cache import ModelCache


class ByIds(Pairing):
    reads_text = False

    def __init__(self, plan: Plan):
        if plan.held_out:
            raise InputError("texts needs language models")
        self.plan, chosen = plan, plan.settings.stop_tokens
        self.size, other = (side.width({}) or 0 for side in plan.sides)
        if self.size != other:
            raise InputError(f"the alphabets differ in size: {self.size} and {other}")
        if plan.chat:
            raise InputError("chat and system need language models")
        self.starts = [self._ids(prompt.content, prompt.source) for prompt in plan.prompts]
        self.stop = frozenset(self._ids(chosen or (), "stop"))
        if (side := plan.fixing_stop) and side.fixed_stop is not None:
            require_fixed(side, side.fixed_stop, None if chosen is None else self.stop)
            self.stop = side.fixed_stop
        if any(side.length for side in plan.sides) and (self.stop or any(self.starts)):
            raise InputError(
                "a net over a fixed number of variables takes no prompt and no stop token"
            )

    def join(self, cache: "ModelCache | None", notices: list[str]) -> Joined:
        terms = Terms(self.size, self.size, self.stop)
        first, second = (side.open({}, terms, notices) for side in self.plan.sides)
        prompts, longest = [(x, x) for x in self.starts], max(map(len, self.starts))
        pair = Pair(first, second, self.plan.length, prompts, self.stop, longest)
        return Joined([first, second], [terms, terms], pair, Symbols(self.stop))

    def fed(self, side: int) -> Fed:
        return Fed.by(None, self.starts[0], None, self.stop)

    def _ids(self, values: Any, source: str) -> Ids:
        if not all(isinstance(x, int) and 0 <= x < self.size for x in values):
            raise InputError(
                f"{source}: these models take token ids from 0 to {self.size - 1}, not text"
            )
        return tuple(values)
