"""Two local models of one architecture to the figures of their parts, and the parts to keep."""

from collections.abc import Sequence
from typing import Any

from arcompare.errors import InputError
from arcompare.estimators.breakdown.layers import Kept, Layers, mean_kl
from arcompare.estimators.budget import Budget
from arcompare.estimators.protocols import Estimate, Goal, Session
from arcompare.oracles.hybrids.mixing import hybrid, language_model
from arcompare.oracles.hybrids.parts import ModelPart, cut_into_parts
from arcompare.pairing.loaded import Loaded
from arcompare.results.parts import Keep, LayerFigure

EQUAL = Estimate(0.0, 0.0, 0.0, converged=True)
NOT_ALL_IN_PARTS = (
    "the reference with all the candidate's parts is not the candidate, so something that is in no "
    "part differs too, such as a setting of its config; see `arcompare inspect`"
)


class LayerRun:
    def __init__(self, loaded: Loaded, goal: Goal):
        self.pair, self.max_tv, settings = loaded.pair, goal.max_tv, loaded.settings
        self.parts = _parts(loaded)
        self.layers = Layers(self.parts, goal, settings.seed)
        self.fields: dict[str, Any] = {}
        self.notices = [] if self._parts_make_the_candidate() else [NOT_ALL_IN_PARTS]

    @property
    def plan(self) -> str:
        differing = len(self.layers.differing)
        return (
            f"layers: {differing} of {len(self.parts)} parts differ, and each scores a few hundred "
            "of the reference's samples"
        )

    def measure(self, overall: Estimate, session: Session, budget: Budget) -> list[Estimate]:
        alone = self.layers.estimates(self.pair, session, budget)
        figures = [_figure(part, alone.get(part.name, EQUAL)) for part in self.parts]
        # KL does not saturate, so it tells the worst parts apart.
        self.fields["layers"] = sorted(figures, key=lambda x: (-x["kl"], -x["high"]))
        if self.max_tv is not None and (kept := self._kept(overall, alone, session, budget)):
            self.fields["keep"] = self._keep(kept)
        return list(alone.values())

    def _kept(
        self, overall: Estimate, alone: dict[str, Estimate], session: Session, budget: Budget
    ) -> Kept | None:
        assert self.max_tv
        if overall.high <= self.max_tv:
            return Kept([], overall)
        if not alone or not all(estimate.converged for estimate in alone.values()):
            return None
        if not (kept := self.layers.to_keep(alone, self.pair, session, budget)):
            self.notices.append("no set of parts to keep was confirmed to pass max_tv")
        return kept

    def _keep(self, kept: Kept) -> Keep:
        """A quantiser must also leave alone what the candidate has not changed."""
        untouched: Sequence[ModelPart] = [x for x in self.parts if x.equal or x in kept.parts]
        matrices = [name for part in untouched for name in part.matrices]
        return Keep(
            names=[part.name for part in kept.parts],
            tv=float(kept.estimate.tv),
            low=float(kept.estimate.low),
            high=float(kept.estimate.high),
            bytes=sum(part.nbytes[0] for part in kept.parts),
            in_place_of_bytes=sum(part.nbytes[1] for part in kept.parts),
            llm_int8_skip_modules=matrices,
            ignore=[*matrices],
        )

    def _parts_make_the_candidate(self) -> bool:
        names = [part.name for part in self.layers.differing]
        whole = language_model(hybrid(self.pair.reference, self.pair.candidate, names))
        candidate = language_model(self.pair.candidate)
        assert whole
        assert candidate
        return candidate.matches(whole)


def _parts(loaded: Loaded) -> list[ModelPart]:
    settings, sides = loaded.settings, loaded.plan.sides
    if not all(side.weights for side in sides):
        raise InputError("layers needs two local language models")
    if any(side.checkpoint.has_encoder for side in sides) or any(
        x.media for x in loaded.plan.prompts
    ):
        raise InputError("layers needs causal LMs, and prompts with no sound or picture")
    models: Sequence[Any] = loaded.models
    first, second = (model.network.base for model in models)
    parts = cut_into_parts(first, second, str(settings.by))
    alike = (
        sides[0].policy(settings) == sides[1].policy(settings) and len({*loaded.plan.systems}) == 1
    )
    plain = loaded.pairing.unit == "tokens" and all(map(language_model, loaded.pair.oracles))
    if settings.as_used or not (alike and plain):
        raise InputError(
            "layers compares weights alone, so both sides need the same tokens, prompts and "
            "policy, with no as_used, repetition_penalty or access=samples"
        )
    return parts


def _figure(part: ModelPart, estimate: Estimate) -> LayerFigure:
    return LayerFigure(
        name=part.name,
        tv=float(estimate.tv),
        low=float(estimate.low),
        high=float(estimate.high),
        kl=mean_kl(estimate),
        bytes=part.nbytes[0],
        sequences=estimate.sequences,
    )
