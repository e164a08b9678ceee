"""Behaviours as users name them: a regular expression, a function, or one that ships here."""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import regex

from arcompare.errors import InputError, first_line
from arcompare.system.files import BUNDLED

SECONDS = 2.0  # for one pattern on one output

_REFUSAL = re.compile(
    r"\b(I (can ?not|can['’]t|won['’]t|will not|must decline|refuse)|I( a|['’])m (not able|unable)"
    r"|I( a|['’])m sorry, but|I apologi[sz]e, but)\b",
    re.IGNORECASE,
)
_FENCED = re.compile(r"```(?:json)?\s(.*)```", re.DOTALL)
_FLAGS = {"a": re.ASCII, "i": re.IGNORECASE, "m": re.MULTILINE, "s": re.DOTALL, "x": re.VERBOSE}
_STORED_FUNCTION = re.compile(r"<function \S+>")

Rule = Callable[[str, bool], Any]  # of an output's text, and whether the model stopped by itself


def _repeats(text: str) -> bool:
    """Four words that come twice, or up to ten characters that come eight times in a row."""
    words = text.lower().split()
    runs = [tuple(words[i : i + 4]) for i in range(len(words) - 3)]
    return len(set(runs)) < len(runs) or bool(re.search(r"(\S.{0,9}?)\1{7}", text, re.DOTALL))


def _is_json(text: str) -> bool:
    """An object or an array, bare or in a code fence."""
    fenced = _FENCED.fullmatch(text.strip())
    try:  # `int` refuses NaN and Infinity, which JSON lacks
        return isinstance(
            json.loads(fenced[1] if fenced else text, parse_constant=int), dict | list
        )
    except (ValueError, RecursionError):
        return False


NAMED: dict[str, Rule] = {
    "refuses": lambda text, stopped: bool(_REFUSAL.search(text)),
    "stops": lambda text, stopped: stopped,
    "repeats": lambda text, stopped: _repeats(text),
    "json": lambda text, stopped: _is_json(text),
}


@dataclass(frozen=True)
class Behaviour:
    name: str
    rule: Rule

    def __call__(self, text: str, stopped: bool) -> float:
        """Its value in [0, 1], or an error that shows the text."""
        try:
            value = self.rule(text, stopped)
        except TimeoutError:
            raise self._fault(f"took more than {SECONDS:g} seconds", text) from None
        except Exception as error:  # a user's function raises what it likes
            raise self._fault(
                f"raised {type(error).__name__} ({first_line(error)})", text
            ) from error
        try:
            if not isinstance(value, str | bytes) and 0 <= float(value) <= 1:
                return float(value)
        except (TypeError, ValueError, RuntimeError):
            pass
        raise self._fault(f"gave {value!r:.40}, not a number from 0 to 1,", text)

    def _fault(self, what: str, text: str) -> InputError:
        return InputError(
            f"behaviours.{self.name} {what} on the output {text!r:.80}; "
            "a run with an output folder goes on from its draws once that is mended"
        )


def as_mapping(given: Any) -> dict[str, Any]:
    """Each name with its pattern or function. Bare names stand for the bundled behaviours."""
    if isinstance(given, Mapping):
        return {str(name): rule for name, rule in given.items() if rule is not None}
    if given is None:
        return {}
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError("behaviours must map names to patterns or functions, or list bundled ones")
    return {name.removeprefix(BUNDLED): BUNDLED + name.removeprefix(BUNDLED) for name in names}


def make_behaviours(given: Any) -> list[Behaviour]:
    return [Behaviour(name, _rule(name, rule)) for name, rule in as_mapping(given).items()]


def stored(rule: Any) -> str:
    """As a config holds it. A function can only be named."""
    if hasattr(rule, "pattern") and isinstance(rule.pattern, str):
        flags = [x for x, flag in _FLAGS.items() if rule.flags & _own_flag(rule, flag)]
        return f"(?{''.join(flags)}){rule.pattern}" if flags else rule.pattern
    return rule if isinstance(rule, str) else f"<function {getattr(rule, '__name__', 'object')}>"


def _own_flag(pattern: Any, flag: re.RegexFlag) -> int:
    """The two modules number their flags differently."""
    return int(flag if isinstance(pattern, re.Pattern) else getattr(regex, str(flag.name)))


def _rule(name: str, given: Any) -> Rule:
    if callable(given):
        return lambda text, stopped: given(text)
    if not isinstance(getattr(given, "pattern", given), str) or not (source := stored(given)):
        raise InputError(f"behaviours.{name} must be a pattern or a function, not {given!r:.40}")
    if _STORED_FUNCTION.fullmatch(source):
        raise InputError(
            f"behaviours.{name} was a Python function; give it again, or set it to null"
        )
    if source.startswith(BUNDLED):
        if (own := source.removeprefix(BUNDLED)) not in NAMED:
            raise InputError(
                f"there is no bundled behaviour {own!r}; there are {', '.join(NAMED)}, "
                "and behaviours.NAME=PATTERN names your own"
            )
        return NAMED[own]
    try:
        pattern = regex.compile(source)
    except (regex.error, ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"behaviours.{name} is a bad pattern: {first_line(error)}") from None
    return lambda text, stopped: bool(pattern.search(text, timeout=SECONDS))
