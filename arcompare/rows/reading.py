"""A file's rows as token ids and scores, or as text, read as an endpoint's replies are."""

import sys
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from arcompare.errors import InputError
from arcompare.oracles.file_rows import FileRows
from arcompare.oracles.one_sided import FinishReason, ReplyText, Samples
from arcompare.oracles.policy import Policy
from arcompare.oracles.servers.chat.reading import Reader
from arcompare.oracles.servers.chat.replies import Reply
from arcompare.rows.output_files import OutputFile
from arcompare.rows.outputs import Output
from arcompare.settings.schema import Settings

TRIED = 32  # rows, of which most must fit our tokenizer
OTHER_LIMIT = (
    "may have been written under another limit than `length`, and can only be matched with greedy "
    "outputs; set length to the engine's limit, or unit=bytes"
)


class ReadRows(FileRows):
    def __init__(
        self,
        file: OutputFile,
        reader: Reader,
        policy: Policy,
        alphabet_size: int,
        settings: Settings,
        other_limits: Mapping[int, FinishReason],
    ):
        """`other_limits` has the rows that may not end where `length` would end them."""
        super().__init__(file.prompt_numbers, policy, alphabet_size, settings.seed)
        self.file, self.reader, self.has_lists = file, reader, file.has_lists
        self.in_bytes, self.other_limits = settings.unit == "bytes", other_limits
        if self.in_bytes:  # the normal form does the cutting
            self.reader = replace(reader, length=sys.maxsize)

    def fingerprint(self) -> str:
        return self.file.digest()

    def as_sample(self, row: int) -> Samples:
        return self.reader.read(self._reply(row), self.prompts[row])

    def as_text(self, row: int) -> ReplyText:
        text = self.reader.as_text(self._reply_by_text(row), self.prompts[row])
        if row in self.other_limits and text.ending != FinishReason.CUT:
            return text._replace(ending=self.other_limits[row])
        return text

    def remarks(self) -> tuple[Counter[str], str]:
        return self._remarks, f"file's {len(self.file.rows):,} rows"

    @cached_property
    def _remarks(self) -> Counter[str]:
        return Counter(filter(None, map(self._remark, range(len(self.file.rows)))))

    def _remark(self, row: int) -> str | None:
        if not (by_text := self.receipts.by_text):
            return self.reader.remark(self._reply(row), scored=True, expects_ending=False)
        reply = self._reply_by_text(row)
        if self.in_bytes:  # it is cut by its bytes, and its ids may be another tokenizer's
            reply = reply._replace(steps=[], completion_tokens=None)
        expects_ending = by_text.says_endings and not self.in_bytes
        remark = self.reader.remark(reply, scored=False, expects_ending=expects_ending)
        return remark or (OTHER_LIMIT if row in self.other_limits else None)

    def _reply(self, row: int) -> Reply:
        reply = self.file.rows[row].reply
        ids_alone = not (self.file.has_text or self.file.from_requests)  # a table has blanks
        return reply._replace(has_text=False) if ids_alone else reply

    def _reply_by_text(self, row: int) -> Reply:
        if self.in_bytes:
            return self._reply(row)
        reply = self.reader.from_tokens(self._reply(row))
        if reply.ending == "length" and not reply.completion_tokens:
            return reply._replace(completion_tokens=self.file.rows[row].asked.limit)
        return reply

    def require_our_tokens(self, role: str) -> None:
        """Ids of another tokenizer would be scored as nonsense, and show a difference."""
        advice = "judge its text alone with unit=bytes"
        for row in self.file.answered:
            ids = (step.drawn.id for step in row.reply.steps)
            if strangers := [i for i in ids if i is not None and not 0 <= i < self.alphabet_size]:
                raise InputError(
                    f"{row.source}: the local model has no token {strangers[0]}; {advice}"
                )
        tried = [row for row in self.file.answered if row.reply.steps][:TRIED]
        if 2 * len(foreign := [row for row in tried if self._is_foreign(row)]) > len(tried):
            raise InputError(
                f"{foreign[0].source}: the {role} has another tokenizer, or its tokens are not "
                f"those of its output alone; mend that, or {advice}"
            )

    def _is_foreign(self, row: Output) -> bool:
        reply = row.reply
        scored = [
            step._replace(drawn=step.drawn._replace(log_p=0), scored=True) for step in reply.steps
        ]
        fault = self.reader.fault(reply._replace(steps=scored))
        return bool(fault and fault.text_in == "bytes")
