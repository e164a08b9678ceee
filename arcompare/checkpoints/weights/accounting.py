"""Each of a model's weights comes from its files, and each in its files has a place or is named.

The reports are those of transformers' `from_pretrained`.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

from torch import nn

from arcompare.errors import InputError
from arcompare.system.notices import notify

Report = dict[str, Any]

_CLASSES = re.compile(r"Classification|QuestionAnswering|MultipleChoice|Reward|ForScore")
_WEIGHTS = re.compile(r"(^|\.)(score|classifier|qa_outputs|(v|value|reward|score)_head)\.")


def unknown_prefix(model: Any, report: Report, key: str) -> str | None:
    """What stands before the names of the missing weights in the file, such as `policy.`."""
    found = defaultdict(set)
    missing = _spellings(model, report["missing_keys"])
    for weight in report["unexpected_keys"] if missing else ():
        if prefix := _prefix_of(weight, missing):
            found[prefix].add(weight)
    best, *others = sorted(found, key=lambda x: (-len(found[x]), x)) or [""]
    if others and 2 * len(found[others[0]]) > len(found[best]):
        raise InputError(
            f"{key} holds several models, under {best} and {others[0]}; "
            "save the one to be measured by itself"
        )
    return best or None


def require_all_placed(model: Any, report: Report, key: str) -> None:
    if misshapen := sorted(report.get("mismatched_keys", ())):
        weight, saved, wanted = misshapen[0]
        raise InputError(
            f"{key} has {len(misshapen)} weights of other shapes than its config implies, such as "
            f"{weight}: {list(saved)} for {list(wanted)}"
        )
    stray = sorted(report["unexpected_keys"])
    if missing := sorted(report["missing_keys"]):
        instead = f"; it holds others, such as {stray[0]}" if stray else ""
        raise InputError(
            f"{key} lacks {len(missing)} of its weights, such as {missing[0]}; "
            f"they would be filled at random{instead}"
        )
    # Other heads may lie unused. An adapter, a scale, a bias or a whole block may not.
    linear = {path for path, layer in model.named_modules() if isinstance(layer, nn.Linear)}
    stacks, draft_head = _stacks(model), getattr(model.config, "num_nextn_predict_layers", 0)
    for weight in stray:
        surplus = _in_stack(weight, stacks) is False and not draft_head
        if "lora_" in weight or weight.rpartition(".")[0] in linear or surplus:
            raise InputError(f"{key} holds weights that would be ignored, such as {weight}")


def notify_of_idle_weights(model: Any, report: Report, key: str) -> None:
    """Stray weights that lie inside a block, or that repeat the model's own names."""
    stacks, own = _stacks(model), {name for name, _ in model.named_parameters()}
    idle = sorted(
        weight
        for weight in report["unexpected_keys"]
        if (_in_stack(weight, stacks) and not is_computed_buffer(weight)) or _prefix_of(weight, own)
    )
    if idle:
        notify(f"{key} holds {len(idle)} weights that its model does not use, such as {idle[0]}")


def _spellings(model: Any, names: Collection[str]) -> set[str]:
    """transformers finds a body's weights with or without the body's own name before them."""
    return {*names, *(name.removeprefix(f"{model.base_model_prefix}.") for name in names)}


def _prefix_of(weight: str, names: Collection[str]) -> str | None:
    cuts = (dot.end() for dot in re.finditer(r"\.", weight))
    return next((weight[:cut] for cut in cuts if weight[cut:] in names), None)


def _stacks(model: Any) -> dict[str, int]:
    """The number of blocks in each list of them."""
    return {path: len(x) for path, x in model.named_modules() if type(x) is nn.ModuleList}


def _in_stack(weight: str, stacks: dict[str, int]) -> bool | None:
    """Whether the model has this weight's block. None if it is of no list of blocks."""
    block = re.fullmatch(r"(.*?)\.(\d+)\..*", weight)
    return int(block[2]) < stacks[block[1]] if block and block[1] in stacks else None


def is_computed_buffer(weight: str) -> bool:
    """Masks and frequencies, which a model works out itself. Earlier releases saved them."""
    return bool(re.search(r"(attn|attention)\.(masked_)?bias$|mask$|inv_freq|_cached$", weight))


def scoring_head(classes: Iterable[str], stray_weights: Iterable[str] = ()) -> str | None:
    """What shows that a model is a language model's body under another head, if anything does."""
    signs = [*filter(_CLASSES.search, classes), *filter(_WEIGHTS.search, sorted(stray_weights))]
    return f"a reward model or classifier ({', '.join(signs[:2])})" if signs else None
