"""Cross-attention for rows with different inputs, each of whose keys and values is held once.

A query attends to the encoder's output without regard to the other queries. So all the rows of one
input can go through the model's own layer as one long row, with the arguments and the cache that
the layer had when that input first ran. Nothing is padded, and nothing is copied for a row.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from arcompare.oracles.lm.placement import Upload
from arcompare.oracles.walk import Ints

ENCODED = ("key_value_states", "encoder_hidden_states")

Calls = dict[nn.Module, dict[str, Any]]
"""What each layer was given beside its queries, for one input and one token."""

Instead = Callable[[nn.Module, Callable[..., Any], Tensor, dict[str, Any]], Any]
"""From a layer, its own `forward`, its queries and its other arguments."""


class Crossing:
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

    @contextmanager
    def _replaced(self, instead: Instead) -> Iterator[None]:
        with ExitStack() as undo:
            for layer in self.layers:
                own = vars(layer)
                if "forward" in own:  # as accelerate leaves it
                    undo.callback(own.__setitem__, "forward", own["forward"])
                else:
                    undo.callback(own.pop, "forward")
                own["forward"] = partial(self._call, instead, layer, layer.forward)
            yield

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
