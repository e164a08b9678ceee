"""The configs of two models, processors or adapters, key by key.

Both sides are built from their own, so a key that the library's code reads is measured. Any other
is unmeasured unless it is listed as harmless, since another engine may read it.
"""

import inspect
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from transformers import GenerationConfig, PreTrainedConfig

from arcompare.checkpoints.adapters.peft_models import read_config
from arcompare.checkpoints.finding.sources import ADAPTER_CONFIG, Source
from arcompare.checkpoints.inputs.processors import PARTS
from arcompare.checkpoints.library_warnings import silently
from arcompare.execution.folder import INCIDENTAL
from arcompare.pairing.plan import Difference, Plan
from arcompare.sides.protocol import Side

Values = Mapping[str, Any]
HARMLESS = re.compile(
    # Of training, and of heads that write no tokens.
    r"init(ializer)?_(range|std|factor)|.*(layerdrop|dropout_(rate|prob)|loss_coef|_loss_weight)"
    r"|gradient_checkpointing|pretraining_tp|apply_spec_augment|mask_(time|feature)_.*"
    r"|summary_.*|classifier_.*|problem_type|finetuning_task|num_labels"
    # What a pass returns, and how fast.
    r"|output_(attentions|hidden_states|router_logits|past)|return_dict|chunk_size_feed_forward"
    r"|torchscript|use_bfloat16|tf_legacy_loss"
    # Where it came from, and what other tools note for themselves.
    r"|(base_model_)?name_or_path|revision|auto_mapping|inference_mode|runtime_config"
    r"|(tokenizer|processor)_class|unsloth_.*|transformers\.js_config"
    # These are compared apart.
    r"|quantization_config|forced_decoder_ids"
)
_GENERATION = frozenset(vars(GenerationConfig()))  # which old configs hold too
_ATTRIBUTE = re.compile(r"""(?:\b(?:self|config)\.|["'])(\w+)|^    (\w+):""", re.MULTILINE)


def in_configs(plan: Plan) -> Iterator[Difference]:
    first, second = configs = [side.config for side in plan.sides]
    if not (first and second):
        return
    local = [side.checkpoint for side in plan.sides if side.has_weights]
    # Other releases of transformers, other families and our reader of GGUF all have other keys.
    built = any(getattr(x.weights, "gguf_file", None) for x in local) or len(local) < 2
    trees = [x.config for x in local]
    ours, theirs = (_parts(config or {}) for config in configs)
    for part in sorted(ours.keys() & theirs.keys()):
        values = [ours[part], theirs[part]]
        shared = built or values[0].get("model_type") != values[1].get("model_type")
        if all(map(_has_plain_rope, values)):  # then it only bounds the context, which is checked
            values = [x | {"max_position_embeddings": None} for x in values]
        holders = [*trees, *(getattr(x, part, x.get_text_config()) for x in trees)]
        found = keyed(f"config: {part}{'.' if part else ''}", values, read_by(holders), shared)
        if part in ("", "model") or any(x.has_encoder or x.gets_pictures for x in local):
            yield from found
        else:  # a tower that no prompt goes through
            yield from (one._replace(measured=False, bears=False, notice=None) for one in found)


def in_adapters(plan: Plan) -> Iterator[Difference]:
    """Of each side's last. Beside a side that has none, only the keys that PEFT does not know."""
    with suppress(Exception), silently():  # loading will say what is wrong with one
        ours, theirs = (_adapter(side) for side in plan.sides)
        known = {*ours[1], *theirs[1]}
        found = [*keyed("adapter: ", [ours[0], theirs[0]], known.__contains__)]
        yield from (one for one in found if not one.measured or (ours[0] and theirs[0]))


def in_processors(processors: Sequence[Any]) -> Iterator[Difference]:
    values, holders = [], []
    for processor in processors:
        parts = [processor, *filter(None, (getattr(processor, x, None) for x in PARTS.values()))]
        merged = {key: x for part in parts for key, x in _plain(part.to_dict()).items()}
        template = {"chat_template": getattr(processor, "chat_template", None)}
        values.append(merged | dict.fromkeys(PARTS.values()) | template)
        holders += parts
    other_kinds = type(processors[0]) is not type(processors[1])
    yield from keyed("processor: ", values, read_by(holders), other_kinds)


def keyed(
    label: str, values: Sequence[Values], is_read: Callable[[str], bool], shared: bool = False
) -> Iterator[Difference]:
    """With `shared`, only the keys that both have."""
    ours, theirs = values
    for key in sorted(ours.keys() & theirs.keys() if shared else ours.keys() | theirs.keys()):
        harmless = INCIDENTAL.fullmatch(key) or HARMLESS.fullmatch(key) or key in _GENERATION
        if ours.get(key) != theirs.get(key) and not harmless:
            yield Difference.of(label + key, [ours.get(key), theirs.get(key)], is_read(key))


def read_by(holders: Sequence[Any]) -> Callable[[str], bool]:
    """Whether the code of one of these objects, or of the model beside it, names a key."""
    kinds: set[type] = {type(holder) for holder in holders}
    return lambda key: any(key in _names_in(kind) for kind in kinds)


@cache
def _names_in(kind: type) -> frozenset[str]:
    """What all configs share does not count: it names keys that only `generate`'s cache heeds."""
    names = {*dir(kind), *vars(PreTrainedConfig())}
    for base in (x for x in kind.__mro__ if x not in PreTrainedConfig.__mro__):
        with suppress(OSError, TypeError):  # it has no source
            file = Path(inspect.getfile(base))
            model = file.with_name(file.name.replace("configuration_", "modeling_"))
            for source in {file, model} if base is kind and model.exists() else {file}:
                names.update(map("".join, _ATTRIBUTE.findall(source.read_text("utf-8"))))
    return frozenset(names)


def _parts(config: Values) -> dict[str, dict[str, Any]]:
    """The text model's keys under "", each tower's under its name, and the rest under "model"."""
    parts = {k: x for k, x in config.items() if isinstance(x, dict) and "model_type" in x}
    rest = {key: value for key, value in config.items() if key not in parts}
    text = next((name for name in ("text_config", "decoder") if name in parts), None)
    if not text:
        return parts | {"": rest}
    return {"" if name == text else name: part for name, part in parts.items()} | {"model": rest}


def _has_plain_rope(config: Values) -> bool:
    return bool((config.get("rope_parameters") or {}).get("rope_type") == "default")


def _adapter(side: Side) -> tuple[Values, Values]:
    """All that is set in its file, and all that PEFT knows of."""
    if not (side.has_weights and side.checkpoint.adapters):
        return {}, {}
    source: Source = side.checkpoint.adapters[-1]
    file, known = source.file(ADAPTER_CONFIG), _plain(read_config(source).to_dict())
    assert file
    return {key: x for key, x in json.loads(file.read_bytes()).items() if x} | known, known


def _plain(values: Values) -> dict[str, Any]:
    def as_json(value: Any) -> Any:
        return sorted(value) if isinstance(value, set) else str(value)

    return json.loads(json.dumps(values, default=as_json))
