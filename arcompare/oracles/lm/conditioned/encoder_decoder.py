"""Models whose decoder attends to an encoder's output: T5, BART, Whisper, TrOCR and their kin."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from arcompare.oracles.inputs import Input
from arcompare.oracles.lm.conditioned.batches import Apart, forks
from arcompare.oracles.lm.conditioned.crossing import Calls, Crossing
from arcompare.oracles.lm.conditioned.keeping import Recent, Spill
from arcompare.oracles.lm.conditioned.protocol import distinct_inputs, features_for, given_in
from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.probe import Decoding, Start, mismatch
from arcompare.oracles.lm.traits import Layout, adapter_bypasses_cache
from arcompare.oracles.walk import Ids, Ints


class Encoded(NamedTuple):
    """One input, after the model's own call on it and one token."""

    output: dict[str, Tensor]  # the encoder's
    beside: dict[str, Tensor]  # the features that a decoder reads too, such as masks
    calls: Calls
    logits: Tensor
    nbytes: int
    token_bytes: int


class EncoderDecoder:
    def __init__(self, network: Network, first: Input, half: bool):
        """An encoder's output is used again only if that gives what the whole call gave."""
        self.network, self.crossing = network, Crossing(network.modules)
        self.recent, self.spill = Recent[Encoded](network.device), Spill()
        self.output_type: Any = None
        self.reuses = not adapter_bypasses_cache(network)
        if self.reuses:
            whole = self.encoded(first)
            self.reuses = bool(whole.output) and not mismatch(
                self.plain(first.prompt[:2], 1), whole.logits, half
            )

    def plain(self, prefix: Ids, last: int) -> Tensor:
        given, ids = given_in(prefix), self.network.tensor([prefix[1:]])
        features = (
            self.repeated(self.encoded(given), 1)
            if self.reuses
            else features_for(self.network, given)
        )
        output = self.network.as_called().call(**features, decoder_input_ids=ids, use_cache=False)
        return output.logits[0, -last:]

    def paths(self) -> Mapping[str, Start]:
        if not self.reuses:
            return {}
        # Code of the user's own may count on seeing each row as a row.
        shares = self.crossing.layers and not self.network.foreign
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
        output, beside = self.spill.get(given) or (dict[str, Tensor](), dict[str, Tensor]())
        if output:
            features = beside | {"encoder_outputs": self.output_type(**output)}
        else:
            features = features_for(self.network, given)
            beside |= {k: x for k, x in features.items() if "mask" in k or k == "input_ids"}
        is_new, ids = not output, self.network.tensor([given.opening[:1]])
        listening = self._encoder.register_forward_hook(partial(self._note, output))
        with listening, self.crossing.noting() as calls:
            answer = self.network.call(**features, decoder_input_ids=ids, use_cache=True)
        if is_new:
            self.spill.put(given, (output, beside))
        cache = answer.get(self.network.cache_name)
        own, crossed = (
            Layout.of(getattr(cache, f"{part}_attention_cache", None)).token_bytes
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
        return Apart(prefixes, len, partial(_Rows, self, True))

    def _cached(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Decoding:
        return Apart(prefixes, lambda x: (x[0], len(x)), partial(_Rows, self, False))


class _Rows:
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
                    self.model.crossing.over([x.calls for x in self.inputs], self.owner)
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
