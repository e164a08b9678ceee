import numpy as np
import pytest

from arcompare.oracles.servers.served import plausible, watermarked


def test_the_check_of_scores_passes_honest_draws_and_catches_a_cut_tail():
    rng, probs = np.random.default_rng(0), 1 / np.arange(1, 50_001)
    probs /= probs.sum()

    def passes(kept):
        drawn = rng.choice(kept, 256, p=probs[:kept] / probs[:kept].sum())
        tokens, counts = np.unique(drawn, return_counts=True)
        return plausible(counts, probs[tokens], len(probs))

    assert all(passes(len(probs)) for _ in range(50))
    assert not passes(40)


@pytest.mark.parametrize("heads", [0.5, 0.9, 0.999])
def test_an_honest_coin_is_not_taken_for_a_watermark_however_sure_it_is(heads):
    rng = np.random.default_rng(0)
    for _ in range(100):
        sequences = rng.binomial(1, heads, (128, 8)).tolist()
        assert not watermarked(sequences, lambda stem: rng.binomial(1, heads, 128))


def test_a_coin_that_is_fixed_after_its_first_tosses_is_a_watermark():
    rng = np.random.default_rng(0)
    sequences = np.tile(rng.binomial(1, 0.5, (128, 4)), 2).tolist()
    assert watermarked(sequences, lambda stem: rng.binomial(1, 0.5, 128))
