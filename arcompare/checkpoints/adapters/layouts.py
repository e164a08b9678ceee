"""An adapter names the layers of the model that it was trained on. Its base may name them anew.

One layer is `model.layers.0` in a text model, `model.language_model.layers.0` in a vision-language
model, `language_model.model.layers.0` in that model under transformers 4, and
`_orig_mod.model.layers.0` once compiled.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from arcompare.checkpoints.weights.wrappers import without, wrapper_names

PEFT_PREFIX = "base_model.model."
CONTAINERS = frozenset({"model", "language_model", "text_model"})
_NOT_TEXT = re.compile(r"(model\.)?\w*(vision|visual|audio|image|multi_modal|mm_projector)")


class LayerNames:
    """The paths of a model's layers, to be found from their paths in any other layout."""

    def __init__(self, model: nn.Module):
        self.wrappers = wrapper_names(model)
        self.paths = {path for path, _ in model.named_modules(remove_duplicate=False)}
        self.by_essence: dict[str, list[str]] = defaultdict(list)
        for path in self.paths:
            if path and path.rpartition(".")[2] not in CONTAINERS:
                self.by_essence[_essence(path)].append(path)

    def find(self, name: str) -> str | None:
        """The name of a layer or a weight here, by the deepest layer on its path that is here."""
        parts = without(self.wrappers, name).split(".")
        for depth in range(len(parts), 0, -1):
            path, rest = ".".join(parts[:depth]), parts[depth:]
            if parts[depth - 1] in CONTAINERS:
                continue
            matches = [path] if path in self.paths else self.by_essence.get(_essence(path), [])
            if len(matches) == 1:
                return ".".join([*matches, *rest])
        return None

    def begins(self, name: str) -> bool:
        """Whether this weight's path starts at the top of the model."""
        parts = name.split(".")
        whole = (".".join(parts[:depth]) in self.paths for depth in range(1, len(parts)))
        return any(x and part not in CONTAINERS for x, part in zip(whole, parts, strict=False))

    def place(self, name: str) -> str | None:
        """As `find`, but None only for a tower that the model lacks and text never reaches."""
        plain = without(self.wrappers, name)
        return self.find(plain) or (None if _NOT_TEXT.match(plain) else plain)

    def places(self, names: Iterable[str]) -> list[str]:
        return list(filter(None, map(self.place, names)))


def fitted(saved: dict[str, Tensor], config: Any, base: nn.Module) -> dict[str, Tensor]:
    """An adapter's weights under the base's names. Where those differ, `config` is aimed anew."""
    layout = LayerNames(base)
    weights, moves = {}, {}
    prefix = _prefix(saved, layout)
    for key, weight in saved.items():
        plain = without(layout.wrappers, key)
        if prefix != PEFT_PREFIX:
            plain = PEFT_PREFIX + plain.removeprefix(prefix)
        if not plain.startswith(PEFT_PREFIX):
            weights[plain] = weight
        elif new := layout.place(plain.removeprefix(PEFT_PREFIX)):
            weights[PEFT_PREFIX + new] = weight
            moves[(key.partition("base_model.")[2] or key).removeprefix("model.")] = new
    if weights.keys() != saved.keys() and not config.is_prompt_learning:
        _aim_at_tuned_layers(config, moves, layout)
        _aim_at_whole_layers(config, layout)
    return weights


def _prefix(saved: Iterable[str], layout: LayerNames) -> str:
    """What comes before the layers' paths: PEFT's own, unless another fits where that does not."""
    keys = [without(layout.wrappers, key) for key in saved]
    usual = [key.removeprefix(PEFT_PREFIX) for key in keys if key.startswith(PEFT_PREFIX)]
    if any(layout.find(name) or _NOT_TEXT.match(name) for name in usual):
        return PEFT_PREFIX
    parts = keys[0].split(".") if keys else []
    for depth in range(len(parts)):
        prefix = "".join(f"{part}." for part in parts[:depth])
        # The top layer by its very name, since a tower's inner layers may be named as the text's.
        if all(key.startswith(prefix) and layout.begins(key.removeprefix(prefix)) for key in keys):
            return prefix
    return PEFT_PREFIX


def _aim_at_tuned_layers(config: Any, moves: dict[str, str], layout: LayerNames) -> None:
    """Patterns may spell out the old layout, so name each layer that has weights in full."""
    from peft.mapping import PEFT_TYPE_TO_PREFIX_MAPPING
    from peft.utils.other import get_pattern_key

    mark = "." + PEFT_TYPE_TO_PREFIX_MAPPING[config.peft_type]
    layers = {new.split(mark)[0]: old.split(mark)[0] for old, new in moves.items() if mark in new}
    for setting in ("rank_pattern", "alpha_pattern"):
        if values := getattr(config, setting, None):
            by_layer = {
                new: values[pattern]
                for new, old in layers.items()
                for spelling in (without(layout.wrappers, old), old)
                if (pattern := get_pattern_key(values, spelling)) in values
            }
            setattr(config, setting, by_layer)

    # A layer of experts is tuned through its parameters, and is no target itself.
    parameters = layout.places(getattr(config, "target_parameters", None) or ())
    if parameters:
        config.target_parameters = parameters
    holders = tuple(name.rpartition(".")[0] for name in parameters)
    config.target_modules = {x for x in layers.keys() & layout.paths if not x.endswith(holders)}
    config.layers_to_transform = config.layers_pattern = config.exclude_modules = None


def _aim_at_whole_layers(config: Any, layout: LayerNames) -> None:
    if whole := getattr(config, "modules_to_save", None):
        config.modules_to_save = layout.places(whole)
    if isinstance(tokens := getattr(config, "trainable_token_indices", None), dict):
        config.trainable_token_indices = {layout.place(x): ids for x, ids in tokens.items()}


def _essence(path: str) -> str:
    return without(CONTAINERS, path.replace("vision_tower.vision_model.", "vision_tower."))
