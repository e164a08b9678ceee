"""A language model that is run here, as an oracle."""

import copy
import hashlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from arcompare.errors import InputError
from arcompare.oracles.lm.decoding import Decoding
from arcompare.oracles.lm.engine import Engine
from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.onednn import PackedWeights
from arcompare.oracles.lm.patches import is_foreign
from arcompare.oracles.lm.probe import SIGNED, mismatch
from arcompare.oracles.lm.shared.kv_cache import TOKENS_PER_PASS
from arcompare.oracles.lm.traits import drops_soft_cap
from arcompare.oracles.protocols import Decoder, Piece, digest
from arcompare.oracles.walk import Cursor, Ids, Ints

PIECE_FLOATS = 2**25  # in one of the tables that `teacher_forced` yields


class LanguageModel(Decoder):
    """The softmax of the model's own logits, at its own width. No generation defaults apply.

    An encoder-decoder model is no more than this until `Conditioned` gives it inputs.
    """

    raw = False  # whether it gives logits in place of log-probabilities
    spread_here = False  # by a `device_map`, so that what is offloaded depends on what was free

    def __init__(self, model: Any, name: str):
        self.network, self.name = Network(model), name
        # MPS has no float64, which drawing needs.
        if self.network.device.type != "mps":
            self.device = self.network.device
        self.half = self.network.half
        self.alphabet_size = getattr(self.network.config, "vocab_size", 0)  # until a pass tells
        self.notices: list[str] = []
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

    def start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Cursor:
        raise InputError(f"{self.name} is an encoder-decoder model, which cannot be used here")

    def with_model(self, model: Any) -> "LanguageModel":
        """Another model of the same kind, for the same prefixes."""
        return type(self)(model, self.name)

    def as_logits(self) -> Decoder:
        """The same model, whose cursors and `teacher_forced` give its logits, not normalised."""
        view = copy.copy(self)
        view.raw = True
        return view

    def signed(self, logits: Tensor) -> tuple[float, ...]:
        """Weights do not show a changed config or active adapter; these scores do."""
        log_probs = self.require_numbers(self.normalise(logits))
        scores = log_probs[:, -4:].clamp(min=-99).flatten()
        return tuple((scores / (1.0 if self.half else 0.005)).tolist())

    def fingerprint(self) -> str:
        """Of a set, since weights' names and order differ between releases of transformers."""
        weights = ([weight] for weight in self.network.weights() if not weight.is_meta)
        with ThreadPoolExecutor(min(torch.get_num_threads(), 4)) as pool:
            digests = set(pool.map(digest, weights))
        if self.spread_here:
            digests |= {digest([weight]) for weight in self.network.offloaded_weights()}
        return hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()

    @contextmanager
    def staying_unchanged(self) -> Iterator[None]:
        """Loading the other side can alter weights that the two share."""
        before = self.fingerprint()
        yield
        if self.fingerprint() != before:
            raise InputError(f"{self.name}'s weights changed while the other side was loaded")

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


class LogitCursor:
    def __init__(self, model: LanguageModel, decoding: Decoding):
        self.model, self.decoding, self.first = model, decoding, True

    def log_probs(self) -> Tensor:
        log_probs = self.model.normalise(self.decoding.logits())
        # Looking would make an accelerator wait at every step. There the walk finds later NaN.
        look = self.first or log_probs.is_cpu
        return self.model.require_numbers(log_probs) if look else log_probs

    def advance(self, parents: Ints, tokens: Ints) -> None:
        self.first = False
        self.decoding.advance(parents, tokens)


class CausalLM(LanguageModel):
    """On the fastest path that agrees with plain uncached passes."""

    def __init__(
        self, model: Any, name: str, packed: PackedWeights | None = None, pack: bool = True
    ):
        super().__init__(model, name)
        packed = {} if packed is None else packed
        self.engine = Engine(self.network, name, packed if pack else None)
        self.engine.notices += self.notices
        self.alphabet_size, self.notices = self.engine.width, self.engine.notices
        self.signature = self.signed(self.engine.as_loaded[SIGNED])

    @property
    def path(self) -> str:
        """One of "shared", "static", "cached" and "uncached"."""
        return self.engine.fastest

    def matches(self, other: "CausalLM") -> bool:
        """Whether the two gave the same logits on the probe."""
        return not mismatch(other.engine.as_loaded, self.engine.as_loaded, self.half)

    def start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Cursor:
        self.engine.expect(steps)
        return LogitCursor(self, self.engine.start(prefixes, rows, steps))

    def teacher_forced(self, prefixes: Sequence[Ids], tokens: Ints) -> Iterator[Piece]:
        pieces = self.engine.scorer(prefixes, tokens)
        places = min(max(1, PIECE_FLOATS // self.alphabet_size), TOKENS_PER_PASS)
        for rows, steps, logits in pieces(prefixes, tokens, places):
            self.engine.expect(1)
            yield rows, steps, self.require_numbers(self.normalise(logits))

    def row_bytes(self, tokens: int) -> int:
        width = int(self.network.model.get_input_embeddings().weight.shape[1])
        cache = self.engine.layout.state_bytes + tokens * self.engine.layout.token_bytes
        if self.engine.path_for(tokens) in ("shared", "static"):
            return super().row_bytes(tokens) + cache + 128 * width
        # These paths copy the cache, and hold the activations of whole prompts.
        logits = 0 if "logits_to_keep" in self.network.accepts else 4 * self.alphabet_size
        return super().row_bytes(tokens) + 2 * cache + tokens * (128 * width + logits)

    def shared_bytes(self, prompt: int, steps: int) -> int:
        shares = self.engine.path_for(prompt + steps) == "shared"
        return max(prompt - 1, 0) * self.engine.layout.token_bytes if shares else 0

    @contextmanager
    def staying_unchanged(self) -> Iterator[None]:
        """The probe tells sooner than a digest."""
        yield
        if reason := self.engine.drift():
            raise InputError(f"{self.name} changed while the other side was loaded: {reason}")
