"""The two ways in which a comparison fails for a reason outside the package."""

from collections.abc import Iterator
from contextlib import contextmanager

_FAILED_ALLOCATIONS = (
    "out of memory",
    "can't allocate memory",
    "Cannot allocate memory",
    "not enough memory",
    "std::bad_alloc",
    "_ALLOC_FAILED",  # cuBLAS and cuDNN
    "Invalid buffer size",  # MPS
)


class InputError(ValueError):
    """A setting, file or model cannot be used. The message names the cause, on one line."""


class RunError(RuntimeError):
    """A server, a worker or the disk gave out. The draws made so far still count."""


@contextmanager
def blaming_url(side: str, *faults: type[Exception]) -> Iterator[None]:
    """A server that fails before anything has been drawn is bad input."""
    caught = faults or (RunError,)
    try:
        yield
    except caught as error:
        raise InputError(f"{side}.url: {error}") from None


@contextmanager
def within_memory(what: object) -> Iterator[None]:
    """Input that there is not the memory to read is bad input."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not out_of_memory(error):
            raise
        raise InputError(f"there is not enough memory to read {what}") from None


def first_line(error: BaseException) -> str:
    """What another library's error says, short enough to quote in one of ours."""
    lines = str(error).strip().splitlines()
    if not lines:
        return type(error).__name__
    heading = lines[0].endswith(":")  # the cause is then on the next line
    return " ".join(line.strip() for line in lines[: 1 + heading])[:300]


def out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed. PyTorch has no one exception for that across devices."""
    return isinstance(error, MemoryError) or any(x in str(error) for x in _FAILED_ALLOCATIONS)
