import numpy as np
import pytest
import transformers

from arcompare.checkpoints.description import inspect_checkpoint
from arcompare.errors import InputError
from arcompare.oracles.hybrids import mixing
from arcompare.oracles.hybrids.mixing import hybrid
from arcompare.oracles.hybrids.parts import cut_into_parts, require_same_shapes
from arcompare.oracles.lm.model import CausalLM
from arcompare.settings.schema import SideSettings
from tests import tiny
from tests.measures.test_layers import with_parts
from tests.support.products import Counted
from tests.support.shrinking import plain, shrunk_pair

PROMPTS = [(0, 3, 4), (0, 5), (0, 3, 4), (0, 5)]
TOKENS = np.array([[2, 3, 4], [4, -1, -1], [2, 3, 5], [2, 3, 4]])


def score_each_part(models, parts, counts):
    """Each hybrid against a plain copy. Gives the multiplications that each took."""
    oracles, activations, work = [CausalLM(x, "") for x in models], mixing.Activations(), []
    for part, count in zip(parts, counts, strict=True):
        mixed, copy = hybrid(*oracles, [part], activations), with_parts(*models, [part])
        list(mixed.teacher_forced(PROMPTS[:1], TOKENS[:1, :2]))  # which tries the shortcut
        with Counted(x for model in models for x in model.parameters()) as counted:
            pieces = list(mixed.teacher_forced(PROMPTS[:count], TOKENS[:count]))
        places = [place for piece in pieces for place in zip(*piece, strict=True)]
        assert len(places) == (TOKENS[:count] >= 0).sum()
        for row, step, log_probs in places:
            expected = plain(copy, (*PROMPTS[row], *TOKENS[row, :step].tolist()))
            np.testing.assert_allclose(log_probs, expected, atol=1e-4)
        work.append(counted.own)
    return work


@pytest.mark.parametrize(
    ("family", "blocks"), [("gpt2", "transformer.h"), ("llama", "model.layers")]
)
def test_a_sample_passes_the_blocks_below_once_in_any_order_of_parts(family, blocks, monkeypatch):
    models, counts = shrunk_pair(family, (0,)), [3, 2, 4, 4, 4, 4]
    parts = [f"{blocks}.{x}" for x in (1, 2, "3.mlp", 3, 1, 0)]
    work = score_each_part(models, parts, counts)
    if transformers.__version__.startswith("5.0."):
        pytest.skip("the scores are right, but these blocks run in full under transformers 5.0")
    monkeypatch.setattr(mixing, "MOST_BYTES", 0)
    assert work[3] < 0.7 * score_each_part(models, parts[3:4], [4])[0]


def test_blocks_that_hand_more_than_their_output_on_are_run_in_full(monkeypatch):
    models = shrunk_pair("llama", (0,))
    kind = type(models[0].model.layers[0])
    own = kind.forward

    def with_a_side_channel(block, hidden, *args, position_embeddings, **kwargs):
        output = own(block, hidden, *args, position_embeddings=position_embeddings, **kwargs)
        position_embeddings[0].mul_(0.5)
        return output

    monkeypatch.setattr(kind, "forward", with_a_side_channel)
    monkeypatch.setattr("arcompare.oracles.lm.patches.has_foreign_code", lambda _: False)
    score_each_part(models, [f"model.layers.{x}" for x in (1, 2, 3)], [4, 4, 4])


@pytest.mark.parametrize("family", ["gpt2", "llama"])
def test_other_shapes_are_refused_from_the_configs_as_they_are_from_the_weights(family, tmp_path):
    def skeleton(path):
        return inspect_checkpoint(SideSettings(path=path), "reference", {}).skeleton()

    reference, other = tiny.model("llama", 0), tiny.model(family, 1)
    other.resize_token_embeddings(other.config.vocab_size + 1, mean_resizing=False)
    other.config.save_pretrained(tmp_path)  # and no weights
    require_same_shapes(skeleton(other), skeleton(str(tmp_path)))
    with pytest.raises(InputError, match="one architecture") as early:
        require_same_shapes(skeleton(reference), skeleton(str(tmp_path)))
    with pytest.raises(InputError) as late:
        cut_into_parts(reference, other, "block")
    assert str(early.value) == str(late.value)
