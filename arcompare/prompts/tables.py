"""CSV and TSV as spreadsheets save them. Every cell is text, just as it is written."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from arcompare.errors import InputError
from arcompare.prompts.fields import CHAT_FIELDS, FIELDS, PUBLISHED, usual_fields
from arcompare.prompts.values import MAX_CHARACTERS, STARTS_AS_JSON, from_json, name_of
from arcompare.system.notices import notify

DELIMITERS = ",;\t|"
HEADER_WITHIN = 20  # rows that are not blank; what stands above the header is a title
PUBLISHED_COLUMNS = tuple(path.partition(".")[0] for path in PUBLISHED)
ALSO_READ = ("input", "tools", "chat_template_kwargs")

# Python's csv module on Windows ends rows with \r\r\n, unless its file was opened with newline="".
_LINE = re.compile(r"[^\r\n]*(?:\r{0,2}\n|\r)|[^\r\n]+")
_UP_TO_LINE_FEED = re.compile(r"[^\n]*\n|[^\n]+")
_WITHIN_LINE = re.compile(r"\r(?!\r?\n|\Z)")
_STAND_IN = "\0"  # for a \r that ends no row. No text that is read holds one.

Row = tuple[int, list[str]]  # with the line on which it starts


def table_records(
    text: str, path: Path, own: str, field: str | None, also: Sequence[str] = ()
) -> Iterator[tuple[int, dict[str, object]]]:
    """Each row with its line. `own` is the delimiter that the file's name suggests."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_CHARACTERS))
    delimiter, start, header = _usual_or_other_header(text, path, own, field, also)
    rows = _rows(text, path, delimiter)
    above = [line for line, _ in islice(rows, start + 1)]
    if start and not (start == 1 and text.lstrip('"').lower().startswith("sep=")):
        notify(f"{path.name}: what stands above the header on line {above[-1]} is a title")
    while not header[-1].strip():
        header.pop()
    names = list(map(name_of, header))
    wanted = usual_fields(header, field) or [name for name in names if name in PUBLISHED_COLUMNS]
    if twice := [name for name in (*wanted, *ALSO_READ) if names.count(name) > 1]:
        raise InputError(f"{path}, line {above[-1]}: two columns are named {twice[0]}")

    for line, cells in rows:
        where = f"{path}, line {line}"
        if any(cell.strip() for cell in cells[len(header) :]):
            raise InputError(
                f"{where}: {len(cells)} cells under a header of {len(header)}; "
                f"put quotes around text that holds {delimiter!r}"
            )
        if len(cells) < len(header):
            raise InputError(f"{where}: only {len(cells)} of the header's {len(header)} cells")
        if list(map(name_of, cells[: len(header)])) == names and len(header) > 1:
            raise InputError(f"{where}: the header stands here again")
        record: dict[str, object] = dict(zip(header, cells, strict=False))
        if "messages" in wanted and (chat := cells[names.index("messages")]).strip():
            record[header[names.index("messages")]] = from_json(chat, "the messages cell", where)
        yield line, record


def _usual_or_other_header(
    text: str, path: Path, own: str, field: str | None, also: Sequence[str]
) -> tuple[str, int, list[str]]:
    try:
        return _find_header(text, path, own, field)
    except InputError:
        for name in () if field else also:
            with suppress(InputError):
                return _find_header(text, path, own, name)
        raise


def _find_header(text: str, path: Path, own: str, field: str | None) -> tuple[str, int, list[str]]:
    """The delimiter, the number of rows above the header, and the header."""
    found, broken = [], None
    for delimiter in sorted(DELIMITERS, key=lambda d: d != own):
        above: list[str] = []
        try:
            for start, (_, cells) in enumerate(islice(_rows(text, path, delimiter), HEADER_WITHIN)):
                if not field and _heads_chats(above, cells):
                    found.append((delimiter, start - 1, above))
                    break
                above = cells
                if usual_fields(cells, field):
                    found.append((delimiter, start, cells))
                    if len(cells) > 1 and all(cell.strip() for cell in cells):
                        break
        except InputError as error:
            broken = broken or error
    if not found:
        opening = _first_line(text)
        header = [cell.strip('"') for cell in opening.split(own)]
        if not field and set(map(name_of, header)).intersection(CHAT_FIELDS):
            return own, 0, header  # its first row is damaged, and will be refused by its line
        names = repr(field) if field else f"{', '.join(FIELDS[:-1])} or {FIELDS[-1]}"
        raise broken or InputError(
            f"{path}, line 1: no header with a column {names} (it starts {opening!r:.80}); "
            "add one, or name the column with prompt_field"
        )
    first = min(found, key=lambda candidate: candidate[1])
    # A title may itself be "Prompt". The header is then the next row, and has more columns.
    if _filled(first[2]) == 1 and first[2][0].strip():
        return next((x for x in found if x[1] <= first[1] + 1 and _filled(x[2]) > 1), first)
    return first


def _heads_chats(row: list[str], below: list[str]) -> bool:
    """Words like "conversations" also make titles, so such a header must have JSON under it."""
    pairs = zip(map(name_of, row), below, strict=False)
    return any(name in PUBLISHED_COLUMNS and STARTS_AS_JSON.match(cell) for name, cell in pairs)


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _rows(text: str, path: Path, delimiter: str) -> Iterator[Row]:
    # Tab-separated files are often written without any quoting, and may then hold bare quotes.
    bare = delimiter == "\t" and _has_bare_quotes(text)
    line = 1

    def lines() -> Iterator[str]:
        for number, one in enumerate(_lines(text), 1):
            # Joining files leaves byte-order marks at the starts of rows.
            yield one.removeprefix("\ufeff") if number == line else one

    reader = csv.reader(
        lines(),
        delimiter=delimiter,
        strict=True,
        skipinitialspace=delimiter != "\t" and f"{delimiter} " in _first_line(text),
        quoting=csv.QUOTE_NONE if bare else csv.QUOTE_MINIMAL,
    )
    try:
        for read in reader:
            cells = [cell.replace(_STAND_IN, "\r") for cell in read]
            if _filled(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        cause = "a cell is too long" if "limit" in str(error) else "a quote is unclosed or stray"
        raise InputError(f"{path}, line {line}: {cause}") from None


def _lines(text: str) -> Iterator[str]:
    """A lone \\r ends a line only if the first ends so. Some writers put no quotes around one."""
    first = _LINE.match(text)
    if first and first[0].endswith("\r"):
        return (line[0] for line in _LINE.finditer(text))
    return (_WITHIN_LINE.sub(_STAND_IN, line[0]) for line in _UP_TO_LINE_FEED.finditer(text))


def _first_line(text: str) -> str:
    return next(_lines(text.lstrip()), "").rstrip("\r\n")


def _has_bare_quotes(text: str) -> bool:
    """Whether some cell goes on after a quoted start, as in `"Hello" he said`."""
    cells = re.finditer(r'(?:^|[\t\r])"(?:[^"]|"")*+"([^\t\r\n])?', text, re.MULTILINE)
    return any(cell[1] and not {"\r", "\n"} & {*cell[0][1:]} for cell in cells)
