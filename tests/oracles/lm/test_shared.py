"""Prompts held once, and sequences scored whole."""

import numpy as np
import pytest
import torch

from arcompare.execution.local import LocalRunner
from arcompare.oracles.lm import model as language_model
from arcompare.oracles.lm.model import CausalLM
from arcompare.oracles.lm.shared import attention, kv_cache
from arcompare.oracles.pair import Pair
from arcompare.oracles.taming import tame
from tests import tiny
from tests.oracles.lm.plain import PROMPTS, assert_scores_match, plain_scores

STEM, BRANCH = (0, 3, 4, 5) * 5, (4, 4, 3) * 6
TREE = [(0,), (0, 5, 3), STEM, (*STEM, 3, 3), (*STEM, *BRANCH, 3, 5), (*STEM, *BRANCH, 5, 4, 4, 3)]


def count_fed(model):
    fed = []
    model.get_input_embeddings().register_forward_pre_hook(lambda _, x: fed.append(x[0].numel()))
    return fed


@pytest.mark.parametrize("family", ["gpt2", "mistral", "gemma2"])
def test_a_tree_of_prompts_gives_what_each_gives_alone(family, monkeypatch):
    monkeypatch.setattr(kv_cache, "COLUMNS_PER_PASS", 7)
    monkeypatch.setattr(attention, "SCORES_AT_ONCE", 200)
    model = tiny.model(family, 0)
    oracle = CausalLM(model, family)
    assert oracle.path == "shared"
    assert_scores_match(oracle, model, TREE)
    assert_scores_match(oracle, model, TREE[2:])
    assert model.config._attn_implementation != attention.NAME


def test_a_common_start_is_run_once_and_held_once():
    oracle = CausalLM(model := tiny.model("llama", 0), "llama")
    fed, prompts = count_fed(model), [(*STEM, x, 3, 3, 3, 3) for x in (3, 4)] * 50
    for prefilled in (len(STEM) + 2 * 4, 0):  # in the first batch only
        fed.clear()
        tokens = oracle.sample(prompts, 4, {1}, np.random.default_rng(0).spawn(100))
        rows = zip(prompts, tokens.tolist(), strict=True)
        prefixes = {(*p, *x[:t]) for p, x in rows for t in range(4) if x[t] >= 0}
        assert sum(fed) == prefilled + len(prefixes)

    row_cache = oracle.start(prompts[:2], 100, 4).decoding
    states = [row_cache.buffers, *(part.stack.states for part in row_cache.past)]
    held = sum(x.nbytes for state in states for pair in state.values() for x in pair)
    token_bytes = 2 * 2 * 8 * 4  # layers, keys and values, size, float32
    assert held == (len(STEM) + 2 * 4 + 100 * 4) * token_bytes
    assert oracle.shared_bytes(25, 4) == 24 * token_bytes


@pytest.mark.parametrize("family", ["gpt2", "mistral"])
def test_a_prompt_that_is_continued_or_cut_otherwise_is_not_run_again(family):
    oracle = CausalLM(model := tiny.model(family, 0), family)
    longer, other = (*STEM, *BRANCH), (*STEM, 5, 5, 3)
    fed = count_fed(model)
    for prompt, new in [(STEM, 20), (longer, 19), (other, 3), (STEM[:9], 1), ((4, *STEM), 21)]:
        expected = plain_scores(model, prompt, [3])
        fed.clear()
        np.testing.assert_allclose(oracle.next_log_probs([prompt])[:, 3], expected, atol=2e-4)
        assert sum(fed) == new


@pytest.mark.parametrize("family", ["mistral", "bloom", "lfm2"])
def test_a_beam_may_fork_and_drop_at_every_step(family):
    model, rng, beam = tiny.model(family, 0), np.random.default_rng(0), TREE
    cursor = CausalLM(model, family).start(beam, 9, 6)
    for size in (9, 4, 9, 9, 2):
        parents, tokens = rng.integers(len(beam), size=size), rng.integers(8, size=size)
        cursor.advance(parents, tokens)
        beam = [(*beam[parent], token) for parent, token in zip(parents, tokens, strict=True)]
        expected = [plain_scores(model, prefix, [3])[0] for prefix in beam]
        np.testing.assert_allclose(cursor.log_probs()[:, 3], expected, atol=2e-4)


@pytest.mark.parametrize("prompts", [[(0,)] * 5, PROMPTS, TREE], ids=["bare", "short", "long"])
@pytest.mark.parametrize("family", ["gpt2", "gemma2", "bloom", "mamba"])
def test_along_gives_each_place_once_in_bounded_pieces(family, prompts, monkeypatch):
    monkeypatch.setattr(language_model, "PIECE_FLOATS", 8 * 6)
    model, lengths = tiny.model(family, 0), np.array([9, 2, 0, 3, 7, 1])[: len(prompts)]
    tokens = np.random.default_rng(0).integers(8, size=(len(prompts), 9))
    tokens[np.arange(9) >= lengths[:, None]] = -1
    got = np.zeros(tokens.shape)
    for rows, steps, log_probs in CausalLM(model, family).teacher_forced(prompts, tokens):
        assert len(log_probs) <= 6
        got[rows, steps] += log_probs[torch.arange(len(rows)), tokens[rows, steps]].numpy()
    for prompt, row, length, scores in zip(prompts, tokens, lengths, got, strict=True):
        expected = plain_scores(model, prompt, row[:length].tolist())
        np.testing.assert_allclose(scores, np.pad(expected, (0, 9 - length)), atol=2e-4)


def test_along_runs_a_prompt_once_and_reaches_the_end_of_the_context():
    oracle = CausalLM(model := tiny.model("gpt2", 0), "gpt2")
    fed, tokens = count_fed(model), np.full((3, 64 - len(STEM)), 3)
    list(oracle.teacher_forced([STEM] * 3, tokens))
    assert fed == [len(STEM) - 1, tokens.size]


def test_padding_never_takes_a_position_past_the_context():
    oracle = CausalLM(model := tiny.model("gpt2", 0), "gpt2")
    late = [(*STEM * 2, *(x,) * 16) for x in (3, 4)]  # their tails are padded to the third prompt
    assert_scores_match(oracle, model, [*late, (4,) * 30])

    prompts, tokens = [(0,), STEM * 3], np.full((2, 30), 3)
    tokens[1, 2:] = -1
    ((rows, steps, log_probs),) = oracle.teacher_forced(prompts, tokens)
    expected = plain_scores(model, prompts[1], [3, 3])
    np.testing.assert_allclose(log_probs[rows == 1, 3], expected[steps[rows == 1]], atol=2e-4)


@pytest.mark.parametrize(("prompts", "rows"), [(1, 100), (2, 90), (50, 10)])
def test_a_batch_is_charged_once_for_each_prompt(prompts, rows):
    oracle = CausalLM(tiny.model("llama", 0), "llama")
    prompt = oracle.shared_bytes(len(STEM), 4)
    row = oracle.row_bytes(len(STEM) + 4) - prompt
    pair = Pair(oracle, tame(oracle, 0.1), 4, [(STEM, STEM)] * prompts, longest_prompt=len(STEM))
    room = rows * (2 * row + 16 * 8) + min(rows, prompts) * 2 * prompt
    assert prompt > 0
    assert LocalRunner(pair, None, (room + 1) / 1e9).capacity == rows
