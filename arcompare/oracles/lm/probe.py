"""Short runs on which a faster path, or a copy of a model, must give the model's own logits."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook

from arcompare.errors import InputError, first_line, out_of_memory
from arcompare.oracles.lm.copies import copy_sharing_weights, copy_with_weights
from arcompare.oracles.lm.decoding import StartDecoding, grown
from arcompare.oracles.lm.network import Network
from arcompare.oracles.walk import Ids

SIGNED = [0, 1, 3, 4, 5, 7, 8]  # stored runs hold scores after these prefixes; never change them


class Probe:
    """A short walk with uneven prompts, a fork and a dropped row.

    A step cannot see later tokens, so agreement with plain passes also shows that those did not.
    """

    def __init__(self, prompts: list[Ids], steps: list[tuple[list[int], list[int]]]):
        """Each step is the rows' parents, and their tokens."""
        self.prompts = prompts
        self.steps = [(np.array(parents), np.array(tokens)) for parents, tokens in steps]
        self.prefixes, level = [*prompts], prompts
        for step in self.steps:
            self.prefixes += (level := grown(level, *step))

    @classmethod
    def on_text(cls, network: Network, width: int) -> "Probe":
        """One prompt is a single token, which is shorter than any convolution's window.

        The padding token follows it, since some models leave that out when they count positions.
        """
        a, b, c, d, e = spread_tokens(width)
        context = getattr(network.base.config, "max_position_embeddings", None) or 64
        pad: Any = getattr(network.config, "pad_token_id", None)
        pad = pad if pad in range(width) else b
        prompts = [((a, b, c, d, e) * 4)[: max(context - 3, 4)], (a, c, b), (d,)]
        return cls(prompts, [([0, 1, 1, 2], [a, b, c, pad]), ([2, 0, 3], [d, e, b])])

    @classmethod
    def after(cls, prompts: Sequence[Ids], tokens: Sequence[int], length: int) -> "Probe":
        """Goes through the `tokens` in turn, of which there must be five, for at least 3 places."""
        a, b, c, d, e = tokens[:5]
        first, *others = prompts
        second, *others = others or [first]
        rest = range(3, 3 + len(others))
        steps = [([1, 0, 1, 2, *rest], [a, d, c, e, *[b] * len(rest)])]
        steps += [([2, 1, 0, *(i + 1 for i in rest)], [d, e, b, *[c] * len(rest)])]
        rows = range(3 + len(rest))
        for step in range(len(steps), length - 1):
            steps.append(([*rows], [tokens[(5 * step + row) % len(tokens)] for row in rows]))
        return cls([second, first, (*first, a, b), *others], steps)

    def walk(self, start: StartDecoding) -> Tensor:
        """The logits after each prefix, [prefixes, width]."""
        decoding = start(self.prompts, len(self.prompts) + 1, len(self.steps) + 1)
        logits = [decoding.logits()]
        for step in self.steps:
            decoding.advance(*step)
            logits.append(decoding.logits())
        return torch.cat(logits).float()

    def in_two_passes(self, network: Network) -> Tensor:
        """The same for `on_text`, if no token's logits depend on those after it."""
        ends = [x for x in set(self.prefixes) if not any(y[:-1] == x for y in self.prefixes)]
        *short, long = sorted(ends, key=lambda x: (len(x), x))
        logits: dict[Ids, Tensor] = {}
        for rows, last in (([long], len(self.steps) + 1), (short, len(short[-1]))):
            ids = [row + row[:1] * (len(rows[-1]) - len(row)) for row in rows]
            table = network.run(network.tensor(ids), last)[0]
            for row, own in zip(ids, table, strict=True):
                logits |= {row[: len(row) - back]: own[-1 - back] for back in range(last)}
        return torch.stack([logits[prefix] for prefix in self.prefixes]).float()

    def one_by_one(self, plain: Callable[[Ids, int], Tensor]) -> Tensor:
        """The same from a pass for each row's end. `plain` gives a prefix's last few logits."""
        logits: dict[Ids, Tensor] = {}
        for end in sorted(self.prefixes, key=len, reverse=True):
            if end not in logits:
                shortest = min(len(x) for x in self.prefixes if end[: len(x)] == x)
                table = plain(end, len(end) - shortest + 1)
                logits |= {end[: shortest + i]: row for i, row in enumerate(table)}
        return torch.stack([logits[prefix] for prefix in self.prefixes])


