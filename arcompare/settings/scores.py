"""The settings of a comparison of two columns of scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from arcompare.errors import InputError
from arcompare.settings.checking import check_value
from arcompare.settings.yaml_file import typed

COLUMNS = ("drawn", "other", "mask")
SHARED = ("length", "epsilon", "delta", "max_tv", "output")  # with a comparison of models


@dataclass(frozen=True)
class ScoreSettings:
    files: list[str] = field(default_factory=list)
    drawn: str | None = None  # a column that is not named is found by its usual names
    other: str | None = None
    mask: list[str] | None = None
    length: int | None = None
    epsilon: float | None = None
    delta: float = 0.05
    max_tv: float | None = None
    output: str | None = None

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> "ScoreSettings":
        return cls(**{k: check_value(k, v) if k in SHARED else v for k, v in values.items()})

    @classmethod
    def typed(cls, words: Sequence[str]) -> "ScoreSettings":
        """From the words after `arcompare scores`."""
        files, values = [], dict[str, Any]()
        for word in words:
            key, equals, text = word.partition("=")
            if not equals or Path(word).is_file():
                files.append(word)
            elif key not in (*COLUMNS, *SHARED):
                known = ", ".join((*COLUMNS, *SHARED))
                raise InputError(f"{key} is not a setting of scores, which has {known}")
            elif key == "mask":
                values[key] = [] if text in ("null", "none") else text.strip("[]").split(",")
            elif text != "null":
                values[key] = text if key in COLUMNS else typed(key, text)
        if not files:
            raise InputError("name a file: arcompare scores FILE drawn=FIELD other=FIELD")
        return cls.checked(values | {"files": files})
