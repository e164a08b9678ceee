"""Settings to a pair of oracles. All that can be checked without weights is checked first."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from arcompare.checkpoints.finding.locations import BUNDLED, locate
from arcompare.checkpoints.weights.wrappers import unwrapped
from arcompare.errors import InputError
from arcompare.oracles import made
from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Decoder, Oracle, Transformed
from arcompare.oracles.roles import SIDES
from arcompare.oracles.sampler import SamplesOnly
from arcompare.oracles.walk import Ids
from arcompare.pairing.loaded import Loaded, policy_of
from arcompare.pairing.recorded import (
    Played,
    adopt,
    contradiction,
    find_recording,
    idle_seed,
    recorded_prompts,
)
from arcompare.prompts.records import Prompt
from arcompare.prompts.sources import gather_prompts, gather_texts
from arcompare.settings.schema import SERVERS, Settings, SideSettings

if TYPE_CHECKING:
    from arcompare.checkpoints.model_cache import ModelCache
    from arcompare.pairing.in_bytes import InBytes
    from arcompare.pairing.in_tokens import InTokens

DEFAULT_LENGTH = 32
OF_FILES = ["revision", "gguf_file", "dtype", "device", "device_map"]


def load(
    settings: Settings,
    now: datetime,
    cache: "ModelCache | None" = None,
    written: Collection[str] = (),
) -> Loaded:
    """`written` names the settings that the user gave, which a recording must not contradict."""
    settings = _without_wrappers(settings)
    if played := find_recording(settings):
        settings = adopt(settings, played, written)
    demo = _demo_left_in(settings)
    notices = [*demo, *idle_seed(settings, played)]
    prompts = _prompts(settings, played, notices)
    held_out = None
    if settings.texts is not None:
        held_out = gather_texts(
            settings.texts, settings.text_field, settings.prompt_encoding, notices
        )
    given = [
        played.recording.oracle() if played and i == played.side else _ready_oracle(side, SIDES[i])
        for i, side in enumerate(settings.sides)
    ]
    policies = [policy_of(settings, side) for side in settings.sides]
    length = _length(settings, given)
    language = None
    if all(given) and not _needs_tokenizers(settings, played):
        if held_out:
            raise InputError("texts needs language models")
        models = oracles = [oracle for oracle in given if oracle]
        pair = _plain_pair(settings, oracles, prompts, length, played)
    else:
        try:
            language = _language(settings, given, played, prompts, length, now, held_out, notices)
        except InputError as error:
            hints = demo if "tokenizer" in str(error) or "template" in str(error) else []
            raise InputError("; ".join([str(error), *hints])) from error
        models, pair = language.load(policies, cache, notices)
        if language.texts and len(pair.decoders) + bool(played) < 2:
            raise InputError("texts needs local models or a recording, not a server or a sampler")

    def finish(index: int) -> Oracle:
        oracle, side = pair.oracles[index], settings.sides[index]
        if not policies[index].plain and side.kind not in SERVERS and index != pair.one_sided:
            if not isinstance(oracle, Decoder):
                raise InputError(
                    f"the {SIDES[index]} is a sampler, to which temperature, top_k, top_p and "
                    "min_p cannot be applied; set them on the other side alone"
                )
            oracle = Transformed(oracle, policies[index])
        hidden = settings.of(side, "access") == "samples" and index != pair.one_sided
        return SamplesOnly(oracle) if hidden else oracle

    finished = replace(pair, reference=finish(0), candidate=finish(1))
    return Loaded(finished, pair, models, prompts, settings, language, [*dict.fromkeys(notices)])


def _needs_tokenizers(settings: Settings, played: Played | None) -> bool:
    """Two oracles are compared by their ids, unless there is reason to read those as text."""
    first, second = (side.tokenizer for side in settings.sides)
    if hasattr(first, "get_vocab") and hasattr(second, "get_vocab"):
        first, second = first.get_vocab(), second.get_vocab()
    unlike = first and second and first != second
    return bool(unlike or settings.unit == "bytes" or (played and played.recording.tokenizer))


def _language(
    settings: Settings,
    given: Sequence[Oracle | None],
    played: Played | None,
    prompts: Sequence[Prompt],
    length: int,
    now: datetime,
    held_out: Sequence[Prompt] | None,
    notices: list[str],
) -> "InTokens | InBytes":
    """In tokens where the two sides share them, unless `unit` says otherwise."""
    from arcompare.checkpoints.tokenizers.vocabulary import (
        DifferentTokens,  # transformers is slow to import
    )
    from arcompare.pairing.both_sides import BothSides
    from arcompare.pairing.in_bytes import InBytes
    from arcompare.pairing.in_tokens import InTokens

    both = BothSides(settings, given, played)
    if settings.unit == "bytes":
        return InBytes(settings, both, prompts, length, now)
    try:
        return InTokens(settings, both, prompts, length, now, held_out)
    except DifferentTokens as different:
        if settings.unit == "tokens":
            raise InputError(f"{different}; use unit=bytes") from None
        notices.append(
            "the tokenizers split text differently, so the distance is between texts, and length "
            "counts bytes; if their ids mean the same, give both sides one tokenizer"
        )
        try:
            return InBytes(settings, both, prompts, length, now)
        except InputError as error:
            raise InputError(f"{different}; and {error}") from None


def _prompts(settings: Settings, played: Played | None, notices: list[str]) -> list[Prompt]:
    given = settings.prompt, settings.prompts, settings.prompt_field, settings.prompt_encoding
    if not played:
        return gather_prompts(*given, notices)
    named = settings.prompt is not None or settings.prompts is not None
    return recorded_prompts(played.recording, gather_prompts(*given, notices) if named else None)


def _without_wrappers(settings: Settings) -> Settings:
    first, second = unwrapped(side.path for side in settings.sides)
    return replace(
        settings,
        reference=replace(settings.reference, path=first),
        candidate=replace(settings.candidate, path=second),
    )


def _demo_left_in(settings: Settings) -> list[str]:
    """The packaged configs name a model on each side, and it is easy to replace only one."""
    paths = [side.path or side.url for side in settings.sides]
    return [
        f"the {name} is the demo model {path}; if you meant your own, set {name}.path"
        for name, path, other in zip(SIDES, paths, paths[::-1], strict=True)
        if isinstance(path, str) and isinstance(other, str)
        if path.startswith(BUNDLED) and not other.startswith(BUNDLED)
    ]


def _ready_oracle(side: SideSettings, name: str) -> Oracle | None:
    """The side's oracle, unless it is a language model or a server."""
    model = side.path
    if isinstance(model, str):
        place = locate(model, f"{name}.path")
        if isinstance(place, Path) and (place / made.CONFIG).is_file():
            model = made.MADE.load(place)
    if isinstance(model, made.MADE):
        model = made.MadeOracle(model)
    if isinstance(model, Oracle):
        unusable = ["adapter", *OF_FILES]
    elif isinstance(model, str) or model is None:
        return None
    elif hasattr(model, "config") and hasattr(model, "get_input_embeddings"):
        unusable, model = OF_FILES, None
    else:
        raise InputError(
            f"the {name} must be a path, a causal LM, a MADE or an oracle, not a "
            f"{type(model).__name__}; wrap a function with from_sampler"
        )
    for key in unusable:
        if getattr(side, key) != getattr(SideSettings, key):
            raise InputError(f"{name}.{key} applies only to a language model given by its path")
    return model


