"""A chat endpoint as one side of a pair. All that costs nothing is checked before weights load."""

from collections.abc import Sequence
from dataclasses import replace

from arcompare.checkpoints.tokenizers.token_bytes import token_bytes
from arcompare.checkpoints.tokenizers.vocabulary import Vocabulary
from arcompare.errors import InputError, RunError
from arcompare.oracles.one_sided import Remote
from arcompare.oracles.roles import SIDES
from arcompare.pairing.loaded import policy_of
from arcompare.pairing.servers import open_client
from arcompare.prompts.records import Prompt
from arcompare.prompts.templates import Encoder
from arcompare.settings.schema import SERVERS, Settings


class EndpointSide:
    def __init__(
        self,
        settings: Settings,
        index: int,
        vocabulary: Vocabulary,
        encoder: Encoder,
        prompts: Sequence[Prompt],
        length: int,
    ):
        self.settings, self.index, self.vocabulary = settings, index, vocabulary
        self.encoder, self.prompts, self.length = encoder, prompts, length
        self.name, side = SIDES[index], settings.sides[index]
        self._require_fitting_settings()
        url = str(side.url).rstrip("/").removesuffix("/chat/completions")
        client = open_client(replace(side, url=url), self.name, vocabulary.tokenizers[index])
        self.bytes = token_bytes(vocabulary.tokenizers[index], self.name)

        from arcompare.oracles.servers.chat.api import ChatApi

        self.policy = policy_of(settings, side)
        try:
            self.api = ChatApi(client, url, side.model, self.policy, length)
        except RunError as error:
            raise InputError(f"{self.name}.url: {error}") from None

    def oracle(self, width: int, stop: frozenset[int]) -> Remote:
        """Once the vocabulary is aligned. `stop` is in shared symbols."""
        from arcompare.oracles.servers.chat.oracle import Chat, Endpoint
        from arcompare.oracles.servers.chat.reading import Reader, Spellings

        def chat(number: int) -> Chat:
            prompt = self.prompts[number]
            ids = self.encoder.encode(prompt)[self.index]
            return Chat(self.encoder.as_request(prompt, self.index), len(ids), prompt.source)

        own_stop = frozenset(self.vocabulary.own[self.index][sorted(stop)].tolist())
        added = self.vocabulary.tokenizers[self.index].added_tokens_decoder
        special = {i for i, token in added.items() if token.special} | (own_stop & added.keys())
        spellings = Spellings(self.bytes.within, self.bytes.opening, special)
        reader = Reader(spellings, self.length, own_stop, self.settings.stop_tokens is None)
        return Endpoint(self.api, reader, chat, len(self.prompts), self.policy, width, self.name)

    def _require_fitting_settings(self) -> None:
        settings, what = self.settings, f"{self.name}=openai"
        if settings.sides[1 - self.index].kind in SERVERS:
            raise InputError(f"{what} needs a local model on the other side, to score its samples")
        if settings.on_ray:
            raise InputError(f"{what} runs without workers; raise {self.name}.concurrency instead")
        if raw := next((x for x in self.prompts if not self.encoder.is_chat(x)), None):
            raise InputError(f"{raw.source}: {what} takes chats only; set chat=true, and give text")
