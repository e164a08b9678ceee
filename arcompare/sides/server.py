"""A server that takes and gives token ids, and must read them as the other side does."""

from typing import TYPE_CHECKING, Self

from arcompare.checkpoints.tokenizers.vocabulary import PROBES
from arcompare.errors import InputError, blaming_url
from arcompare.oracles.protocols import Oracle
from arcompare.settings.schema import SideSettings
from arcompare.sides.protocol import Access, Models, Reading, Terms
from arcompare.sides.remote import RemoteSide

if TYPE_CHECKING:
    from arcompare.oracles.servers.protocol import Dialect

OPEN_ENDED = "The"  # its draws after this are checked against its scores


class ServerSide(RemoteSide):
    access = Access.SCORES  # unless they turn out not to match its draws
    server: "Dialect"  # these two once it is `reached`
    reading: Reading

    @classmethod
    def claims(cls, own: SideSettings, role: str) -> bool:
        return own.kind in ("vllm", "llamacpp")

    @property
    def context(self) -> int | None:
        return self.server.context

    def reached(self, reading: Reading) -> Self:
        client = self._client(str(self.own.url), tokenizer := reading.tokenizer)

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
        return self._with(server=server, reading=reading)

    def width(self, models: Models) -> int | None:
        return self.server.width

    def open(self, models: Models, terms: Terms, notices: list[str]) -> Oracle:
        from arcompare.oracles.servers.served import checked_oracle

        policy = self.policy(self.reading.settings)
        probe = tuple(self.reading.tokenizer.encode(OPEN_ENDED))
        with blaming_url(self.role):
            return checked_oracle(self.server, policy, terms.width, terms.symbols, probe)
