"""How different are two autoregressive models, with a guarantee?"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from arcompare.compare import compare, compare_layers, record
from arcompare.errors import InputError
from arcompare.runs.result import Result

if TYPE_CHECKING:
    from arcompare.oracles.contract import check_oracle
    from arcompare.oracles.made import MADE
    from arcompare.oracles.markov import Markov
    from arcompare.oracles.protocols import Decoder, Oracle, Scorer
    from arcompare.oracles.sampler import from_sampler
    from arcompare.oracles.taming import tame
    from arcompare.runs.scores import compare_scores
    from arcompare.training.callback import DriftCallback

__all__ = [
    "MADE",
    "Decoder",
    "DriftCallback",
    "InputError",
    "Markov",
    "Oracle",
    "Result",
    "Scorer",
    "check_oracle",
    "compare",
    "compare_layers",
    "compare_scores",
    "from_sampler",
    "record",
    "tame",
]

# Pickled results and copies of the notebooks name these modules.
sys.modules[f"{__name__}.result"] = import_module("arcompare.runs.result")
sys.modules[f"{__name__}.files"] = import_module("arcompare.system.files")

# These need PyTorch, which takes seconds to import; `arcompare --help` must not wait for it.
_LAZY = {
    "DriftCallback": "training.callback",
    "MADE": "oracles.made",
    "Markov": "oracles.markov",
    "Decoder": "oracles.protocols",
    "Oracle": "oracles.protocols",
    "Scorer": "oracles.protocols",
    "check_oracle": "oracles.contract",
    "compare_scores": "runs.scores",
    "from_sampler": "oracles.sampler",
    "tame": "oracles.taming",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'arcompare' has no attribute {name!r}")
    return getattr(import_module(f"arcompare.{_LAZY[name]}"), name)
