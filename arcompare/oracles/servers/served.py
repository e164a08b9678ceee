"""A served model as an oracle. It scores only if its scores describe its draws."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress

import numpy as np
from numpy.random import Generator

from arcompare.errors import InputError, RunError
from arcompare.oracles.policy import Policy
from arcompare.oracles.protocols import Oracle, Scorer
from arcompare.oracles.servers.client import Client, Refused
from arcompare.oracles.servers.llamacpp import LlamaCpp
from arcompare.oracles.servers.protocol import Dialect
from arcompare.oracles.servers.vllm import Vllm
from arcompare.oracles.walk import PAD, Floats, Ids, Ints
from arcompare.system.notices import notify

CHECK_DRAWS = 256
WATERMARK_STEPS = 8  # past the 4 tokens that vLLM's watermark may spare
TWO_WAYS = Policy(temperature=2.0, top_k=2)  # sequences often meet, and still fork
SCORE_NOISE = 0.25  # nats by which a server's score may move with its batching
RAW_SCORES_ONLY = "its scores describe temperature 1 without truncation only"

FALSE_ALARM = 1e-6
COMMON_STEMS = 8  # how many of them the test for a watermark looks at

DIALECTS: dict[str, Callable[[Client, str | None], Dialect]] = {"vllm": Vllm, "llamacpp": LlamaCpp}


class Served(Oracle):
    """The server's ids are the first `width` symbols; any others have probability 0."""

    def __init__(self, server: Dialect, policy: Policy, width: int, alphabet_size: int):
        self.server, self.policy, self.width = server, policy, width
        self.alphabet_size = alphabet_size

    def draw(self, prefix: Ids, count: int, rng: Generator) -> Ints:
        most = self.server.choices
        requests = [(min(most, left), self._seed(rng)) for left in range(count, 0, -most)]
        replies = self.server.client.map(lambda x: self._generate(prefix, 1, (), *x), requests)
        return np.array([tokens[0] for reply in replies for tokens in reply])

    def sample(
        self, prefixes: Sequence[Ids], steps: int, stop: Collection[int], rngs: Sequence[Generator]
    ) -> Ints:
        def complete(row: int) -> list[int]:
            drawn: list[int] = []
            while len(drawn) < steps:  # a server may also end at a stop or a limit of its own
                prefix, seed = (*prefixes[row], *drawn), self._seed(rngs[row])
                for token in self._generate(prefix, steps - len(drawn), stop, 1, seed)[0]:
                    drawn.append(token)
                    if token in stop:
                        return drawn + [PAD] * (steps - len(drawn))
            return drawn

        return np.array(self.server.client.map(complete, range(len(prefixes))))

    def fingerprint(self) -> str:
        return self.server.identity

    def _generate(
        self, prefix: Ids, steps: int, stop: Collection[int], count: int, seed: int
    ) -> list[list[int]]:
        stop = [token for token in stop if token < self.width]
        drawn = self.server.generate(self._own(prefix), count, steps, stop, self.policy, seed)
        if (largest := max(map(max, drawn))) >= self.width:
            raise RunError(
                f"{self.server.client.url} drew id {largest} of only {self.width} tokens"
            )
        return drawn

    def _own(self, symbols: Ids) -> Ids:
        """After a symbol that the server lacks, the probability is 0 and any answer will do."""
        return tuple(symbol if symbol < self.width else 0 for symbol in symbols)

    def _seed(self, rng: Generator) -> int:
        """Far apart, since a request's draws take the seeds that follow its own."""
        return int(rng.integers(self.server.seed_limit))


class ServedScorer(Served, Scorer):
    def score(self, prefixes: Sequence[Ids], tokens: Ints) -> Floats:
        rows = [(p, tuple(x[x != PAD].tolist())) for p, x in zip(prefixes, tokens, strict=True)]
        distinct = list(dict.fromkeys(rows))
        scores = self.server.client.map(lambda x: self.server.score(*map(self._own, x)), distinct)
        known = dict(zip(distinct, scores, strict=True))
        log_p = np.zeros(tokens.shape)
        log_p[tokens != PAD] = [score for row in rows for score in known[row]]
        return np.where(tokens >= self.width, -np.inf, log_p)


def checked_oracle(server: Dialect, policy: Policy, width: int, size: int, probe: Ids) -> Served:
    """`probe` is a prefix that any model can continue in many ways."""
    url, plain = server.client.url, ServedScorer(server, Policy(), width, size)
    sampled = Served(server, policy, width, size)
    drawn = plain.draw(probe, CHECK_DRAWS, np.random.default_rng(0))
    if all_alike(drawn, server.choices):
        raise InputError(
            f"the draws of {url} are all alike; it ignores the seed or the temperature, or forces "
            "a watermark"
        )
    spent = CHECK_DRAWS + _require_policy(sampled, probe) + _require_no_watermark(plain, probe)
    notify(*(f"{url} {departure}" for departure in server.departures(policy)))

    fault = _fault_of_scores(plain, probe, drawn) if policy.plain else RAW_SCORES_ONLY
    if fault:
        notify(f"{url} is only sampled, which takes far more requests: {fault}")
    oracle = sampled if fault else plain
    oracle.setup_queries = spent
    with suppress(RunError):  # the server's name for its model outlives a change of weights
        oracle.signature = tuple(max(x, -99) / SCORE_NOISE for x in server.score(probe, probe * 3))
    return oracle


