import gc
import weakref

import torch

from arcompare.oracles import memory

LIKE, ROWS, WIDTH = torch.zeros(1), 64, 2**15


def table(rows=ROWS):
    return memory.new_table(LIKE, (rows, WIDTH))


def test_a_table_is_used_again_only_when_its_last_view_is_gone():
    with memory.recycling():
        first = table().fill_(1)
        place, view, array = first.data_ptr(), first[3], first[4].numpy()
        del first
        others = [table().fill_(2)]
        assert view.eq(1).all()
        del view
        others.append(table().fill_(3))
        assert (array == 1).all()
        del array
        again = table(ROWS + 1)  # a fork more still fits
        assert again.data_ptr() == place
        assert again[0].eq(1).all()


def test_a_block_that_is_too_small_is_not_handed_out():
    with memory.recycling():
        table().fill_(1)
        assert table(2 * ROWS).fill_(1).sum() == 2 * ROWS * WIDTH


def test_no_memory_is_held_once_the_batch_is_over():
    with memory.recycling():
        lasting = table()
        table()
        (block,) = map(weakref.ref, memory._spare.get())
    gc.collect()
    assert block() is None
    assert lasting.fill_(1).sum() == ROWS * WIDTH
