"""Two language models over one alphabet of tokens."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.library_warnings import quietly
from arcompare.checkpoints.model_cache import ModelCache
from arcompare.checkpoints.tokenizers.vocabulary import Alphabet, Vocabulary
from arcompare.errors import InputError
from arcompare.oracles.one_sided import OneSided
from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Decoder, Oracle
from arcompare.oracles.renumbered import MISSING, Renumbered
from arcompare.oracles.roles import SIDES
from arcompare.oracles.walk import Ids
from arcompare.pairing.encoded_prompts import EncodedPrompts, as_encoded
from arcompare.pairing.plan import Plan
from arcompare.pairing.protocol import Joined, Pairing, Symbols
from arcompare.pairing.stops import stop_notices, stop_set
from arcompare.pairing.texts import cut_texts
from arcompare.prompts.templates import Encoder
from arcompare.prompts.windows import Window
from arcompare.sides.protocol import Models, Reading, Terms, Texts

SPLIT_CHECKED = 32  # prompts on which the two tokenizers must agree, beside the fixed probes
LARGEST_PADDING = 1024  # rows of an output layer past its tokenizer


class InTokens(Pairing):
    def __init__(self, plan: Plan):
        """Raises DifferentTokens where the tokenizers split text differently."""
        tokenizers = [checkpoint.tokenizer for checkpoint in plan.checkpoints()]
        some = (prompt.content for prompt in plan.prompts[:SPLIT_CHECKED])
        with quietly():
            self.vocabulary = Vocabulary(tokenizers, [x[:2000] for x in some if isinstance(x, str)])
            self.encoder = _encoder(plan, self.vocabulary)
            self.plan = plan = _reached(plan, self.vocabulary, self.encoder)
            self.prompts = EncodedPrompts(
                plan.prompts, self.encoder.encode, as_encoded, plan.contexts, plan.length
            )
            self.texts = cut_texts(plan, self.encoder)
        self.template = SIDES[self.encoder.side] if self.encoder.uses_template else None

    def join(self, cache: ModelCache | None, notices: list[str]) -> Joined:
        plan = self.plan
        weights = plan.load_weights(cache, notices, recordable=True)
        widths = self._widths(weights)
        alphabet = Alphabet(self.vocabulary, widths)
        stop = stop_set(plan, alphabet)
        notices += [*self.encoder.notices, *self._borrowed_tokenizers(widths)]
        if plan.settings.stop_tokens is None:
            notices += stop_notices(plan, stop, alphabet, self.encoder.end_of_turn())

        tokens = Tokens(alphabet, stop, self.encoder)
        models = [side.open(weights, tokens.terms(side.index), notices) for side in plan.sides]
        reference, candidate = (tokens.adapt(*one) for one in enumerate(models))
        prompts = self.prompts.through(tokens.shared)
        pair = Pair(reference, candidate, plan.length, prompts, stop, prompts.longest)
        texts = self.texts and tokens.shared_texts(self.texts)
        if texts and len(pair.decoders) + bool(texts.samples) < 2:
            raise InputError("texts needs local models or a recording, not a server or a sampler")
        return Joined(models, pair, tokens, texts)

    def _widths(self, weights: Models) -> list[int]:
        """A side that does not tell is taken to have its tokens, and the other's padding."""
        told = [side.width(weights) for side in self.plan.sides]
        local = (x or 0 for x, side in zip(told, self.plan.sides, strict=True) if side.repeatable)
        padded = max(local, default=0)
        return [x or max(padded, max(self.vocabulary.strings[i]) + 1) for i, x in enumerate(told)]

    def _borrowed_tokenizers(self, widths: Sequence[int]) -> Iterator[str]:
        for side, width, strings in zip(
            self.plan.sides, widths, self.vocabulary.strings, strict=True
        ):
            if side.checkpoint.tokenizer is None and (known := len(strings)):
                if abs(width - known) > max(LARGEST_PADDING, known // 50) or width < known / 2:
                    raise InputError(
                        f"the {side.role} has no tokenizer, and its {width} outputs do not fit "
                        f"the other side's {known} tokens; set {side.role}.tokenizer"
                    )
                if isinstance(side.checkpoint.weights, Source):
                    yield f"the {side.role} has no tokenizer, and is taken to use the other side's"


class Tokens(Symbols):
    def __init__(self, alphabet: Alphabet, stop: frozenset[int], encoder: Encoder):
        super().__init__(stop)
        self.alphabet, self.encoder = alphabet, encoder

    def spell(self, symbols: Sequence[int]) -> list[str]:
        return self.alphabet.spell(symbols)

    def text(self, symbols: Sequence[int]) -> str:
        """Without a special stop token at the end."""
        if not self.alphabet.tokenizers[0]:
            return super().text(symbols)
        unseen = symbols and symbols[-1] in self.ends and self.alphabet.is_special(symbols[-1])
        return self.alphabet.text(symbols[:-1] if unseen else symbols)

    def identity(self, pair: Pair) -> list[str]:
        own = [ids.tobytes().hex() for ids in self.alphabet.own]
        tokens = sorted(self.alphabet.strings[self.encoder.side].items())
        return [repr((self.encoder.chat, self.encoder.template, pair.prompts[0], tokens)), *own]

    def terms(self, side: int) -> Terms:
        own, width = self.alphabet.own[side], len(self.alphabet.symbols[side])
        return Terms(width, len(own), frozenset(own[sorted(self.ends)].tolist()))

    def adapt(self, side: int, model: Oracle) -> Oracle:
        own, symbols = self.alphabet.own[side], self.alphabet.symbols[side].tolist()
        if not self.alphabet.renumbers(side):
            return model
        if isinstance(model, Decoder):
            return Renumbered(model, own)
        if isinstance(model, OneSided):
            return model.renumbered(self.alphabet.symbols[side], len(own))
        if model.alphabet_size == len(own) and symbols == list(range(len(symbols))):
            return model  # it was opened with the symbols that it lacks, at probability 0
        raise InputError(
            f"the {SIDES[side]} must number its {len(symbols)} tokens as the {SIDES[1 - side]} "
            f"does, but together they have {len(own)}"
        )

    def shared(self, side: int, ids: Ids, source: str) -> Ids:
        """The encoder's ids as symbols, all of which `side` must have."""
        symbols = self.alphabet.shared(self.encoder.side, ids)
        for own, symbol in zip(ids, symbols, strict=True):
            if symbol == MISSING or self.alphabet.own[side][symbol] == MISSING:
                token = self.alphabet.strings[self.encoder.side].get(own, own)
                raise InputError(f"{source}: the {SIDES[side]} has no token {token!r}")
        return symbols

    def shared_texts(self, texts: Texts) -> Texts:
        def for_both(ids: Ids) -> Ids:
            return self.shared(0, ids, "texts") and self.shared(1, ids, "texts")

        return texts._replace(windows=[Window(*map(for_both, one)) for one in texts.windows])


def _encoder(plan: Plan, vocabulary: Vocabulary) -> Encoder:
    starts = (side.checkpoint.start for side in plan.sides)
    first, second = (None if start is None else (start,) for start in starts)
    encoder = Encoder(
        vocabulary.tokenizers,
        plan.prompts,
        (first or second, second or first),
        plan.date,
        chat=plan.settings.chat,
        systems=plan.systems,
        template_of=plan.settings.template,
        template_arguments=plan.settings.chat_template_kwargs,
    )
    encoder.recorded = plan.sides[encoder.side].prompt_ids(plan.prompts)
    return encoder


def _reached(plan: Plan, vocabulary: Vocabulary, encoder: Encoder) -> Plan:
    sides = [
        side.reached(Reading(plan.settings, tokenizer, encoder, plan.prompts, plan.length))
        for side, tokenizer in zip(plan.sides, vocabulary.tokenizers, strict=True)
    ]
    return replace(plan, sides=sides)
