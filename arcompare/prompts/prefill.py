"""The ways to ask that a chat's last message be continued, as one argument of the template."""

from typing import Any

from arcompare.errors import InputError
from arcompare.prompts.chats import Messages
from arcompare.prompts.fields import Found
from arcompare.prompts.values import truth_of

CONTINUE, NEW_TURN = "continue_final_message", "add_generation_prompt"
FLAGS = ("prefix", "partial")  # on the message: Mistral's and DeepSeek's, and Kimi's and Qwen's
TRL_ANSWERS = ("completion", "chosen")


def to_continuation(value: object, source: str) -> bool | str:
    """True, false, or the field of the message to continue, as transformers takes it."""
    if (truth := truth_of(value)) is not None:
        return truth
    if isinstance(value, str) and value.isidentifier():
        return value
    raise InputError(f"{source}: {CONTINUE} must be true or false, not {value!r:.60}")


def flagged(messages: Messages) -> dict[str, Any]:
    """The argument that a flag on the last message stands for."""
    last = messages[-1]
    asks = last["role"] == "assistant" and any(truth_of(last.get(flag)) for flag in FLAGS)
    return {CONTINUE: True} if asks else {}


def take_continuation(found: Found, messages: Messages, source: str) -> dict[str, Any]:
    """The argument that a record's fields stand for: vLLM's, or TRL's answer beside a begun one."""
    asked: bool | str = False
    if path := found.nearest(CONTINUE):
        asked = to_continuation(found.beside.pop(path), source)
    elif found.name == "prompt" and messages[-1]["role"] == "assistant":
        asked = any(found.filled(name) for name in TRL_ANSWERS)
    return {CONTINUE: asked} if asked else {}


def take_new_turn(found: Found, continued: bool) -> None:
    """vLLM's other switch is of use only where it says what is done anyway."""
    if (path := found.nearest(NEW_TURN)) and truth_of(found.beside[path]) is (not continued):
        del found.beside[path]


def ends_with_answer(content: object) -> bool:
    return isinstance(content, list) and len(content) > 1 and content[-1]["role"] == "assistant"


def is_request(found: Found) -> bool:
    """A training record ends with its answer, but a prompt or a request has none."""
    named = found.name == "prompt" or found.path.startswith("body.")
    return named or found.nearest("max_tokens") is not None
