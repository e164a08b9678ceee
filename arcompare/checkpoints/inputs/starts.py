"""The tokens that a decoder is given before its output, by `language` and `task`."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

from arcompare.errors import InputError
from arcompare.oracles.walk import Ids
from arcompare.system.notices import notify

MULTILINGUAL_WHISPER = 51865  # tokens, at least
STARTS_WITH_LANGUAGE = ("MBartTokenizer", "PLBartTokenizer")  # in place of a start token
TASKS = ("transcribe", "translate")


class Start(NamedTuple):
    ids: Ids
    tokenizer: Any  # for the encoder's text, in its source language
    used: tuple[str, ...] = ()  # of "language" and "task"
    forced: bool = False  # `generate` would draw the last id, as its forced_bos_token_id
    tags: tuple[str, ...] = ()  # the encoder's text must begin with one of these
    tag: str | None = None  # and gets this one if it does not


@dataclass
class StartMaker:
    """What one side's start is made from."""

    role: str
    config: Any
    generation: Any
    tokenizer: Any
    language: str | None
    task: str | None
    first: int | None  # the token that generation defaults force after the start
    first_is_drawn: bool  # so it is left to the logits processors, unless it names a language

    def start(self) -> Start:
        tokenizer = self.tokenizer
        if getattr(tokenizer, "separate_vocabs", False) or self.config.model_type == "fsmt":
            raise InputError(
                f"the {self.role} writes in another vocabulary than it reads, and is not supported"
            )
        if self.config.model_type == "whisper":
            return self._whisper()
        if "donut" in getattr(getattr(self.config, "encoder", None), "model_type", ""):
            task = self._needed("task", self.task, "<s_cord-v2>")
            return Start(
                tuple(tokenizer.encode(task, add_special_tokens=False)), tokenizer, ("task",)
            )
        if tags := tuple(getattr(tokenizer, "supported_language_codes", ())):
            return self._marian(tags)
        if hasattr(tokenizer, "src_lang") or getattr(tokenizer, "lang_code_to_id", None):
            return self._translator()
        if self.first is None or self.first_is_drawn:
            return Start((self._opener(),), tokenizer)
        return Start((self._opener(), self.first), tokenizer, forced=True)

    def _opener(self) -> int:
        holders = self.generation, self.config, self.config.get_text_config()
        for name in ("decoder_start_token_id", "bos_token_id"):
            for holder in holders:
                if isinstance(token := getattr(holder, name, None), int):
                    return token
        raise InputError(f"the {self.role}'s config has no decoder_start_token_id")

    def _whisper(self) -> Start:
        vocabulary = self.tokenizer.get_vocab() if self.tokenizer else {}
        own = self.generation
        if self.first_is_drawn and getattr(own, "return_timestamps", False):
            raise InputError(f"as_used: the {self.role}'s timestamps cannot be measured")
        untimed = getattr(own, "no_timestamps_token_id", None) or vocabulary.get("<|notimestamps|>")
        ending = () if untimed is None else (untimed,)
        languages = getattr(own, "lang_to_id", None)
        speaks_many = bool(languages) or self.config.vocab_size >= MULTILINGUAL_WHISPER
        if not getattr(own, "is_multilingual", speaks_many):
            in_english = _whisper_token(self.language or "en") == "<|en|>"
            if not in_english or self.task not in (None, "transcribe"):
                raise InputError(f"the {self.role} only transcribes English")
            return Start((self._opener(), *ending), self.tokenizer, ("language", "task"))

        language, task = self.language or getattr(own, "language", None), self.task
        task = task or getattr(own, "task", None)
        older = getattr(own, "forced_decoder_ids", None) or ()  # counts only if neither is set
        spelled = {i: token[2:-2] for token, i in vocabulary.items() if token.startswith("<|")}
        if not (language or task) and (forced := dict(older)).get(1) is not None:
            language, task = spelled.get(forced[1]), spelled.get(forced.get(2))
        token = _whisper_token(self._needed("language", language, "en"))
        if token not in (languages := languages or vocabulary):
            raise InputError(f"language: the {self.role} does not know {language!r}")
        if (task := task or TASKS[0]) not in TASKS:
            raise InputError(f"task must be {' or '.join(TASKS)}, not {task!r}")
        tasks = getattr(own, "task_to_id", None) or {task: vocabulary[f"<|{task}|>"]}
        ids = self._opener(), languages[token], tasks[task], *ending
        return Start(ids, self.tokenizer, ("language", "task"))

    def _marian(self, tags: tuple[str, ...]) -> Start:
        """It is told the language in its encoder's text."""
        tag = self.language and f">>{self.language.strip('<>')}<<"
        if tag and tag not in tags:
            raise self._unknown(self.language, [x.strip("<>") for x in tags])
        return Start((self._opener(),), self.tokenizer, ("language",), tags=tags, tag=tag)

    def _translator(self) -> Start:
        """NLLB, M2M100, mBART and their kin. `language` is the output's, or SOURCE:OUTPUT."""
        tokenizer, codes = self.tokenizer, self._codes()
        source, _, target = (self.language or "").rpartition(":")
        for code in filter(None, (source, target)):
            if code not in codes:
                raise self._unknown(code, list(codes))
        if source:
            tokenizer = copy.deepcopy(tokenizer)
            tokenizer.src_lang = source
        elif assumed := getattr(tokenizer, "src_lang", None):
            notify(
                f"the {self.role}'s tokenizer marks the prompts as {assumed}; to say what they "
                f"are in, set language={assumed}:{target or 'OUTPUT'}"
            )
        alone = type(tokenizer).__name__.startswith(STARTS_WITH_LANGUAGE) and self.first is None
        own = self.generation.decoder_start_token_id if alone else self.first
        if not target and own not in codes.values():
            self._needed("language", None, next(iter(codes), "CODE"))
        token: Any = codes[target] if target else own
        ids = (token,) if alone else (self._opener(), token)
        return Start(ids, tokenizer, ("language",), forced=not alone)

    def _codes(self) -> dict[str, int]:
        if codes := getattr(self.tokenizer, "lang_code_to_id", None):
            return dict(codes)
        return {x: i for x, i in self.tokenizer.get_added_vocab().items() if x[0].isalpha()}

    def _needed(self, key: str, value: str | None, example: str) -> str:
        if not value:
            raise InputError(f"the {self.role} must be told its {key}, as in {key}={example}")
        return value

    def _unknown(self, code: str | None, known: list[str]) -> InputError:
        near = [x for x in known if x[:2] == (code or "")[:2]] or known
        return InputError(
            f"language: the {self.role} does not know {code!r}; try {', '.join(near[:4])}"
        )


def _whisper_token(language: str) -> str:
    from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

    name = str(language).lower().strip("<|>")
    return f"<|{TO_LANGUAGE_CODE.get(name, name)}|>"
