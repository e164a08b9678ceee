"""Tensors, arrays or ragged lists of scores, with their masks, to checked `Scores`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np

from arcompare.errors import InputError
from arcompare.estimators.rows.scored import Scores
from arcompare.oracles.servers.chat.replies import STAND_IN
from arcompare.oracles.walk import Flags, Floats

ABOVE_ZERO = 1e-3  # the most that rounding makes of a log-probability of 0
FAILURES = ("error", "failed", "abort", "aborted", "cancelled", "timeout", "content_filter")
PADDING_RUN = 3  # equal whole numbers at one end of a row
PADDING_APART = 0.5  # nats between the two columns there


class Row(NamedTuple):
    """One output as it was given. Scores of None are those of a row that failed."""

    source: str
    drawn: Any
    other: Any
    masks: Sequence[Any] = ()  # a token counts where all of them are 1


class Names(NamedTuple):
    drawn: str = "drawn"
    other: str = "other"
    masks: Sequence[str] = ("mask",)


def split_rows(
    drawn: Any, other: Any, masks: Sequence[Any], names: Names, place: str = ""
) -> Iterator[Row]:
    """The rows of a batch, which are counted from 0. `place` leads their sources."""
    columns = [drawn, other, *masks]
    for name, column in zip((names.drawn, names.other, *names.masks), columns, strict=False):
        if not is_batch(column):
            raise InputError(
                f"{place}{name} must be [rows, steps], or a list with a list for each row"
            )
        if 0 in getattr(column, "shape", ())[1:]:  # it takes no space, however many rows it claims
            raise InputError(f"{place}there are no scores: every row of {name} is empty")
        if len(column) != len(drawn):
            raise InputError(
                f"{place}unequal shapes: {names.drawn} has {len(drawn):,} rows, "
                f"and {name} has {len(column):,}"
            )
    for index, (first, second, *rest) in enumerate(zip(*columns, strict=True)):
        yield Row(f"{place}row {index}", first, second, rest)


def is_batch(value: Any) -> bool:
    """Whether its items are rows, as opposed to numbers."""
    if not _is_list(value):
        return False
    if getattr(value, "ndim", 1) > 1:
        return True
    return _is_list(next((item for item in value if item is not None), None))


def _is_list(value: Any) -> bool:
    listed = isinstance(value, Sized) and isinstance(value, Iterable)
    return listed and not isinstance(value, str | bytes | Mapping) and getattr(value, "ndim", 1) > 0


def gather_scores(
    rows: Iterable[Row], names: Names, length: int | None
) -> tuple[Scores, list[str]]:
    """The tokens that count, up to `length` of them in a row; and each row's source."""
    sources: list[str] = []
    columns, widths, unmasked = [], set(), []
    for row in rows:
        drawn, other, mask = _as_arrays(row, names)
        if mask is None and len(drawn):
            unmasked.append(len(sources))
            widths.add(len(drawn))
        counted = _counted(mask)
        columns.append((drawn[counted], other[counted]))
        if fault := _fault(*columns[-1], names):
            step = np.arange(len(drawn))[counted][fault[0]]
            raise InputError(f"{row.source}, step {step}: {fault[1]}")
        sources.append(row.source)
    for index in unmasked if len(widths) == 1 else ():
        columns[index] = _without_padding(*columns[index], sources[index])
    if not (counts := np.array([len(drawn[:length]) for drawn, _ in columns])).any():
        raise InputError("there are no scores: every row is empty or wholly masked")
    drawn, other = (np.concatenate([pair[side][:length] for pair in columns]) for side in (0, 1))
    return Scores(drawn, other, counts), sources


def _as_arrays(row: Row, names: Names) -> tuple[Floats, Floats, Flags | None]:
    if row.drawn is None or row.other is None:
        return np.zeros(0, "f4"), np.zeros(0, "f4"), None
    drawn = _numbers(row.drawn, row.source, names.drawn)

    def beside_drawn(value: Any, name: str) -> Floats:
        if len(numbers := _numbers(value, row.source, name)) != len(drawn):
            raise InputError(
                f"{row.source}: unequal shapes: {names.drawn} has {len(drawn):,} steps, and {name} "
                f"has {len(numbers):,}; give each for the output's tokens alone"
            )
        return numbers

    other, mask = beside_drawn(row.other, names.other), None
    for name, given in zip(names.masks, row.masks, strict=False):
        if given is not None:
            values = beside_drawn(given, name)
            if np.count_nonzero(ones := values == 1) != np.count_nonzero(values):
                raise InputError(f"{row.source}: {name} must hold only 0 and 1")
            mask = ones if mask is None else mask & ones
    return drawn, other, mask


def _numbers(value: Any, source: str, name: str) -> Floats:
    """In float32, on the CPU. None becomes NaN."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        value = value.float() if value.is_floating_point() else value  # NumPy has no bfloat16
    elif isinstance(value, list | tuple) and value and hasattr(value[0], "detach"):
        value = [item.tolist() if hasattr(item, "tolist") else item for item in value]
    try:
        if (array := np.asarray(value)).ndim == 1 and array.dtype.kind not in "USc":
            with np.errstate(over="ignore"):
                return array.astype("f4", copy=False)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{source}: {name} must be a list of numbers, one for each token")


def _counted(mask: Flags | None) -> slice | Flags:
    """An unbroken run of ones is a slice, which copies nothing."""
    if mask is None or not len(mask):
        return slice(None)
    run = slice(first := int(mask.argmax()), first + np.count_nonzero(mask))
    return run if mask[run].all() else mask


def _fault(drawn: Floats, other: Floats, names: Names) -> tuple[int, str] | None:
    """The first token whose score cannot be a log-probability, and why."""
    for name, scores in ((names.drawn, drawn), (names.other, other)):
        if not scores.max(initial=0) <= ABOVE_ZERO:
            index = int((scores <= ABOVE_ZERO).argmin())
            return index, f"{name} is {what_it_looks_like(scores[index], scores)}"
    if drawn.min(initial=0) <= STAND_IN:
        return int(drawn.argmin()), (
            f"{names.drawn} is {drawn.min():g}, which a token that it drew cannot have; mask "
            "padding, and see that the columns are not swapped"
        )
    return None


def what_it_looks_like(value: float, scores: Floats | Sequence[float]) -> str:
    """For a value that is no log-probability, among these scores."""
    if np.isnan(value):
        return "NaN or null"
    if np.less(scores, 0).any():
        return f"{value:g}, but a log-probability is at most 0; give no logits and no padding"
    if np.less_equal(scores, 1).all():
        return f"{value:g}: these look like probabilities; give their natural logarithms"
    return f"{value:g}: these look like losses or logits; give log-probabilities"


def _without_padding(drawn: Floats, other: Floats, source: str) -> tuple[Floats, Floats]:
    """Rows of one width that have no mask may be padded with zeros in both columns, and no more."""
    filled = np.flatnonzero((drawn != 0) | (other != 0))
    kept = slice(filled[0], filled[-1] + 1) if len(filled) else slice(0)
    drawn, other = drawn[kept], other[kept]
    for end in (slice(PADDING_RUN), slice(-PADDING_RUN, None)) if len(drawn) > PADDING_RUN else ():
        runs = ({*column[end].tolist()} for column in (drawn, other))
        padded = any(len(run) == 1 and run.pop().is_integer() for run in runs)
        if padded and np.abs(drawn[end] - other[end]).min() > PADDING_APART:
            raise InputError(
                f"{source} looks padded; give a mask, which is all ones if every token counts"
            )
    return drawn, other
