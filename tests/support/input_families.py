"""A tiny random model of any family that takes inputs, and the engine against its plain passes."""

import inspect
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
import transformers
from transformers.models.auto import modeling_auto
from transformers.models.auto.configuration_auto import CONFIG_MAPPING

from arcompare.checkpoints.inputs.kinds import kinds_taken, require_usual_decoding
from arcompare.errors import InputError
from arcompare.oracles.inputs import Input
from arcompare.oracles.lm.conditioned.oracle import Conditioned
from arcompare.oracles.lm.model import CausalLM, LanguageModel
from tests.support import shrinking
from tests.support.shrinking import WIDTH

TASKS = {
    "text": ("AutoModelForSeq2SeqLM", modeling_auto.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES),
    "audio": ("AutoModelForSpeechSeq2Seq", modeling_auto.MODEL_FOR_SPEECH_SEQ_2_SEQ_MAPPING_NAMES),
    "image": (
        "AutoModelForImageTextToText",
        modeling_auto.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES,
    ),
}
FAMILIES = [f"{task}:{family}" for task, (_, names) in TASKS.items() for family in names]
STEPS = 5
SIDE, PATCH = 16, 4  # pixels
USUAL = (SIDE // PATCH) ** 2  # tokens for a picture
PICTURE, OPENS, ELSEWHERE = WIDTH - 1, WIDTH - 2, WIDTH + 1  # tokens
WRITTEN = WIDTH - 2  # the tokens below this are text

SMALL = {
    **dict.fromkeys(("image_token_id", "image_token_index"), PICTURE),
    **dict.fromkeys(("video_token_id", "video_token_index", "audio_token_id"), ELSEWHERE),
    **dict.fromkeys(("embed_dim", "out_hidden_size", "projection_dim", "text_hidden_size"), 32),
    **dict.fromkeys(("projector_hidden_size", "vision_output_dim", "conv_channels"), 32),
    **dict.fromkeys(("src_vocab_size", "tgt_vocab_size"), WIDTH),
    **dict.fromkeys(("d_kv", "num_mel_bins", "input_feat_per_channel"), 8),
    **dict.fromkeys(("encoder_num_hidden_layers", "decoder_num_hidden_layers", "depth"), 2),
    **dict.fromkeys(("num_sparse_encoder_layers", "num_sparse_decoder_layers"), 2),
    **{"image_size": SIDE, "patch_size": PATCH, "mm_tokens_per_image": 4, "attention_window": 4},
    **{"vision_start_token_id": OPENS, "decoder_start_token_id": 0, "max_source_positions": 12},
    **{"deepstack_visual_indexes": [0], "fullatt_block_indexes": [1], "pad_token_id": 2},
    **{"image_grid_pinpoints": [[SIDE, SIDE]], "vision_feature_layer": -1},
    **{"vision_feature_layers": [-1, -2], "projector_input_dim": 32, "projector_output_dim": 32},
    **{"is_decoder": False, "attention_type": "original_full", "num_position_embeddings": 16},
}
# These have no default config.
PARTS = {
    "encoder-decoder": ("bert", "gpt2"),
    "speech-encoder-decoder": ("wav2vec2", "bert"),
    "vision-encoder-decoder": ("vit", "trocr"),
}


class Case(NamedTuple):
    model: Any
    inputs: list[Input]


def shrunk_case(name: str) -> Case:
    """Raises InputError for a family that is refused, or else the first failure to shrink it."""
    task, family = name.split(":")
    auto, failures = getattr(transformers, TASKS[task][0]), []
    for repair, derive in product(shrinking.REPAIRS, (False, True)):
        try:
            config = _config(family, repair, derive)
            with torch.device("meta"):
                outline = auto.from_config(config)
            takes = kinds_taken(config, outline)
            require_usual_decoding(config, outline, "model", takes & {"image"} or takes)
            if takes == {"text"} and not config.is_encoder_decoder:
                raise ValueError("it takes no input that is known here")
            if family == "fsmt":
                raise InputError("it writes in another vocabulary than it reads")
            shrinking.require_small(outline)
            model = shrinking.build(config, 0, auto)
            return Case(model, [_input(model, takes, size) for size in (1, 3, 2)])
        except InputError:
            raise
        except Exception as failure:
            failures.append(failure)
    raise failures[0]


def errors(case: Case, oracle: Conditioned) -> Iterator[tuple[str, float]]:
    """In a log-probability. Each input has two rows, which fork after a token."""
    prompts = [given.prompt for given in case.inputs] * 2
    tokens = np.random.default_rng(0).integers(WRITTEN, size=(len(prompts), STEPS))
    tokens[3:, 0], tokens[::4, 3:] = tokens[:3, 0], -1
    places = np.argwhere(tokens >= 0).tolist()
    prefixes = [(*prompts[row], *tokens[row, :t].tolist()) for row, t in places]
    tables, wanted = torch.stack([plain(case.model, x) for x in prefixes]), np.zeros(tokens.shape)
    wanted[tokens >= 0] = tables.numpy()[range(len(places)), tokens[tokens >= 0]]
    yield (
        "uneven prefixes",
        (oracle.next_log_probs(prefixes) - tables).nan_to_num().abs().max().item(),
    )
    yield "cached decoding", np.abs(oracle.score(prompts, tokens) - wanted).max()

    whole = np.zeros(tokens.shape)
    for rows, steps, log_probs in oracle.teacher_forced(prompts, tokens):
        whole[rows, steps] = log_probs.numpy()[range(len(rows)), tokens[rows, steps]]
    yield "whole sequences", np.abs(whole - wanted).max()


def oracle_of(case: Case, name: str) -> Conditioned:
    kind = LanguageModel if case.model.config.is_encoder_decoder else CausalLM
    return Conditioned(kind(case.model, name), case.inputs[:2], STEPS)


@torch.no_grad()
def plain(model: Any, prefix: tuple[Any, ...]) -> torch.Tensor:
    """Next-token log-probabilities from the whole model, on this prefix alone."""
    given, ids = prefix[0], torch.tensor([prefix[1:]])
    own = {"decoder_input_ids": ids}
    if not model.config.is_encoder_decoder:
        own = _with_ids(model, ids, len(given.opening))
    output = model(**{**given.read(), **own}, use_cache=False)
    return output.logits[0, -1].double().log_softmax(-1)


def _config(family: str, repair: dict[str, Any], derive: bool) -> Any:
    if family in PARTS:
        parts = (
            shrinking.shrink(CONFIG_MAPPING[x](), repair, derive, SMALL) for x in PARTS[family]
        )
        return CONFIG_MAPPING[family].from_encoder_decoder_configs(*parts)
    config = shrinking.shrink(
        CONFIG_MAPPING[family](), repair | shrinking.own(family), derive, SMALL
    )
    text = config.get_text_config()
    if any(name in family for name in ("qwen", "glm", "paddleocr", "cosmos3")):
        with suppress(AttributeError, TypeError):  # time, height and width share a head
            text.rope_parameters |= {"mrope_section": [2, 1, 1], "partial_rotary_factor": 1.0}
    return config


def _input(model: Any, takes: frozenset[str], size: int) -> Input:
    """The first of several forms that the model runs on."""
    torch.manual_seed(size)
    failures, start = [], (0, 3)[: 1 + size % 2]
    forms = deque(_forms(model, takes, size))
    while forms:
        features, own = forms.popleft(), model.config.is_encoder_decoder
        opening = start if own else tuple(features["input_ids"][0].tolist())
        given = Input.of(size, partial(dict, features), opening, f"input {size}")
        try:
            if plain(model, given.prompt).isnan().any():
                raise ValueError("it gives NaN")
            return given
        except Exception as failure:
            failures.append(failure)
            told = re.search(r"tokens: (\d+), features: (\d+)", str(failure))
            if told and int(told[1]) == USUAL != int(told[2]):  # how many tokens its picture takes
                ids = [*features["input_ids"][0].tolist()]
                ids[2 : 2 + USUAL] = [PICTURE] * int(told[2])
                forms.appendleft(features | _with_ids(model, torch.tensor([ids]), len(ids)))
    raise failures[0]


def _forms(model: Any, takes: frozenset[str], size: int) -> Iterator[dict[str, Any]]:
    text, main = torch.randint(3, WRITTEN, (3 * size + 1,)).tolist(), model.main_input_name
    if takes == {"text"}:
        yield _with_ids(model, torch.tensor([[*text, 1]]), 0)
    elif "audio" in takes:
        for shape in ((8, 24), (16 * size, 8), (1600 * size,)):
            yield {"input_values" if main == "inputs" else main: torch.randn(1, *shape)}
    elif main == "flattened_patches":
        mask = (torch.arange(8) < 2 * size).float()[None]
        patches = torch.randn(1, 8, 2 + model.config.vision_config.patch_embed_hidden_size)
        patches[..., :2] = torch.arange(8)[:, None]
        yield {main: patches, "attention_mask": mask}
    elif "text" not in takes:
        yield {main: torch.randn(1, 3, SIDE, SIDE)}
    else:
        for pixels, count in product(
            _pixels(model, size), (USUAL, 4, 1, 17, 2 * size, 8 * size, 36, 64)
        ):
            ids = torch.tensor([[0, OPENS, *[PICTURE] * count, *text]])
            yield pixels | _with_ids(model, ids, ids.shape[1])


def _pixels(model: Any, size: int) -> Iterator[dict[str, Any]]:
    accepts, picture = inspect.signature(model.forward).parameters, torch.randn(1, 3, SIDE, SIDE)
    if "image_grid_thw" in accepts:
        grid = {"image_grid_thw": torch.tensor([[1, 2 * size, 4]])}
        for shape in ((6 * PATCH**2,), (3 * PATCH**2,), (3, PATCH, PATCH)):
            yield grid | {"pixel_values": torch.randn(8 * size, *shape)}
    for pixels in (picture, picture[None], picture.expand(2, -1, -1, -1)[None]):
        yield {"pixel_values": pixels}
        if "image_sizes" in accepts:
            yield {"pixel_values": pixels, "image_sizes": torch.tensor([[SIDE, SIDE]])}


def _with_ids(model: Any, ids: torch.Tensor, prompt: int) -> dict[str, Any]:
    """With the types of tokens, as processors give them."""
    accepts, family = inspect.signature(model.forward).parameters, model.config.model_type
    features = {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
    if "mm_token_type_ids" in accepts:
        features["mm_token_type_ids"] = (ids == PICTURE).long()
    if family == "gemma3":
        features["token_type_ids"] = (ids == PICTURE).long()
    if family == "paligemma":
        features["token_type_ids"] = (torch.arange(ids.shape[1]) >= prompt).long()[None]
    return features
