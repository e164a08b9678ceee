"""Models whose decoder attends to an encoder's output: T5, BART, Whisper, TrOCR and their kin."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from arcompare.oracles.inputs import Input
from arcompare.oracles.lm.conditioned.inputs import (
    DiskCache,
    MemoryCache,
    distinct_inputs,
    features_for,
    given_in,
)
from arcompare.oracles.lm.decoding import Decoding, Grouped, StartDecoding, Upload, forks
from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.patches import overriding
from arcompare.oracles.lm.probe import mismatch
from arcompare.oracles.lm.traits import CacheLayout, adapter_bypasses_cache
from arcompare.oracles.walk import Ids, Ints

ENCODED = ("key_value_states", "encoder_hidden_states")

Calls = dict[nn.Module, dict[str, Any]]
"""What each layer was given beside its queries, for one input and one token."""

Instead = Callable[[nn.Module, Callable[..., Any], Tensor, dict[str, Any]], Any]
"""From a layer, its own `forward`, its queries and its other arguments."""


class Encoded(NamedTuple):
    """One input, after the model's own call on it and one token."""

    output: dict[str, Tensor]  # the encoder's
    beside: dict[str, Tensor]  # the features that a decoder reads too, such as masks
    calls: Calls
    logits: Tensor
    nbytes: int
    token_bytes: int


