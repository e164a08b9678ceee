"""The engine for models with inputs, against plain uncached passes."""

import numpy as np
import pytest
import torch

from arcompare.oracles.inputs import Input
from arcompare.oracles.lm.conditioned import inputs
from arcompare.oracles.lm.conditioned import oracle as conditioned
from arcompare.oracles.lm.conditioned.oracle import Conditioned
from arcompare.oracles.lm.model import CausalLM, LanguageModel
from tests import tiny_inputs
from tests.support import input_families
from tests.support.input_families import Case, errors, oracle_of


def text(*ids):
    features = {"input_ids": torch.tensor([ids]), "attention_mask": torch.ones(1, len(ids))}
    return Input.of("text", lambda: features, (1,), "a text", ids)


TEXTS = [text(3, 4, 1), text(5, 3, 3, 4, 5, 1), text(4)]


def assert_right(case, oracle):
    assert max(error for _, error in errors(case, oracle)) < 1e-4


def rows_through(layer):
    seen = []
    layer.forward = lambda *a, inner=layer.forward, **k: (
        seen.append(a[0].shape[:-1]) or inner(*a, **k)
    )
    return seen


@pytest.mark.parametrize(
    ("family", "path"),
    [
        pytest.param("text:t5", "shared", marks=pytest.mark.real),
        ("text:m2m_100", "shared"),
        pytest.param("audio:whisper", "shared", marks=pytest.mark.real),
        pytest.param("image:vision-encoder-decoder", "shared", marks=pytest.mark.real),
        ("image:qwen2_vl", "shared"),  # a picture takes fewer positions than tokens
        # Its prompt's tokens all see one another.
        pytest.param("image:paligemma", "cached", marks=pytest.mark.real),
    ],
)
def test_uneven_inputs_give_what_plain_passes_give(family, path):
    oracle = oracle_of(case := input_families.shrunk_case(family), family)
    assert (oracle.path, oracle.notices) == (path, [])
    assert_right(case, oracle)


def test_a_model_with_pictures_is_left_as_it_was():
    case = input_families.shrunk_case("image:qwen2_vl")
    on_text = CausalLM(case.model, "it")  # in transformers 5.0, any pass on text leaves zeros
    case.model.model.rope_deltas = None
    Conditioned(on_text, case.inputs[:2], 3).score(
        [x.prompt for x in case.inputs], np.full((3, 2), 3)
    )
    assert case.model.model.rope_deltas is None


def test_an_input_is_encoded_once_even_after_it_has_left_memory(monkeypatch):
    monkeypatch.setattr(inputs, "KEPT_BYTES", 0)
    monkeypatch.setattr(conditioned, "HELD_BYTES", 0)
    case = Case(model := tiny_inputs.text_to_text("bart", 0), TEXTS)
    oracle = oracle_of(case, "it")
    encoded = rows_through(model.model.encoder.layers[0].fc1)
    oracle.score([x.prompt for x in TEXTS] * 4, np.full((12, 3), 3))
    oracle.next_log_probs([x.prompt for x in TEXTS] * 4)
    assert encoded == [(1, 1)]  # the other two were encoded for the check
    assert len(oracle.kind.recent.kept) == 2
    assert_right(case, oracle)


def test_keys_and_values_are_made_and_held_once_for_all_rows():
    model = tiny_inputs.text_to_text("bart", 0)
    oracle = oracle_of(Case(model, TEXTS), "it")
    keys = rows_through(model.model.decoder.layers[0].encoder_attn.k_proj)
    cursor = oracle.start([(*x.prompt, token) for x in TEXTS for token in (3, 4, 5)], 9, 2)
    assert keys == [(1, 1)]
    (rows,) = cursor.decoding.groups.values()
    assert rows.cache.cross_attention_cache.get_seq_length() == 0


def test_code_that_acts_only_late_is_met_at_the_whole_length():
    def late(layer, given, output):
        output[:, 4:] *= 2  # a cached step has one place, and so is never changed

    case = Case(model := tiny_inputs.text_to_text("bart", 0), TEXTS)
    model.model.decoder.layers[0].fc1.register_forward_hook(late)
    oracle = oracle_of(case, "it")
    assert oracle.path == "uncached"
    assert "without a cache" in oracle.notices[0]
    assert_right(case, oracle)


def test_a_hook_on_the_encoder_is_part_of_the_model():
    case = Case(model := tiny_inputs.text_to_text("t5", 0), TEXTS)
    model.encoder.final_layer_norm.register_forward_hook(lambda *call: call[2].flip(-1))
    oracle = Conditioned(LanguageModel(model, "it"), TEXTS[:2], 5)
    assert (oracle.path, oracle.notices) == ("cached", [])
    assert_right(case, oracle)


@pytest.mark.real
def test_a_slow_path_for_text_is_named_only_once_it_is_taken():
    oracle = oracle_of(input_families.shrunk_case("image:paligemma"), "it")
    oracle.next_log_probs([(0, 3)])
    assert oracle.notices == oracle.loaded.notices
