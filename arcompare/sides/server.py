"""Sides behind HTTP: a server that takes token ids, and any endpoint of OpenAI's chat protocol."""

import os
from typing import TYPE_CHECKING, Any, Self

from arcompare.checkpoints.tokenizers.vocabulary import PROBES
from arcompare.errors import InputError, blaming_url
from arcompare.oracles.protocols import Oracle
from arcompare.oracles.roles import SIDES
from arcompare.oracles.servers.chat.parameters import OURS, unused_among
from arcompare.settings.schema import ENDPOINT, POLICY, Settings, SideSettings
from arcompare.sides.access import BY_TEXT, Access
from arcompare.sides.protocol import Prompting, Side, TokenSpace
from arcompare.sides.replies import ReplySide
from arcompare.system.notices import notify

if TYPE_CHECKING:
    from arcompare.oracles.servers.chat.api import ChatApi
    from arcompare.oracles.servers.client import Client
    from arcompare.oracles.servers.protocol import Dialect

EXTRA = "pip install 'arcompare[servers]'"
OPEN_ENDED = "The"  # a server's draws after this are checked against its scores


class HttpSide(Side):
    is_server = True
    prompting: Prompting  # once it is `prepared`

    def resolve(self, settings: Settings) -> Settings:
        if self.processors(settings):
            raise InputError(
                f"repetition_penalty cannot be applied to the {self.role}'s server, since servers "
                f"define it in other ways; set {SIDES[1 - self.index]}.repetition_penalty alone"
            )
        return settings

    def _client(self, url: str, tokenizer: Any) -> "Client":
        own, role = self.own, self.role
        try:
            from arcompare.oracles.servers.client import Client
        except ImportError:
            raise InputError(f"{role}={own.kind} needs the servers extra: {EXTRA}") from None
        if tokenizer is None:
            raise InputError(
                f"{role}={own.kind} needs a tokenizer; name a folder as {role}.tokenizer"
            )
        key = os.environ[own.api_key_env] if own.api_key_env else None
        if key and not (key.isascii() and key.strip().isprintable()):
            raise InputError(f"{role}.api_key_env: the key holds characters that HTTP cannot send")
        with blaming_url(role, InputError):
            return Client(url, key, own.concurrency, own.timeout, own.retries)


class ServerSide(HttpSide):
    """It takes and gives token ids, and must read them as the other side does."""

    access = Access.SCORES  # unless they turn out not to match its draws
    server: "Dialect"  # once it is `prepared`

    @classmethod
    def claims(cls, own: SideSettings, role: str) -> bool:
        return own.kind in ("vllm", "llamacpp")

    def gives(self, settings: Settings) -> Access:
        """Its scores describe temperature 1 without truncation only."""
        return super().gives(settings) if self.policy(settings).plain else Access.DRAWS

    @property
    def context(self) -> int | None:
        return self.server.context

    def prepared(self, prompting: Prompting) -> Self:
        client = self._client(str(self.own.url), tokenizer := prompting.tokenizer)

        from arcompare.oracles.servers.served import DIALECTS

        with blaming_url(self.role):
            server = DIALECTS[self.own.kind](client, self.own.model)
            for text in PROBES:
                ours = tokenizer.encode(text, add_special_tokens=False)
                if ours != (theirs := server.tokenize(text)):
                    raise InputError(
                        f"the {self.role}'s server has another tokenizer: it reads {text!r} as "
                        f"{theirs!s:.80}, not {ours!s:.80}"
                    )
        return self._with(server=server, prompting=prompting)

    def width(self, loaded: Oracle | None) -> int | None:
        return self.server.width

    def open(self, loaded: Oracle | None, space: TokenSpace) -> Oracle:
        from arcompare.oracles.servers.served import checked_oracle

        policy = self.policy(self.prompting.settings)
        probe = tuple(self.prompting.tokenizer.encode(OPEN_ENDED))
        with blaming_url(self.role):
            return checked_oracle(self.server, policy, space.width, space.symbols, probe)


class EndpointSide(HttpSide, ReplySide):
    """It applies the chat template itself."""

    api: "ChatApi"  # once it is `prepared`

    @classmethod
    def claims(cls, own: SideSettings, role: str) -> bool:
        return own.kind == ENDPOINT

    def prepared(self, prompting: Prompting) -> Self:
        settings, tokenizer, encoder, prompts, length = prompting
        what = f"{self.role}={ENDPOINT}"
        if settings.on_ray:
            raise InputError(f"{what} runs without workers; raise {self.role}.concurrency instead")
        if raw := next((x for x in prompts if not encoder.is_chat(x)), None):
            raise InputError(f"{raw.source}: {what} takes chats only; set chat=true, and give text")
        url = str(self.own.url).rstrip("/").removesuffix("/chat/completions")
        client = self._client(url, tokenizer)

        from arcompare.oracles.servers.chat.api import ChatApi

        spelled, policy = self._token_bytes(tokenizer), self.policy(settings)
        with blaming_url(self.role):
            api = ChatApi(client, url, self.own.model, policy, length, self.own.extra_body)
        for key in api.overridden():
            raise InputError(
                f"{self.role}.extra_body cannot set {key}, which the measure depends on; "
                "arcompare sends it from its own settings, or needs it left alone"
            )
        if unused := self._unused_parameters():
            notify(
                f"{self.role}.extra_body has {', '.join(unused)}, which scores may not allow for; "
                "the endpoint is judged by its text, and any effect counts as a difference"
            )
        return self._with(api=api, prompting=prompting, spelled=spelled)

    def lacks_scores(self, settings: Settings) -> bool:
        return super().lacks_scores(settings) or bool(self._unused_parameters())

    def _unused_parameters(self) -> list[str]:
        """Those that arcompare sends itself are checked once the server is known."""
        reshaping, unknown = unused_among(self.own.extra_body or {}, {*OURS, *POLICY})
        return [*reshaping, *unknown]

    def open(self, loaded: Oracle | None, space: TokenSpace) -> Oracle:
        from arcompare.oracles.servers.chat.oracle import ChatRequest, Endpoint, EndpointSettings

        settings, _, encoder, prompts, _ = self.prompting

        def chat(number: int) -> ChatRequest:
            prompt = prompts[number]
            tokens = len(encoder.encode(prompt))
            return ChatRequest(encoder.as_request(prompt), tokens, prompt.source)

        own = EndpointSettings(
            self.role,
            chat,
            len(prompts),
            settings.seed,
            settings.unit,
            asks_text=self.lacks_scores(settings),
            expects_text=self.gives(settings) in BY_TEXT,
        )
        return Endpoint(self.api, self._reader(space), own, self.policy(settings), space.width)
