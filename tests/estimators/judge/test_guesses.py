"""A guess's likelihood ratio is that of the policy that it names, worked out from the table."""

import numpy as np
import pytest

from arcompare import Markov
from arcompare.estimators.judge.guesses import CUT, GUESSES, ROUNDING, Guess, fixed_ratios
from arcompare.estimators.judge.menus import MenuMaker

SIZE, PROMPT, OUTPUT = 12, (3, 4), [5, 3, 5, 7, 0]
TABLE = np.random.default_rng(0).dirichlet([1.0] * SIZE, SIZE)


def log_ratios(listed, rng):
    tokens = np.array([OUTPUT])
    maker = MenuMaker(tokens, (), [rng], listed)
    for rows, steps, log_probs in Markov(TABLE[0], TABLE).teacher_forced([PROMPT], tokens):
        maker(rows, steps, log_probs.exp())
    return fixed_ratios(maker.menus, maker.places, [PROMPT])[0, 0]


def likelier(probs):
    return probs[None] > probs[:, None]


@pytest.mark.parametrize(
    ("guess", "weights"),
    [
        (Guess("top_k", 5), lambda p, seen: np.exp(CUT * (likelier(p).sum(1) >= 5))),
        (Guess("top_p", 0.8), lambda p, seen: np.exp(CUT * (likelier(p) @ p >= 0.8))),
        (Guess("min_p", 0.2), lambda p, seen: np.exp(CUT * (p < 0.2 * p.max()))),
        (Guess("temperature", 0.8), lambda p, seen: p**0.25),
        (Guess("repetition", -1), lambda p, seen: np.exp(seen)),
        (Guess("repetition", 1.1), lambda p, seen: p ** (0.1 * seen)),
    ],
)
def test_with_every_token_listed_it_is_exact(guess, weights):
    expected, history = 0, [*PROMPT]
    for token in OUTPUT:
        probs = TABLE[history[-1]]
        w = weights(probs, np.isin(range(SIZE), history).astype(float))
        expected += np.log(w[token] / (probs @ w))
        history.append(token)
    found = log_ratios(SIZE, np.random.default_rng(0))[GUESSES.index(guess)]
    assert found == pytest.approx(expected, abs=2 * ROUNDING * len(OUTPUT))
