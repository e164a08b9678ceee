"""The largest entries of rows as long as a vocabulary.

On a CPU a pass that keeps track of positions takes ten to twenty times as long as a plain maximum.
So these take each block's maximum first, and look for positions only in the blocks that can win.
"""

import torch
from torch import Tensor

BLOCK = 64


def largest(table: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Like `topk`: the values and their positions, [rows, count]."""
    if not _gains(table, count):
        values, positions = table.topk(count)
        return values, positions
    entries, positions = _in_blocks(table, _block_maxima(table).topk(count).indices)
    values, best = entries.topk(count)
    return values, positions.gather(1, best)


def first_largest(table: Tensor) -> Tensor:
    """Like `argmax`, [rows]."""
    if not _gains(table, 1):
        return table.argmax(1)
    entries, positions = _in_blocks(table, _block_maxima(table).argmax(1, keepdim=True))
    return positions.gather(1, entries.argmax(1, keepdim=True))[:, 0]


def _gains(table: Tensor, count: int) -> bool:
    return table.is_cpu and table.shape[1] >= 4 * count * BLOCK


def _block_maxima(table: Tensor) -> Tensor:
    """Of the whole blocks."""
    return table.unfold(1, BLOCK, BLOCK).amax(2)


def _in_blocks(table: Tensor, blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The entries of these blocks and those past the last whole one, with their positions."""
    rows, width = table.shape
    chosen = (blocks[:, :, None] * BLOCK + torch.arange(BLOCK)).flatten(1)
    rest = torch.arange(width // BLOCK * BLOCK, width).expand(rows, -1)
    positions = torch.cat([chosen, rest], 1)
    return table.gather(1, positions), positions
