"""Any server behind OpenAI's chat protocol. It applies the chat template itself."""

from typing import TYPE_CHECKING, Self

from arcompare.errors import InputError, blaming_url
from arcompare.oracles.protocols import Oracle
from arcompare.settings.schema import ENDPOINT, Settings, SideSettings
from arcompare.sides.protocol import Access, Models, Reading, Terms
from arcompare.sides.remote import RemoteSide

if TYPE_CHECKING:
    from arcompare.checkpoints.tokenizers.token_bytes import TokenBytes
    from arcompare.oracles.servers.chat.api import ChatApi


def bars_text(settings: Settings) -> str | None:
    """The setting that keeps an endpoint from being judged by its text, if there is one."""
    if settings.estimator != "auto":
        return f"estimator={settings.estimator}"
    return None if settings.stop_tokens is None else "a stop set of your own"


class EndpointSide(RemoteSide):
    access, gives_text = Access.OWN_SAMPLES, True
    api: "ChatApi"  # these three once it is `reached`
    reading: Reading
    spelled: "TokenBytes"

    @classmethod
    def claims(cls, own: SideSettings, role: str) -> bool:
        return own.kind == ENDPOINT

    def reached(self, reading: Reading) -> Self:
        self._require_fitting_settings(reading)
        url = str(self.own.url).rstrip("/").removesuffix("/chat/completions")
        client = self._client(url, reading.tokenizer)

        from arcompare.checkpoints.tokenizers.token_bytes import token_bytes
        from arcompare.oracles.servers.chat.api import ChatApi

        spelled, policy = token_bytes(reading.tokenizer, self.role), self.policy(reading.settings)
        with blaming_url(self.role):
            api = ChatApi(client, url, self.own.model, policy, reading.length, self.own.extra_body)
        for key in api.overridden():
            raise InputError(
                f"{self.role}.extra_body cannot set {key}, which the measure depends on; "
                "arcompare sends it from its own settings, or needs it left alone"
            )
        return self._with(api=api, reading=reading, spelled=spelled)

    def width(self, models: Models) -> None:
        return None

    def open(self, models: Models, terms: Terms, notices: list[str]) -> Oracle:
        from arcompare.oracles.servers.chat.oracle import Asking, Chat, Endpoint
        from arcompare.oracles.servers.chat.reading import Reader, Spellings

        settings, tokenizer, encoder, prompts, length = self.reading

        def chat(number: int) -> Chat:
            prompt = prompts[number]
            ids = encoder.encode(prompt)[self.index]
            return Chat(encoder.as_request(prompt, self.index), len(ids), prompt.source)

        added = tokenizer.added_tokens_decoder
        special = {i for i, token in added.items() if token.special} | (terms.stop & added.keys())
        spellings = Spellings(self.spelled.within, self.spelled.opening, special)
        reader = Reader(spellings, length, terms.stop, settings.stop_tokens is None)
        bar = bars_text(settings)
        asking = Asking(self.role, chat, len(prompts), settings.seed, settings.unit, bar)
        return Endpoint(self.api, reader, asking, self.policy(settings), terms.width)

    def _require_fitting_settings(self, reading: Reading) -> None:
        settings, what = reading.settings, f"{self.role}=openai"
        if settings.sides[1 - self.index].url:
            raise InputError(f"{what} needs a local model on the other side, to score its samples")
        if settings.on_ray:
            raise InputError(f"{what} runs without workers; raise {self.role}.concurrency instead")
        if raw := next((x for x in reading.prompts if not reading.encoder.is_chat(x)), None):
            raise InputError(f"{raw.source}: {what} takes chats only; set chat=true, and give text")
