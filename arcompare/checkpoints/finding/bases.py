"""Which folder holds a side's full weights, and which hold the adapters that go on them."""

import json

from arcompare.checkpoints.finding.sources import ADAPTER_CONFIG, Source, blaming, find_source
from arcompare.checkpoints.finding.weight_files import WEIGHT_FILES, refuse_mlx_adapter
from arcompare.errors import InputError
from arcompare.settings.schema import SideSettings
from arcompare.system.notices import notify

Adapters = tuple[Source, ...]


def given_adapters(side: SideSettings, name: str) -> Adapters:
    key = f"{name}.adapter"
    adapters = tuple(find_source(path, key) for path in side.adapters)
    for path, adapter in zip(side.adapters, adapters, strict=True):
        with blaming(key):
            refuse_mlx_adapter(adapter, key)
            if not adapter.file(ADAPTER_CONFIG):
                raise InputError(f"{key}: {path} has no {ADAPTER_CONFIG}")
    return adapters


def base_and_adapters(source: Source, given: Adapters, name: str) -> tuple[Source, Adapters]:
    """A path may hold a model, an adapter that names its base, or both a model and an adapter."""
    if source.gguf_file:
        return source, given
    marker = source.file(ADAPTER_CONFIG)
    if marker or not source.file("config.json"):
        refuse_mlx_adapter(source, f"{name}.path")
    if not marker:
        return source, given
    if not holds_both(source):
        if source in given:
            raise InputError(f"{name}.path is an adapter already; give its base instead")
        base, earlier = _down_to_weights(source, name)
        if base.file(ADAPTER_CONFIG):
            notify(f"{name}.path's base holds another adapter, which is not applied")
        return base, (*earlier, *given)

    both = f"{name}.path holds both full weights and an adapter"
    if given:
        notify(f"{both}; {name}.adapter alone is applied to those weights")
        return source, given
    try:
        base, adapters = _down_to_weights(source, name)
    except InputError:
        base, adapters = source, (source,)
    reading = "those weights" if base == source else f"the base that it names, {base.place}"
    notify(
        f"{both}; the adapter is applied to {reading}. To choose, set {name}.path and "
        f"{name}.adapter, or for the full weights alone move {ADAPTER_CONFIG} away"
    )
    return base, adapters


def holds_both(source: Source) -> bool:
    """Full weights, and an adapter."""
    configs = all(map(source.has, (ADAPTER_CONFIG, "config.json")))
    return configs and any(map(source.has, WEIGHT_FILES))


def _down_to_weights(adapter: Source, name: str) -> tuple[Source, Adapters]:
    """The base that an adapter names may be an adapter itself."""
    chain: Adapters = (adapter,)
    while (base := _base_of(chain[0], name)).file(ADAPTER_CONFIG) and not holds_both(base):
        if base in chain:
            raise InputError(
                f"{name}.path is an adapter that names itself as its base; "
                f"give the base as {name}.path and the adapter as {name}.adapter"
            )
        chain = (base, *chain)
    return base, chain


def _base_of(adapter: Source, name: str) -> Source:
    file = adapter.file(ADAPTER_CONFIG)
    config = json.loads(file.read_bytes()) if file else {}
    base = config.get("base_model_name_or_path")
    try:
        return find_source(base or "/no base", f"{name}.path", config.get("revision"))
    except InputError:
        raise InputError(
            f"{name}.path is an adapter whose base ({base}) is not here; "
            f"give the base as {name}.path and the adapter as {name}.adapter"
        ) from None
