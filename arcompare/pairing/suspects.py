"""Local models that an endpoint may be serving. Each reads prompts and texts in its own way."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from arcompare.checkpoints.library_warnings import quietly
from arcompare.checkpoints.model_cache import ModelCache
from arcompare.errors import InputError
from arcompare.estimators.judge.reading import Author
from arcompare.oracles.protocols import Decoder, Oracle
from arcompare.oracles.walk import OUTPUT, Ids
from arcompare.pairing.encoded_prompts import EncodedPrompts, as_encoded
from arcompare.pairing.loaded import under_policy
from arcompare.pairing.plan import Plan
from arcompare.prompts.templates import Encoder
from arcompare.settings.schema import POLICY, Settings, SideSettings
from arcompare.sides.kinds import make_side
from arcompare.sides.names import labels
from arcompare.sides.protocol import Access, Side, Terms


class Suspect:
    """It takes the endpoint's policy and system message, unless it has its own."""

    def __init__(
        self,
        plan: Plan,
        own: SideSettings,
        number: int,
        endpoint: Side,
        local_tokenizer: Any,
        local_encoder: Encoder,
    ):
        """Reads no weights."""
        unset = (key for key in (*POLICY, "system") if getattr(own, key) is None)
        own = replace(own, **{key: getattr(endpoint.own, key) for key in unset})
        self.settings = replace(plan.settings, **{endpoint.role: own})  # type: ignore[arg-type]
        self.name, self.role = labels(self.settings)[endpoint.index], f"suspect {number + 1}"
        try:
            self.side = make_side(own, endpoint.index, endpoint.tokenizers)
            if self.side.access is not Access.DISTRIBUTIONS or self.side.length:
                raise InputError("it must be a language model that is run here")
            with quietly():
                self.tokenizer = self.side.checkpoint.tokenizer or local_tokenizer
                alike = self.tokenizer.get_vocab() == local_encoder.tokenizer.get_vocab()
                borrows = alike and not self.tokenizer.chat_template
                encoder = self._encoder(
                    plan, local_encoder.tokenizer if borrows else self.tokenizer
                )
                contexts = [self.side.context] * 2
                self.prompts = EncodedPrompts(
                    plan.prompts, encoder.encode, as_encoded, contexts, plan.length
                )
        except InputError as error:
            raise InputError(f"suspects: {self.name}, as the {endpoint.role}: {error}") from None

    def open(self, loaded: Oracle | None, notices: list[str]) -> tuple[Author, str]:
        """With all that its likelihoods depend on."""
        models = {self.side.index: loaded} if loaded else {}
        stop = self.side.checkpoint.stop or frozenset({self.tokenizer.eos_token_id} - {None})
        width = self.side.width(models) or 0
        raw = self.side.open(models, terms := Terms(width, width, stop), notices)
        if len(self.tokenizer) > 2 * width or max(self._prompt(0), default=0) >= width:
            raise InputError(
                f"suspects: {self.name} has {width} outputs, too few for the {len(self.tokenizer)} "
                "tokens of its tokenizer"
            )
        length, processors = self.prompts.length, self.side.processors(self.settings)
        model = under_policy(self.side, raw, self.settings, terms, length, bool(processors))
        assert isinstance(model, Decoder)
        policy = self.side.policy(self.settings)
        identity = raw.fingerprint(), policy, self._prompt(0), self.name, *processors.items()
        decode = partial(
            self.tokenizer.decode, skip_special_tokens=True, clean_up_tokenization_spaces=False
        )
        return Author(self.name, model, self._prompt, self._encode, stop, decode), repr(identity)

    def _encoder(self, plan: Plan, tokenizer: Any) -> Encoder:
        start = self.side.checkpoint.start
        return Encoder(
            [tokenizer] * 2,
            plan.prompts,
            [None if start is None else (start,)] * 2,
            plan.date,
            chat=plan.settings.chat,
            systems=[self.settings.of(self.side.own, "system")] * 2,
            template_of="auto",
            template_arguments=plan.settings.chat_template_kwargs,
        )

    def _prompt(self, number: int) -> Ids:
        return self.prompts[number][0] + (OUTPUT,) * bool(self.side.processors(self.settings))

    def _encode(self, text: str) -> Ids:
        with quietly():
            return tuple(self.tokenizer.encode(text, add_special_tokens=False))


def open_suspects(
    suspects: Sequence[Suspect],
    local: Side,
    cache: ModelCache,
    settings: Settings,
    notices: list[str],
) -> list[tuple[Author, str]]:
    """They load together with the local side, so all are refused unless all fit."""
    wanted = {x.role: weights for x in suspects if (weights := x.side.weights)}
    models: dict[str, Oracle] = {}
    if wanted:
        wanted = ({local.role: local.weights} if local.weights else {}) | wanted
        with quietly():
            taken = cache.take(wanted, settings, recordable=False)
        models |= zip(wanted, taken, strict=True)
        notices += (notice for model in taken for notice in model.notices)
    return [suspect.open(models.get(suspect.role), notices) for suspect in suspects]
