"""Two language models over one alphabet of tokens."""

from collections.abc import Iterator, Sequence
from functools import cached_property

from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.library_warnings import quietly
from arcompare.checkpoints.model_cache import ModelCache
from arcompare.checkpoints.tokenizers.vocabulary import Alphabet, Vocabulary
from arcompare.errors import InputError
from arcompare.oracles.inputs import has_input
from arcompare.oracles.pair import Pair
from arcompare.oracles.renumbered import MISSING
from arcompare.oracles.roles import SIDES
from arcompare.oracles.walk import Ids
from arcompare.pairing.differences import in_reading
from arcompare.pairing.encoders import common_encoder, own_encoder, reached, require_own_templates
from arcompare.pairing.feeding import Feeding, as_fed
from arcompare.pairing.plan import Plan
from arcompare.pairing.protocol import Difference, Fed, Joined, Pairing
from arcompare.pairing.stops import stop_sets, unstopped_turn
from arcompare.pairing.texts import cut_texts
from arcompare.pairing.tokens import Tokens
from arcompare.prompts.records import Prompt
from arcompare.prompts.templates import Encoder
from arcompare.sides.protocol import Models

SPLIT_CHECKED = 32  # prompts on which the two tokenizers must agree, beside the fixed probes
LARGEST_PADDING = 1024  # rows of an output layer past its tokenizer


class InTokens(Pairing):
    def __init__(self, plan: Plan):
        """Raises DifferentTokens where the tokenizers split text differently."""
        tokenizers = [checkpoint.tokenizer for checkpoint in plan.checkpoints()]
        some = (prompt.content for prompt in plan.prompts[:SPLIT_CHECKED])
        with quietly():
            self.vocabulary = Vocabulary(tokenizers, [x[:2000] for x in some if isinstance(x, str)])
            self.encoder = common_encoder(plan, self.vocabulary.tokenizers)
            self.encoders = self._encoders(plan)
            self.plan = plan = reached(plan, self.vocabulary.tokenizers, self.encoders)
            self.feeding = Feeding(plan, self.vocabulary.tokenizers, self._encode, in_tokens=True)
            self.prompts = self.feeding.prompts()
            self.texts = cut_texts(plan, self.encoders[self.encoder.side], self.feeding)
        if self.encoder.uses_template:
            self.template = "own" if self.own else SIDES[self.encoder.side]

    @property
    def own(self) -> bool:
        """Whether each side makes its own ids."""
        return self.encoders[0] is not self.encoders[1]

    @property
    def notices(self) -> list[str]:
        return super().notices + self.feeding.notices

    def join(self, cache: ModelCache | None, notices: list[str]) -> Joined:
        plan, weights = self.plan, self.feeding.load_models(cache, notices)
        widths = self._widths(weights)
        alphabet = Alphabet(self.vocabulary, widths)
        stops = stop_sets(plan, alphabet)
        notices += self._borrowed_tokenizers(widths)
        if plan.settings.stop_tokens is None:
            for encoder, stop in dict.fromkeys(zip(self.encoders, stops, strict=True)):
                notices += unstopped_turn(stop, alphabet, encoder.end_of_turn())

        tokens = Tokens(alphabet, stops, self.encoders)
        terms = [tokens.terms(side) for side in (0, 1)]
        models = [side.open(weights, terms[side.index], notices) for side in plan.sides]
        reference, candidate = (tokens.adapt(*one) for one in enumerate(models))
        prompts = self.prompts.through(tokens.shared)
        pair = Pair(reference, candidate, plan.length, prompts, tokens.ends, prompts.longest)
        texts = self.texts and tokens.shared_texts(self.texts, self.encoder.side)
        if texts and len(pair.decoders) + bool(texts.samples) < 2:
            raise InputError("texts needs local models or a recording, not a server or a sampler")
        return Joined(models, terms, pair, tokens, texts)

    def fed(self, side: int) -> Fed:
        """Before the weights tell, an output layer is taken to be as wide as its config says."""
        texts = (x and x.get_text_config() for x in (c.config for c in self.plan.checkpoints()))
        sizes = zip(texts, self.vocabulary.strings, strict=True)
        widths = [getattr(config, "vocab_size", 0) or len(strings) for config, strings in sizes]
        alphabet = Alphabet(self.vocabulary, [width or max(widths) for width in widths])
        stop = alphabet.own[side][sorted(stop_sets(self.plan, alphabet)[side])].tolist()
        encoding, own = self.encoders[side].tokenizer, self.vocabulary.tokenizers[side]
        return as_fed(
            self.prompts[0][side], self.plan.prompts[0], encoding, own, set(stop) - {MISSING}
        )

    @cached_property
    def differences(self) -> list[Difference]:
        tokenizers, as_used = self.vocabulary.tokenizers, self.plan.settings.as_used
        own = self.own or self.feeding.for_all
        with quietly():
            read = in_reading(self.plan, tokenizers, self.encoders, own, own_stop=as_used)
            return [*read, *self.feeding.differences()]

    def _encoders(self, plan: Plan) -> list[Encoder]:
        encoders, tokenizers = [self.encoder] * 2, self.vocabulary.tokenizers
        if plan.settings.as_used and plan.settings.template == "auto":
            if plan.has_chats:
                require_own_templates(plan, f"template={SIDES[self.encoder.side]} lends it one")
            encoders = [own_encoder(plan, tokenizers, *one) for one in enumerate(plan.systems)]
        for encoder in encoders:
            stored = plan.sides[encoder.side].prompt_ids(plan.prompts)
            encoder.recorded = {source: ids for source, ids in stored.items() if not has_input(ids)}
        return encoders

    def _encode(self, prompt: Prompt) -> tuple[Ids, Ids]:
        """In the ids of each side's encoder. Those that the user gives are the reference's."""
        if not self.own:
            return self.encoder.encode(prompt)
        theirs, (first, second) = prompt, self.vocabulary.tokenizers
        if isinstance(ids := prompt.content, tuple) and first is not second:
            tokens = first.convert_ids_to_tokens(list(ids))
            theirs = prompt._replace(content=tuple(second.convert_tokens_to_ids(tokens)))
        return self.encoders[0].encode(prompt)[0], self.encoders[1].encode(theirs)[1]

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
