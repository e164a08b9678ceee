"""The two sides' checkpoints: first their configs and tokenizers, and later their weights."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from arcompare.checkpoints.description import inspect_checkpoint
from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.library_warnings import quietly
from arcompare.checkpoints.model_cache import ModelCache
from arcompare.oracles.lm.causal import CausalLM
from arcompare.oracles.protocols import Oracle
from arcompare.oracles.roles import SIDES
from arcompare.pairing.recorded import Played
from arcompare.settings.schema import SERVERS, Settings
from arcompare.system.memory import without_collection
from arcompare.system.progress import step


class BothSides:
    def __init__(self, settings: Settings, given: Sequence[Oracle | None], played: Played | None):
        """`given` has the sides that are oracles already."""
        self.settings, self.given, self.played = settings, given, played
        sides = settings.sides
        self.sides = [replace(s, path=None) if o else s for s, o in zip(sides, given, strict=True)]
        if played:
            self.sides[played.side].tokenizer = played.recording.tokenizer
        with quietly(), without_collection(), step("reading configs and tokenizers"):
            self.checkpoints = list(
                map(partial(inspect_checkpoint, tokenizers={}), self.sides, SIDES)
            )
            self.commits = self._commits()
        if played:
            manifest = played.recording.manifest
            ids: dict[str, Any] = {"start": manifest.start, "stop": frozenset(manifest.stop)}
            self.checkpoints[played.side] = replace(self.checkpoints[played.side], **ids)

    def configs(self) -> dict[str, dict[str, Any]]:
        """Settings such as a window's size change only positions that no short probe reaches."""
        return {
            f"{name} config": json.loads(config.get_text_config().to_json_string(use_diff=False))
            for name, checkpoint in zip(SIDES, self.checkpoints, strict=True)
            if (config := checkpoint.config) is not None
        }

    def load(
        self, cache: ModelCache | None, notices: list[str], recordable: bool = True
    ) -> dict[int, Oracle]:
        """The model of each side that is not a server."""
        cache = cache or ModelCache()
        models = {i: oracle for i, oracle in enumerate(self.given) if oracle}
        wanted = {
            i: (self.checkpoints[i], side)
            for i, side in enumerate(self.sides)
            if i not in models and side.kind not in SERVERS
        }
        named = {SIDES[i]: one for i, one in wanted.items()}
        with quietly():
            models |= zip(wanted, cache.take(named, self.settings, recordable), strict=True)
        for model in dict.fromkeys(models.values()):
            notices += model.notices if isinstance(model, CausalLM) else ()
        notices += (notice for checkpoint in self.checkpoints for notice in checkpoint.notices)
        return models

    def _commits(self) -> dict[str, str]:
        """What each hub id stood for."""
        return {
            f"{name}.{part}.commit": commit
            for name, checkpoint in zip(SIDES, self.checkpoints, strict=True)
            for part, source in (("path", checkpoint.weights), ("adapter", checkpoint.adapter))
            if isinstance(source, Source) and (commit := source.commit)
        }
