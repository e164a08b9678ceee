"""The libraries' own output is hidden. Where they say that they changed a model, it is a notice."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler

from transformers.utils import logging as transformers_logging

from arcompare.system.notices import collecting, notify
from arcompare.system.progress import visible

_CHANGED = re.compile(
    r"dequanti[sz]|pseudo-quanti|skip|ignor|casting|overwrit|overrid|setting (the )?dtype"
    r"|default(ing)? to|not tie|no longer tied|unrecognized keys|will not be"
    r"|was matched|no tied modules|(newly|randomly) initiali",
    re.IGNORECASE,
)
_HARMLESS = re.compile(
    r"LOAD REPORT"  # missing and stray weights are judged from the report itself
    r"|deprecat|generation flags|clean_up_tokenization|trust_remote_code|allocator warmup"
    r"|runtime_config|base model revision|fast path|Dequantizing the whole model"
)
LONGEST_QUOTE = 300


@contextmanager
def quietly() -> Iterator[None]:
    """No reports from transformers. Its bars and the hub's show only where ours do."""
    verbosity = transformers_logging.get_verbosity()
    bars = transformers_logging.is_progress_bar_enabled()
    transformers_logging.set_verbosity(logging.ERROR)
    if bars and not visible():
        transformers_logging.disable_progress_bar()
    # Early releases have no such hook, and leave their finished bars on the screen.
    set_hook = getattr(transformers_logging, "set_tqdm_hook", lambda _: None)
    hook = set_hook(lambda make, given, named: make(*given, **named | {"leave": False}))
    try:
        yield
    finally:
        set_hook(hook)
        transformers_logging.set_verbosity(verbosity)
        if bars:
            transformers_logging.enable_progress_bar()


@contextmanager
def noting_changes(key: str) -> Iterator[None]:
    """Add a notice for each warning, raised or logged, that `key` did not load as it was saved."""
    with warnings.catch_warnings(record=True) as raised, _log_of_transformers() as logged:
        warnings.simplefilter("always")
        yield
    messages = [record.getMessage() for record in logged] + [str(w.message) for w in raised]
    for message in dict.fromkeys(messages):
        if _CHANGED.search(message) and not _HARMLESS.search(message):
            notify(_notice(key, " ".join(message.split())))


@contextmanager
def silently() -> Iterator[None]:
    """For work ahead of loading: whatever the libraries say here, they say again then."""
    with collecting(), noting_changes(""):
        yield


def _notice(key: str, message: str) -> str:
    quote = re.sub(r"\[[^]]{100,}]", "[…]", message)[:LONGEST_QUOTE]
    notice = f'{key} loaded with a warning: "{quote}"'
    if "dequantiz" in message.lower():
        notice += "; so its weights are measured dequantised, with no rounding of activations"
    return notice


@contextmanager
def _log_of_transformers() -> Iterator[list[logging.LogRecord]]:
    log, recorder = transformers_logging.get_logger(), BufferingHandler(capacity=2**20)
    handlers, propagate, level = log.handlers, log.propagate, log.level
    log.handlers, log.propagate = [recorder], False
    log.setLevel(logging.WARNING)
    # Or only the first such model would be heard. Clearing its cache would repeat the caller's own.
    once = vars(logging.Logger)["warning_once"]
    logging.Logger.warning_once = logging.Logger.warning  # type: ignore[attr-defined]
    try:
        yield recorder.buffer
    finally:
        log.handlers, log.propagate = handlers, propagate
        log.setLevel(level)
        logging.Logger.warning_once = once  # type: ignore[attr-defined]
