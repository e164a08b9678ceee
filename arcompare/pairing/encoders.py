"""What makes the ids of the prompts: one side's tokenizer and template, or each side's own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from arcompare.errors import InputError
from arcompare.oracles.roles import SIDES
from arcompare.pairing.plan import Plan
from arcompare.prompts.templates import Encoder
from arcompare.sides.protocol import Reading


def common_encoder(plan: Plan, tokenizers: Sequence[Any]) -> Encoder:
    """A side that has been given its ids already makes them for both."""
    template_of = plan.fixing_stop.role if plan.fixing_stop else "auto"
    chosen = plan.settings.template
    return _encoder(
        plan, tokenizers, template_of if chosen == "auto" else chosen, plan.systems, lend_start=True
    )


def own_encoder(plan: Plan, tokenizers: Sequence[Any], side: int, system: str | None) -> Encoder:
    return _encoder(
        plan, tokenizers, SIDES[side], [system] * 2, lend_start=tokenizers[0] is tokenizers[1]
    )


def require_own_templates(plan: Plan, advice: str) -> None:
    """An export that has lost its template must not be measured with the other side's unasked."""
    for side in plan.sides:
        if (tokenizer := side.checkpoint.tokenizer) and not tokenizer.chat_template:
            raise InputError(f"as_used: the {side.role} has no chat template; {advice}")


def reached(plan: Plan, tokenizers: Sequence[Any], encoders: Sequence[Encoder]) -> Plan:
    sides = [
        side.reached(Reading(plan.settings, tokenizer, encoder, plan.prompts, plan.length))
        for side, tokenizer, encoder in zip(plan.sides, tokenizers, encoders, strict=True)
    ]
    return replace(plan, sides=sides)


def _encoder(
    plan: Plan,
    tokenizers: Sequence[Any],
    template_of: str,
    systems: Sequence[str | None],
    lend_start: bool,
) -> Encoder:
    starts = (side.checkpoint.start for side in plan.sides)
    first, second = (None if start is None else (start,) for start in starts)
    return Encoder(
        tokenizers,
        plan.prompts,
        (first or second, second or first) if lend_start else (first, second),
        plan.date,
        chat=plan.chat,
        systems=systems,
        template_of=template_of,
        template_arguments=plan.settings.chat_template_kwargs,
    )
