"""A local model and a chat endpoint or a file: in tokens, with what it takes to judge text too."""

import hashlib
from dataclasses import fields, replace
from functools import partial

from arcompare.checkpoints.library_warnings import quietly
from arcompare.checkpoints.model_cache import ModelCache
from arcompare.checkpoints.tokenizers.token_bytes import token_bytes
from arcompare.errors import InputError
from arcompare.estimators.judge.normal_form import NormalForm
from arcompare.estimators.judge.pair import EndpointPair
from arcompare.estimators.judge.reading import LocalModel
from arcompare.oracles.protocols import Decoder, Oracle
from arcompare.oracles.walk import OUTPUT, Ids
from arcompare.pairing.encoded_prompts import EncodedPrompts
from arcompare.pairing.in_tokens import InTokens
from arcompare.pairing.loaded import LoadedPair, under_policy
from arcompare.pairing.tokens import Tokens
from arcompare.settings.schema import POLICY, Settings, SideSettings
from arcompare.sides.access import DECODERS
from arcompare.sides.kinds import make_side
from arcompare.sides.protocol import Side, TokenSpace
from arcompare.sides.replies import ReplySide
from arcompare.system.notices import notify

MOST_TEXTS = 500  # that a judge buys, unless max_sequences is set


class WithReplies(InTokens):
    def __post_init__(self) -> None:
        super().__post_init__()
        self.local = next(side for side in self.sides if side.access in DECODERS)
        self.suspects = [Suspect(self, own) for own in self.settings.suspects or ()]

    def load(self, cache: ModelCache | None = None) -> LoadedPair:
        cache = cache or ModelCache()
        suspects = self._open_suspects(cache)
        loaded = super().load(cache)
        pair, tokens, side = loaded.raw, loaded.symbols, self.local.index
        remote = self.sides[1 - side]
        assert isinstance(tokens, Tokens)
        assert isinstance(remote, ReplySide)

        def encode(text: str) -> Ids:
            ids = self.tokenizers[side].encode(text, add_special_tokens=False, verbose=False)
            return tuple(x for x in tokens.alphabet.shared(side, ids) if x >= 0)

        greedy, most = (
            self.local.policy(self.settings).temperature == 0,
            self.settings.max_sequences,
        )
        identities = "\0".join(identity for _, identity in suspects)
        judged = EndpointPair(
            **{field.name: getattr(pair, field.name) for field in fields(pair)},
            local_side=side,
            unshaped=pair.decoders[0],
            greedy=greedy,
            encode=encode,
            in_tokens=_normal_form(tokens, self.local, pair.length, remote.spelled is not None),
            suspects=[model for model, _ in suspects],
            suspects_digest=hashlib.sha256(identities.encode()).hexdigest()[:16],
            most_texts=MOST_TEXTS if most == Settings.max_sequences and not greedy else most,
        )
        return replace(loaded, raw=judged)

    def _open_suspects(self, cache: ModelCache) -> list[tuple[LocalModel, str]]:
        """They load together with the local side, so all are refused unless all fit."""
        sides = {f"suspect {number}": x.side for number, x in enumerate(self.suspects, 1)}
        models: dict[str, Oracle] = {}
        if any(side.has_weights for side in sides.values()):
            every = {self.local.role: self.local} | sides
            wanted = {name: (x.checkpoint, x.own) for name, x in every.items() if x.has_weights}
            with quietly():
                taken = cache.take(wanted, self.settings, suggest_recording=False)
            models |= zip(wanted, taken, strict=True)
            notify(*(notice for model in taken for notice in model.notices))
        return [x.open(models.get(name)) for name, x in zip(sides, self.suspects, strict=True)]


class Suspect:
    """A local model that the endpoint may be serving. It reads prompts and texts in its own way."""

    def __init__(self, plan: WithReplies, own: SideSettings):
        """It takes the endpoint's policy and system message, unless it has its own."""
        endpoint, lent = plan.sides[1 - plan.local.index], plan.encoders[plan.local.index].tokenizer
        unset = (key for key in (*POLICY, "system") if getattr(own, key) is None)
        own = replace(own, **{key: getattr(endpoint.own, key) for key in unset})
        self.settings = plan.settings.with_side(endpoint.index, **vars(own))
        self.name = endpoint.name(self.settings)
        try:
            self.side = side = make_side(self.settings, endpoint.index, endpoint.tokenizers)
            if side.access not in DECODERS or side.variables:
                raise InputError("it must be a language model that is run here")
            with quietly():
                self.tokenizer = side.checkpoint.tokenizer or plan.tokenizers[plan.local.index]
                alike = self.tokenizer.get_vocab() == lent.get_vocab()
                encoder = plan.encoder(
                    lent if alike and not self.tokenizer.chat_template else self.tokenizer,
                    side.index,
                    self.settings.of(own, "system"),
                    start=side.checkpoint.start,
                )
                contexts = {side.role: side.context}
                self.prompts = EncodedPrompts(
                    plan.prompts, lambda prompt: (encoder.encode(prompt),), contexts, plan.length
                )
        except InputError as error:
            raise InputError(f"suspects: {self.name}, as the {endpoint.role}: {error}") from None

    def open(self, loaded: Oracle | None) -> tuple[LocalModel, str]:
        """With all that its likelihoods depend on."""
        stop = self.side.checkpoint.stop or frozenset({self.tokenizer.eos_token_id} - {None})
        width = self.side.width(loaded) or 0
        raw = self.side.open(loaded, space := TokenSpace(width, width, stop))
        if len(self.tokenizer) > 2 * width or max(self._prompt(0), default=0) >= width:
            raise InputError(
                f"suspects: {self.name} has {width} outputs, too few for the {len(self.tokenizer)} "
                "tokens of its tokenizer"
            )
        length, processors = self.prompts.length, self.side.processors(self.settings)
        model = under_policy(self.side, raw, self.settings, space, length, bool(processors))
        assert isinstance(model, Decoder)
        policy = self.side.policy(self.settings)
        identity = raw.fingerprint(), policy, self._prompt(0), self.name, *processors.items()
        decode = partial(
            self.tokenizer.decode, skip_special_tokens=True, clean_up_tokenization_spaces=False
        )
        local = LocalModel(self.name, model, self._prompt, self._encode, stop, decode)
        return local, repr(identity)

    def _prompt(self, number: int) -> Ids:
        (ids,) = self.prompts[number]
        return (*ids, OUTPUT) if self.side.processors(self.settings) else ids

    def _encode(self, text: str) -> Ids:
        return tuple(self.tokenizer.encode(text, add_special_tokens=False, verbose=False))


def _normal_form(tokens: Tokens, local: Side, length: int, spelled: bool) -> NormalForm:
    """Tokens are not `spelled` where only their ids are compared."""
    alphabet = tokens.alphabet
    tokenizer, symbols = alphabet.tokenizers[local.index], alphabet.symbols[local.index].tolist()
    within = token_bytes(tokenizer, local.role).within if spelled else {}
    added = {symbols[i]: x for i, x in tokenizer.added_tokens_decoder.items() if i < len(symbols)}
    return NormalForm(
        spellings={symbols[i]: spelling for i, spelling in within.items() if i < len(symbols)},
        special={symbol for symbol, x in added.items() if x.special or symbol in tokens.ends},
        stop=tokens.ends,
        decode=alphabet.text,
        length=length,
    )
