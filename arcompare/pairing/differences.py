"""The two sides' descriptions set side by side. What differs is measured, or else it is named."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from arcompare.errors import InputError
from arcompare.execution.folder import changed_keys
from arcompare.pairing.plan import Difference, Plan
from arcompare.prompts.records import Prompt
from arcompare.prompts.templates import PromptEncoder
from arcompare.prompts.values import shared_length
from arcompare.settings.schema import POLICY, SAMPLING
from arcompare.sides.protocol import Side

RENDERED = 500  # prompts, spread over all of them, that each side's own encoder is tried on
SHOWN = 6  # tokens from where two encodings part
ADVICE = "as_used=true measures that"
# For two templates that no prompt of the run goes through.
TRIAL = [{"role": role, "content": "a"} for role in ("user", "assistant", "user")]


def in_reading(
    plan: Plan, tokenizers: Sequence[Any], own: bool, own_stop: bool
) -> Iterator[Difference]:
    """`own` says that each side makes its own ids, and `own_stop` that it stops by itself."""
    first, second = (side.checkpoint for side in plan.sides)
    if first.tokenizer and second.tokenizer:
        if (sizes := [len(first.tokenizer), len(second.tokenizer)])[0] != sizes[1]:
            yield Difference("vocabulary", [f"{size:,} tokens" for size in sizes], True)
        if first.tokenizer is not second.tokenizer or first.start != second.start:
            yield from _in_prompts(plan, tokenizers, own)
    yield from _in_stops(plan, tokenizers, own_stop)


def in_generation(plan: Plan, overruled: bool = False) -> Iterator[Difference]:
    """Of the defaults that `generate` would apply, or of those that the user set for both sides."""
    first, second = known = [side.defaults for side in plan.sides]
    if not (first or second):
        return
    from arcompare.checkpoints.generation import can_be_measured, setting

    as_used, chosen = plan.settings.as_used, plan.chosen(0) & plan.chosen(1)
    chosen |= {"do_sample"} if chosen.intersection(POLICY) else set()
    keys = {*(first or ()), *(second or ())}
    for key in sorted(keys & chosen if overruled else keys - chosen):
        values = [None if own is None else setting(own, key) for own in known]
        measurable = all(can_be_measured(key, value) for value in values if value)
        differs = values[0] != values[1] and (as_used or None not in known)
        if differs or (as_used and not measurable):
            shown = ["not known" if own is None else _value(setting(own, key)) for own in known]
            measured = as_used and measurable and None not in known
            # Beside a side whose defaults are not known, the draws themselves are compared.
            bears = differs and not (as_used and measurable)
            yield Difference(key, shown, measured, bears=bears)


def in_settings(plan: Plan) -> Iterator[Difference]:
    """What the user set apart, and what the models' configs say. All of it is measured."""
    settings = plan.settings
    for key in (*SAMPLING, "system"):
        first, second = (settings.of(own, key) for own in settings.sides)
        if first != second and (key == "system" or key in plan.chosen(0) | plan.chosen(1)):
            yield Difference(key, [_value(first), _value(second)], True)
    if (
        len(configs := [x for side in plan.sides if side.has_weights and (x := config_of(side))])
        == 2
    ):
        for key in changed_keys(*configs):
            yield Difference(f"config: {key}", [_value(config[key]) for config in configs], True)


def unmeasured(plan: Plan) -> Iterator[str]:
    """A notice for each way of reading, and one for all the generation defaults."""
    yield from (one.notice for one in plan.differences if one.notice and not one.measured)
    if hidden := _listed(one for one in in_generation(plan, overruled=True) if one.measured):
        yield f"the sides' generation defaults differ, but your settings overrule them: {hidden}"
    if not (listed := _listed(one for one in in_generation(plan) if not one.measured)):
        return
    if not plan.settings.as_used:
        yield f"the sides' generation defaults differ, and are not applied: {listed}; {ADVICE}"
    elif unknown := [side.role for side in plan.sides if side.defaults is None]:
        yield (
            f"the {unknown[0]}'s generation defaults cannot be read, so it draws by the settings "
            f"alone, and the other side by its own: {listed}"
        )
    else:
        yield f"these generation defaults give no next-token law, and are left out: {listed}"


def withholding(plan: Plan) -> list[str]:
    """The differences that withhold a pass: `as_used` was asked for, and they are not measured."""
    return _left_aside(plan) if plan.settings.as_used else []


def assumed(plan: Plan) -> list[str]:
    """The differences that a pass leaves aside, where `as_used` was not asked for."""
    return [] if plan.settings.as_used else _left_aside(plan)


def _left_aside(plan: Plan) -> list[str]:
    every = [*plan.differences, *in_generation(plan)]
    return [one.what for one in every if one.bears and not one.measured]


def config_of(side: Side) -> dict[str, Any] | None:
    config = side.checkpoint.config
    return config and json.loads(config.get_text_config().to_json_string(use_diff=False))


