"""Both sides on held-out text."""

from functools import partial

from arcompare.estimators.budget import Budget
from arcompare.estimators.protocols import Estimate
from arcompare.measures.protocol import Finding, Measure
from arcompare.oracles.one_sided import OneSided
from arcompare.results import held_out
from arcompare.results.parts import TokenFigures


class HeldOutText(Measure):
    def finish(self, overall: Estimate, budget: Budget) -> Finding:
        figures = self.session.attempt(self._figures)
        return Finding({"text_figures": figures}, None if figures else "failed")

    def _figures(self) -> TokenFigures:
        raw, texts = self.loaded.raw, self.loaded.texts
        assert texts
        progress = partial(self.session.progress, note="held-out text")
        for side, oracle in enumerate(raw.oracles):
            if isinstance(oracle, OneSided) and texts.samples:
                stored = oracle.in_symbols(texts.samples)
                return held_out.one_recorded(stored, side, raw.decoders[0], texts.windows, progress)
        return held_out.both_live(raw.decoders, texts.windows, progress)
