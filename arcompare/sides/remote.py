"""What the kinds of side behind HTTP have in common."""

import os
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from arcompare.errors import InputError, blaming_url
from arcompare.oracles.roles import SIDES
from arcompare.settings.schema import Settings
from arcompare.sides.protocol import Side

if TYPE_CHECKING:
    from arcompare.oracles.servers.client import Client

EXTRA = "pip install 'arcompare[servers]'"


class RemoteSide(Side):
    applies_policy, repeatable = True, False

    def adopt(self, settings: Settings, written: Collection[str], notices: list[str]) -> Settings:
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