def _listed(differences: Iterable[Difference]) -> str:
    return ", ".join(f"{x.what} ({' against '.join(x.shown)})" for x in differences)


def _in_prompts(plan: Plan, tokenizers: Sequence[Any], measured: bool) -> Iterator[Difference]:
    encoder, templates = plan.encoders[0], [tokenizer.chat_template for tokenizer in tokenizers]
    step = -(-len(plan.prompts) // RENDERED)
    prompts = [x for x in plan.prompts[::step] if not (isinstance(x.content, tuple) and x.content)]
    chats = [prompt for prompt in prompts if encoder.is_chat(prompt)]
    given = f"both get the {plan.sides[encoder.side].role}'s ids"
    lent = plan.given.template != "auto"  # the user has said whose ids both get
    if shown := _parting(plan, tokenizers, [x for x in prompts if not encoder.is_chat(x)]):
        notice = (
            f"the sides' start tokens or tokenizers differ: the reference would read {shown[0]} "
            f"and the candidate {shown[1]}; here {given}, and {ADVICE}"
        )
        yield Difference("start token", shown, measured, None if lent else notice, not lent)

    if not all(templates):
        if any(templates):  # a base that has none, beside its fine-tune, is nothing to tell
            notice = "the candidate has no chat template, though the reference has one"
            has = ["has one" if template else "none" for template in templates]
            lost = bool(templates[0]) and not lent
            bears = lost and bool(chats)
            yield Difference("chat template", has, False, notice if lost else None, bears)
    elif shown := _parting(plan, tokenizers, chats or [Prompt(TRIAL, "a trial")]):
        effect = f"here {given}, and {ADVICE}" if chats else "no prompt here is a chat"
        notice = (
            f"the sides' chat templates differ: the reference would read {shown[0]} and the "
            f"candidate {shown[1]}; {effect}"
        )
        # Models with other tokens have other templates as a matter of course.
        tell = not lent and (chats or tokenizers[0].get_vocab() == tokenizers[1].get_vocab())
        measured, bears = measured and bool(chats), bool(chats) and not lent
        yield Difference("chat template", shown, measured, notice if tell else None, bears)


def _parting(plan: Plan, tokenizers: Sequence[Any], prompts: Sequence[Prompt]) -> list[str] | None:
    """Where the first prompt that the sides would read otherwise parts, as each side has it."""
    if not prompts:
        return None
    # One system prompt for both, since a difference in that is measured.
    encoders = [
        plan.own_encoder(tokenizers, side, plan.systems[0], prompts=prompts) for side in (0, 1)
    ]
    for prompt in prompts:
        ours, theirs = (_tokens(encoder, prompt) for encoder in encoders)
        if ours != theirs:
            return [_excerpt(tokens, shared_length(ours, theirs)) for tokens in (ours, theirs)]
    return None


def _tokens(encoder: PromptEncoder, prompt: Prompt) -> list[str]:
    with suppress(InputError):
        return encoder.tokenizer.convert_ids_to_tokens(list(encoder.encode(prompt)))
    return ["an error"]


def _excerpt(tokens: Sequence[str], at: int) -> str:
    before = "… " if at > 1 else ""
    after = " …" if len(tokens) > at + SHOWN else ""
    return f"[{before}{' '.join(map(str, tokens[max(at - 1, 0) : at + SHOWN]))}{after}]"


def _in_stops(plan: Plan, tokenizers: Sequence[Any], measured: bool) -> Iterator[Difference]:
    """Those of `generate`; and where they agree, those that other engines add."""
    sides, fixed = plan.sides, plan.recording
    if plan.settings.stop_tokens is not None or any(side.own_stop is None for side in sides):
        return

    def named(stops: Sequence[frozenset[int] | None]) -> list[set[str | int]]:
        return [
            {(own.convert_ids_to_tokens(i) if own and 0 <= i < len(own) else i) for i in ids or ()}
            for own, ids in zip(tokenizers, stops, strict=True)
        ]

    stops = [side.own_stop for side in sides]
    if not plan.settings.as_used:
        first, second = named(stops)
        if fixed or (first == second and all(side.checkpoint.tokenizer for side in sides)):
            stops = [side.checkpoint.stop for side in sides]
    first, second = named(stops)
    if first != second and not (fixed and not fixed.stop):
        ours, theirs = (str(sorted(ids or ())) for ids in stops)
        notice = (
            f"the sides' stop ids differ: the reference has {ours} and the candidate {theirs}; "
            f"here both stop at {'those recorded' if fixed else 'any of them'}, so the distance "
            "does not show that one would run on; see `stop` and `as_used`"
        )
        yield Difference("stop ids", [ours, theirs], measured, notice)


def _value(value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool | None) else str(value)
    return text if len(text) <= 40 else f"{text[:39]}…"
