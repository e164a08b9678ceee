"""A file of outputs that any engine wrote. It brings its prompts, and may bring its settings."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Self

from arcompare.errors import InputError
from arcompare.oracles.file_rows import FileRows
from arcompare.oracles.one_sided import ByText
from arcompare.oracles.protocols import Oracle
from arcompare.oracles.servers.chat.reading import Reader, Spellings
from arcompare.prompts.records import Prompt
from arcompare.prompts.sources import notify_unused
from arcompare.rows.output_files import OutputFile, holds_rows
from arcompare.rows.reading import ReadRows
from arcompare.rows.requests import require_own_seeds
from arcompare.settings.schema import MAX_LENGTH, OF_FILES, Settings, SideSettings
from arcompare.sides.checkpoint import CheckpointSide
from arcompare.sides.endpoint import bars_text
from arcompare.sides.protocol import Access, Models, Reading, Side, Terms, Tokenizers
from arcompare.sides.recording import RecordingSide

RETOKENISED = 2  # tokens by which a text's count may be off once it is tokenised again


class FileSide(Side):
    access, applies_policy, gives_text, has_rows = Access.OWN_SAMPLES, True, True, True
    file: OutputFile  # once it has been asked to `adopt`
    reading: Reading  # once it is `reached`

    def __init__(self, own: SideSettings, index: int, tokenizers: Tokenizers):
        super().__init__(own, index, tokenizers)
        own.refuse(("adapter", *OF_FILES), self.role, "does not apply to a file of outputs")

    @classmethod
    def claims(cls, own: SideSettings, role: str) -> bool:
        return isinstance(own.path, str) and holds_rows(Path(own.path).expanduser())

    def adopt(self, settings: Settings, written: Collection[str], notices: list[str]) -> Settings:
        """The other side takes the file's policy too, unless it has its own or is `as_used`."""
        self._require_fitting_settings(settings)
        self.file = file = self._read(settings)
        if not file.answered:
            raise InputError(f"{self.own.path}: every row has failed, or has no result")
        if not file.from_requests:
            if settings.prompt is not None or settings.prompts is not None:
                raise InputError(f"{self.own.path} has its own prompts; leave the setting out")
            notify_unused([row.prompt for row in file.rows])
        taken = self._taken_over(file.policy, settings, written)
        if settings.as_used:
            settings = settings.with_side(self.index, **taken)
        else:
            settings = replace(settings, **taken)
        if self.policy(settings).temperature > 0:
            require_own_seeds(row.asked for row in file.answered)
        return replace(settings, length=self._length(settings, notices))

    def prompts(self, given: list[Prompt] | None) -> list[Prompt]:
        return self.file.prompts

    def files(self) -> Sequence[str]:
        return [Path(self.own.path).name]

    def require_recordable(self) -> None:
        raise InputError(f"{self.own.path} holds outputs already; only a model can be recorded")

    def reached(self, reading: Reading) -> Self:
        if reading.tokenizer is None:
            raise InputError(f"a file of outputs needs a tokenizer; set {self.role}.tokenizer")
        if reading.settings.unit != "bytes":
            self._require_same_prompts(reading)
        elif not hasattr(self, "file"):  # for bytes, the side is made anew without its tokenizer
            self.file = self._read(reading.settings)
        return self._with(reading=reading)

    def width(self, models: Models) -> None:
        return None

    def open(self, models: Models, terms: Terms, notices: list[str]) -> Oracle:
        from arcompare.checkpoints.tokenizers.token_bytes import token_bytes  # slow to import

        settings, tokenizer, _, _, length = self.reading
        added, spelled = tokenizer.added_tokens_decoder, token_bytes(tokenizer, self.role)
        special = {i for i, token in added.items() if token.special} | (terms.stop & added.keys())
        spellings = Spellings(spelled.within, spelled.opening, special)
        reader = Reader(spellings, length, terms.stop, settings.stop_tokens is None)
        rows = ReadRows(self.file, reader, in_bytes=settings.unit == "bytes")
        if not rows.in_bytes:
            rows.require_our_tokens(terms.width, self.role)
        elif not self.file.has_text:
            raise InputError(f"unit=bytes needs each row's text, and {self.own.path} has only ids")
        oracle = FileRows(rows, self.policy(settings), terms.width, settings.seed)
        if self._by_text(settings, notices):
            oracle.receipts.by_text = ByText(rows.in_bytes, "")
        return oracle

    def _read(self, settings: Settings) -> OutputFile:
        how = settings.prompts, settings.prompt_field, settings.prompt_encoding
        return OutputFile.read(Path(self.own.path).expanduser(), *how, settings.group_field)

    def _require_fitting_settings(self, settings: Settings) -> None:
        other = settings.sides[1 - self.index]
        if other.url or self.claims(other, self.role) or RecordingSide.claims(other, self.role):
            raise InputError("a file of outputs needs a local model on the other side")
        if settings.behaviours:
            raise InputError("behaviours does not work with a file of outputs")

    def _length(self, settings: Settings, notices: list[str]) -> int:
        """Tokens can be cut shorter, and so can text in bytes; text in tokens cannot."""
        file, given = self.file, settings.length
        if given and settings.unit == "bytes":
            return given
        cut, counted = file.limit, bool(file.limit or file.longest)
        if not counted:
            cut = self._usual_size(settings)
        if not given:
            if cut and not counted:
                notices.append(
                    f"length={cut} is taken from the texts' usual number of tokens; set it if the "
                    "engine had another limit"
                )
            if not (length := cut or file.longest):
                raise InputError(
                    f"{self.own.path} does not show where its outputs were cut; set length to the "
                    "most tokens that the engine was allowed"
                )
            return min(length, MAX_LENGTH)
        room = 0 if counted else RETOKENISED
        if cut and (given > cut + room or (given < cut - room and not file.has_tokens)):
            raise self.contradiction("length", given, cut)
        if given < (file.longest or 0) - 1 and not file.has_tokens:
            raise self.contradiction("length", given, file.longest)
        return given

    def _usual_size(self, settings: Settings) -> int | None:
        other, tokenizer = settings.sides[1 - self.index], self.checkpoint.tokenizer
        if tokenizer is None and CheckpointSide.claims(other, self.role):
            tokenizer = CheckpointSide(other, 1 - self.index, self.tokenizers).checkpoint.tokenizer
        elif tokenizer is None:
            tokenizer = self._described(path=None, tokenizer=other.tokenizer).tokenizer
        if tokenizer is None:
            return None
        return self.file.usual_size(partial(tokenizer.encode, add_special_tokens=False))

    def _require_same_prompts(self, reading: Reading) -> None:
        numbered = zip(self.file.prompt_numbers, self.file.rows, strict=True)
        counted = {
            (i, row.reply.prompt_tokens): row for i, row in numbered if row.reply.prompt_tokens
        }
        for (number, theirs), row in counted.items():
            if theirs != (ours := len(reading.encoder.encode(reading.prompts[number])[self.index])):
                raise InputError(
                    f"{row.source}: the engine read the prompt as {theirs} tokens, and we as "
                    f"{ours}, so it has another chat template or tokenizer; name its own files "
                    f"with {self.role}.tokenizer and template={self.role}, or judge its text as it "
                    "is with unit=bytes"
                )

    def _by_text(self, settings: Settings, notices: list[str]) -> bool:
        """A greedy engine's scores are not those of its draws."""
        file = self.file
        asked = settings.of(self.own, "access") == "text" or settings.suspects
        greedy = self.policy(settings).temperature == 0
        by_text = bool(asked or greedy or settings.unit == "bytes" or not file.has_scores)
        if by_text and (bar := bars_text(settings)):
            raise InputError(f"{bar} does not work where the {self.role} is judged by its text")
        if reshaping := sorted({name for row in file.answered for name in row.asked.reshaping}):
            what = f"{self.own.path} was made with {', '.join(reshaping)}"
            if not by_text:
                raise InputError(
                    f"{what}, which scores seldom allow for; judge it with {self.role}.access=text"
                )
            notices.append(f"{what}; the other side is not, so that counts as a difference")
        return by_text
