"""A decoder under transformers' own logits processors, which may read the whole prefix.

Some count from where the output begins, which a prefix alone does not show. So each prompt is given
with OUTPUT after it.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from arcompare.oracles.inputs import Input, input_of, without_input
from arcompare.oracles.policy import Policy
from arcompare.oracles.protocols import Decoder, Piece
from arcompare.oracles.ranking import first_largest
from arcompare.oracles.walk import OUTPUT, Cursor, Ids, Ints, not_a_distribution


class Processed(Decoder):
    """What `generate(max_new_tokens=length, eos_token_id=stop, **processors)` draws from."""

    def __init__(
        self,
        inner: Decoder,
        policy: Policy,
        processors: Mapping[str, Any],
        stop: Collection[int],
        length: int,
    ):
        self.like(inner)
        # A penalty depends on a logit's sign. Of any other model, log-probabilities are the logits.
        self.inner: Decoder = inner.as_logits() if hasattr(inner, "as_logits") else inner
        self.device, self.greedy, self.new_tokens = inner.device, policy.temperature == 0, length
        sampling = {} if self.greedy else vars(policy) | {"do_sample": True}
        self.settings = {**processors, **sampling, "eos_token_id": sorted(stop) or None}
        self.reads_prompt = any(key.startswith("encoder_") for key in processors)
        self.by_prompt_length: dict[tuple[int, bool], Any] = {}

    def start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Cursor:
        return _Cursor(
            self, self.inner.start(list(map(_unmarked, prefixes)), rows, steps), prefixes
        )

    def teacher_forced(self, prefixes: Sequence[Ids], tokens: Ints) -> Iterator[Piece]:
        for rows, steps, logits in self.inner.teacher_forced([*map(_unmarked, prefixes)], tokens):
            places = zip(rows.tolist(), steps.tolist(), strict=True)
            so_far = [(*prefixes[row], *tokens[row, :step].tolist()) for row, step in places]
            yield rows, steps, self.log_probs(so_far, logits)

    def row_bytes(self, tokens: int) -> int:
        return self.inner.row_bytes(tokens) + 32 * self.alphabet_size

    def shared_bytes(self, prompt: int, steps: int) -> int:
        return self.inner.shared_bytes(prompt, steps)

    def log_probs(self, prefixes: Sequence[Ids], logits: Tensor) -> Tensor:
        """The processors take rows of one length, after prompts of one length."""
        alike, scores = defaultdict(list), torch.empty_like(logits)
        for row, prefix in enumerate(prefixes):
            given = input_of(prefix) if self.reads_prompt else None
            alike[given, without_input(prefix).index(OUTPUT), len(without_input(prefix))].append(
                row
            )
        for (_, prompt, _), rows in alike.items():
            own = [without_input(_unmarked(prefixes[i])) for i in rows]
            ids = torch.tensor(own, dtype=torch.long).to(logits.device)
            processors = self._processors(ids[:, :prompt], input_of(prefixes[rows[0]]))
            scores[rows] = processors(ids, logits[rows])
        top = scores.amax(-1, keepdim=True)
        if self.greedy:
            if top.isnan().any():
                raise not_a_distribution("a model")
            return torch.full_like(scores, -math.inf).scatter_(
                -1, first_largest(scores)[:, None], 0.0
            )
        # Every token can be banned after a prefix that only the other side would draw.
        return scores.masked_fill_(top == -math.inf, 0).log_softmax(-1)

    def _processors(self, prompts: Tensor, given: Input | None) -> Any:
        key = prompts.shape[1], bool(given and given.forced)
        if self.reads_prompt or key not in self.by_prompt_length:
            self.by_prompt_length[key] = self._as_generate_makes_them(prompts, given)
        return self.by_prompt_length[key]

    def _as_generate_makes_them(self, prompts: Tensor, given: Input | None) -> Any:
        from transformers import GenerationConfig, GenerationMixin, WatermarkingConfig

        config, length = GenerationConfig(), prompts.shape[1]
        vars(config).update(self.settings, max_length=length + self.new_tokens)
        if given and given.forced:
            config.forced_bos_token_id, length = given.opening[-1], length - 1
        if given and given.text:  # which is what the settings named encoder_* read
            prompts = prompts.new_tensor([given.text] * len(prompts))
        if config.min_new_tokens is not None:
            config.min_length = length + config.min_new_tokens
        if config.watermarking_config:
            config.watermarking_config = WatermarkingConfig.from_dict(config.watermarking_config)
        maker, text = GenerationMixin(), SimpleNamespace(vocab_size=self.alphabet_size)
        maker.config = SimpleNamespace(is_encoder_decoder=False, get_text_config=lambda: text)
        config.pad_token_id = 0  # nothing is padded, and with none it would warn
        maker._prepare_special_tokens(config, True, prompts.device)
        return maker._get_logits_processor(config, length, prompts, device=prompts.device)


class _Cursor:
    def __init__(self, model: Processed, inner: Cursor, prefixes: Sequence[Ids]):
        self.model, self.inner, self.prefixes = model, inner, prefixes

    def log_probs(self) -> Tensor:
        return self.model.log_probs(self.prefixes, self.inner.log_probs())

    def advance(self, parents: Ints, tokens: Ints) -> None:
        self.inner.advance(parents, tokens)
        edges = np.column_stack([parents, tokens]).tolist()
        self.prefixes = [(*self.prefixes[parent], token) for parent, token in edges]


def _unmarked(prefix: Ids) -> Ids:
    at = prefix.index(OUTPUT)
    return prefix[:at] + prefix[at + 1 :]
