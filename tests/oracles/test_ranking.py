import math

import pytest
import torch
from transformers import TopPLogitsWarper

from arcompare.oracles.policy import Policy
from arcompare.oracles.ranking import first_largest, largest


def tables(width):
    """Distinct values; ties as in half precision; mostly impossible tokens; a winner at the end."""
    logits = 3 * torch.randn(6, width, generator=torch.Generator().manual_seed(width))
    last_wins = logits.clone()
    last_wins[:, -1] = 99
    return (
        logits,
        logits.round(),
        logits.masked_fill(logits < logits.amax(1, True) - 1, -math.inf),
        last_wins,
    )


@pytest.mark.parametrize("width", [70, 4096, 50_257])
def test_the_largest_entries_are_pytorchs(width):
    for table in tables(width):
        assert torch.equal(first_largest(table), table.argmax(1))
        for count in (1, 16, 64):
            values, positions = largest(table, count)
            assert torch.equal(values, table.topk(count).values)
            assert torch.equal(values, table.gather(1, positions))
            assert all(len(set(row)) == count for row in positions.tolist())


@pytest.mark.parametrize("top_p", [1e-9, 0.3, 0.95])
@pytest.mark.parametrize("width", [70, 50_257])
def test_top_p_keeps_the_tokens_that_transformers_keeps_also_among_ties(width, top_p):
    for table in tables(width):
        expected = TopPLogitsWarper(top_p)(None, table).log_softmax(-1)
        torch.testing.assert_close(Policy(top_p=top_p)(table), expected)
