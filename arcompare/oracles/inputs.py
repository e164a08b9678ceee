"""What a model reads beside its own tokens: an encoder's text, a sound or a picture.

A prefix is a tuple of ids. One that depends on such an input begins with an `Input`.
"""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any, Self

from arcompare.oracles.walk import OUTPUT, Ids

Features = Mapping[str, Any]
"""The arguments of a model's call, for a batch of one."""


class Input(int):
    """A number below every id and marker, which is the same for inputs that are read alike."""

    read: Callable[[], Features]  # made anew at each call, since features are large
    opening: Ids  # the ids that follow it in its prompt, as its model numbers them
    text: Ids  # that an encoder reads
    forced: bool  # `generate` would count the last of `opening` as output
    source: str

    @classmethod
    def of(
        cls,
        makings: object,
        read: Callable[[], Features],
        opening: Ids,
        source: str,
        text: Ids = (),
        forced: bool = False,
    ) -> Self:
        """The `repr` of `makings` holds all that the features depend on."""
        digest = hashlib.sha256(repr((makings, opening, text)).encode()).digest()
        own = cls(OUTPUT - 1 - (int.from_bytes(digest[:8], "big") >> 2))
        vars(own).update(read=read, opening=opening, source=source, text=text, forced=forced)
        return own

    @property
    def prompt(self) -> Ids:
        return (self, *self.opening)


def has_input(prefix: Ids) -> bool:
    """Also where only the number is left, as in a recording."""
    return bool(prefix) and prefix[0] < OUTPUT


def input_of(prefix: Ids) -> Input | None:
    return prefix[0] if prefix and isinstance(prefix[0], Input) else None


def without_input(prefix: Ids) -> Ids:
    return prefix[1:] if has_input(prefix) else prefix
