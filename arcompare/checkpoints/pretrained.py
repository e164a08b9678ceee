"""One checkpoint through transformers: every weight in its place, and the same at each load."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from arcompare.checkpoints import gguf
from arcompare.checkpoints.finding.sources import ADAPTER_CONFIG, Source
from arcompare.checkpoints.finding.unread import listing
from arcompare.checkpoints.finding.weight_files import (
    WEIGHT_FILES,
    WEIGHT_SUFFIXES,
    fetched,
    is_pickle,
    mlx_wrote,
    model_files,
    read_weights,
    refuse_packed_mlx,
    weight_names,
)
from arcompare.checkpoints.inputs.kinds import auto_class, has_encoder
from arcompare.checkpoints.weights.accounting import (
    is_computed_buffer,
    notify_of_idle_weights,
    require_all_placed,
    scoring_head,
    unknown_prefix,
)
from arcompare.checkpoints.weights.compact import as_stored
from arcompare.checkpoints.weights.placement import Placement, gpus
from arcompare.checkpoints.weights.wrappers import WRAPPER_NAMES, without, wrapper_names
from arcompare.errors import InputError
from arcompare.oracles.lm.patches import is_foreign
from arcompare.oracles.lm.probe import ShortPass
from arcompare.settings.schema import SideSettings
from arcompare.system.memory import return_freed_memory
from arcompare.system.notices import collecting, notify
from arcompare.system.randomness import seeded

Doubt = Callable[[Any, bool], bool]
"""Whether a model may hold more than its files did, given whether random numbers were drawn."""


def load_pretrained(
    source: Source,
    config: Any,
    side: SideSettings,
    name: str,
    placement: Placement,
    pictures: bool = False,
) -> Any:
    key = f"{name}.path"
    if source.gguf_file:
        model, report = gguf.load_weights(source, config, name, placement)
    else:
        files = fetched(source, model_files(source, config))
        refuse_packed_mlx(source, config, files, key)
        if not files:
            _require_no_other_files(source, config, key)
        model, report = _from_files(source, files, config, side, placement, pictures)
        if prefix := unknown_prefix(model, report, key):
            del model
            model, report = _from_files(source, files, config, side, placement, pictures, prefix)
        if mlx_wrote(files):
            key += ", which MLX wrote,"
            notify(f"{key} is run by transformers; MLX may lay out or round it otherwise")
    if has_encoder(config):  # a decoder never reads the pooled output, and TrOCR has none
        report["missing_keys"] = [x for x in report["missing_keys"] if "encoder.pooler." not in x]
    head = scoring_head(getattr(config, "architectures", None) or (), report["unexpected_keys"])
    if head and report["missing_keys"]:
        raise InputError(f"{key} is {head}, with no output layer for tokens; give a causal LM")
    require_all_placed(model, report, key)
    notify_of_idle_weights(model, report, key)
    if head:
        notify(
            f"{key} is {head}; that head is left out, and its body is measured as a language model"
        )
    return model


def skeleton(config: Any, trust_remote_code: bool = False, pictures: bool = False) -> Any:
    """The model without values."""
    auto, config = auto_class(config, pictures), copy.deepcopy(config)
    kind, text = auto._model_mapping.get(type(config), None), config.get_text_config()
    only_text = text is not config and getattr(kind, "config_class", None) is type(text)
    with torch.device("meta"):
        if not only_text or getattr(config, "auto_map", None):
            return auto.from_config(config, trust_remote_code=trust_remote_code)
        # transformers 5.0 would hand the whole model's config to the half that reads text.
        if scheme := getattr(config, "quantization_config", None):
            text.quantization_config = scheme
        return kind._from_config(text)


def _from_files(
    source: Source,
    files: list[Path],
    config: Any,
    side: SideSettings,
    placement: Placement,
    pictures: bool,
    prefix: str = "",
) -> Any:
    """The model, and transformers' report of missing, unexpected and misshapen weights."""
    options = {"dtype": placement.dtype, "output_loading_info": True, **placement.options()}
    options["ignore_mismatched_sizes"] = True  # or it raises without naming them
    if not (prefix or placement.compact or _needs_direct_reading(source, files, side)):
        options |= {"trust_remote_code": side.trust_remote_code, **source.options}
        return auto_class(config, pictures).from_pretrained(source.place, **options)
    empty = skeleton(config, side.trust_remote_code, pictures)
    wrappers, saved = wrapper_names(empty), read_weights(files, side.trust_pickle)
    weights = {
        key if (plain := without(wrappers, key.removeprefix(prefix))) in saved else plain: weight
        for key, weight in saved.items()
    }
    if placement.compact:
        weights = {key: as_stored(weight) for key, weight in weights.items()}
    # The text half of a composite model has a config of its own, but not its own stored dtype.
    empty.config.dtype = config.dtype
    return type(empty).from_pretrained(None, config=empty.config, state_dict=weights, **options)


def _needs_direct_reading(source: Source, files: list[Path], side: SideSettings) -> bool:
    if not files:
        return False
    if side.trust_pickle and is_pickle(files[0]):
        return True  # transformers does not pass weights_only=False on to every file that it reads
    if source.has(ADAPTER_CONFIG):
        return True  # it would apply that adapter unasked
    return any(without(WRAPPER_NAMES, key) != key for key in weight_names(files))


def _require_no_other_files(source: Source, config: Any, key: str) -> None:
    """With none, transformers says what it looked for. A model's own code may read any file."""
    found = [name for name in source.sizes or () if name.endswith(WEIGHT_SUFFIXES)]
    if found and not getattr(config, "auto_map", None):
        has_gguf = any(name.endswith(".gguf") for name in found)
        advice = "; give a GGUF file by its name" if has_gguf else ""
        raise InputError(
            f"{key}: {source} holds {listing(found)}, but weights are read only from "
            f"{', '.join(WEIGHT_FILES)}{advice}"
        )


def repeatably(load: Callable[[], Any], key: str, doubt: Doubt) -> Any:
    """A load that is in doubt is made again from another seed, and the two models are compared.

    The seeds are fixed, so workers and a resumed run have the same model even if those differ.
    """
    devices = gpus() if torch.cuda.is_initialized() else []
    with seeded(0, devices) as has_drawn:
        model = load()
        if not doubt(model, has_drawn()):
            return model
    first = ShortPass.of(model)
    del model
    return_freed_memory()
    with seeded(1, devices), collecting():
        model = load()
    if fault := first.mismatch(ShortPass.of(model), exact=True):
        notify(
            f"{key} is another model each time that it is loaded, as some of it is left to "
            f"chance: {fault}. The one that is measured need not be the one that was trained; "
            "save that one whole, with any adapter merged"
        )
    return model


def built_by_other_code(model: Any, has_drawn: bool) -> bool:
    """transformers' own models draw only for weights, which their files then write over."""
    modules = list(model.modules())
    if not any(is_foreign(kind.__init__) for kind in {type(module) for module in modules}):
        return False
    unsaved = [name for x in modules for name in x._non_persistent_buffers_set]
    unsaved += [name for x in modules for name, value in vars(x).items() if torch.is_tensor(value)]
    return has_drawn or not all(map(is_computed_buffer, unsaved))
