"""A chat endpoint as an oracle. A sequence is one completion, which is bought once."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from numpy.random import Generator

from arcompare.errors import InputError
from arcompare.oracles.one_sided import Remote, Samples
from arcompare.oracles.policy import Policy
from arcompare.oracles.servers.chat.api import ChatApi
from arcompare.oracles.servers.chat.reading import Reader
from arcompare.oracles.servers.chat.replies import Reply
from arcompare.oracles.servers.client import Refused, Unavailable

SEEDS = 2**31 - 1
TRIALS = 5  # first replies, of which one must be fit to measure


class Chat(NamedTuple):
    fields: Mapping[str, Any]  # of a request: the messages, and what else the template reads
    tokens: int  # that our template makes of them
    source: str


class Order(NamedTuple):
    prompt: int
    seed: int

    @property
    def number(self) -> int:
        return self.prompt * SEEDS + self.seed


class Endpoint(Remote):
    def __init__(
        self,
        api: ChatApi,
        reader: Reader,
        chat: Callable[[int], Chat],
        prompts: int,
        policy: Policy,
        alphabet_size: int,
        side: str,
    ):
        super().__init__(policy)
        self.api, self.reader, self.chat, self.prompts = api, reader, chat, prompts
        self.alphabet_size, self.side = alphabet_size, side

    def fingerprint(self) -> str:
        return f"chat endpoint of {self.api.model}"

    def own_samples(self, numbers: Sequence[int], rngs: Sequence[Generator]) -> Samples:
        orders = [Order(int(rng.integers(self.prompts)), int(rng.integers(SEEDS))) for rng in rngs]
        chats = {order.prompt: self.chat(order.prompt) for order in orders}

        def buy(order: Order) -> Reply:
            chat = chats[order.prompt]
            return self._checked(self.api.complete(chat.fields, order.seed), chat)

        if not self.receipts.samples:
            self._try_out(orders[:TRIALS], buy)
        unbought = [order for order in orders if order.number not in self.receipts.samples]
        self.api.client.map(lambda order: self._keep(order, buy(order)), unbought)
        return Samples.join([self.receipts.samples[order.number] for order in orders])

    def _try_out(self, orders: Sequence[Order], buy: Callable[[Order], Reply]) -> None:
        """One at a time, so that a refusal costs little. Those that pass are draws like any."""
        replies, fault = {}, None
        for order in orders:
            try:
                replies[order] = buy(order)
            except (Refused, Unavailable) as error:
                raise InputError(f"{self.side}.url: {error}") from None
            if not (fault := self.reader.fault(replies[order])):
                break
        if fault:
            raise InputError(f"the {self.side}'s endpoint {fault}")
        for order, reply in replies.items():
            self._keep(order, reply)

    def _keep(self, order: Order, reply: Reply) -> None:
        self.receipts.add(order.number, self.reader.read(reply, order.prompt))

    def _checked(self, reply: Reply, chat: Chat) -> Reply:
        if reply.prompt_tokens not in (None, chat.tokens):
            raise InputError(
                f"{chat.source}: the {self.side}'s endpoint reads the prompt as "
                f"{reply.prompt_tokens} tokens, and we as {chat.tokens}, so it has another chat "
                "template or another tokenizer, adds a system message, or cuts the prompt; name "
                f"its own files with {self.side}.tokenizer and template={self.side}"
            )
        return reply
