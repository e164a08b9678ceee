"""How the sides differ in reading a prompt, in stopping, and in turning tokens into text."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from arcompare.checkpoints.tokenizers.behaviour import TokenizerPair
from arcompare.errors import InputError
from arcompare.pairing.plan import ADVICE, Difference, Plan
from arcompare.prompts.records import Prompt
from arcompare.prompts.templates import PromptEncoder
from arcompare.prompts.values import shared_length
from arcompare.sides.access import REPLIES

RENDERED = 500  # prompts, spread over all of them, that each side's own encoder is tried on
SHOWN = 6  # tokens from where two encodings part
# For two templates that no prompt of the run goes through.
TRIAL = [{"role": role, "content": "a"} for role in ("user", "assistant", "user")]


def in_reading(
    plan: Plan, tokenizers: Sequence[Any], own: bool, own_stop: bool
) -> Iterator[Difference]:
    """`own` says that each side makes its own ids, and `own_stop` that it stops by itself."""
    first, second = (side.checkpoint for side in plan.sides)
    if first.tokenizer and second.tokenizer:
        theirs = first.tokenizer, second.tokenizer
        own &= all(x is y for x, y in zip(theirs, tokenizers, strict=True))  # none is lent
        apart = first.tokenizer is not second.tokenizer
        in_prompts = (
            [*_in_prompts(plan, theirs, own)] if apart or first.start != second.start else []
        )
        if apart:
            pair = TokenizerPair(*theirs)
            if shown := pair.vocabulary():
                yield Difference("vocabulary", shown, True)
            if pair.related:
                yield from _in_encoding(plan, pair, own, parted=any(x.bears for x in in_prompts))
            if not any(side.access in REPLIES for side in plan.sides):  # those come as text
                yield from _in_decoding(plan, pair)
            yield from _in_framing(plan, pair)
        yield from in_prompts
    yield from _in_stops(plan, tokenizers, own_stop)


def _in_encoding(plan: Plan, pair: TokenizerPair, own: bool, parted: bool) -> Iterator[Difference]:
    """Of any text. `parted` says that a prompt is read otherwise, which has a notice already."""
    if not (shown := pair.encoding()):
        return
    unrendered = plan.has_chats and not all(own.chat_template for own in pair.tokenizers)
    untried, lent = unrendered or len(plan.prompts) > RENDERED, plan.given.template != "auto"
    notice = (
        f"the sides' tokenizers split some text differently, as into {shown[0]} and {shown[1]}, "
        f"but none of the prompts{f' that were tried; {ADVICE}' if untried else ''}"
    )
    # llama.cpp has no normalizers, so a GGUF file differs on some text as a matter of course.
    gguf = any(getattr(side.checkpoint.weights, "gguf_file", None) for side in plan.sides)
    tell = not (parted or lent or gguf or plan.unit == "bytes")
    reached = (parted or untried) and not lent
    yield Difference("encoding", shown, own and reached, notice if tell else None, reached)


def _in_decoding(plan: Plan, pair: TokenizerPair) -> Iterator[Difference]:
    def named(what: str, shown: list[str], measured: bool, remedy: str | None = None) -> Difference:
        notice = (
            f"the sides' tokenizers make other text of the same tokens, by their {what} "
            f"({shown[0]} against {shown[1]}); the distance leaves that out"
        )
        return Difference(
            what, shown, measured, f"{notice}, and {remedy}" if remedy else notice, remedy=remedy
        )

    in_bytes = plan.unit == "bytes"
    if (pair.related or not in_bytes) and (shown := pair.decoding()):
        yield named("decoding", shown, in_bytes, "unit=bytes measures that")
    if shown := pair.clean_up():
        yield named("clean-up of spaces", shown, False)
    if pair.related and (shown := pair.skipped(_unwritten(plan, pair))):
        yield named("special tokens", shown, False)


def _unwritten(plan: Plan, pair: TokenizerPair) -> set[str]:
    """The added tokens that a side stops at or pads with. Fine-tuning makes those special."""
    tokens = {own.pad_token for own in pair.tokenizers}
    for side, ids in zip(plan.sides, pair.ids, strict=True):
        tokens |= {token for token in pair.added if ids.get(token) in side.checkpoint.stop}
    return tokens.intersection(*(own.get_added_vocab() for own in pair.tokenizers))


def _in_framing(plan: Plan, pair: TokenizerPair) -> Iterator[Difference]:
    """What calling a tokenizer adds to a prompt, and a causal LM is never given here."""
    if not plan.has_two_models or any(side.checkpoint.has_encoder for side in plan.sides):
        return
    encoders = [plan.own_encoder(pair.tokenizers, i, None, prompts=(), chat=False) for i in (0, 1)]
    texts = [x for x in _tried(plan) if x.content and not (x.media or plan.encoders[0].is_chat(x))]
    dropped = ([_dropped(encoder, text) for encoder in encoders] for text in texts)
    found = {
        "tokens around a prompt": next((x for x in dropped if x[0] != x[1]), None),
        "token_type_ids": pair.token_types(),
    }
    for what, shown in found.items():
        if shown and plan.given.template == "auto":
            notice = (
                f"the sides' tokenizers add other {what} ({shown[0]} against {shown[1]}), "
                "which neither is given here"
            )
            yield Difference(what, shown, False, notice)


def _dropped(encoder: PromptEncoder, prompt: Prompt) -> str:
    """An end token, or a second start token."""
    tokenizer = encoder.tokenizer
    plain = Counter(tokenizer.convert_ids_to_tokens(tokenizer.encode(prompt.content)))
    return " ".join(map(str, plain - Counter(_tokens(encoder, prompt)))) or "none"


def _tried(plan: Plan) -> list[Prompt]:
    """Token ids are read alike."""
    step = -(-len(plan.prompts) // RENDERED)
    return [x for x in plan.prompts[::step] if not (isinstance(x.content, tuple) and x.content)]


def _in_prompts(plan: Plan, tokenizers: Sequence[Any], measured: bool) -> Iterator[Difference]:
    encoder, templates = plan.encoders[0], [tokenizer.chat_template for tokenizer in tokenizers]
    prompts = _tried(plan)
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
    elif templates[0] != templates[1]:  # which may tell on a prompt that was not tried
        untried = plan.has_chats and len(plan.prompts) > RENDERED and not lent
        shown = ["its own", "another, which renders alike those tried"]
        yield Difference("chat template", shown, measured and untried, None, untried)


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
    if any(side.own_stop is None for side in sides):
        return
    overruled = plan.settings.stop_tokens is not None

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
    ours, theirs = (str(sorted(ids or ())) for ids in stops)
    if first != second and overruled and not fixed:
        yield Difference("stop ids", [ours, theirs], False, bears=False)
    elif first != second and not overruled and not (fixed and not fixed.stop):
        notice = (
            f"the sides' stop ids differ: the reference has {ours} and the candidate {theirs}; "
            f"here both stop at {'those recorded' if fixed else 'any of them'}, so the distance "
            "does not show that one would run on; see `stop` and `as_used`"
        )
        yield Difference("stop ids", [ours, theirs], measured, notice)
