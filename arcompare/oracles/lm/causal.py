"""A causal LM as a decoder, on the fastest path that agrees with plain uncached passes."""

import copy
import hashlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from arcompare.errors import InputError
from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.onednn import PackedWeights
from arcompare.oracles.lm.patches import is_foreign
from arcompare.oracles.lm.paths import Paths
from arcompare.oracles.lm.probe import SIGNED, Decoding
from arcompare.oracles.lm.shared.store import TOKENS_PER_PASS
from arcompare.oracles.lm.traits import drops_soft_cap
from arcompare.oracles.precision import HALF
from arcompare.oracles.protocols import Decoder, Piece, digest
from arcompare.oracles.walk import Cursor, Ids, Ints

PIECE_FLOATS = 2**25  # in one of the tables that `teacher_forced` yields


class CausalLM(Decoder):
    """The softmax of the model's own logits, at its own width. No generation defaults apply."""

    raw = False  # whether it gives logits in place of log-probabilities

    def __init__(
        self, model: Any, name: str, packed: PackedWeights | None = None, pack: bool = True
    ):
        self.network, self.name = Network(model), name
        # MPS has no float64, which drawing needs.
        if self.network.device.type != "mps":
            self.device = self.network.device
        self.half = any(weight.dtype in HALF for weight in model.parameters())
        packed = {} if packed is None else packed
        self.paths = Paths(self.network, name, self.half, packed if pack else None)
        self.alphabet_size, self.notices = self.paths.width, self.paths.notices
        if drops_soft_cap(self.network.base):
            self.notices.append(
                f"{name} was loaded with SDPA, which leaves out its attention's soft cap, and is "
                'measured so; load it with attn_implementation="eager" to have the cap'
            )
        if own := [x for x in self.network.modules if x.training and is_foreign(type(x).train)]:
            self.notices.append(
                f"{name} is in train mode, and its {type(own[0]).__name__} has a train() of its "
                "own, which is not called since it may alter weights; call eval() first"
            )
        # Weights do not show a changed config or active adapter; these scores do.
        log_probs = self.require_numbers(self.normalise(self.paths.as_loaded[SIGNED]))
        scores = log_probs[:, -4:].clamp(min=-99).flatten()
        self.signature = tuple((scores / (1.0 if self.half else 0.005)).tolist())

    @property
    def path(self) -> str:
        """One of "shared", "slots", "cached" and "uncached"."""
        return self.paths.fastest

    def as_logits(self) -> Decoder:
        """The same model, whose cursors and `teacher_forced` give its logits, not normalised."""
        view = copy.copy(self)
        view.raw = True
        return view

    def start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Cursor:
        self.paths.expect(steps)
        return _LogitCursor(self, self.paths.start(prefixes, rows, steps))

    def teacher_forced(self, prefixes: Sequence[Ids], tokens: Ints) -> Iterator[Piece]:
        pieces = self.paths.scorer(prefixes, tokens)
        places = min(max(1, PIECE_FLOATS // self.alphabet_size), TOKENS_PER_PASS)
        for rows, steps, logits in pieces(prefixes, tokens, places):
            self.paths.expect(1)
            yield rows, steps, self.require_numbers(self.normalise(logits))

    def row_bytes(self, tokens: int) -> int:
        width = int(self.network.model.get_input_embeddings().weight.shape[1])
        cache = self.paths.layout.state_bytes + tokens * self.paths.layout.token_bytes
        if self.paths.reaching(tokens) in ("shared", "slots"):
            return super().row_bytes(tokens) + cache + 128 * width
        # These paths copy the cache, and hold the activations of whole prompts.
        logits = 0 if "logits_to_keep" in self.network.accepts else 4 * self.alphabet_size
        return super().row_bytes(tokens) + 2 * cache + tokens * (128 * width + logits)

    def shared_bytes(self, prompt: int, steps: int) -> int:
        shares = self.paths.reaching(prompt + steps) == "shared"
        return max(prompt - 1, 0) * self.paths.layout.token_bytes if shares else 0

    def fingerprint(self) -> str:
        return hashlib.sha256("".join(sorted(self.weight_digests())).encode()).hexdigest()

    def weight_digests(self) -> set[str]:
        """A set, since the names and order of weights differ between releases of transformers."""
        weights = ([weight] for weight in self.network.weights() if not weight.is_meta)
        with ThreadPoolExecutor(min(torch.get_num_threads(), 4)) as pool:
            return set(pool.map(digest, weights))

    def require_unchanged(self) -> None:
        """Loading the other side can alter weights that the two share."""
        if reason := self.paths.drift():
            raise InputError(f"{self.name} changed while the other side was loaded: {reason}")

    def normalise(self, logits: Tensor) -> Tensor:
        """Log-probabilities in float32, written over the logits where those already are."""
        log_probs = logits.to(self.device, torch.float32)
        return log_probs if self.raw else torch.log_softmax(log_probs, -1, out=log_probs)

    def require_numbers(self, log_probs: Tensor) -> Tensor:
        # Once normalised, one NaN or +inf logit has spoilt its whole row.
        spoilt = ~log_probs.amax(1).isfinite() if self.raw else log_probs[:, 0].isnan()
        if spoilt.any():
            advice = "try dtype=float32" if self.half else "check its weights"
            raise InputError(f"{self.name} gave NaN or infinite logits; {advice}")
        return log_probs


class _LogitCursor:
    def __init__(self, model: CausalLM, decoding: Decoding):
        self.model, self.decoding, self.first = model, decoding, True

    def log_probs(self) -> Tensor:
        log_probs = self.model.normalise(self.decoding.logits())
        # Looking would make an accelerator wait at every step. There the walk finds later NaN.
        look = self.first or log_probs.is_cpu
        return self.model.require_numbers(log_probs) if look else log_probs

    def advance(self, parents: Ints, tokens: Ints) -> None:
        self.first = False
        self.decoding.advance(parents, tokens)
