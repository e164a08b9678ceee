"""The two sides set side by side. What differs is measured, known to be harmless, or named."""

from collections.abc import Iterable, Iterator
from typing import Any

from arcompare.pairing.plan import ADVICE, UNKNOWN, Difference, Plan
from arcompare.settings.schema import POLICY, SAMPLING

OVERRULED = "the sides' generation defaults differ, but your settings overrule them"
NO_EFFECT = "the sides' generation defaults differ, to no effect since both are greedy"
NOT_APPLIED = "the sides' generation defaults differ, and are not applied"
NO_LAW = "these generation defaults give no next-token law, and are left out"
CUT_SHORT = "the sides' limits differ, and one is under `length`, but they are not applied"
OF_FILES = ("config:", "processor:", "adapter:", "quantisation: kv")  # loading tells of the rest
UNREAD = "the sides' files differ in settings that are not applied here, but may be elsewhere"


def every_difference(plan: Plan) -> list[Difference]:
    defaults = (one for one, _ in _in_defaults(plan))
    return [*plan.differences, *defaults, *in_settings(plan), *plan.seen_in_loading.values()]


def withholding(plan: Plan) -> list[str]:
    """The differences that withhold a pass: `as_used` was asked for, and they are not measured."""
    found = _left_aside(plan) if plan.settings.as_used else []
    return [f"{one.what} ({one.remedy})" if one.remedy else one.what for one in found]


def assumed(plan: Plan) -> list[str]:
    """What a pass leaves aside: differences, or under `as_used` the defaults that both share."""
    if not plan.settings.as_used:
        return [one.what for one in _left_aside(plan)]
    shared = (one for one, cause in _in_defaults(plan) if cause == NO_LAW and not one.bears)
    return [f"{one.what} on both sides" for one in shared]


def unmeasured(plan: Plan) -> Iterator[str]:
    """Each difference's own notice, and one for all the keys that are left out for one cause."""
    settings = [one for one in in_settings(plan) if not one.measured]
    own = [one for one in (*plan.differences, *settings) if not one.measured]
    yield from (one.notice for one in own if one.notice)
    defaults = [*_in_defaults(plan)]
    for cause in dict.fromkeys(cause for _, cause in defaults if cause):
        listed = _listed(one for one, its in defaults if its == cause)
        yield f"{cause}: {listed}; {ADVICE}" if cause == NOT_APPLIED else f"{cause}: {listed}"
    keys = [one for one in own if one.bears and one.what.startswith(OF_FILES)]
    if keys:
        yield f"{UNREAD}: {_listed(keys)}"


def in_settings(plan: Plan) -> Iterator[Difference]:
    """What the user set apart, and what the models are built from."""
    settings = plan.settings
    for key in (*SAMPLING, "system"):
        first, second = values = [settings.of(own, key) for own in settings.sides]
        if first != second and (key == "system" or key in plan.chosen(0) | plan.chosen(1)):
            yield Difference.of(key, values, True)
    if any(side.has_weights for side in plan.sides):
        from arcompare.pairing import configs, precision  # transformers is slow to import

        yield from configs.in_configs(plan)
        yield from configs.in_adapters(plan)
        yield from precision.in_dtypes(plan)
        yield from precision.in_quantisation(plan)


def _left_aside(plan: Plan) -> list[Difference]:
    return [one for one in every_difference(plan) if one.bears and not one.measured]


def _in_defaults(plan: Plan) -> Iterator[tuple[Difference, str | None]]:
    """Of what `generate` would apply, each with the cause for a notice."""
    if any(side.defaults for side in plan.sides):
        for key in sorted({key for side in plan.sides for key in side.defaults or ()}):
            yield from _in_default(plan, key)
    if any(side.has_weights for side in plan.sides):
        yield from _in_other_defaults(plan)


def _in_default(plan: Plan, key: str) -> Iterator[tuple[Difference, str | None]]:
    from arcompare.checkpoints.generation import OF_SAMPLING, can_be_measured, setting

    as_used = plan.settings.as_used
    unknown = [side.role for side in plan.sides if side.defaults is None]
    values = [UNKNOWN if x.defaults is None else setting(x.defaults, key) for x in plan.sides]
    measurable = all(can_be_measured(key, x) for x in values if x and x is not UNKNOWN)
    differs = values[0] != values[1] and (as_used or not unknown)
    switches = set(POLICY) if key == "do_sample" else {key}
    chosen = [bool(switches & plan.chosen(side)) for side in (0, 1)]
    greedy = all(side.policy(plan.settings).temperature == 0 for side in plan.sides)

    def found(cause: str | None, bears: bool = False) -> tuple[Difference, str | None]:
        return Difference.of(key, values, measured=cause is None, bears=bears), cause

    if all(chosen) or (as_used and any(chosen) and not unknown):
        if differs and not unknown:
            yield found(OVERRULED)
    elif not as_used:
        if differs:
            yield found(NOT_APPLIED, bears=True)
    elif unknown:  # the draws themselves are compared
        cause = (
            f"the {unknown[0]}'s generation defaults cannot be read, so it draws by the settings "
            "alone, and the other side by its own"
        )
        yield found(cause, bears=not measurable)
    elif not measurable:
        yield found(NO_LAW, bears=differs)
    elif differs:
        yield found(NO_EFFECT if greedy and key in OF_SAMPLING else None)


def _in_other_defaults(plan: Plan) -> Iterator[tuple[Difference, str | None]]:
    """Limits of length, and keys that transformers does not know. Recordings hold neither."""
    from arcompare.checkpoints.generation import LIMITS, read_others

    both = [read_others(x.checkpoint.generation) if x.has_weights else None for x in plan.sides]
    for key in sorted({key for own in both for key in own or ()}):
        values = [UNKNOWN if own is None else own.get(key) for own in both]
        if values[0] == values[1]:
            continue
        limits = key in LIMITS and plan.has_two_models
        if limits and any(_is_cut_short(plan, i, key, own or {}) for i, own in enumerate(both)):
            yield Difference.of(key, values, False), CUT_SHORT
        elif None not in both:
            stood_for = key in (*LIMITS, "language", "task")  # by `length`, or the decoder's start
            yield Difference.of(key, values, False, not stood_for), None if stood_for else UNREAD


def _is_cut_short(plan: Plan, side: int, key: str, defaults: dict[str, Any]) -> bool:
    """Whether `generate` would end before `length`. `max_length` counts the prompt too."""
    if not isinstance(limit := defaults.get(key), int):
        return False
    if key == "max_length":
        prompt = len(plan.first_prompt(side).ids)
        return "max_new_tokens" not in defaults and limit < prompt + plan.length
    return limit < plan.length


def _listed(differences: Iterable[Difference]) -> str:
    return ", ".join(f"{x.what} ({' against '.join(x.shown)})" for x in differences)
