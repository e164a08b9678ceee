"""Two opened sides as the estimators take them, with what is needed to show their draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from arcompare.errors import InputError
from arcompare.oracles.one_sided import STOPPED
from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Decoder, Oracle, Transformed
from arcompare.oracles.sampler import SamplesOnly
from arcompare.oracles.walk import PAD, Ints
from arcompare.pairing.plan import Plan
from arcompare.pairing.protocol import Joined, Pairing, Symbols
from arcompare.settings.schema import Settings
from arcompare.sides.protocol import Access, Side, Texts


@dataclass(frozen=True)
class Loaded:
    pairing: Pairing
    pair: Pair
    models: Sequence[Oracle]  # as the sides opened them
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
        return _under_policy(self.plan.sides[side], self.symbols.adapt(side, model), self.settings)


def loaded_from(pairing: Pairing, joined: Joined) -> Loaded:
    settings = pairing.plan.settings

    def finished(side: Side, oracle: Oracle) -> Oracle:
        oracle = _under_policy(side, oracle, settings)
        hidden = settings.of(side.own, "access") == "samples"
        return SamplesOnly(oracle) if hidden and side.access is not Access.OWN_SAMPLES else oracle

    reference, candidate = map(finished, pairing.plan.sides, joined.pair.oracles)
    return Loaded(pairing, replace(joined.pair, reference=reference, candidate=candidate), *joined)


def _under_policy(side: Side, oracle: Oracle, settings: Settings) -> Oracle:
    if (policy := side.policy(settings)).plain or side.applies_policy:
        return oracle
    if not isinstance(oracle, Decoder):
        raise InputError(
            f"the {side.role} is a sampler, to which temperature, top_k, top_p and "
            "min_p cannot be applied; set them on the other side alone"
        )
    return Transformed(oracle, policy)
