"""Whatever an honest server does to an output's text, its normal form is the local sample's."""

import itertools

import pytest

from arcompare.estimators.judge.greedy import Parting, parting
from arcompare.estimators.judge.normal_form import NormalForm, Text
from arcompare.oracles.one_sided import FinishReason
from tests.support import toy_texts

STOP, LENGTH = 1, 4


def form_of(tokens, most_bytes=None):
    tokenizer = toy_texts.tokenizer(tokens)
    return NormalForm(
        dict(enumerate(tokens.values())), {0, 1}, {STOP}, tokenizer.decode, most_bytes
    )


def as_servers_show(tokens, output, tokenizer):
    pieces = [[*tokens.values()][x] for x in output]
    plain = [piece for piece, x in zip(pieces, output, strict=True) if x > STOP]
    for joined in map(b"".join, (pieces, plain)):
        yield joined.decode(errors="replace")
        yield joined.decode(errors="ignore").strip()
    for skip in (True, False):
        yield tokenizer.decode(output, skip_special_tokens=skip).lstrip()


@pytest.mark.parametrize("tokens", [toy_texts.BYTE_LEVEL, toy_texts.PIECES])
@pytest.mark.parametrize("most_bytes", [None, 3])
def test_a_known_sample_is_what_any_honest_server_shows(tokens, most_bytes):
    form, tokenizer, known = form_of(tokens, most_bytes), toy_texts.tokenizer(tokens), []
    others = [x for x in range(len(tokens)) if x != STOP]
    for *begun, last in itertools.product(others, others, others, (STOP, 3, 7, 8)):
        ours = form.of_tokens(output := [*begun, last])
        ending = FinishReason.STOP if last == STOP else FinishReason.LENGTH
        known.append(ours.known)
        for shown in as_servers_show(tokens, output, tokenizer) if ours.known else ():
            assert form.of_reply(shown, ending) == ours, output
    assert sum(known) > len(known) / 3


def test_bytes_are_cut_alike_and_a_shorter_reply_is_unknown():
    form = form_of(toy_texts.BYTE_LEVEL, 4)
    assert form.of_reply(" abcé and more", FinishReason.LENGTH) == Text("abc", True)
    assert form.of_reply("abc d", FinishReason.STOP) == Text("abc", True)
    assert form.of_reply("abc", FinishReason.STOP) == Text("abc", True, stopped=True)
    assert not form.of_reply("abc ", FinishReason.LENGTH).known


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        (Text("ab ab", True), Parting(LENGTH, False, 0)),
        (Text("bb ab", True), Parting(0, True, 0)),
        (Text("abb", True), Parting(1, True, 1)),
        (Text("ab b", True), Parting(2, True, 2)),
        (Text("ab a", True, stopped=True), Parting(3, True, 3)),
        (Text("ab aba", True), Parting(3, True, 3)),
        (Text("ab a", False), Parting(3, False, 3)),
        (Text("", False), Parting(0, False, 0)),
    ],
)
def test_where_a_reply_parts_from_the_greedy_output(reply, expected):
    greedy = 5, 4, 2, 3  # "ab", " ", "a", "b"
    assert parting(form_of(toy_texts.BYTE_LEVEL), greedy, reply, LENGTH) == expected
