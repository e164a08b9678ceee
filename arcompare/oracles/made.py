"""MADE (Germain, Gregor, Murray and Larochelle): a masked autoencoder over binary vectors."""

import json
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import torch
import torch.nn.functional as F
from safetensors import SafetensorError
from safetensors.torch import load_file, save
from torch import Tensor, nn

from arcompare.errors import InputError, first_line
from arcompare.oracles.precision import full_precision
from arcompare.oracles.protocols import Decoder, digest
from arcompare.oracles.walk import Cursor, Ids, Ints
from arcompare.system.files import check_format, replace_file

CONFIG, WEIGHTS = "made.json", "model.safetensors"
FORMAT = 1  # the oldest that holds all of a net


class MADE(nn.Module):
    """Output i is the logit of variable i given the variables before it in `order`."""

    def __init__(
        self, size: int, hidden: Sequence[int] = (256,), order: Sequence[int] | None = None
    ):
        super().__init__()
        self.size, self.hidden = size, tuple(hidden)
        self.order = tuple(map(int, range(size) if order is None else order))
        if size < 1 or sorted(self.order) != list(range(size)):
            raise InputError(f"a MADE's order must hold each of 0 to {size - 1} once")
        # A unit of degree d may see the variables of rank d or less.
        rank = torch.tensor(self.order).argsort()
        degrees = [rank, *(torch.arange(width) % max(size - 1, 1) for width in hidden), rank - 1]
        self.layers = nn.ModuleList(_Masked(a <= b[:, None]) for a, b in pairwise(degrees))

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers[:-1]:
            x = layer(x).relu()
        logits: Tensor = self.layers[-1](x)
        return logits

    def log_prob(self, x: Tensor) -> Tensor:
        """The log-probability of each row of 0s and 1s."""
        return -F.binary_cross_entropy_with_logits(self(x), x, reduction="none").sum(-1)

    def save(self, folder: str | Path) -> None:
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        config = {"format": FORMAT, "size": self.size, "hidden": self.hidden, "order": self.order}
        replace_file(folder / WEIGHTS, save(self.state_dict()))
        replace_file(folder / CONFIG, json.dumps(config) + "\n")

    @classmethod
    def load(cls, folder: str | Path) -> "MADE":
        folder = Path(folder)
        try:
            config = json.loads((folder / CONFIG).read_bytes())
            check_format(config, folder / CONFIG)
            net = cls(config["size"], config["hidden"], config["order"])
            net.load_state_dict(load_file(folder / WEIGHTS))
        except (OSError, ValueError, KeyError, TypeError, RuntimeError, SafetensorError) as error:
            raise InputError(f"{folder} holds no usable MADE net: {first_line(error)}") from error
        return net


class _Masked(nn.Linear):
    mask: Tensor

    def __init__(self, mask: Tensor):
        super().__init__(mask.shape[1], mask.shape[0])
        self.register_buffer("mask", mask, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, self.weight * self.mask, self.bias)


class MadeOracle(Decoder):
    """Prefixes run in the net's own order."""

    order: Ids

    def __init__(self, net: MADE):
        self.net, self.alphabet_size, self.length, self.order = net, 2, net.size, net.order

    def start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Cursor:
        return _MadeCursor(self.net, prefixes)

    def row_bytes(self, tokens: int) -> int:
        return super().row_bytes(tokens) + 8 * sum(self.net.hidden)

    def fingerprint(self) -> str:
        return digest([torch.tensor(self.order), *self.net.state_dict().values()])


class _MadeCursor:
    def __init__(self, net: MADE, prefixes: Sequence[Ids]):
        self.net, self.order = net, torch.tensor(net.order)
        self.step = torch.tensor([len(prefix) for prefix in prefixes])
        drawn = torch.tensor([[*prefix, *[0] * (net.size - len(prefix))] for prefix in prefixes])
        self.x = drawn[:, self.order.argsort()]

    @torch.inference_mode()
    def log_probs(self) -> Tensor:
        weight = next(self.net.parameters())
        with full_precision([weight.device.type]):
            logits = self.net(self.x.to(weight)).cpu().double()
        logit = logits.gather(1, self.order[self.step, None])
        if logit.isnan().any():
            raise InputError("a MADE net gave NaN; check its weights")
        return F.logsigmoid(torch.cat([-logit, logit], 1))

    def advance(self, parents: Ints, tokens: Ints) -> None:
        rows = torch.as_tensor(parents)
        self.x, step = self.x[rows], self.step[rows]
        self.x.scatter_(1, self.order[step, None], torch.as_tensor(tokens)[:, None])
        self.step = step + 1
