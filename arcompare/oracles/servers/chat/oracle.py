"""A chat endpoint as an oracle. A sequence is one completion, which is bought once."""

import copy
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator

from arcompare.errors import InputError, RunError, blaming_url
from arcompare.oracles.one_sided import ByText, Receipt, Remark, Remote, ReplyText, Samples
from arcompare.oracles.policy import Policy
from arcompare.oracles.servers.chat.api import ChatApi, NoScores
from arcompare.oracles.servers.chat.reading import Fault, Reader
from arcompare.oracles.servers.chat.replies import FILTERED, UNSAID, Reply
from arcompare.oracles.servers.client import Refused, Unavailable
from arcompare.oracles.walk import Ints

SEEDS = 2**31 - 1  # some servers take no more, and others drop the higher bits
# After so many replies in a row without scores, so many more requests must get none either.
UNSCORED_IN_A_ROW, PROBES = 3, 12
OLLAMA = (
    "Ollama applies its top_k, min_p and repeat_penalty after scoring, and no request can set "
    "them; put PARAMETER top_k 0 and PARAMETER repeat_penalty 1 in the Modelfile"
)


class ChatRequest(NamedTuple):
    fields: Mapping[str, Any]  # of a request: the messages, and what else the template reads
    tokens: int  # that our template makes of them
    source: str


class Order(NamedTuple):
    number: int  # of its receipt
    prompt: int
    seed: int


class EndpointSettings(NamedTuple):
    """What the user's settings say of an endpoint."""

    side: str
    chat: Callable[[int], ChatRequest]
    prompts: int
    seed: int
    unit: str  # "auto", "tokens" or "bytes"
    asks_text: bool  # its scores are to be left aside
    expects_text: bool  # its text will do, unless scored replies are stored already


