"""A file of outputs that any engine wrote. It brings its prompts, and may bring its settings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Self

from arcompare.errors import InputError
from arcompare.oracles.one_sided import ByText
from arcompare.oracles.protocols import Oracle
from arcompare.prompts.records import Prompt
from arcompare.prompts.rendering import ChatInput
from arcompare.prompts.sources import notify_unused
from arcompare.prompts.template_inputs import NEW_TURN
from arcompare.rows.output_files import RETOKENISED, OutputFile, holds_rows
from arcompare.rows.reading import ReadRows
from arcompare.rows.requests import require_own_seeds
from arcompare.settings.schema import MAX_LENGTH, OF_FILES, Settings, SideSettings
from arcompare.sides.access import BY_TEXT
from arcompare.sides.checkpoint import CheckpointSide
from arcompare.sides.protocol import Prompting, StoredSide, Tokenizers, TokenSpace
from arcompare.sides.replies import ReplySide
from arcompare.system.notices import notify


class FileSide(ReplySide, StoredSide):
    def __init__(self, given: Settings, index: int, tokenizers: Tokenizers):
        super().__init__(given, index, tokenizers)
        self.own.refuse(("adapter", *OF_FILES), self.role, "does not apply to a file of outputs")

    @classmethod
    def claims(cls, own: SideSettings, role: str) -> bool:
        return isinstance(own.path, str) and holds_rows(Path(own.path).expanduser())

    @cached_property
    def file(self) -> OutputFile:
        given = self.given
        how = given.prompts, given.prompt_field, given.prompt_encoding, given.group_field
        return OutputFile.read(Path(self.own.path).expanduser(), *how)

    @property
    def files(self) -> Sequence[str]:
        return [Path(self.own.path).name]

    def lacks_scores(self, settings: Settings) -> bool:
        """A greedy engine's scores are not those of its draws."""
        greedy = self.policy(settings).temperature == 0
        return super().lacks_scores(settings) or greedy or not self.file.has_scores

    def resolve(self, settings: Settings) -> Settings:
        """The other side takes the file's policy too, unless it has its own or is `as_used`."""
        file = self.file
        if not file.answered:
            raise InputError(f"{self.own.path}: every row has failed, or has no result")
        if not file.from_requests:
            if settings.prompt is not None or settings.prompts is not None:
                raise InputError(f"{self.own.path} has its own prompts; leave the setting out")
            notify_unused([row.prompt for row in file.rows])
        taken = self._taken_over(file.policy, settings)
        if settings.as_used:
            settings = settings.with_side(self.index, **taken)
        else:
            settings = replace(settings, **taken)
        if self.policy(settings).temperature > 0:
            require_own_seeds(row.asked for row in file.answered)
        return replace(settings, length=self._length(settings))

    def prompts(self, given: list[Prompt] | None) -> list[Prompt]:
        return self.file.prompts

    def prepared(self, prompting: Prompting) -> Self:
        if prompting.tokenizer is None:
            raise InputError(f"a file of outputs needs a tokenizer; set {self.role}.tokenizer")
        if prompting.settings.unit != "bytes":
            self._require_same_prompts(prompting)
        elif not self.file.has_text:
            raise InputError(f"unit=bytes needs each row's text, and {self.own.path} has only ids")
        by_text = self.gives(prompting.settings) in BY_TEXT
        self._check_reshaping(by_text)
        notify(*self._doubts_of_template(prompting), *self._doubts_of_policy(prompting.settings))
        spelled = self._token_bytes(prompting.tokenizer, needed=by_text or not self.file.has_ids)
        return self._with(prompting=prompting, spelled=spelled)

    def open(self, loaded: Oracle | None, space: TokenSpace) -> Oracle:
        settings, tokenizer, _, _, length = self.prompting
        encode = partial(tokenizer.encode, add_special_tokens=False)
        others = {} if settings.unit == "bytes" else self.file.under_other_limits(encode, length)
        reader, policy = self._reader(space), self.policy(settings)
        rows = ReadRows(self.file, reader, policy, space.width, settings, others)
        if not rows.in_bytes:
            rows.require_our_tokens(self.role)
        if self.gives(settings) in BY_TEXT:
            rows.receipts.by_text = ByText(
                rows.in_bytes, "", rows.in_bytes or self.file.says_endings
            )
        return rows

    def _length(self, settings: Settings) -> int:
        """Tokens can be cut shorter, and so can text in bytes; text in tokens cannot."""
        file, given = self.file, settings.length
        if given and settings.unit == "bytes":
            return given
        cut, counted = file.limit, bool(file.limit or file.longest)
        if not counted:
            cut = self._usual_size(settings)
        if not given:
            if cut and not counted:
                notify(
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
            local = CheckpointSide(settings, 1 - self.index, self.tokenizers)
            tokenizer = local.checkpoint.tokenizer
        elif tokenizer is None:
            tokenizer = self._described(path=None, tokenizer=other.tokenizer).tokenizer
        if tokenizer is None:
            return None
        return self.file.usual_size(partial(tokenizer.encode, add_special_tokens=False))

    def _require_same_prompts(self, prompting: Prompting) -> None:
        numbered = zip(self.file.prompt_numbers, self.file.rows, strict=True)
        counted = {
            (i, row.reply.prompt_tokens): row for i, row in numbered if row.reply.prompt_tokens
        }
        for (number, theirs), row in counted.items():
            if theirs != (ours := len(prompting.encoder.encode(prompting.prompts[number]))):
                raise InputError(
                    f"{row.source}: the engine read the prompt as {theirs} tokens, and we as "
                    f"{ours}, so it has another chat template or tokenizer; name its own files "
                    f"with {self.role}.tokenizer and template={self.role}, or judge its text as it "
                    "is with unit=bytes"
                )

    def _doubts_of_template(self, prompting: Prompting) -> Iterator[str]:
        """Where no count of its tokens shows whether a prompt went through the chat template."""
        encoder, prompt = prompting.encoder, prompting.prompts[0]
        counted = any(row.reply.prompt_tokens for row in self.file.answered)
        if counted or not encoder.tokenizer.chat_template or not isinstance(prompt.content, str):
            return
        turns = [{"role": "user", "content": prompt.content}]
        frame = encoder.renderer.around(ChatInput(turns, "", None, {NEW_TURN: True}), 0)
        opening, closing = (part.strip() for part in frame or ("", ""))
        if not (mark := closing or opening.removeprefix(encoder.tokenizer.bos_token or "")):
            return
        if encoder.chat and mark in prompt.content:
            yield f"{prompt.source} has been through the chat template already; leave out `chat`"
        elif not encoder.chat and mark not in prompt.content and not self.file.from_requests:
            yield (
                f"the prompts of {self.own.path} get no chat template here; if the engine applied "
                "it, set chat=true, or give each prompt as it was sent, with its special tokens"
            )

    def _doubts_of_policy(self, settings: Settings) -> Iterator[str]:
        """A user's own columns are free, but one may hold the settings that the engine had."""
        held = {one for row in self.file.answered for one in row.policies}
        own = settings.sides[self.index]
        for path, name, value in sorted(held):
            if name not in self.file.policy and value != (used := settings.of(own, name)):
                yield (
                    f"the rows' {path!a:.80} is not read, and {name} is taken to be {used:g}; if "
                    f"the engine was given it, set {name}={value:g}"
                )
                return

    def _check_reshaping(self, by_text: bool) -> None:
        if reshaping := sorted({x for row in self.file.answered for x in row.asked.reshaping}):
            what = f"{self.own.path} was made with {', '.join(reshaping)}"
            if not by_text:
                raise InputError(
                    f"{what}, which scores seldom allow for; judge it with {self.role}.access=text"
                )
            notify(f"{what}; the other side is not, so that counts as a difference")
