"""Two opened sides as the estimators take them, with what is needed to show their draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from arcompare.errors import InputError
from arcompare.oracles.one_sided import STOPPED
from arcompare.oracles.pair import Pair
from arcompare.oracles.processed import Processed
from arcompare.oracles.protocols import Decoder, Oracle, Transformed
from arcompare.oracles.sampler import SamplesOnly
from arcompare.oracles.walk import OUTPUT, PAD, Ids, Ints
from arcompare.pairing.plan import Plan
from arcompare.pairing.protocol import Joined, Pairing, Symbols
from arcompare.settings.schema import Settings
from arcompare.sides.protocol import Access, Side, Terms, Texts


@dataclass(frozen=True)
class Loaded:
    pairing: Pairing
    pair: Pair
    models: Sequence[Oracle]  # as the sides opened them
    terms: Sequence[Terms]
    raw: Pair  # without the policies
    symbols: Symbols
    texts: Texts | None

    @property
    def plan(self) -> Plan:
        return self.pairing.plan

    @property
    def settings(self) -> Settings:
        return self.plan.settings

    @cached_property
    def fingerprints(self) -> list[str | None]:
        """None for a side that is known by its draws alone."""
        return [model.fingerprint() or None for model in self.models]

    def read(self, tokens: Ints) -> tuple[str, bool]:
        """An output's text, and whether the model stopped by itself."""
        stopped = tokens[tokens != PAD][-1] in {STOPPED, *self.symbols.ends}
        return self.symbols.text(tokens[tokens >= 0].tolist()), stopped

    def as_run(self, side: int, model: Oracle) -> Oracle:
        """Another model, with the alphabet and the policy that this side has in the pair."""
        return _as_run(self.plan, side, model, self.terms[side], self.symbols)


def loaded_from(pairing: Pairing, joined: Joined) -> Loaded:
    plan, raw = pairing.plan, joined.pair

    def finished(side: Side, model: Oracle, terms: Terms) -> Oracle:
        oracle = _as_run(plan, side.index, model, terms, joined.symbols)
        hidden = plan.settings.of(side.own, "access") == "samples"
        return SamplesOnly(oracle) if hidden and side.access is not Access.OWN_SAMPLES else oracle

    reference, candidate = map(finished, plan.sides, joined.models, joined.terms)
    marked = [_counts_from_output(plan, side, joined.symbols) for side in (0, 1)]
    prompts = _Marked(raw.prompts, marked) if any(marked) else raw.prompts
    pair = replace(raw, reference=reference, candidate=candidate, prompts=prompts)
    return Loaded(pairing, pair, *joined)


def _counts_from_output(plan: Plan, index: int, symbols: Symbols) -> bool:
    """Whether the side must be told where its prompt ends."""
    side = plan.sides[index]
    return not side.applies_policy and bool(
        side.processors(plan.settings) or symbols.stops_alone(index)
    )


def _as_run(plan: Plan, index: int, model: Oracle, terms: Terms, symbols: Symbols) -> Oracle:
    marked = _counts_from_output(plan, index, symbols)
    drawn = under_policy(plan.sides[index], model, plan.settings, terms, plan.length, marked)
    return symbols.finish(index, drawn)


def under_policy(
    side: Side, model: Oracle, settings: Settings, terms: Terms, length: int, marked: bool
) -> Oracle:
    """`marked` says that its prompts come with OUTPUT after them, as they must for processors."""
    policy = side.policy(settings)
    if not marked and (policy.plain or side.applies_policy):
        return model
    if not isinstance(model, Decoder):
        raise InputError(
            f"the {side.role} is a sampler, to which temperature, top_k, top_p, min_p and "
            "repetition_penalty cannot be applied; set them on the other side alone"
        )
    if not marked:
        return Transformed(model, policy)
    stop = [token for token in terms.stop if 0 <= token < terms.width]
    return Processed(model, policy, side.processors(settings), stop, length)


class _Marked(Sequence[tuple[Ids, Ids]]):
    """The prompts, with OUTPUT after them for the sides that need it."""

    def __init__(self, prompts: Sequence[tuple[Ids, Ids]], marked: Sequence[bool]):
        self.prompts, self.marks = prompts, [(OUTPUT,) * x for x in marked]

    def __len__(self) -> int:
        return len(self.prompts)

    def __getitem__(self, index: Any) -> Any:
        return tuple(ids + mark for ids, mark in zip(self.prompts[index], self.marks, strict=True))