def _length(settings: Settings, given: Sequence[Oracle | None]) -> int:
    sizes = {oracle.length for oracle in given if oracle and oracle.length}
    if sizes and not all(given):
        raise InputError("a net over a fixed number of variables cannot be compared with an LM")
    if len(sizes) > 1:
        raise InputError(f"the models have different numbers of variables: {sorted(sizes)}")
    size = min(sizes, default=None)
    length = settings.length or size or DEFAULT_LENGTH
    if size and length > size:
        raise InputError(f"length={length} is past the models' {size} variables")
    first, second = (set(((o and o.order) or range(length))[:length]) for o in given)
    if first != second:
        raise InputError(f"the models have different orders, so length must be all {size}")
    return length


def _plain_pair(
    settings: Settings,
    oracles: Sequence[Oracle],
    prompts: Sequence[Prompt],
    length: int,
    played: Played | None,
) -> Pair:
    """Two oracles without a tokenizer: prompts and stop tokens are ids."""
    size, other = (oracle.alphabet_size for oracle in oracles)
    if size != other:
        raise InputError(f"the alphabets differ in size: {size} and {other}")
    if settings.chat or any(settings.of(side, "system") is not None for side in settings.sides):
        raise InputError("chat and system need language models")

    def ids(values: Any, source: str) -> Ids:
        if not all(isinstance(x, int) and 0 <= x < size for x in values):
            raise InputError(
                f"{source}: these models take token ids from 0 to {size - 1}, not text"
            )
        return tuple(values)

    starts = [ids(prompt.content, prompt.source) for prompt in prompts]
    stop = frozenset(ids(settings.stop_tokens or (), "stop"))
    if played:
        recorded = played.recording.manifest.stop
        if settings.stop_tokens is not None and stop != frozenset(recorded):
            raise contradiction("stop", sorted(stop), recorded)
        stop = frozenset(recorded)
    if any(oracle.length for oracle in oracles) and (stop or any(starts)):
        raise InputError("a net over a fixed number of variables takes no prompt and no stop token")
    return Pair(
        oracles[0], oracles[1], length, [(x, x) for x in starts], stop, max(map(len, starts))
    )