class Endpoint(Remote):
    def __init__(
        self,
        api: ChatApi,
        reader: Reader,
        settings: EndpointSettings,
        policy: Policy,
        alphabet_size: int,
    ):
        super().__init__(policy)
        self.api, self.reader, self.settings, self.side = api, reader, settings, settings.side
        self.alphabet_size, self.seed = alphabet_size, settings.seed
        self.among, self.salt = np.arange(settings.prompts), 0  # of its receipts' numbers

    def restricted(self, prompts: Ints) -> Self:
        """It shares the receipts, and takes none that another choice of prompts has."""
        view = copy.copy(self)
        view.among = self.among[prompts]
        view.salt = (1 + zlib.crc32(view.among.tobytes())) << 30
        return view

    def fingerprint(self) -> str:
        return f"chat endpoint of {self.api.model}"

    def settle(self, rngs: Sequence[Generator]) -> None:
        receipts = self.receipts
        if receipts.scored and not self.settings.asks_text:
            receipts.by_text = None
        elif not receipts.by_text and self.settings.expects_text:
            self._try_text(self._text_orders(range(len(rngs))))
        elif not receipts.by_text:
            self._try_scores(self._orders(rngs, receipts.samples))

    def own_samples(self, numbers: Sequence[int], rngs: Sequence[Generator]) -> Samples:
        bought = self.receipts.samples
        orders = self._orders(rngs, bought)
        for number, prompt, seed in orders:
            if number not in bought and (old := self.receipts.unnumbered.pop((prompt, seed), None)):
                self.receipts.add(Receipt(number, seed, old))
        self._buy([order for order in orders if order.number not in bought], scored=True)
        samples = Samples.join([bought[order.number] for order in orders])
        return samples._replace(prompt=np.searchsorted(self.among, samples.prompt))

    def texts(self, numbers: Sequence[int]) -> list[ReplyText]:
        bought = self.receipts.texts
        orders = self._text_orders(numbers)
        self._buy([order for order in orders if order.number not in bought], scored=False)
        texts = (bought[order.number] for order in orders)
        return [x._replace(prompt=int(np.searchsorted(self.among, x.prompt))) for x in texts]

    def _text_orders(self, numbers: Sequence[int]) -> list[Order]:
        rngs = [np.random.default_rng([self.seed, 2, number ^ self.salt]) for number in numbers]
        return self._orders(rngs, self.receipts.texts, numbers)

    def _orders(
        self,
        rngs: Sequence[Generator],
        bought: Mapping[int, object],
        numbers: Sequence[int] | None = None,
    ) -> list[Order]:
        """Two replies with one seed would not be independent, so a seed in use is drawn again."""
        orders, taken = [], set[int]()
        for i, rng in enumerate(rngs):
            prompt, seed = int(self.among[rng.integers(len(self.among))]), int(rng.integers(SEEDS))
            number = (int(rng.integers(2**63)) if numbers is None else numbers[i]) ^ self.salt
            spare = np.random.default_rng(number)  # the draw's own generator has more to do
            while number not in bought and (seed in taken or seed in self.receipts.seeds):
                seed = int(spare.integers(SEEDS))
            taken.add(seed)
            orders.append(Order(number, prompt, seed))
        return orders

    def _buy(self, orders: Sequence[Order], scored: bool) -> None:
        chats = {order.prompt: self.settings.chat(order.prompt) for order in orders}
        by_text = self.receipts.by_text
        arrived: list[bool] = []  # whether each reply that is not empty lacked scores
        held: dict[Order, Reply] = {}  # without scores, and kept only if those have not stopped

        def buy(order: Order) -> None:
            reply = self._complete(chats[order.prompt], order.seed, scored)
            if scored or not (by_text and by_text.in_bytes):
                self._require_same_prompt(reply, chats[order.prompt])
            lacking = scored and self._lacks_scores(reply)
            if reply.text or reply.steps:
                arrived.append(lacking)
            if lacking:
                held[order] = reply
            else:
                self._keep(order, reply, scored)

        self.api.client.map(buy, orders)
        if arrived and all(arrived[-UNSCORED_IN_A_ROW:]):
            self._require_scores(next(iter(held)).seed)
        for order, reply in held.items():
            self._keep(order, reply, scored)

    def _lacks_scores(self, reply: Reply) -> bool:
        known = (step.scored and not math.isnan(step.drawn.log_p) for step in reply.steps)
        return reply.ending != FILTERED.ending and not any(known)

    def _require_scores(self, seed: int) -> None:
        """Asks after a prompt that had scores before. These replies are no draws."""
        scored = (x for x in self.receipts.samples.values() if (x.log_p < 0).any())
        if (known := next(scored, None)) is None:
            return
        chat = self.settings.chat(int(known.prompt[0]))
        probes = (self._complete(chat, (seed + i) % SEEDS, True) for i in range(1, PROBES + 1))
        if all(map(self._lacks_scores, probes)):
            raise RunError(
                f"the {self.side}'s endpoint stopped giving scores (logprobs) after "
                f"{len(self.receipts.samples):,} replies; once they are back, the same command "
                "goes on from its output folder"
            )

    def _complete(self, chat: ChatRequest, seed: int, scored: bool) -> Reply:
        reply = self.api.complete(chat.fields, seed, scored)
        if reply.system == "fp_ollama":
            self.advice = OLLAMA
        return reply

    def _keep(self, order: Order, reply: Reply, scored: bool) -> None:
        read = self.reader.read if scored else self.reader.as_text
        self.receipts.add(Receipt(order.number, order.seed, read(reply, order.prompt)))
        by_text = self.receipts.by_text
        expects_ending = bool(by_text and by_text.says_endings)
        if remark := self.reader.remark(reply, scored, expects_ending):
            self.receipts.add(Remark(remark))

    def _try_scores(self, orders: Sequence[Order]) -> None:
        """One at a time, so that a refusal costs little. The replies are draws like any."""
        replies: dict[Order, Reply] = {}
        faults: list[Fault] = []
        with blaming_url(self.side, Refused, Unavailable):
            for order in orders:
                try:
                    reply = self._complete(
                        self.settings.chat(order.prompt), order.seed, scored=True
                    )
                except NoScores as refusal:
                    faults.append(Fault(f"gives no scores ({refusal.complaint})", "tokens"))
                    break
                replies[order] = reply
                if not (fault := self.reader.fault(reply)):
                    return self._keep_all(replies, scored=True)
                faults.append(fault)
        fault = next((x for x in faults if x.text_in), faults[-1])
        if not fault.text_in:
            raise InputError(f"the {self.side}'s endpoint {fault.wording}")
        as_texts = {order._replace(number=i): x for i, (order, x) in enumerate(replies.items())}
        if not as_texts:
            orders = [order._replace(number=i) for i, order in enumerate(orders)]
        self._try_text(orders, fault, as_texts)

    def _try_text(
        self,
        orders: Sequence[Order],
        cause: Fault | None = None,
        in_hand: Mapping[Order, Reply] | None = None,
    ) -> None:
        replies = dict(in_hand or {})
        with blaming_url(self.side, Refused, Unavailable):
            for order in () if in_hand else orders:
                reply = self._complete(self.settings.chat(order.prompt), order.seed, scored=False)
                replies[order] = reply
                if not self.reader.text_fault(reply):
                    break
        if all(faults := [self.reader.text_fault(reply) for reply in replies.values()]):
            raise InputError(f"the {self.side}'s endpoint {faults[-1] and faults[-1].wording}")
        self._keep_all(replies, scored=False, by_text=self._by_text(replies, cause))

    def _by_text(self, replies: Mapping[Order, Reply], cause: Fault | None) -> ByText:
        """Only a count of bytes means the same whatever the tokenizer."""
        unit, foreign = self.settings.unit, bool(cause and cause.text_in == "bytes")
        if cause and foreign and unit == "tokens":
            raise InputError(f"the {self.side}'s endpoint {cause.wording}; use unit=bytes")
        doubt = self._doubt_of_tokens(replies) if unit == "auto" and not foreign else None
        causes = [*filter(None, [cause and cause.wording, doubt])]
        in_bytes = unit == "bytes" or foreign or bool(doubt)
        notice = f"the {self.side}'s endpoint {' and '.join(causes)}, so it is judged by its text"
        if in_bytes:
            notice += ", and length counts bytes"
        says_endings = in_bytes or any(x.ending != UNSAID for x in replies.values())
        return ByText(in_bytes, notice if causes else "", says_endings)

    def _doubt_of_tokens(self, replies: Mapping[Order, Reply]) -> str | None:
        """Why its tokens may not be ours. Cut at other places, equal texts would seem to differ."""
        for order, reply in replies.items():
            if reply.prompt_tokens not in (None, ours := self.settings.chat(order.prompt).tokens):
                return (
                    f"reads a prompt as {reply.prompt_tokens} tokens where we read {ours} (it has "
                    "another tokenizer or chat template, or adds a system message)"
                )
        if not any(reply.prompt_tokens or reply.steps for reply in replies.values()):
            return "counts no tokens (if it has our tokenizer, set unit=tokens)"
        return None

    def _keep_all(
        self, replies: Mapping[Order, Reply], scored: bool, by_text: ByText | None = None
    ) -> None:
        if not (by_text and by_text.in_bytes):
            for order, reply in replies.items():
                self._require_same_prompt(reply, self.settings.chat(order.prompt))
        if by_text:
            self.receipts.add(by_text)
        for order, reply in replies.items():
            self._keep(order, reply, scored)

    def _require_same_prompt(self, reply: Reply, chat: ChatRequest) -> None:
        if reply.prompt_tokens not in (None, chat.tokens):
            raise InputError(
                f"{chat.source}: the {self.side}'s endpoint reads the prompt as "
                f"{reply.prompt_tokens} tokens, and we as {chat.tokens}, so it has another chat "
                "template or another tokenizer, adds a system message, or cuts the prompt; name "
                f"its own files with {self.side}.tokenizer and template={self.side}, or judge its "
                "text as it is with unit=bytes"
            )
