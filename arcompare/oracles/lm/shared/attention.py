"""One pass's attention, put in place of the model's own through transformers' registries.

The model makes the queries, keys and values, and states the rule for which positions see which.
So windows and chunks are its own, and apply to each row's true positions.

A softmax over all the keys is a mixture of the softmaxes over each part, weighted by each part's
total of exp(score). So the parts can be attended to apart, and merged with nothing approximated.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.masking_utils import causal_mask_function

from arcompare.oracles.lm.decoding import Upload
from arcompare.oracles.lm.network import ATTENTION, Network
from arcompare.oracles.lm.patches import overriding
from arcompare.oracles.walk import Ints

NAME = "arcompare"
ABSENT = -1
HARMLESS = ("position_ids", "cache_position")  # tensors that attention is given and does not use

KeysValues = tuple[Tensor, Tensor]

SCORES_AT_ONCE = 2**25


@dataclass(frozen=True)
class Stack:
    """Runs of tokens side by side, padded on the right."""

    states: dict[int, KeysValues]  # by layer, [runs, heads, columns, size]
    start: Ints  # the position of each run's first token
    length: Ints


class StackView(NamedTuple):
    stack: Stack
    run: Ints  # that each row reads, or ABSENT


class Attended(NamedTuple):
    mean: Tensor  # of the values, [..., size]
    log_total: Tensor  # of exp(score), [..., 1], in float32 at least


class _Seating(NamedTuple):
    """A part's rows, gathered by the run that they read."""

    rows: Tensor  # [runs, seats]; a spare seat holds row 0
    seat: Tensor  # of each row in `rows.flatten()`, or ABSENT
    start: Tensor
    length: Tensor


@dataclass(frozen=True)
class _Rule:
    """Travels through the model in place of a mask."""

    sees: Callable[..., Tensor]  # (batch, head, query position, key position)


