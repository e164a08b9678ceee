"""Single replies, in the forms that servers give, as ids and scores."""

import math

import numpy as np
import pytest

from arcompare.oracles.one_sided import STOPPED, UNKNOWN
from arcompare.oracles.servers.chat.reading import Reader
from arcompare.oracles.servers.chat.replies import parse_reply
from arcompare.oracles.servers.chat.spellings import Spellings
from arcompare.oracles.walk import PAD

WITHIN = dict(enumerate([b"</s>", b"a", b" a", b"b", "é".encode(), b"\xc3", "\ufffd".encode()]))
SPELLINGS = Spellings(WITHIN, WITHIN | {2: b"a"}, {0})
TAIL = [("x", 0.002), ("y", 0.001)]


def entry(text, prob, **more):
    return {"token": text, "bytes": list(text.encode()), "logprob": math.log(prob), **more}


def step(text, prob, listed=((" a", 0.5), ("b", 0.3), *TAIL), **more):
    return entry(text, prob, top_logprobs=[entry(*x) for x in listed], **more)


def read(steps, ending="length", counted=None, own_stops=True, stop=(0,), asked=20):
    message = {"content": "".join(x["token"] for x in steps)}
    choice = {"message": message, "logprobs": {"content": steps}, "finish_reason": ending}
    reply = {"choices": [choice], "usage": {"completion_tokens": counted or len(steps)}}
    return Reader(SPELLINGS, 3, frozenset(stop), own_stops).read(parse_reply(reply, asked), 0)


B = step("b", 0.3)


@pytest.mark.parametrize(
    ("arguments", "tokens"),
    [
        ({"steps": [B, step(" a", 0.5), step("a", 0.01)]}, [3, 2, 1]),
        ({"steps": [B], "ending": "stop"}, [3, STOPPED, PAD]),
        ({"steps": [B], "ending": "stop", "counted": 2}, [3, STOPPED, PAD]),
        ({"steps": [], "ending": "stop"}, [STOPPED, PAD, PAD]),
        ({"steps": [B, step("</s>", 0.1)], "ending": "stop"}, [3, 0, PAD]),
        ({"steps": [B, step("", 0.1, id=0)], "ending": "stop"}, [3, 0, PAD]),
        # It stopped where the user's stop set would go on.
        ({"steps": [B], "ending": "stop", "own_stops": False}, [3, UNKNOWN, PAD]),
        ({"steps": [B, step("</s>", 0.1)], "ending": "stop", "stop": ()}, [3, 0, UNKNOWN]),
        ({"steps": [B, B, B], "own_stops": False, "stop": (3,)}, [3, PAD, PAD]),
        # It writes on past its end, or is only padded.
        ({"steps": [B, step("</s>", 0.1), B]}, [3, 0, 3]),
        ({"steps": [step("</s>", 0.1), B], "ending": "stop"}, [0, 3, STOPPED]),
        ({"steps": [B, step("</s>", 0.1), step("</s>", 1, ())], "ending": "stop"}, [3, 0, PAD]),
        ({"steps": [B, step("</s>", 0.1), step("</s>", 1, ())]}, [UNKNOWN, PAD, PAD]),
        ({"steps": [B, step("</s>", 0.1), step("</s>", 0.1)]}, [3, 0, 0]),
        # A limit of the server's own, a call of a tool, and a filter.
        ({"steps": [B]}, [3, UNKNOWN, PAD]),
        ({"steps": [B], "ending": "tool_calls"}, [UNKNOWN, PAD, PAD]),
        ({"steps": [B], "ending": "content_filter"}, [UNKNOWN, PAD, PAD]),
        # é came as two tokens and only the second has a step; or its parts are shown as broken.
        ({"steps": [B, step("é", 0.01)], "counted": 3}, [3, UNKNOWN, PAD]),
        ({"steps": [B, step("\ufffd", 0.01), B]}, [3, UNKNOWN, PAD]),
        ({"steps": [B, B], "counted": 3}, [UNKNOWN, PAD, PAD]),
        # A first "a" may be " a" without its space, unless the list shows spaces.
        ({"steps": [step("a", 0.1, [("b", 0.3), *TAIL]), B, B]}, [UNKNOWN, PAD, PAD]),
        ({"steps": [step("a", 0.1), B, B]}, [1, 3, 3]),
        # Scores that their own list contradicts.
        ({"steps": [B, step("b", 0.9), B]}, [3, UNKNOWN, PAD]),
        ({"steps": [B, step("a", 0.9), B]}, [3, UNKNOWN, PAD]),
    ],
)
def test_tokens_are_known_only_as_far_as_they_are_sure(arguments, tokens):
    assert read(**arguments).tokens[0].tolist() == tokens


@pytest.mark.parametrize(
    "unscored", [{"logprob": -9999.0}, {"logprob": None}, {"top_logprobs": []}]
)
def test_a_stand_in_is_no_score(unscored):
    sample = read([B, step("a", 0.01) | unscored, B])
    assert sample.tokens[0].tolist() == [3, 1, 3]
    np.testing.assert_allclose(np.exp(sample.log_p[0]), [0.3, math.nan, 0.3])


def test_the_list_is_the_same_whichever_token_vllm_puts_first():
    probs = {" a": 0.4, "b": 0.2, "a": 0.2, "é": 0.1, "</s>": 0.05}
    for drawn, prob in probs.items():
        listed = [(drawn, prob), *(x for x in probs.items() if x[0] != drawn)][:4]
        top_p = read([step(drawn, prob, listed)], "stop", asked=4).top_p[0, 0]
        assert top_p[top_p > 0] == pytest.approx([0.4])


def test_a_list_in_which_a_stop_token_may_hide_is_not_used():
    sample = read([step("b", 0.3, [("<|end|>", 0.5), ("b", 0.3), *TAIL])])
    assert (sample.tokens[0, 0], sample.top_p.sum()) == (3, 0)
