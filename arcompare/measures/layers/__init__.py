"""Two local models of one architecture to the figures of their parts, and the parts to keep.

What needs transformers is imported where it is used, since that takes seconds.
"""

import logging
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from arcompare.errors import InputError
from arcompare.estimators.budget import Budget
from arcompare.estimators.caveats import PROVED
from arcompare.estimators.protocols import Estimate
from arcompare.measures.protocol import Finding, Measure, Run, chief_limit
from arcompare.pairing.plan import Plan
from arcompare.results.gates import passes
from arcompare.results.parts import Keep, LayerFigure
from arcompare.system.notices import notify

if TYPE_CHECKING:
    from arcompare.oracles.hybrids.parts import ModelPart

log = logging.getLogger("arcompare")

EQUAL = Estimate(0.0, 0.0, 0.0, converged=True, caveats=PROVED)
NOT_ALL_IN_PARTS = (
    "the reference with all the candidate's parts is not the candidate, so something that is in no "
    "part differs too, such as a setting of its config; see `arcompare inspect`"
)
WEIGHTS_ALONE = (
    "layers compares weights alone, so both sides need the same tokens, prompts and policy, with "
    "no as_used or repetition_penalty"
)


class Layers(Measure):
    part = "layers"

    @staticmethod
    def check(plan: Plan) -> None:
        from arcompare.checkpoints.memory import fitting
        from arcompare.oracles.hybrids.parts import require_one, require_same_shapes

        settings, sides = plan.settings, plan.sides
        if any(x.checkpoint.has_encoder for x in sides) or any(x.media for x in plan.prompts):
            raise InputError("layers needs causal LMs, and prompts with no sound or picture")
        ours, theirs = ((x.policy(settings), plan.systems[x.index]) for x in sides)
        processed = any(side.processors(settings) for side in sides)
        if settings.as_used or plan.unit == "bytes" or ours != theirs or processed:
            raise InputError(WEIGHTS_ALONE)
        require_same_shapes(*(side.checkpoint.skeleton() for side in sides))
        require_one(
            "dtype", *(fitting.plan(x.checkpoint, plan.placed(x), x.role).dtype for x in sides)
        )

    def __init__(self, run: Run):
        from arcompare.measures.layers.search import PartsAlone
        from arcompare.oracles.hybrids.mixing import hybrid, language_model
        from arcompare.oracles.hybrids.parts import cut_into_parts

        super().__init__(run)
        pair = self.loaded.pair
        reference, candidate = map(language_model, pair.oracles)
        if not (reference and candidate):  # their tokens are numbered otherwise
            raise InputError(WEIGHTS_ALONE)
        self.parts = cut_into_parts(
            reference.network.base, candidate.network.base, str(self.settings.by)
        )
        self.alone = PartsAlone(self.parts, self.goal, self.settings.seed, self.of_sides)
        differing = [part.name for part in self.alone.differing]
        whole = language_model(hybrid(pair.reference, pair.candidate, differing))
        assert whole
        if not candidate.matches(whole):
            notify(NOT_ALL_IN_PARTS)
        log.info(
            f"layers: {len(differing)} of {len(self.parts)} parts differ, and each scores a few "
            "hundred of the reference's samples"
        )

    def finish(self, overall: Estimate, budget: Budget) -> Finding:
        alone = self.alone.estimates(self.loaded.pair, self.session, budget)
        figures = [_figure(part, alone.get(part.name, EQUAL)) for part in self.parts]
        # KL does not saturate, so it tells the worst parts apart.
        fields: dict[str, Any] = {"layers": sorted(figures, key=lambda x: (-x["kl"], -x["high"]))}
        unfinished, max_tv = chief_limit(alone.values()), self.goal.max_tv
        if passes(overall, self.of_sides, max_tv):
            fields["keep"] = self._keep([], overall)
        elif max_tv is not None and alone and not unfinished:
            if kept := self.alone.to_keep(alone, self.loaded.pair, self.session, budget):
                fields["keep"] = self._keep(*kept)
            else:
                notify("no set of parts to keep was confirmed to pass max_tv")
                spent = not budget.affordable(self.plan.length)
                unfinished = self.session.stopped or (budget.limit if spent else None)
        return Finding(fields, unfinished)

    def _keep(self, kept: Sequence["ModelPart"], estimate: Estimate) -> Keep:
        """A quantiser must also leave alone what the candidate has not changed."""
        left_alone = [part for part in self.parts if part.equal or part in kept]
        matrices = [name for part in left_alone for name in part.matrices]
        patterns = [_pattern(part.name) for part in left_alone if part.quantisable]
        return Keep(
            names=[part.name for part in kept],
            tv=float(estimate.tv),
            low=float(estimate.low),
            high=float(estimate.high),
            bytes=sum(part.nbytes[0] for part in kept),
            in_place_of_bytes=sum(part.nbytes[1] for part in kept),
            llm_int8_skip_modules=matrices,
            ignore=[*matrices, *patterns],
        )


def _pattern(path: str) -> str:
    """For llm-compressor: this part and all within it, such as the experts that it unstacks.

    It may load the text model inside a multimodal one, as `language_model` before or after `model`.
    """
    inside = r"(language_model\.)?"
    escaped = re.escape(path.replace("language_model.", ""))
    escaped = escaped.replace(r"model\.", rf"model\.{inside}", 1)
    return rf"re:{inside}{escaped}(\.|$)"


def _figure(part: "ModelPart", estimate: Estimate) -> LayerFigure:
    return LayerFigure(
        name=part.name,
        tv=float(estimate.tv),
        low=float(estimate.low),
        high=float(estimate.high),
        kl=estimate.mean_kl,
        bytes=part.nbytes[0],
        sequences=estimate.sequences,
    )