class Attention:
    def __init__(self, network: Network, parts: Sequence[StackView], positions: Ints, *more: Ints):
        """The first part is the rows' own tokens. `more` go to the device in the same transfer."""
        self.network, self.parts = network, parts
        seatings = [x for part in parts for x in _seat(part)]
        self.upload = Upload([*seatings, positions, *more])
        self.positions, self.more = self.upload.on(network.device)[len(seatings)], len(more)
        self.layer_of: dict[int, tuple[int, KeysValues]] = {}  # by the id of the keys
        self.biases: dict[tuple[Any, ...], Tensor | None] = {}
        # A model that was loaded with SDPA runs without its soft cap, and is measured as it runs.
        self.caps = network.config._attn_implementation != "sdpa"

    def extras(self, device: torch.device) -> list[Tensor]:
        return self.upload.on(device)[-self.more :]

    def note(self, layer: int, own: KeysValues) -> KeysValues:
        """Keys are known by their identity, which also serves layers that borrow another's."""
        self.layer_of[id(own[0])] = layer, own
        return own

    @contextmanager
    def in_use(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            with overriding(ATTENTION, [(x, NAME) for x in self.network.configs.values()]):
                yield
        finally:
            _current.reset(token)

    def __call__(
        self, query: Tensor, keys: Tensor, values: Tensor, rule: Any, options: dict[str, Any]
    ) -> Tensor:
        """From [rows, heads, tokens, size] to [rows, tokens, heads, size]."""
        layer, own = self.layer_of.get(id(keys), (0, (None, None)))
        sinks = options.pop("s_aux", None)
        unknown = any(isinstance(x, Tensor) for name, x in options.items() if name not in HARMLESS)
        if own[1] is not values or not isinstance(rule, _Rule) or unknown:
            raise NotImplementedError("its attention is of its own kind")
        scale = options.get("scaling") or query.shape[-1] ** -0.5
        softcap = options.get("softcap") if self.caps else None

        grouped = query.transpose(1, 2).unflatten(2, (keys.shape[1], -1))
        total = self._over(0, grouped, (keys, values), rule, scale, softcap)
        for index, part in enumerate(self.parts[1:], 1):
            held = part.stack.states[layer]
            total = merge(total, self._over(index, grouped, held, rule, scale, softcap))
        mean = total.mean if sinks is None else with_sinks(total, sinks.view(keys.shape[1], -1, 1))
        return mean.flatten(2, 3).to(query.dtype)

    def _over(
        self,
        index: int,
        query: Tensor,
        held: KeysValues,
        rule: _Rule,
        scale: float,
        softcap: float | None,
    ) -> Attended:
        """Attention over one part, for queries [rows, tokens, key heads, group, size].

        All the queries that read one run's keys go into one product.
        """
        seating = self._seating(index, query.device)
        (runs, seats), (_, tokens, heads, group, size) = seating.rows.shape, query.shape
        seated = query.index_select(0, seating.rows.flatten())
        folded = seated.view(runs, -1, heads, group, size).transpose(1, 2).flatten(2, 3)
        kind = index, rule.sees, group, query.dtype, query.device
        if kind not in self.biases:
            self.biases[kind] = self._bias(index, rule, query)

        def by_row(x: Tensor) -> Tensor:
            by_seat = x.unflatten(2, (seats, tokens, group)).permute(0, 2, 3, 1, 4, 5)
            return by_seat.flatten(0, 1).index_select(0, seat)

        partial = ABSENT in self.parts[index].run
        seat = seating.seat.clamp(min=0) if partial else seating.seat
        mean, log_total = map(by_row, attend(folded, *held, self.biases[kind], scale, softcap))
        if partial:
            log_total.masked_fill_(seating.seat.view(-1, 1, 1, 1, 1) == ABSENT, -math.inf)
        return Attended(mean, log_total)

    def _bias(self, index: int, rule: _Rule, query: Tensor) -> Tensor | None:
        """What hides padding and the keys that the rule forbids, [runs, 1, queries, columns]."""
        lengths, (_, tokens, _, group, _) = self.parts[index].stack.length, query.shape
        all_seen = rule.sees is causal_mask_function and (index > 0 or tokens == 1)
        if all_seen and lengths.min() == lengths.max():
            return None
        seating = self._seating(index, self.network.device)
        columns = torch.arange(lengths.max(), device=self.network.device)
        seen = (columns < seating.length[:, None])[:, None]
        if not all_seen:
            asking = self.positions[seating.rows].flatten(1)[:, :, None]
            seen = seen & rule.sees(0, 0, asking, (seating.start[:, None] + columns)[:, None])
            seen = seen.repeat_interleave(group, 1)
        # Finite, so that a part which is wholly hidden gets no weight and makes no NaN.
        hidden = torch.finfo(query.dtype).min / 2
        bias = query.new_full(seen.shape, hidden).masked_fill_(seen.to(query.device), 0)
        return bias[:, None]

    def _seating(self, index: int, device: torch.device) -> _Seating:
        fields = len(_Seating._fields)
        return _Seating(*self.upload.on(device)[fields * index : fields * (index + 1)])


def _seat(part: StackView) -> tuple[Ints, Ints, Ints, Ints]:
    """The fields of a `_Seating`."""
    readers = np.flatnonzero(part.run != ABSENT)
    readers = readers[part.run[readers].argsort(kind="stable")]
    run = part.run[readers]
    rank = np.arange(len(run)) - run.searchsorted(run)
    rows = np.zeros((len(part.stack.start), rank.max() + 1), np.int64)
    rows[run, rank] = readers
    seat = np.full(len(part.run), ABSENT)
    seat[readers] = run * rows.shape[1] + rank
    return rows, seat, part.stack.start, part.stack.length


def _attention(
    module: Any, query: Tensor, key: Tensor, value: Tensor, attention_mask: Any, **options: Any
) -> tuple[Tensor, None]:
    return _current.get()(query, key, value, attention_mask, options), None


def _mask(mask_function: Callable[..., Tensor], **_: Any) -> _Rule:
    return _Rule(mask_function)


def attend(
    queries: Tensor,
    keys: Tensor,
    values: Tensor,
    bias: Tensor | None,
    scale: float,
    softcap: float | None,
) -> Attended:
    """The first three are [batch, heads, tokens, size]. `bias` is added to the scores."""
    if queries.is_cpu and softcap is None and keys.shape == values.shape:
        fused = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu
        mean, log_total = fused(queries, keys, values, attn_mask=bias, scale=scale)
        return Attended(mean.to(log_total.dtype), log_total[..., None])

    wide = torch.promote_types(queries.dtype, torch.float32)
    keys, values = keys.to(wide), values.to(wide)
    size, pieces = max(1, SCORES_AT_ONCE // keys.shape[:3].numel()), []
    for first in range(0, queries.shape[2], size):
        some = slice(first, first + size)
        scores = (queries[:, :, some].to(wide) * scale) @ keys.mT
        if softcap is not None:
            scores.div_(softcap).tanh_().mul_(softcap)
        if bias is not None:
            scores += bias.expand(-1, -1, queries.shape[2], -1)[:, :, some]
        top = scores.amax(-1, keepdim=True)
        total = scores.sub_(top).exp_().sum(-1, keepdim=True)
        pieces.append((scores @ values / total, top + total.log()))
    return Attended(*(torch.cat(column, 2) for column in zip(*pieces, strict=True)))


def merge(first: Attended, second: Attended) -> Attended:
    share = (second.log_total - first.log_total).sigmoid_()
    log_total = torch.logaddexp(first.log_total, second.log_total)
    return Attended(torch.lerp(first.mean, second.mean, share), log_total)


def with_sinks(attended: Attended, sinks: Tensor) -> Tensor:
    """The mean when each head has one more score, whose value is zero."""
    return attended.mean * (attended.log_total - sinks).sigmoid()


_current: ContextVar[Attention] = ContextVar("attention")
AttentionInterface.register(NAME, _attention)
AttentionMaskInterface.register(NAME, _mask)
