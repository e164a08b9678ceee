"""The manual's links lead somewhere, and the commands of the README and the guide run as shown."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import pytest

from arcompare import compare
from benchmarks import yardsticks
from tests import tiny
from tests.support import hub, toy_chat

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "models/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = r"(?<![\w.])[-+]?\d[\d,]*(?:\.\d+)?(?:e-\d+)?"
ANSWERED = (0, 3, 4)
SLOW = ("README", "student", "quantisation")


def anchors(page):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for link in re.findall(r"\]\(([^):]+)\)", BLOCK.sub("", page.read_text())):
        path, _, anchor = link.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_and_anchor_resolves(page):
    for target, anchor in links(page):
        assert target.exists()
        assert not anchor or anchor in anchors(target), target


def test_the_index_lists_every_page():
    index = ROOT / "docs/README.md"
    assert set(ROOT.glob("docs/*/*.md")) <= {target for target, _ in links(index)}


def test_the_pages_that_the_source_names_exist():
    source = "".join(path.read_text() for path in ROOT.glob("arcompare/**/*.py"))
    named = set(re.findall(r"docs/[\w/-]+\.md", source))
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_yardsticks_script_makes_the_rows_of_the_guide():
    base = tiny.model("gpt2", 0, hidden_size=32)
    sides = tiny.side(base), tiny.side(yardsticks.CANDIDATES["int8"](base))
    row = " | ".join(yardsticks.cells(compare(*sides, prompts=["a"], epsilon=0.2)))
    guide = (ROOT / "docs/guide/reading.md").read_text()
    assert re.sub(NUMBER, "0", row) in re.sub(NUMBER, "0", guide)


def says_the_same(shown, printed):
    """The same words, and intervals that overlap, since other hardware can draw otherwise."""

    def words(line):
        return " ".join(re.sub(NUMBER, "0", line).split())

    def intervals(line):
        return [tuple(map(float, x)) for x in re.findall(f"({NUMBER}) to ({NUMBER})", line)]

    pairs = zip(intervals(shown), intervals(printed), strict=False)
    pattern = re.escape(words(shown)).replace("…", ".*")
    return re.fullmatch(pattern, words(printed)) and all(
        low <= other_high and other_low <= high for (low, high), (other_low, other_high) in pairs
    )


def require_shown(shown, printed):
    for line in shown.splitlines():
        assert any(says_the_same(line, x) for x in printed.splitlines()), f"{line}\n\n{printed}"


def test_other_words_or_another_interval_are_not_what_is_shown():
    shown = "int4   0.20 (0.18 to 0.22) failed, …"
    assert says_the_same(shown, "int4 0.23 (0.21 to 0.25) failed, in all")
    assert not says_the_same(shown, "int4 0.25 (0.23 to 0.27) failed, in all")
    assert not says_the_same(shown, "int4 0.20 (0.18 to 0.22) passed, in all")
    assert not says_the_same(shown, "int8 0.20 (0.18 to 0.22) failed, in all")


@pytest.fixture
def yours(cli, monkeypatch):
    """Makes what the pages name in capitals, and gives the words that must be replaced."""
    words = toy_chat.local(None)["tokenizer"]
    for name, seed in {"BASE": 0, "TUNED": 1, "EXPORT": 1, "STUDENT": 2, "QUANTISED": 3}.items():
        tiny.save(tiny.model("llama", seed, len(words)), Path(name), words)
    Path("PROMPTS.jsonl").write_text("\n".join(json.dumps({"prompt": x}) for x in "abcd"))
    Path("HELDOUT.txt").write_text("abracadabra")
    monkeypatch.setenv("API_KEY", "secret")
    with toy_chat.Chat(toy_chat.chains()[0]) as chat:
        yield {"=URL": f"={chat.url} max_sequences=40", "=NAME": "=toy"}


def run_session(session, cli, yours):
    """Each command, and the lines that it is shown to print. Those on `yours` are kept short."""
    commands = re.split(r"^(?:\$ )?arcompare ", session.replace("\\\n", ""), flags=re.MULTILINE)
    for command, _, shown in (x.partition("\n") for x in commands[1:]):
        for placeholder, value in yours.items():
            command = command.replace(placeholder, value)
        cheaply = ["length=2"] * bool(re.search(r"=(BASE|TUNED|STUDENT)", command))
        code, out, err = cli(*shlex.split(command), *cheaply)
        assert code in ANSWERED, f"{command}\n{err}"
        require_shown(shown, out)
    return len(commands) - 1


def pages_to_run():
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/guide/*.md"))]:
        if BLOCK.search(page.read_text()):
            marks = [pytest.mark.real] * (page.stem in SLOW)
            yield pytest.param(page, marks=marks, id=page.stem)


@pytest.mark.parametrize("page", list(pages_to_run()))
def test_a_page_runs_as_it_is_shown(page, cli, yours, capsys):
    hub.require(*hub.named_in(page.read_text()))
    checked = 0
    for kind, body in BLOCK.findall(page.read_text()):
        if kind == "python":
            exec(body, {})
        elif kind == "text":  # what the Python before it prints
            require_shown(body, capsys.readouterr().out)
            checked += 1
        elif body.startswith("cat >"):
            subprocess.run(["sh", "-c", body], check=True)
        else:
            checked += run_session(body, cli, yours)
    assert checked
