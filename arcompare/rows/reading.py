"""A file's rows as token ids and scores, or as text, read as an endpoint's replies are."""

import sys
from dataclasses import replace

from arcompare.errors import InputError
from arcompare.oracles.file_rows import FileRows
from arcompare.oracles.one_sided import ReplyText, Samples
from arcompare.oracles.policy import Policy
from arcompare.oracles.servers.chat.reading import Reader
from arcompare.oracles.servers.chat.replies import Reply
from arcompare.rows.output_files import OutputFile
from arcompare.rows.outputs import FAILED, Output
from arcompare.settings.schema import Settings

TRIED = 32  # rows, of which most must fit our tokenizer


class ReadRows(FileRows):
    def __init__(
        self,
        file: OutputFile,
        reader: Reader,
        policy: Policy,
        alphabet_size: int,
        settings: Settings,
    ):
        super().__init__(file.prompt_numbers, policy, alphabet_size, settings.seed)
        self.file, self.reader, self.has_lists = file, reader, file.has_lists
        self.in_bytes = settings.unit == "bytes"

    def fingerprint(self) -> str:
        return self.file.digest()

    def as_sample(self, row: int) -> Samples:
        return self.reader.read(self.file.rows[row].reply, self.prompts[row])

    def as_text(self, row: int) -> ReplyText:
        output, prompt = self.file.rows[row], self.prompts[row]
        if self.in_bytes:  # the normal form does the cutting
            return replace(self.reader, length=sys.maxsize).as_text(output.reply, prompt)
        reply = self._from_tokens(output.reply)
        if reply.ending == "length" and not reply.completion_tokens:
            reply = reply._replace(completion_tokens=output.asked.limit)
        return self.reader.as_text(reply, prompt)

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

    def _from_tokens(self, reply: Reply) -> Reply:
        """Where every token is known, the text is theirs, up to a stop token or `length`."""
        spellings, length = self.reader.spellings, self.reader.length
        ids = [spellings.id_of(step.drawn) for step in reply.steps]
        unseen = (reply.completion_tokens or len(ids)) - len(ids) - (reply.ending == "stop")
        if not ids or unseen > 0 or reply.ending not in ("stop", "length", "None"):
            return reply
        pieces: list[bytes] = []
        for token, step in zip(ids[:length], reply.steps, strict=False):
            if token in self.reader.stop:
                return _spelled(reply, pieces, "stop")
            if token is None and not step.drawn.spelling and reply.ending != "stop":
                return reply if reply.text else FAILED
            pieces.append(step.drawn.spelling if token is None else spellings.within[token])
        stopped = reply.ending == "stop" and len(ids) <= length
        return _spelled(reply, pieces, "stop" if stopped else "length")


def _spelled(reply: Reply, pieces: list[bytes], ending: str) -> Reply:
    text = b"".join(pieces).decode(errors="replace")
    return reply._replace(text=text, ending=ending, completion_tokens=len(pieces))
