"""Settings to a pair of oracles: plan, choose how to pair the sides, and only then open them."""

from collections.abc import Collection
from dataclasses import replace
from datetime import datetime
from typing import TYPE_CHECKING

from arcompare.checkpoints.tokenizers.vocabulary import DifferentTokens
from arcompare.errors import InputError
from arcompare.pairing.by_ids import ByIds
from arcompare.pairing.differences import unmeasured
from arcompare.pairing.loaded import Loaded, loaded_from
from arcompare.pairing.plan import Plan, demo_left_in, make_plan
from arcompare.pairing.protocol import Pairing
from arcompare.settings.schema import Settings

if TYPE_CHECKING:
    from arcompare.checkpoints.model_cache import ModelCache


def load(
    settings: Settings,
    now: datetime,
    notices: list[str],
    written: Collection[str] = (),
    cache: "ModelCache | None" = None,
    on_worker: bool = False,
    text_alone: bool = False,
) -> Loaded:
    """`written` names the settings that the user gave."""
    plan = make_plan(settings, now, written, notices, text_alone)
    if not on_worker:
        plan = replace(plan, sides=[side.on_driver(plan.settings) for side in plan.sides])
    pairing = choose_pairing(plan, notices)
    loaded = loaded_from(pairing, pairing.join(cache, notices))
    if not on_worker:
        notices += [*pairing.notices, *unmeasured(pairing.plan, pairing.differences)]
    return loaded


def choose_pairing(plan: Plan, notices: list[str]) -> Pairing:
    settings = plan.settings
    for side in plan.sides:
        if side.own.access == "text" and not side.gives_text:
            raise InputError(f"{side.role}.access=text applies only to a chat endpoint or a file")
    if (settings.suspects or settings.access == "text") and not any(
        x.gives_text for x in plan.sides
    ):
        raise InputError(
            "suspects and access=text apply only where a side is a chat endpoint or a file"
        )
    if not _needs_tokenizers(plan):
        for key in ("language", "task"):
            plan.require_used(key, set())
        return ByIds(plan)
    try:
        return _by_text(plan, notices)
    except InputError as error:
        of_tokens = "tokenizer" in str(error) or "template" in str(error)
        hints = demo_left_in(plan.settings, plan.written) if of_tokens else []
        raise InputError("; ".join([str(error), *hints])) from error


def _needs_tokenizers(plan: Plan) -> bool:
    """Two oracles are compared by their ids, unless there is reason to read those as text."""
    if plan.settings.unit == "bytes" or any(side.reads_text for side in plan.sides):
        return True
    first, second = (own.tokenizer for own in plan.settings.sides)
    if hasattr(first, "get_vocab") and hasattr(second, "get_vocab"):
        first, second = first.get_vocab(), second.get_vocab()
    return bool(first and second and first != second)


def _by_text(plan: Plan, notices: list[str]) -> Pairing:
    """In tokens where the two sides share them, unless `unit` says otherwise."""
    from arcompare.pairing.in_bytes import InBytes  # transformers is slow to import
    from arcompare.pairing.in_tokens import InTokens
    from arcompare.pairing.with_endpoint import WithEndpoint

    if any(side.gives_text for side in plan.sides):
        return WithEndpoint(plan, notices)
    if plan.settings.unit == "bytes":
        return InBytes(plan)
    try:
        return InTokens(plan)
    except DifferentTokens as different:
        if plan.settings.unit == "tokens":
            raise InputError(f"{different}; use unit=bytes") from None
        notices.append(
            "the tokenizers split text differently, so the distance is between texts, and length "
            "counts bytes; if their ids mean the same, give both sides one tokenizer"
        )
        try:
            return InBytes(plan)
        except InputError as error:
            raise InputError(f"{different}; and {error}") from None
