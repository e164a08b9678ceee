"""The ways to run a model, and the checks that choose among them."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from torch import Tensor

from arcompare.oracles.lm import onednn, teacher_forcing, traits
from arcompare.oracles.lm.decoding import Decoding, Grouped, OfOneLength, StartDecoding
from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.probe import Probe, fault_in, mismatch
from arcompare.oracles.lm.shared.kv_cache import TOKENS_PER_PASS, PrefixCache
from arcompare.oracles.lm.spot_check import SpotCheck
from arcompare.oracles.lm.static_cache import Prefill, StaticDecoding
from arcompare.oracles.lm.teacher_forcing import Scorer
from arcompare.oracles.walk import PAD, Ids, Ints

PACK_FROM = 12  # passes; fewer save less time than a second copy of the weights takes to make
FAR = 2**17  # tokens; past the point where models start to scale attention by position


class Engine:
    """No path is taken until it has given `as_loaded`: what plain passes give on the probe."""

    as_loaded: Tensor
    fastest: str
    causal: bool  # whether one pass over a sequence gives the logits after each of its prefixes
    around_pass: teacher_forcing.Around | None = None

    def __init__(self, network: Network, name: str, packed: onednn.PackedWeights | None):
        """With None for `packed`, no second copy of the weights is ever made."""
        self.network, self.name, self.packed = network, name, packed
        self.notices: list[str] = []
        self.passes = 0
        self._allow_autocast_if_needed()
        alone, self.layout = self._first_pass()
        self.width: int = alone.shape[1]
        self.probe = Probe.on_text(network, self.width)
        self.prefix_cache, self.prefill = PrefixCache(network, self.layout), Prefill(network)
        self.may_share = self.layout.plain and traits.attends_plainly(network)

        # In half precision, passes of other shapes round too differently to be compared.
        if network.half or not self._passes_quick_check():
            self._check_each_path()
            self._check_batching(alone)
        self.horizon = min(traits.horizon(network), traits.ties_from(network))
        may_cache = self.horizon < traits.ties_from(network) and self.fastest != "uncached"
        self.past_horizon = "cached" if may_cache and self._takes("cached") else "uncached"
        self.spot_check = SpotCheck(network, self.width) if network.foreign else None

    def start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Decoding:
        if self.spot_check:
            self._spot_check_drawing(self.spot_check, prefixes, rows, steps)
        return self._start(prefixes, rows, steps)

    def scorer(self, prefixes: Sequence[Ids], tokens: Ints) -> Scorer:
        """The fastest way that is right to score these tokens."""
        lengths = (tokens != PAD).sum(1)
        longest = max((len(x) + n - 1 for x, n in zip(prefixes, lengths, strict=True)), default=0)
        mostly_prompts = sum(map(len, prefixes)) > 2 * lengths.sum()
        scorer: Scorer
        if not self.causal or longest > self.horizon:
            return partial(teacher_forcing.step_by_step, self.start)
        if self.fastest == "shared":
            scorer = partial(
                teacher_forcing.after_shared_prompts, self.prefix_cache, self.around_pass
            )
        elif self.fastest != "uncached" and mostly_prompts:  # which a cache runs only once
            return partial(teacher_forcing.step_by_step, self.start)
        else:
            scorer = partial(teacher_forcing.by_plain_passes, self.network)
        if self.spot_check and lengths.any():
            self._spot_check_scoring(self.spot_check, scorer, prefixes, tokens)
        return scorer if self.causal else partial(teacher_forcing.step_by_step, self.start)

    def path_for(self, tokens: int) -> str:
        """The fastest path that is right for prefixes of up to this length."""
        return self.fastest if tokens <= self.horizon else self.past_horizon

    def drift(self) -> str | None:
        """How the model now differs from what it was, if it does."""
        return self._fault(self._in_two_passes) if self.causal else self._fault_on("uncached")

    def expect(self, passes: int) -> None:
        """Pack the weights once the job has shown that it is long enough to gain by it."""
        before, self.passes, plain = self.passes, self.passes + passes, self.network.matmuls
        due = before < PACK_FROM <= self.passes
        if not due or self.packed is None or not plain.can_afford_packing():
            return
        sound = False
        try:
            self.network.matmuls = onednn.Matmuls(plain.layers, self.packed)
            sound = not self.drift()
        finally:
            if not sound:
                self.network.matmuls = plain

    def _start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Decoding:
        path = self.path_for(max(map(len, prefixes)) + steps - 1)
        return self._starter(path, self.prefix_cache)(prefixes, rows, steps)

    def _spot_check_drawing(
        self, check: SpotCheck, prefixes: Sequence[Ids], most: int, steps: int
    ) -> None:
        longest = max(map(len, prefixes))
        context = getattr(self.network.config, "max_position_embeddings", None) or FAR
        steps = max(1, min(steps, context - longest + 1))  # callers may ask for more than they use
        if rows := check.due(prefixes, np.full(len(prefixes), steps), most):
            causal = self.causal and longest + steps - 1 <= self.horizon
            prompts = [prefixes[row] for row in rows]
            self._uncached_if_faulty(partial(check.drawing, self._start, prompts, steps, causal))

    def _spot_check_scoring(
        self, check: SpotCheck, scorer: Scorer, prefixes: Sequence[Ids], tokens: Ints
    ) -> None:
        if rows := [*dict.fromkeys(check.due(prefixes, (tokens != PAD).sum(1), len(tokens)))]:
            prompts = [prefixes[row] for row in rows]
            self._uncached_if_faulty(partial(check.scoring, scorer, prompts, tokens[rows]))

    def _uncached_if_faulty(self, check: Callable[[], str | None]) -> None:
        """After a fault, nothing is left between the model's own call and its logits."""
        # What it computes is not kept, so the run rounds as it would have without it.
        kept, prefill, self.prefill = self.prefix_cache.kept, self.prefill, Prefill(self.network)
        fault = fault_in(check)
        self.prefix_cache.kept, self.prefill = kept, prefill
        if self._agrees("a cache", fault):
            return
        self.fastest = self.past_horizon = "uncached"
        self.causal, self.spot_check, self.packed = False, None, None
        self.network.matmuls = onednn.Matmuls()
        self.network.accepts.discard("logits_to_keep")
        self.network.most_tokens = TOKENS_PER_PASS  # the batch was sized for the faster path

    def _allow_autocast_if_needed(self) -> None:
        def run() -> None:
            self.network(self.network.tensor([[0]]))

        if self.network.refuses_autocast and (fault := fault_in(run)):
            self.network.refuses_autocast = False
            self.notices.append(
                f"{self.name} is measured with the autocast that was put on it, since it does not "
                f"run without: {fault}"
            )

    def _first_pass(self) -> tuple[Tensor, traits.CacheLayout]:
        token = self.network.tensor([[0]])
        if not traits.adapter_bypasses_cache(self.network):
            try:
                logits, cache = self.network(token, use_cache=True)
                return logits, traits.CacheLayout.of(cache)
            except Exception:  # the probe of the cached path reports it
                pass
        return self.network(token)[0], traits.CacheLayout.of(None)

    def _passes_quick_check(self) -> bool:
        """Every shortcut at once, against two plain passes. Most models need no more.

        They are batched otherwise than the walk, so agreement shows that rows do not affect others.
        """
        if not self.may_share:
            return False
        try:
            self.as_loaded = self._in_two_passes()
        except Exception:  # the slower check meets it again if it matters
            return False
        self.network.matmuls = onednn.suitable(self.network.modules)
        if self._fault_on("shared"):
            self.network.matmuls = onednn.Matmuls()
            return False
        self.fastest, self.causal = "shared", True
        return True

    def _check_each_path(self) -> None:
        """One shortcut at a time, against a plain pass over each prefix."""
        self.as_loaded = self.probe.walk(self._starter("uncached", self.prefix_cache))
        bypassed = traits.adapter_bypasses_cache(self.network)
        self.causal = not bypassed and not self._fault(self._in_two_passes)
        self.network.matmuls = onednn.suitable(self.network.modules)
        if self.network.matmuls and not self._agrees("oneDNN", self.drift()):
            self.network.matmuls = onednn.Matmuls()

        plain = self.layout.plain and self.causal
        if bypassed:
            self.notices.append(f"{self.name} runs without a cache, which its adapter would bypass")
            self.fastest = "uncached"
        elif plain and self.may_share and not self._fault_on("shared"):
            self.fastest = "shared"  # no notice otherwise: many families attend in their own way
        elif plain and not traits.minds_padding(self.network) and self._takes("static"):
            self.fastest = "static"
        else:
            self.fastest = "cached" if self._takes("cached") else "uncached"

    def _check_batching(self, alone: Tensor) -> None:
        among, _ = self.network(self.network.tensor([[0], [self.width // 2]]))
        if self.fastest == "uncached" and self._fault_on("uncached"):
            self.notices.append(
                f"{self.name} gives other logits each time that it is called, even in eval mode; "
                "it is then no fixed distribution, and the interval need not hold"
            )
        elif mismatch(among[:1], alone, self.network.half):
            self.notices.append(
                f"{self.name}'s logits depend on the rest of the batch, as with quantised "
                "activations; only batch_size=1 measures one fixed distribution"
            )

    def _takes(self, path: str) -> bool:
        what = "an in-place cache" if path == "static" else "a cache"
        return self._agrees(what, self._fault_on(path))

    def _agrees(self, what: str, fault: str | None) -> bool:
        if fault:
            self.notices.append(f"{self.name} runs more slowly, without {what}: {fault}")
        return not fault

    def _in_two_passes(self) -> Tensor:
        return self.probe.in_two_passes(self.network)

    def _fault(self, run: Callable[[], Tensor]) -> str | None:
        return fault_in(lambda: mismatch(run(), self.as_loaded, self.network.half))

    def _fault_on(self, path: str) -> str | None:
        start = self._starter(path, PrefixCache(self.network, self.layout, overstate=FAR))
        return self._fault(partial(self.probe.walk, start))

    def _starter(self, path: str, prefix_cache: PrefixCache) -> StartDecoding:
        if path == "shared":
            return prefix_cache.start
        if path == "static":
            return partial(StaticDecoding, self.prefill)
        of_one_length = partial(OfOneLength, self.network, path == "cached")
        return lambda prefixes, rows, steps: Grouped(prefixes, len, of_one_length)
