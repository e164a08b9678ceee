"""Two language models over one alphabet of tokens."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.library_warnings import quietly
from arcompare.checkpoints.model_cache import ModelCache
from arcompare.checkpoints.tokenizers.vocabulary import Vocabulary
from arcompare.errors import InputError, RunError
from arcompare.oracles.one_sided import OneSided
from arcompare.oracles.pair import Pair
from arcompare.oracles.policy import Policy
from arcompare.oracles.protocols import Decoder, Oracle
from arcompare.oracles.renumbered import MISSING, Renumbered
from arcompare.oracles.roles import SIDES
from arcompare.oracles.walk import Ids
from arcompare.pairing.both_sides import BothSides
from arcompare.pairing.encoded_prompts import EncodedPrompts
from arcompare.pairing.endpoint import EndpointSide
from arcompare.pairing.servers import connect
from arcompare.pairing.stops import stop_notices, stop_set
from arcompare.pairing.texts import cut_texts
from arcompare.prompts.records import Prompt
from arcompare.prompts.templates import Encoder
from arcompare.settings.schema import ENDPOINT, SERVERS, Settings

SPLIT_CHECKED = 32  # prompts on which the two tokenizers must agree, beside the fixed probes
LARGEST_PADDING = 1024  # rows of an output layer past its tokenizer
OPEN_ENDED = "The"  # a server's draws after this are checked against its scores


class InTokens:
    def __init__(
        self,
        settings: Settings,
        both: BothSides,
        prompts: Sequence[Prompt],
        length: int,
        now: datetime,
        held_out: Sequence[Prompt] | None,
    ):
        """Needs no weights. Raises DifferentTokens where the tokenizers split text differently."""
        self.settings, self.both, self.length = settings, both, length
        self.checkpoints, sides, played = both.checkpoints, both.sides, both.played
        if played:
            now = datetime.fromisoformat(played.recording.manifest.started)
        with quietly():
            texts = [
                p.content[:2000] for p in prompts[:SPLIT_CHECKED] if isinstance(p.content, str)
            ]
            self.vocabulary = Vocabulary([c.tokenizer for c in self.checkpoints], texts)
            self.servers = {
                i: connect(side, SIDES[i], self.vocabulary.tokenizers[i])
                for i, side in enumerate(sides)
                if side.kind in SERVERS and side.kind != ENDPOINT
            }
            contexts = [(self.servers.get(i) or c).context for i, c in enumerate(self.checkpoints)]
            first, second = (None if c.start is None else (c.start,) for c in self.checkpoints)
            starts = first or second, second or first
            self.encoder = Encoder(
                self.vocabulary.tokenizers,
                prompts,
                starts,
                now,
                chat=settings.chat,
                systems=[settings.of(side, "system") for side in sides],
                template_of=settings.template,
                template_arguments=settings.chat_template_kwargs,
            )
            if played:
                ids = (tuple(entry["ids"]) for entry in played.recording.prompts)
                self.encoder.recorded = dict(zip((p.source for p in prompts), ids, strict=True))
            self.prompts = EncodedPrompts(
                prompts, self.encoder.encode, self._shared, contexts, length
            )
            self.endpoints = {
                i: EndpointSide(settings, i, self.vocabulary, self.encoder, prompts, length)
                for i, side in enumerate(sides)
                if side.kind == ENDPOINT
            }
            passages = [x for text in held_out or () for x in self.encoder.passages(text)]
            start = getattr(self.encoder.tokenizer, "bos_token_id", None)
            self.texts = cut_texts(passages or None, settings.text_window, start, contexts, played)

    def load(
        self, policies: Sequence[Policy], cache: ModelCache | None, notices: list[str]
    ) -> tuple[list[Oracle], Pair]:
        """The models as loaded, and the pair of them over one alphabet."""
        models = self.both.load(cache, notices)
        known = max((model.alphabet_size for model in models.values()), default=0)
        widths = [
            models[i].alphabet_size if i in models else self._server_width(i, known) for i in (0, 1)
        ]
        self.vocabulary.align(widths)
        self.stop = stop_set(
            self.settings.stop_tokens, self.checkpoints, self.vocabulary, self.both.played
        )
        notices += [*self.encoder.notices, *self._caveats(widths)]
        for i, server in self.servers.items():
            from arcompare.oracles.servers.served import checked_oracle

            probe = tuple(self.vocabulary.tokenizers[i].encode(OPEN_ENDED))
            size = len(self.vocabulary.own[i])
            try:
                models[i] = checked_oracle(server, policies[i], widths[i], size, probe, notices)
            except RunError as error:
                raise InputError(f"{SIDES[i]}.url: {error}") from None
        models |= {i: side.oracle(widths[i], self.stop) for i, side in self.endpoints.items()}
        reference, candidate = (self._in_shared_alphabet(i, models[i], widths[i]) for i in (0, 1))
        self.prompts[0]  # a prompt that a side cannot read fails here, and not in the run
        pair = Pair(
            reference, candidate, self.length, self.prompts, self.stop, self.prompts.longest
        )
        if self.texts:
            self.texts = self.texts.renumbered(
                lambda ids: self._shared(0, ids, "texts") and self._shared(1, ids, "texts")
            )
        return [models[0], models[1]], pair

    @property
    def template(self) -> str | None:
        return SIDES[self.encoder.side] if self.encoder.uses_template else None

    def spell(self, symbols: Sequence[int]) -> list[str]:
        return self.vocabulary.spell(symbols)

    def text(self, symbols: Sequence[int]) -> str:
        """Without a special stop token at the end."""
        if not self.vocabulary.tokenizers[0]:
            return " ".join(map(str, symbols))
        unseen = symbols and symbols[-1] in self.stop and self.vocabulary.is_special(symbols[-1])
        return self.vocabulary.text(symbols[:-1] if unseen else symbols)

    def identity(self) -> list[str]:
        """What turns the prompts into ids, and the ids into symbols."""
        own = [ids.tobytes().hex() for ids in self.vocabulary.own]
        tokens = sorted(self.vocabulary.strings[self.encoder.side].items())
        return [repr((self.encoder.chat, self.encoder.template, self.prompts[0], tokens)), *own]

    def _caveats(self, widths: Sequence[int]) -> Iterator[str]:
        for side, checkpoint in enumerate(self.checkpoints):
            name, known = SIDES[side], len(self.vocabulary.strings[side])
            if checkpoint.tokenizer is None and known:
                slack = max(LARGEST_PADDING, known // 50)
                if abs(widths[side] - known) > slack or widths[side] < known / 2:
                    raise InputError(
                        f"the {name} has no tokenizer, and its {widths[side]} outputs do not fit "
                        f"the other side's {known} tokens; set {name}.tokenizer"
                    )
                if isinstance(checkpoint.weights, Source):
                    yield f"the {name} has no tokenizer, and is taken to use the other side's"
        if self.settings.stop_tokens is None:
            end = self.encoder.end_of_turn()
            yield from stop_notices(
                self.stop, self.checkpoints, self.vocabulary, end, self.both.played
            )

    def _shared(self, side: int, ids: Ids, source: str) -> Ids:
        symbols = self.vocabulary.shared(self.encoder.side, ids)
        for own, symbol in zip(ids, symbols, strict=True):
            if symbol == MISSING or self.vocabulary.own[side][symbol] == MISSING:
                token = self.vocabulary.strings[self.encoder.side].get(own, own)
                raise InputError(f"{source}: the {SIDES[side]} has no token {token!r}")
        return symbols

    def _server_width(self, side: int, others: int) -> int:
        told = self.servers[side].width if side in self.servers else None
        return told or max(others, max(self.vocabulary.strings[side]) + 1)

    def _in_shared_alphabet(self, side: int, model: Oracle, width: int) -> Oracle:
        own = self.vocabulary.own[side]
        if not self.vocabulary.renumbers(side):
            return model
        if isinstance(model, Decoder):
            return Renumbered(model, own)
        if isinstance(model, OneSided):
            return model.renumbered(self.vocabulary.symbols[side], len(own))
        if side in self.servers and own[:width].tolist() == list(range(width)):
            return model
        raise InputError(
            f"the {SIDES[side]} must number its {width} tokens as the {SIDES[1 - side]} does, "
            f"but together they have {len(own)}"
        )