def _require_policy(oracle: Served, probe: Ids) -> int:
    """Returns the draws spent. What a server refuses depends on its release and its options."""
    if oracle.policy.plain:
        return 0
    try:
        return len(oracle.draw(probe, 1, np.random.default_rng(0)))
    except Refused as refusal:
        chosen = [f"{k}={x:g}" for k, x in vars(oracle.policy).items() if x != getattr(Policy, k)]
        raise InputError(
            f"the server will not draw with {' '.join(chosen)}; change what it names: {refusal}"
        ) from None


def _require_no_watermark(plain: Served, probe: Ids) -> int:
    """Returns the draws spent. Requests decline the watermark, but a gateway may overrule them."""
    server, rng = plain.server, np.random.default_rng(1)
    if not server.may_watermark or len(probe) + WATERMARK_STEPS > (server.context or math.inf):
        return 0
    forking = Served(server, TWO_WAYS, plain.width, plain.alphabet_size)
    replies = server.generate(probe, server.choices, WATERMARK_STEPS, (), TWO_WAYS, seed=2**32)
    spent = sum(map(len, replies))

    def draw_after(stem: Ids) -> Ints:
        nonlocal spent
        spent += server.choices
        return forking.draw(probe + stem, server.choices, rng)

    if watermarked([x for x in replies if len(x) == WATERMARK_STEPS], draw_after):
        raise InputError(
            f"the later tokens of {server.client.url} are fixed by the earlier ones, as under a "
            "forced watermark; let requests decline it, or serve without --watermark-config"
        )
    return spent


def _fault_of_scores(plain: ServedScorer, probe: Ids, drawn: Ints) -> str | None:
    tokens, counts = np.unique(drawn, return_counts=True)
    try:
        probs = np.exp(plain.score([probe] * len(tokens), tokens[:, None])[:, 0])
    except RunError as error:
        return f"it gave no scores ({error})"
    matching = plausible(counts, probs, plain.alphabet_size)
    return None if matching else "its scores do not match its draws"


def all_alike(drawn: Ints, per_request: int) -> bool:
    """Whether all draws are one token, or all requests got the same draws."""
    requests = drawn[: len(drawn) // per_request * per_request].reshape(-1, per_request)
    return bool(np.ptp(drawn) == 0 or (len(requests) > 1 and (requests == requests[0]).all()))


def plausible(counts: Ints, probs: Floats, alphabet_size: int) -> bool:
    """Chernoff bounds on each token's count, and on the mass of the tokens never drawn.

    Truncation that the scores do not show leaves far more of that mass than Good and Turing's
    estimate, the share of tokens drawn once.
    """
    n = counts.sum()
    seen, probs = counts / n, np.clip(probs, 1e-300, 1 - 1e-12)
    surprise = seen * np.log(seen / probs) + (1 - seen) * np.log((1 - seen) / (1 - probs))
    unseen = 1 - probs.sum()
    allowed = (counts == 1).mean() * len(counts) / n + math.sqrt(-math.log(FALSE_ALARM) / n)
    threshold = math.log(2 * alphabet_size / FALSE_ALARM)
    return bool(n * surprise.max() < threshold and -0.05 < unseen < allowed)


def watermarked(sequences: list[list[int]], draw_after: Callable[[Ids], Ints]) -> bool:
    """Whether sequences that share a stem all end alike, though first tokens after it vary.

    A watermark fixes each token by those before it, but may spare a reply's first. Without one,
    the endings of a stem and fresh draws after it are exchangeable, so this is Fisher's exact
    test. A stem's first ending names the token, and is not counted.
    """
    endings: dict[Ids, list[int]] = defaultdict(list)
    for sequence in sequences:
        endings[tuple(sequence[:-1])].append(sequence[-1])
    shared = [stem for stem in endings if len(endings[stem]) > 1]
    common = sorted(shared, key=lambda stem: -len(endings[stem]))[:COMMON_STEMS]
    if any(len(set(endings[stem])) > 1 for stem in common):
        return False

    chance = 1.0
    for stem in common:
        token, repeats, fresh = endings[stem][0], len(endings[stem]) - 1, draw_after(stem)
        hits = repeats + int((fresh == token).sum())
        chance *= math.comb(hits, repeats) / math.comb(repeats + len(fresh), repeats)
    return chance < FALSE_ALARM