class EncoderDecoder:
    def __init__(self, network: Network, first: Input):
        """An encoder's output is used again only if that gives what the whole call gave."""
        self.network, self.cross_attention = network, CrossAttention(network.modules)
        self.recent, self.on_disk = MemoryCache[Encoded](network.device), DiskCache()
        self.output_type: Any = None
        self.reuses = not adapter_bypasses_cache(network)
        if self.reuses:
            whole = self.encoded(first)
            self.reuses = bool(whole.output) and not mismatch(
                self.plain(first.prompt[:2], 1), whole.logits, network.half
            )

    def plain(self, prefix: Ids, last: int) -> Tensor:
        given, ids = given_in(prefix), self.network.tensor([prefix[1:]])
        features = (
            self.repeated(self.encoded(given), 1)
            if self.reuses
            else features_for(self.network, given)
        )
        output = self.network.without_shortcuts().call(
            **features, decoder_input_ids=ids, use_cache=False
        )
        return output.logits[0, -last:]

    def paths(self) -> Mapping[str, StartDecoding]:
        if not self.reuses:
            return {}
        # Code of the user's own may count on seeing each row as a row.
        shares = self.cross_attention.layers and not self.network.foreign
        return ({"shared": self._shared} if shares else {}) | {"cached": self._cached}

    def bytes_of(self, given: Input) -> tuple[int, int]:
        if not self.reuses:
            return 0, 0
        encoded = self.encoded(given)
        return encoded.nbytes, encoded.token_bytes

    def unreadable(self) -> set[int]:
        return set()

    def encoded(self, given: Input) -> Encoded:
        return self.recent.get(given, self._encode)

    def repeated(self, encoded: Encoded, rows: int) -> dict[str, Any]:
        """The model's arguments for this many rows of one input."""
        output, beside = (
            {name: x.expand(rows, *x.shape[1:]) for name, x in tensors.items()}
            for tensors in (encoded.output, encoded.beside)
        )
        return beside | {"encoder_outputs": self.output_type(**output)}

    def _encode(self, given: Input) -> Encoded:
        """Keys and values are many times the encoder's output, and are soon made from it again."""
        output, beside = self.on_disk.get(given) or (dict[str, Tensor](), dict[str, Tensor]())
        if output:
            features = beside | {"encoder_outputs": self.output_type(**output)}
        else:
            features = features_for(self.network, given)
            beside |= {k: x for k, x in features.items() if "mask" in k or k == "input_ids"}
        is_new, ids = not output, self.network.tensor([given.opening[:1]])
        listening = self._encoder.register_forward_hook(partial(self._note, output))
        with listening, self.cross_attention.noting() as calls:
            answer = self.network.call(**features, decoder_input_ids=ids, use_cache=True)
        if is_new:
            self.on_disk.put(given, (output, beside))
        cache = answer.get(self.network.cache_name)
        own, crossed = (
            CacheLayout.of(getattr(cache, f"{part}_attention_cache", None)).token_bytes
            for part in ("self", "cross")
        )
        nbytes = crossed + sum(x.nbytes for x in output.values()) + answer.logits.nbytes
        return Encoded(output, beside, calls, answer.logits[0, -1:], nbytes, own)

    @cached_property
    def _encoder(self) -> Any:
        return self.network.base.get_encoder()

    def _note(self, tensors: dict[str, Tensor], _: Any, __: Any, output: Any) -> None:
        if isinstance(output, Mapping) and "last_hidden_state" in output:
            self.output_type = type(output)
            tensors |= {name: x for name, x in output.items() if torch.is_tensor(x)}

    def _shared(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Decoding:
        return Grouped(prefixes, len, partial(_DecoderRows, self, True))

    def _cached(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Decoding:
        return Grouped(prefixes, lambda x: (x[0], len(x)), partial(_DecoderRows, self, False))


class _DecoderRows:
    """Prefixes of one length, in the model's own cache. Unless it `shares`, they have one input."""

    def __init__(self, model: EncoderDecoder, shares: bool, prefixes: Sequence[Ids]):
        self.model, self.network, self.shares = model, model.network, shares
        numbers = distinct_inputs(prefixes)
        self.inputs = list(map(model.encoded, numbers))
        self.owner = np.array([numbers[given_in(prefix)] for prefix in prefixes])
        self.cache: Any = None
        self._run([prefix[1:] for prefix in prefixes])

    def logits(self) -> Tensor:
        return self.last

    def advance(self, parents: Ints, tokens: Ints) -> None:
        del self.last  # before the next is made
        if forks(parents, len(self.owner)):
            self.cache.reorder_cache(self.network.tensor(parents))
        self.owner = self.owner[parents]
        self._run(tokens[:, None])

    def _run(self, ids: Any) -> None:
        network, first = self.network, self.inputs[0]
        with ExitStack() as undo:
            if self.shares:
                undo.enter_context(
                    self.model.cross_attention.over([x.calls for x in self.inputs], self.owner)
                )
                # No layer may read this, and the probe would show it if one did.
                blank = torch.zeros_like(first.output["last_hidden_state"][:, :1])
                first = first._replace(output={"last_hidden_state": blank}, beside={})
                if (head := network.base.get_output_embeddings()) is not None:
                    undo.enter_context(head.register_forward_pre_hook(_last_place))
            given = self.model.repeated(first, len(ids)) | {network.cache_name or "": self.cache}
            output = network.call(**given, decoder_input_ids=network.tensor(ids), use_cache=True)
        self.last, self.cache = output.logits[:, -1].contiguous(), output[network.cache_name]


def _last_place(head: Any, given: tuple[Tensor, ...]) -> Tensor:
    return given[0][:, -1:].contiguous()


class CrossAttention:
    """Cross-attention for rows with different inputs, each of whose keys and values is held once.

    A query attends to the encoder's output without regard to the other queries. So all the rows of
    one input can go through the model's own layer as one long row, with the arguments and the cache
    that the layer had when that input first ran. Nothing is padded, or copied for a row.
    """

    def __init__(self, modules: Sequence[nn.Module]):
        names = {x: [*inspect.signature(type(x).forward).parameters][1:] for x in modules}
        able = {x for x in modules if "Attention" in type(x).__name__ and {*names[x]} & {*ENCODED}}
        self.layers = {x: names[x] for x in able if len(able.intersection(x.modules())) == 1}

    @contextmanager
    def noting(self) -> Iterator[Calls]:
        calls: Calls = {}

        def note(layer: nn.Module, forward: Any, queries: Tensor, rest: dict[str, Any]) -> Any:
            calls[layer] = rest
            return forward(queries, **rest)

        with self._replaced(note):
            yield calls

    @contextmanager
    def over(self, inputs: Sequence[Calls], owner: Ints) -> Iterator[None]:
        """Meanwhile row i attends to `inputs[owner[i]]`, whatever the model was given."""
        order = owner.argsort(kind="stable")
        used, counts = np.unique(owner, return_counts=True)
        upload = Upload([order, order.argsort()])

        def attend(layer: nn.Module, forward: Any, queries: Tensor, _: dict[str, Any]) -> Any:
            there, back = upload.on(queries.device)
            attended = []
            for index, rows in zip(used, queries[there].split(counts.tolist()), strict=True):
                row = rows.flatten(0, 1)[None]
                first, *others = forward(row, **_for_length(inputs[index][layer], row.shape[1]))
                attended.append(first.reshape(*rows.shape[:2], -1))
            return torch.cat(attended)[back], *[None] * len(others)

        with self._replaced(attend):
            yield

    def _replaced(self, instead: Instead) -> AbstractContextManager[None]:
        forwards = [(x, partial(self._call, instead, x, x.forward)) for x in self.layers]
        return overriding("forward", forwards)

    def _call(
        self, instead: Instead, layer: nn.Module, forward: Any, *args: Any, **named: Any
    ) -> Any:
        """Many families have one class for both kinds of attention."""
        rest = dict(zip(self.layers[layer], args, strict=False)) | named
        if all(rest.get(name) is None for name in ENCODED):
            return forward(*args, **named)
        queries = rest.pop(self.layers[layer][0])
        return instead(layer, forward, queries, rest)


def _for_length(arguments: dict[str, Any], queries: int) -> dict[str, Any]:
    """A mask is [1, heads, queries, keys], and the same for every query."""
    return {
        name: x.expand(-1, -1, queries, -1) if torch.is_tensor(x) and x.ndim == 4 else x
        for name, x in arguments.items()
    }
