"""Reaching a server, and checking that it reads token ids as the other side does."""

import os
from typing import TYPE_CHECKING, Any

from arcompare.checkpoints.tokenizers.vocabulary import PROBES
from arcompare.errors import InputError, RunError
from arcompare.settings.schema import SideSettings

if TYPE_CHECKING:
    from arcompare.oracles.servers.client import Client
    from arcompare.oracles.servers.protocol import Dialect

EXTRA = "pip install 'arcompare[servers]'"


def open_client(side: SideSettings, name: str, tokenizer: Any) -> "Client":
    try:
        from arcompare.oracles.servers.client import Client
    except ImportError:
        raise InputError(f"{name}={side.kind} needs the servers extra: {EXTRA}") from None
    if tokenizer is None:
        raise InputError(f"{name}={side.kind} needs a tokenizer; name a folder as {name}.tokenizer")
    key = os.environ[side.api_key_env] if side.api_key_env else None
    if key and not (key.isascii() and key.strip().isprintable()):
        raise InputError(f"{name}.api_key_env: the key holds characters that HTTP cannot send")
    try:
        return Client(str(side.url), key, side.concurrency, side.timeout, side.retries)
    except InputError as error:
        raise InputError(f"{name}.url: {error}") from None


def connect(side: SideSettings, name: str, tokenizer: Any) -> "Dialect":
    client = open_client(side, name, tokenizer)

    from arcompare.oracles.servers.dialects import DIALECTS

    try:
        server = DIALECTS[side.kind](client, side.model)
        for text in PROBES:
            ours, theirs = tokenizer.encode(text, add_special_tokens=False), server.tokenize(text)
            if ours != theirs:
                raise InputError(
                    f"the {name}'s server has another tokenizer: it reads {text!r} as "
                    f"{theirs!s:.80}, not {ours!s:.80}"
                )
    except RunError as error:
        raise InputError(f"{name}.url: {error}") from None
    return server
