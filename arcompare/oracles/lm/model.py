"""What all language models that are run here have in common, whatever they read."""

import copy
import hashlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from arcompare.errors import InputError
from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.patches import is_foreign
from arcompare.oracles.lm.probe import Decoding
from arcompare.oracles.lm.traits import drops_soft_cap
from arcompare.oracles.precision import HALF
from arcompare.oracles.protocols import Decoder, digest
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
        self.half = any(weight.dtype in HALF for weight in model.parameters())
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

    def twin(self, model: Any) -> "LanguageModel":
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
