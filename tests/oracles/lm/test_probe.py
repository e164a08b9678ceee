import torch

from arcompare.oracles.lm.probe import mismatch


def test_a_large_common_part_may_round_and_nothing_else_may_move():
    """GPT-2's logits lie about -100, and oneDNN moves a whole row of them by about 1e-3."""
    logits = -100 + 3 * torch.randn(4, 1000, generator=torch.Generator().manual_seed(0))
    assert not mismatch(logits + 1e-3, logits, half=False)
    assert mismatch(logits + 1e-3 * (logits + 100), logits, half=False)
    assert mismatch(logits + 1, logits, half=False)  # a repetition penalty would show it
