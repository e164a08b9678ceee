"""A model that takes inputs, on the fastest path that agrees with plain uncached passes."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from arcompare.errors import InputError, first_line, out_of_memory
from arcompare.oracles.inputs import Input, has_input
from arcompare.oracles.lm import onednn
from arcompare.oracles.lm.causal import CausalLM
from arcompare.oracles.lm.conditioned.batches import Apart, Mended, Uncached
from arcompare.oracles.lm.conditioned.encoder_decoder import EncoderDecoder
from arcompare.oracles.lm.conditioned.pictures import WithPictures
from arcompare.oracles.lm.conditioned.protocol import Kind, given_in
from arcompare.oracles.lm.conditioned.trial import STEPS, Trial
from arcompare.oracles.lm.model import PIECE_FLOATS, LanguageModel, LogitCursor
from arcompare.oracles.lm.paths import fault_in
from arcompare.oracles.lm.probe import Decoding, Start
from arcompare.oracles.lm.teacher_forcing import step_by_step
from arcompare.oracles.protocols import Piece
from arcompare.oracles.walk import Cursor, Ids, Ints

HELD_BYTES = 2**28  # of inputs, where a batch can be taken a part at a time


class Conditioned(LanguageModel):
    """Its prefixes begin with an `Input`. Those of a causal LM need not."""

    def __init__(self, loaded: LanguageModel, inputs: Sequence[Input], length: int):
        """The paths are tried on these `inputs`, among which should be the run's largest."""
        self.loaded, self.inputs, self.length_tried = loaded, inputs, length
        self.network, self.name, self.device = loaded.network, loaded.name, loaded.device
        self.half, self.text = loaded.half, loaded if isinstance(loaded, CausalLM) else None
        # How it runs on text alone is told only once a prompt has no input.
        self.notices = [notice for notice in loaded.notices if "without a cache" not in notice]
        try:
            self.kind: Kind = (
                WithPictures(self.text)
                if self.text
                else EncoderDecoder(self.network, inputs[0], self.half)
            )
            first = self.kind.plain(inputs[0].prompt, 1)
            self.alphabet_size = first.shape[1]
            self._choose_path()
        except Exception as failure:  # an unknown architecture may fail in any way
            if isinstance(failure, InputError) or out_of_memory(failure):
                raise
            raise InputError(
                f"{self.name} does not run on what its processor makes of {inputs[0].source}: "
                f"{first_line(failure)}"
            ) from failure
        self.signature = self.signed(first)
        sizes = [self.kind.bytes_of(given) for given in inputs]
        self.input_bytes, self.token_bytes = map(max, zip(*sizes, strict=True))
        if self.text:
            self.input_bytes = self.token_bytes * max(len(x.opening) for x in inputs)

    def start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Cursor:
        return LogitCursor(self, self._start(prefixes, rows, steps))

    def teacher_forced(self, prefixes: Sequence[Ids], tokens: Ints) -> Iterator[Piece]:
        places = max(1, PIECE_FLOATS // self.alphabet_size)
        for part in self._parts(prefixes):
            some = [prefixes[row] for row in part.tolist()]
            for rows, steps, logits in step_by_step(self._start, some, tokens[part], places):
                yield part[rows], steps, self.require_numbers(self.normalise(logits))

    def row_bytes(self, tokens: int) -> int:
        """A cache is copied as its rows fork."""
        copies = 2 if self.path == "cached" else 1
        own = max(tokens - self._prompt_tokens, 1) * 2 * self.token_bytes
        return super().row_bytes(tokens) + own + copies * self.input_bytes

    def shared_bytes(self, prompt: int, steps: int) -> int:
        return 0 if self.path == "cached" else self.input_bytes

    def fingerprint(self) -> str:
        return self.loaded.fingerprint()

    def twin(self, model: Any) -> LanguageModel:
        return Conditioned(self.loaded.twin(model), self.inputs, self.length_tried)

    @property
    def _prompt_tokens(self) -> int:
        return max(len(x.opening) for x in self.inputs) if self.text else 0

    def _start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Decoding:
        if self.text:
            self.text.paths.expect(steps)
        if not all(map(has_input, prefixes)):

            def either(some: list[Ids]) -> Decoding:
                assert self.text
                start = self._start if has_input(some[0]) else self.text.paths.start
                return start(some, rows, steps)

            decoding = Apart(prefixes, has_input, either)
            self.notices += [x for x in self.loaded.notices if x not in self.notices]
            return decoding
        if steps == 1 and len(parts := self._parts(prefixes)) > 1:
            return _Once(self.fastest, prefixes, parts)
        return self.fastest(prefixes, rows, steps)

    def _parts(self, prefixes: Sequence[Ids]) -> list[Ints]:
        """The rows, in parts whose inputs can be held together."""
        numbers: dict[int, int] = {}
        owner = [numbers.setdefault(x[0] if has_input(x) else 0, len(numbers)) for x in prefixes]
        part = np.array(owner) // max(1, HELD_BYTES // max(self.input_bytes, 1))
        return [np.flatnonzero(part == index) for index in np.unique(part)]

    def _choose_path(self) -> None:
        config, width = self.network.config, self.alphabet_size
        pad: Any = getattr(config, "pad_token_id", None)
        spread = (*(width * i // 7 for i in (3, 5, 2, 6, 4)), *range(min(width, 512)))
        barred = self.kind.unreadable() | {pad}
        tokens = [token for token in spread if token not in barred]
        # Code of the user's own, or an expert that fills up, may act only from some place on.
        whole = self.network.foreign or hasattr(config, "expert_capacity")
        steps = max(self.length_tried, STEPS) if whole else STEPS
        trial = partial(Trial, self.kind, self.inputs, steps=steps, half=self.half)
        # Some models leave the padding token out when they count positions, but not in a cache.
        padded = pad in range(width) and pad not in self.kind.unreadable()
        usual, with_pad = (
            trial(tokens),
            trial([*tokens[:3], pad, *tokens[3:]] if padded else tokens),
        )
        with_pad.wanted  # noqa: B018 (a model that fails here is refused, and not merely slow)

        fault = None
        for path, start in self.kind.paths().items():
            self.path, self.fastest = path, start
            if self._agrees_at_once(with_pad):
                return
            if padded and not (fault := fault_in(partial(usual.fault, self.fastest))):
                self.fastest = partial(self._mended, self.fastest, pad)
                return
            fault = fault or fault_in(partial(with_pad.fault, self.fastest))
        self.path, self.fastest = "uncached", lambda prefixes, *_: Uncached(self._plain, prefixes)
        cause = fault or "it cannot use one"
        self.notices.append(f"{self.name} runs more slowly, without a cache: {cause}")

    def _agrees_at_once(self, trial: Trial) -> bool:
        """With oneDNN if that agrees too. A causal LM has settled that on text."""
        if not self.text:
            self.network.products = onednn.suitable(self.network.modules)
            if self.network.products and not fault_in(partial(trial.fault, self.fastest)):
                return True
            self.network.products = onednn.Products()
        return not fault_in(partial(trial.fault, self.fastest))

    def _mended(
        self, start: Start, pad: int, prefixes: Sequence[Ids], rows: int, steps: int
    ) -> Decoding:
        def has_pad(prefix: Ids) -> bool:
            return pad in prefix[len(given_in(prefix).prompt) :]

        return Mended(start(prefixes, rows, steps), Uncached(self._plain, prefixes), has_pad)

    def _plain(self, prefix: Ids) -> Tensor:
        if self.kind.unreadable().intersection(prefix[len(given_in(prefix).prompt) :]):
            raise InputError(
                f"an output holds a picture's own token, after which {self.name} cannot go on "
                "without a cache; set top_k, or make that token a `stop`"
            )
        return self.kind.plain(prefix, 1)[0]


class _Once:
    """The logits after prefixes that go no further, with few of their inputs held at a time."""

    def __init__(self, start: Start, prefixes: Sequence[Ids], parts: Sequence[Ints]):
        tables = [start([prefixes[i] for i in x.tolist()], len(x), 1).logits() for x in parts]
        order = torch.as_tensor(np.concatenate(parts).argsort(), device=tables[0].device)
        self.last = torch.cat(tables)[order]

    def logits(self) -> Tensor:
        return self.last

    def advance(self, parents: Ints, tokens: Ints) -> None:
        raise NotImplementedError("it was to be read once")