def spread_tokens(width: int) -> list[int]:
    return [width * i // 7 for i in (3, 5, 2, 6, 4)]


def fault_in(check: Callable[[], str | None]) -> str | None:
    try:
        return check()
    except Exception as failure:  # an unknown architecture may fail in any way
        if out_of_memory(failure):
            raise
        return first_line(failure)


def mismatch(got: Tensor, want: Tensor, half: bool) -> str | None:
    """How two tables of logits differ, if by more than rounding.

    A row's common part rounds by its own size, which in GPT-2 is far over the spread.
    """
    got, want = (logits.float().nan_to_num(torch.nan, neginf=0) for logits in (got, want))
    off = got - want
    within_rows = _centred(off).norm() / _centred(want).norm()
    error = torch.maximum(within_rows, off.norm() / want.norm()).item()
    if error <= (0.1 if half else 2e-4) or torch.equal(got, want):
        return None
    return f"its logits are off by {error:.1e} of their spread"


def _centred(rows: Tensor) -> Tensor:
    return rows - rows.mean(-1, keepdim=True)


class ShortPass(NamedTuple):
    """By which a copy or a second load is checked. It does not keep its model alive."""

    logits: Tensor
    layers: set[str]  # that ran
    half: bool

    @classmethod
    def of(cls, model: Any) -> "ShortPass":
        network = Network(model)
        width = getattr(network.config, "vocab_size", None) or 2
        ids = network.tensor([spread_tokens(width)[:4]])
        # By their attributes, which a layer shares with the original that it stands for.
        ran: set[int] = set()
        with register_module_forward_pre_hook(lambda layer, _: ran.add(id(vars(layer)))):
            if network.base.config.is_encoder_decoder:
                given = _made_up_input(network, ids)
                logits = network.call(**given, decoder_input_ids=ids, use_cache=False).logits[0]
            else:
                logits = network.run(ids, ids.shape[1])[0][0]
        layers = {path for path, layer in model.named_modules() if id(vars(layer)) in ran}
        return cls(logits, layers, network.half)

    def mismatch(self, other: "ShortPass", exact: bool = False) -> str | None:
        """`exact` is for the same operations, which round alike even in half precision."""
        return mismatch(other.logits, self.logits, self.half and not exact)


def _made_up_input(network: Network, ids: Tensor) -> dict[str, Tensor]:
    """Of a size that the encoder takes, by its config."""
    name, config = network.base.main_input_name, network.base.get_encoder().config
    shape: tuple[int, ...]
    if name == "input_ids":
        return {name: ids}
    if name == "pixel_values" and (size := getattr(config, "image_size", None)):
        shape = getattr(config, "num_channels", 3), *((size, size) if type(size) is int else size)
    elif config.model_type == "whisper":
        shape = config.num_mel_bins, 2 * config.max_source_positions
    elif name in ("input_values", "inputs"):
        shape = (8000,)
    else:
        raise InputError(
            f"a copy of a {type(network.base).__name__} cannot be checked against it; give the "
            "two sides as separately loaded models, each with its adapter applied"
        )
    waves = torch.arange(torch.Size(shape).numel(), device=network.device).sin()
    return {name: waves.view(1, *shape).to(network.base.dtype)}


def checked_copy(model: Any, name: str, shares: bool = True) -> Any:
    """A copy that runs the same layers, each its own, and gives the same logits."""
    copied = copy_sharing_weights if shares else copy_with_weights
    if not Network(model).patched:  # nothing but the libraries' own classes, which copy exactly
        return copied(model)
    original = ShortPass.of(model)
    own = ShortPass.of(replica := copied(model))
    idle = min(original.layers - own.layers, default=None)
    if fault := f"its own {idle} does not run" if idle else original.mismatch(own, exact=True):
        raise InputError(
            f"{name} has hooks or patches that do not work on a copy of it, where {fault}; "
            "give the two sides as separately loaded models, each with its adapter applied"
        )
    return replica
