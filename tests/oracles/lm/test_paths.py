"""The decoding paths against plain uncached passes."""

import warnings

import pytest
import torch
import transformers

from arcompare import InputError, compare
from arcompare.oracles.lm import decoding, onednn, static_cache
from arcompare.oracles.lm.model import CausalLM
from arcompare.oracles.lm.shared import attention, kv_cache
from tests import tiny, truth
from tests.oracles.lm.plain import PROMPTS, assert_scores_match, scores_by_prefix

RECURRENT = ("mamba", "lfm2", "jamba")
OWN_ATTENTION = ("bloom", "opt") if transformers.__version__.startswith("5.0.") else ("bloom",)


@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_uneven_prompts_give_what_each_gives_alone(family):
    model = tiny.model(family, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        oracle = CausalLM(model, family)
    if family not in RECURRENT:
        assert (oracle.path, oracle.notices) == (
            "static" if family in OWN_ATTENTION else "shared",
            [],
        )
    assert oracle.path != "uncached" or oracle.notices
    assert_scores_match(oracle, model, PROMPTS)
    oracle = CausalLM(model, family)
    assert_scores_match(oracle, model, PROMPTS[1:4])  # these share a stem


@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_each_family_is_at_the_right_distance_from_a_llama(family):
    a, b = tiny.model(family, 0), tiny.model("llama", 1)
    expected = truth.lm_distance(a, b, [[0, 3], [0, 4, 5, 3, 4]], 3)
    settings = {"prompts": ["a", "b c a b"], "length": 3, "delta": truth.FALSE_ALARM}
    exact = compare(tiny.side(a), b, estimator="exact", **settings)
    assert exact.tv == pytest.approx(expected, abs=1e-5)
    assert truth.covers(compare(tiny.side(a), b, **settings), expected)


def test_a_fast_path_that_is_wrong_is_dropped_with_a_notice(monkeypatch):
    run = static_cache.StaticDecoding._run

    def forget_padding(self, *step):
        self.padding[:] = 0
        run(self, *step)

    monkeypatch.setattr(attention, "merge", lambda own, prompt: own)
    assert CausalLM(tiny.model("gpt2", 0), "the model").path == "static"
    monkeypatch.setattr(static_cache.StaticDecoding, "_run", forget_padding)
    model = tiny.model("gpt2", 0)
    oracle = CausalLM(model, "the model")
    assert oracle.path == "cached"
    assert "without an in-place cache" in oracle.notices[0]
    assert_scores_match(oracle, model, PROMPTS)
    monkeypatch.setattr("transformers.DynamicCache.reorder_cache", lambda self, rows: None)
    oracle = CausalLM(model, "the model")
    assert oracle.path == "uncached"
    assert_scores_match(oracle, model, PROMPTS)


@pytest.mark.parametrize("family", ["opt", "bloom"])
def test_packed_weights_and_evicted_prompts_change_nothing(monkeypatch, family):
    monkeypatch.setattr(onednn, "SMALLEST", 1)
    for keeper in (static_cache, kv_cache):
        monkeypatch.setattr(keeper, "KEPT_BYTES", 1)
        monkeypatch.setattr(keeper, "TOKENS_PER_PASS", 8)
    model = tiny.model(family, 0)
    oracle = CausalLM(model, family)
    assert not oracle.network.matmuls.packed
    assert_scores_match(oracle, model, PROMPTS)
    assert bool(oracle.network.matmuls.packed) == torch.backends.mkldnn.is_available()
    assert not any("forward" in vars(module) for module in model.modules())


def test_weights_are_not_packed_where_memory_is_short(monkeypatch):
    monkeypatch.setattr(onednn, "SMALLEST", 1)
    oracle = CausalLM(model := tiny.model("llama", 0), "llama")
    monkeypatch.setattr(onednn, "spare_on_host", lambda: 4 * 4 * model.num_parameters())
    assert_scores_match(oracle, model, PROMPTS)
    assert not oracle.network.matmuls.packed


def test_weights_that_are_packed_wrongly_are_not_used(monkeypatch):
    monkeypatch.setattr(onednn, "SMALLEST", 1)
    monkeypatch.setattr(onednn, "pack", lambda weight: 2 * weight)
    model = tiny.model("llama", 0)
    assert_scores_match(CausalLM(model, "llama"), model, PROMPTS)


def test_rows_on_both_sides_of_longropes_switch_get_their_own_frequencies():
    rope = {"rope_type": "longrope", "rope_theta": 100.0, "original_max_position_embeddings": 24}
    rope |= {"short_factor": [1.0] * 4, "long_factor": [5.0] * 4, "factor": 2.0}
    model = tiny.model("llama", 0, rope_parameters=rope)
    prompts = [(0, 3), (3, 4, 5) * 7, (3, 4, 5) * 9]
    assert_scores_match(CausalLM(model, "llama"), model, prompts, scores_by_prefix)


def test_keys_that_tie_for_a_place_in_a_window_are_chosen_as_a_plain_pass_does(monkeypatch):
    monkeypatch.setitem(tiny.FAMILIES, "doge", tiny.LLAMA | {"keep_window_size": 24})
    model = tiny.model("doge", 0)
    assert_scores_match(CausalLM(model, "doge"), model, [(3, 4, 5) * 9], scores_by_prefix)


@pytest.mark.parametrize("family", ["llama", "mamba"])
def test_the_signature_is_the_scores_that_stored_runs_hold(family):
    model, (a, b, c, d, e) = tiny.model(family, 0), (3, 5, 2, 6, 4)
    long, short = (a, b, c, d, e) * 4, (a, c, b)
    prefixes = [long, short, (*long, a), (*short, b), (*short, c), (*short, c, d), (*long, a, e)]
    logits = torch.stack([model(torch.tensor([x])).logits[0, -1] for x in prefixes])
    expected = logits.log_softmax(-1)[:, -4:].flatten() / 0.005
    assert CausalLM(model, family).signature == pytest.approx(expected.tolist(), abs=0.01)


def test_a_model_in_training_is_measured_without_dropout_and_handed_back():
    model = tiny.model("gpt2", 0, resid_pdrop=0.5).train()
    model.transformer.h[0].eval()
    before = [module.training for module in model.modules()]
    assert compare(model, tiny.model("gpt2", 0), length=4).tv == 0
    assert [module.training for module in model.modules()] == before
    model(torch.tensor([[0, 3]])).logits.sum().backward()
    assert all(weight.grad is not None for weight in model.parameters())


def test_logits_that_depend_on_the_batch_are_announced():
    model = tiny.model("llama", 0)
    model.lm_head.register_forward_pre_hook(lambda _, x: x[0] - x[0].mean(0) / 2)
    assert "batch_size=1" in CausalLM(model, "llama").notices[0]


def test_the_view_of_logits_gives_them_as_the_model_does():
    oracle = CausalLM(model := tiny.model("llama", 0), "the model")
    view, want = oracle.as_logits(), model(torch.tensor([[0, 3, 4]])).logits[0, 1:]
    ((_, _, forced),) = view.teacher_forced([(0, 3)], torch.tensor([[4, 5]]).numpy())
    torch.testing.assert_close(forced, want)
    torch.testing.assert_close(view.start([(0, 3)], 1, 1).log_probs(), want[:1])
    torch.testing.assert_close(oracle.start([(0, 3)], 1, 1).log_probs(), want[:1].log_softmax(-1))
    model.lm_head.weight.data[5] = torch.nan
    with pytest.raises(InputError, match="gave NaN"):
        view.start([(0, 3)], 1, 1).log_probs()


def test_nan_is_an_error_that_names_the_model():
    broken = tiny.model("llama", 1, tie_word_embeddings=False)
    broken.lm_head.weight.data[5] = torch.nan
    with pytest.raises(InputError, match="the candidate gave NaN"):
        compare(tiny.model("llama", 0), broken, length=3)


@pytest.mark.real
def test_the_batch_fits_the_memory_budget():
    model, rows = tiny.model("llama", 0), []
    row_bytes = 2 * CausalLM(model, "llama").row_bytes(1 + 20)
    model.register_forward_hook(lambda _, __, output: rows.append(len(output.logits)))
    compare(model, tiny.model("llama", 1), length=20, stop="none", memory_gb=10.5e-9 * row_bytes)
    assert max(rows) == 10


def test_a_cache_that_is_wrong_only_after_the_shortest_prompts_is_dropped(monkeypatch):
    advance = decoding.OfOneLength.advance

    def faulty(self, parents, tokens):
        advance(self, parents, tokens * (not self.cached or self.ids.shape[1] > 1))

    monkeypatch.setattr(decoding.OfOneLength, "advance", faulty)
    oracle = CausalLM(model := tiny.model("mamba", 0), "the model")
    assert oracle.path == "uncached"
    assert_scores_match(oracle, model, PROMPTS)
