"""A file of outputs as a whole: its rows, and what they have in common."""

import hashlib
import math
from collections import Counter, namedtuple
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from arcompare.errors import InputError, within_memory
from arcompare.oracles.one_sided import FinishReason
from arcompare.oracles.servers.chat.replies import UNSAID, Reply
from arcompare.prompts.files import JSON, PARQUET, TABLES, format_of, is_saved_data_set, read_items
from arcompare.prompts.records import Prompt, to_prompt
from arcompare.rows.batches import Records, is_result, joined
from arcompare.rows.outputs import FAILED, Output, record_of, to_output
from arcompare.rows.requests import common_policy
from arcompare.system.notices import notify

RETOKENISED = 2  # tokens by which a text's count may be off once it is tokenised again
FEWEST_ALIKE = 5  # texts of one size in tokens, before that is taken for where they were cut
# A reply as the digests in stored folders have it.
_Digested = namedtuple("Reply", Reply._fields[:7])  # type: ignore[misc]


def holds_rows(path: Path) -> bool:
    """By its name alone, so that a file that is not there is still taken for one."""
    if path.is_dir():
        # A training script may leave a state.json of its own beside a model.
        has_rows = (path / "dataset_dict.json").is_file() or any(path.glob("*.arrow"))
        return has_rows and is_saved_data_set(path)
    of_a_model = path.name.endswith(("config.json", "index.json", "recording.json"))
    return format_of(path) in (*JSON, *TABLES, *PARQUET) and not of_a_model


@dataclass(frozen=True)
class OutputFile:
    rows: Sequence[Output]
    from_requests: bool

    @classmethod
    @within_memory("the file of outputs; give fewer rows")
    def read(
        cls,
        path: Path,
        requests: object,
        field: str | None,
        encoding: str | None,
        group_field: str | None,
    ) -> "OutputFile":
        """`requests` is the setting `prompts`."""

        def records(file: Path) -> Records:
            if not file.exists():
                raise InputError(f"no such file: {file}")
            items = read_items(file, field, encoding)
            if not (found := [(source, record_of(item, source)) for source, item in items]):
                raise InputError(f"{file} holds no rows")
            return found

        own, read_prompt = records(path), partial(to_prompt, field=field, group_field=group_field)
        if not is_result(first := own[0][1]):
            if first.get("logprobs") and first.get("token_ids") is None:
                notify("logprobs is not used without token_ids: text often tokenises otherwise")
            return cls([to_output(record, source, read_prompt) for source, record in own], False)
        if not isinstance(requests, str):
            raise InputError(f"{path} holds a batch's results; name its requests as prompts=FILE")
        return cls(list(joined(own, records(Path(requests).expanduser()), read_prompt)), True)

    @cached_property
    def answered(self) -> list[Output]:
        return [row for row in self.rows if row.reply.ending != FAILED.ending]

    @cached_property
    def prompt_numbers(self) -> list[int]:
        """Each row's place among the distinct `prompts`."""
        numbers: dict[str, int] = {}
        keys = (repr((row.prompt.plain(), row.prompt.group)) for row in self.rows)
        return [numbers.setdefault(key, len(numbers)) for key in keys]

    @cached_property
    def prompts(self) -> list[Prompt]:
        first: dict[int, Prompt] = {}
        for number, row in zip(self.prompt_numbers, self.rows, strict=True):
            first.setdefault(number, row.prompt)
        return list(first.values())

    @cached_property
    def policy(self) -> dict[str, float]:
        return common_policy([row.asked for row in self.answered])

    @cached_property
    def has_text(self) -> bool:
        return any(row.reply.text for row in self.answered)

    @cached_property
    def has_tokens(self) -> bool:
        return self._mostly(lambda row: bool(row.reply.steps))

    @cached_property
    def has_ids(self) -> bool:
        return self._mostly(lambda row: any(x.drawn.id is not None for x in row.reply.steps))

    @cached_property
    def says_endings(self) -> bool:
        return any(row.reply.ending != UNSAID or row.reply.steps for row in self.answered)

    @cached_property
    def has_scores(self) -> bool:
        return self._mostly(
            lambda row: any(x.scored and not math.isnan(x.drawn.log_p) for x in row.reply.steps)
        )

    @cached_property
    def has_lists(self) -> bool:
        return self._mostly(lambda row: any(step.listed for step in row.reply.steps))

    @cached_property
    def limit(self) -> int | None:
        """The most tokens at which an output was cut, or would have been, if the file says."""
        if asked := max(row.asked.limit or 0 for row in self.answered):
            return asked
        if any(row.reply.ending == "length" and self._size(row) for row in self.answered):
            return max(map(self._size, self.answered))
        return None

    @cached_property
    def longest(self) -> int | None:
        """In tokens, with a stop token, if every row counts its own."""
        sizes = [(self._size(row), row.reply) for row in self.answered]
        if not all(size or not reply.text for size, reply in sizes):
            return None
        return max(size + (reply.ending == "stop") for size, reply in sizes) or None

    def usual_size(self, encode: Callable[[str], Sequence[int]]) -> int | None:
        """The size that most of the texts that did not stop have, once they are tokenised again."""
        replies = (row.reply for row in self.answered if row.reply.ending != "stop")
        texts = [reply.text for reply in replies if not (reply.reasons or reply.calls)]
        for size, count in Counter(len(encode(text)) for text in texts).most_common(1):
            if count >= FEWEST_ALIKE and count > len(texts) / 2:
                return size or None
        return None

    def under_other_limits(
        self, encode: Callable[[str], Sequence[int]], length: int
    ) -> dict[int, FinishReason]:
        """The rows of bare text that may not end as `length` would end them."""
        if self.limit or self.longest:
            bare = (
                i for i, x in enumerate(self.rows) if x.reply.ending == UNSAID and not x.reply.steps
            )
            shorter = (i for i in bare if (self.rows[i].asked.limit or length) < length)
            return dict.fromkeys(shorter, FinishReason.OTHER_LIMIT)
        sizes = [len(encode(row.reply.text)) for row in self.rows]
        if (most := max(sizes)) >= length:
            return {row: FinishReason.OTHER_LIMIT for row, n in enumerate(sizes) if n > length}
        # The longest texts may be where the engine's limit was.
        longest = [row for row, size in enumerate(sizes) if size >= most - RETOKENISED]
        instead = {"length": FinishReason.CUT} if most < length - RETOKENISED else {}
        if len(longest) >= FEWEST_ALIKE:
            instead[UNSAID] = FinishReason.OTHER_LIMIT
        endings = {row: self.rows[row].reply.ending for row in longest}
        return {row: instead[ending] for row, ending in endings.items() if ending in instead}

    def digest(self) -> str:
        digest = hashlib.sha256()
        for number, row in zip(self.prompt_numbers, self.rows, strict=True):
            reply = _Digested(*row.reply[: len(_Digested._fields)])
            digest.update(ascii((number, reply, row.asked.limit)).encode())
            if row.reply.calls or row.reply.unread:
                digest.update(ascii((row.reply.calls, row.reply.unread)).encode())
        return digest.hexdigest()

    def _mostly(self, holds: Callable[[Output], bool]) -> bool:
        return 2 * sum(map(holds, self.answered)) > len(self.answered)

    @staticmethod
    def _size(row: Output) -> int:
        return row.reply.completion_tokens or len(row.reply.steps)
