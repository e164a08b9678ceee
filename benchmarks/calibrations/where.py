"""Groups, worst prompts and layers. Each case misses if any one of its intervals does."""

import copy
import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from transformers import LlamaConfig, LlamaForCausalLM

from arcompare import compare, compare_layers
from benchmarks.calibrations import Check
from tests.support.cases import BASE, UNEVEN, Claim
from tests.support.needle import LENGTH, true_distances


def claims(figures: Sequence[Any]) -> list[Claim]:
    return [(x["tv"], x["low"], x["high"]) for x in figures]


def errors(figures: Sequence[Any], truths: Sequence[float]) -> list[Claim]:
    """For a claim whose subject the run chooses: it holds if this holds 0."""
    return [(a - x, b - x, c - x) for (a, b, c), x in zip(claims(figures), truths, strict=True)]


GROUPED = [[0]] * 6 + [[1], [2], [2], [0], [2]]
KINDS = ["large"] * 6 + ["mixed"] * 2 + ["twin"] * 2 + ["single"]


def groups(seed: int) -> list[Claim]:
    prompts = [{"prompt": x, "kind": kind} for x, kind in zip(GROUPED, KINDS, strict=True)]
    asked = {"length": LENGTH, "epsilon": 0.08, "group_epsilon": 0.08, "seed": seed}
    return claims(compare(BASE, UNEVEN, prompts=prompts, group_field="kind", **asked).groups)


def true_groups() -> list[float]:
    each = true_distances(GROUPED, (BASE, UNEVEN))
    return [each[np.array(KINDS) == kind].mean() for kind in dict.fromkeys(KINDS)]


def worst_among_equals(seed: int) -> list[Claim]:
    """Every prompt is as bad as the next, so the search picks them for their luck alone."""
    prompts = [[2]] * 40
    asked = {"length": LENGTH, "epsilon": 0.2, "group_epsilon": 0.1, "seed": seed}
    found = compare(BASE, UNEVEN, prompts=prompts, worst_prompts=3, **asked).worst_prompts
    return errors(found, true_distances([prompts[x["index"]] for x in found], (BASE, UNEVEN)))


@cache
def llamas() -> tuple[Any, Any]:
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    torch.manual_seed(0)
    base = LlamaForCausalLM(LlamaConfig(vocab_size=5, num_hidden_layers=2, **sizes)).eval()
    other = copy.deepcopy(base)
    with torch.no_grad():
        for (name, ours), theirs in zip(base.named_parameters(), other.parameters(), strict=True):
            theirs.copy_(ours.normal_(0, 0.3) if ours.ndim > 1 else ours)
            theirs += (0.2 * ("layers.0" in name) + 0.03 * ("layers.1" in name)) * torch.randn_like(
                ours
            )
    return base, other


@cache
def of_parts(names: frozenset[str]) -> float:
    """Plain passes of a copy of the reference with these parts of the candidate."""
    base, other = llamas()
    mixed, starts = copy.deepcopy(base), tuple(f"{name}." for name in names)
    mixed.load_state_dict(
        {key: x for key, x in other.state_dict().items() if key.startswith(starts)}, strict=False
    )
    ids = torch.tensor([[0, *x] for x in itertools.product(range(5), repeat=2)])
    with torch.no_grad():
        p, q = (
            net(ids).logits[:, :2].softmax(-1).gather(2, ids[:, 1:, None]).prod(1)
            for net in (base, mixed)
        )
    return float((p - q).abs().sum() / 2)


BLOCKS = frozenset({"model.layers.0", "model.layers.1"})


@cache
def by_layers(seed: int) -> Any:
    asked = {"prompts": [[0]], "length": 2, "stop": "none", "epsilon": 0.1, "seed": seed}
    return compare_layers(*llamas(), max_tv=0.12, **asked)


def layers(seed: int) -> list[Claim]:
    found = [x for x in by_layers(seed).layers if x["name"] in BLOCKS]
    return errors(found, [of_parts(frozenset([x["name"]])) for x in found])


def keep(seed: int) -> list[Claim]:
    kept = by_layers(seed).keep
    return errors([kept], [of_parts(BLOCKS - set(kept["names"]))])


CASES = {
    "groups of uneven size": Check(groups, true_groups, cost=5),
    "worst prompts among equals": Check(worst_among_equals, lambda: [0.0] * 3, cost=5),
    "layers": Check(layers, lambda: [0.0] * 2, cost=10),
    "parts to keep": Check(keep, lambda: [0.0], cost=10),
}
