"""A model that takes inputs, on the fastest path that agrees with plain uncached passes."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from arcompare.errors import InputError, first_line, out_of_memory
from arcompare.oracles.inputs import Input, has_input
from arcompare.oracles.lm import onednn
from arcompare.oracles.lm.conditioned.encoder_decoder import EncoderDecoder
from arcompare.oracles.lm.conditioned.inputs import InputModel, output_in
from arcompare.oracles.lm.conditioned.pictures import WithPictures
from arcompare.oracles.lm.decoding import Decoding, Grouped, StartDecoding, grown
from arcompare.oracles.lm.model import PIECE_FLOATS, CausalLM, LanguageModel, LogitCursor
from arcompare.oracles.lm.probe import Probe, fault_in, mismatch, spread_tokens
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
            self.kind: InputModel = (
                WithPictures(self.text) if self.text else EncoderDecoder(self.network, inputs[0])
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
        prompt = max(len(x.opening) for x in self.inputs) if self.text else 0
        own = max(tokens - prompt, 1) * 2 * self.token_bytes
        return super().row_bytes(tokens) + own + copies * self.input_bytes

    def shared_bytes(self, prompt: int, steps: int) -> int:
        return 0 if self.path == "cached" else self.input_bytes

    def fingerprint(self) -> str:
        return self.loaded.fingerprint()

    def with_model(self, model: Any) -> LanguageModel:
        return Conditioned(self.loaded.with_model(model), self.inputs, self.length_tried)

    def _start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Decoding:
        if self.text:
            self.text.engine.expect(steps)
        if not all(map(has_input, prefixes)):

            def either(some: list[Ids]) -> Decoding:
                assert self.text
                start = self._start if has_input(some[0]) else self.text.engine.start
                return start(some, rows, steps)

            decoding = Grouped(prefixes, has_input, either)
            self.notices += [x for x in self.loaded.notices if x not in self.notices]
            return decoding
        if steps == 1 and len(parts := self._parts(prefixes)) > 1:
            return _OneStep(self.fastest, prefixes, parts)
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
        barred = self.kind.unreadable() | {pad}
        tokens = [x for x in (*spread_tokens(width), *range(min(width, 512))) if x not in barred]
        # Code of the user's own, or an expert that fills up, may act only from some place on.
        whole = self.network.foreign or hasattr(config, "expert_capacity")
        prompts, length = [x.prompt for x in self.inputs], self.length_tried if whole else 0
        # Some models leave the padding token out when they count positions, but not in a cache.
        padded = pad in range(width) and pad not in self.kind.unreadable()
        usual = with_pad = Probe.after(prompts, tokens, length)
        if padded:
            with_pad = Probe.after(prompts, [*tokens[:3], pad, *tokens[3:]], length)
        expected = cache(lambda probe: probe.one_by_one(self.kind.plain))
        expected(with_pad)  # a model that fails here is refused, and not merely slow

        def fault_on(probe: Probe) -> str | None:
            return fault_in(lambda: mismatch(probe.walk(self.fastest), expected(probe), self.half))

        fault = None
        for path, start in self.kind.paths().items():
            self.path, self.fastest = path, start
            if self._agrees_at_once(partial(fault_on, with_pad)):
                return
            if padded and not (fault := fault_on(usual)):
                self.fastest = partial(self._plain_after_pad, self.fastest, pad)
                return
            fault = fault or fault_on(with_pad)
        self.path, self.fastest = "uncached", lambda prefixes, *_: _Uncached(self._plain, prefixes)
        cause = fault or "it cannot use one"
        self.notices.append(f"{self.name} runs more slowly, without a cache: {cause}")

    def _agrees_at_once(self, fault: Callable[[], str | None]) -> bool:
        """With oneDNN if that agrees too. A causal LM has settled that on text."""
        if not self.text:
            self.network.matmuls = onednn.suitable(self.network.modules)
            if self.network.matmuls and not fault():
                return True
            self.network.matmuls = onednn.Matmuls()
        return not fault()

    def _plain_after_pad(
        self, start: StartDecoding, pad: int, prefixes: Sequence[Ids], rows: int, steps: int
    ) -> Decoding:
        return _UncachedAfterPad(self._plain, prefixes, start(prefixes, rows, steps), pad)

    def _plain(self, prefix: Ids) -> Tensor:
        if self.kind.unreadable().intersection(output_in(prefix)):
            raise InputError(
                f"an output holds a picture's own token, after which {self.name} cannot go on "
                "without a cache; set top_k, or make that token a `stop`"
            )
        return self.kind.plain(prefix, 1)[0]


class _Uncached:
    """A plain pass over each prefix."""

    def __init__(self, plain: Callable[[Ids], Tensor], prefixes: Sequence[Ids]):
        self.plain, self.prefixes = plain, prefixes

    def logits(self) -> Tensor:
        return torch.stack([self.plain(prefix) for prefix in self.prefixes])

    def advance(self, parents: Ints, tokens: Ints) -> None:
        self.prefixes = grown(self.prefixes, parents, tokens)


class _UncachedAfterPad(_Uncached):
    """Only for the rare outputs that hold the padding token, on which `fast` is wrong."""

    def __init__(
        self, plain: Callable[[Ids], Tensor], prefixes: Sequence[Ids], fast: Decoding, pad: int
    ):
        self.plain, self.prefixes, self.fast, self.pad = plain, prefixes, fast, pad

    def logits(self) -> Tensor:
        logits = self.fast.logits()
        for row, prefix in enumerate(self.prefixes):
            if self.pad in output_in(prefix):
                logits[row] = self.plain(prefix)
        return logits

    def advance(self, parents: Ints, tokens: Ints) -> None:
        self.fast.advance(parents, tokens)
        super().advance(parents, tokens)


class _OneStep:
    """The logits after prefixes that go no further, with few of their inputs held at a time."""

    def __init__(self, start: StartDecoding, prefixes: Sequence[Ids], parts: Sequence[Ints]):
        tables = [start([prefixes[i] for i in x.tolist()], len(x), 1).logits() for x in parts]
        order = torch.as_tensor(np.concatenate(parts).argsort(), device=tables[0].device)
        self.last = torch.cat(tables)[order]

    def logits(self) -> Tensor:
        return self.last

    def advance(self, parents: Ints, tokens: Ints) -> None:
        raise NotImplementedError("it was to be read once")
