"""What a side can give. Each measure says which of these will do for it."""

from enum import Enum


class Access(Enum):
    """Each value says what such a side is, as a refusal names it."""

    WEIGHTS = "a language model that is run here"
    DISTRIBUTIONS = "an oracle that gives whole next-token distributions"
    SCORES = "a server or an oracle that only draws and scores"
    DRAWS = "a model that is only sampled"
    HIDDEN = "a local model under access=samples"
    RECORDING = "a recording"
    SCORED_OUTPUTS = "a chat endpoint or a file, which gives only its own outputs"
    GREEDY_TEXT = "a chat endpoint or a file that is judged by its greedy text"
    SAMPLED_TEXT = "a chat endpoint or a file that is judged by its sampled text"


ANY = frozenset(Access)
DECODERS = frozenset({Access.WEIGHTS, Access.DISTRIBUTIONS})
SCORERS = DECODERS | {Access.SCORES}
ONLY_SAMPLED = frozenset({Access.DRAWS, Access.HIDDEN})
PROMPTABLE = SCORERS | ONLY_SAMPLED  # these draw after any prefix
BY_TEXT = frozenset({Access.GREEDY_TEXT, Access.SAMPLED_TEXT})
REPLIES = BY_TEXT | {Access.SCORED_OUTPUTS}
# Any other is sent text or ids alone, or has made its outputs from who knows what.
TAKE_INPUTS = frozenset({Access.WEIGHTS, Access.RECORDING})
