"""Reward models and classifiers: a language model's body under another head."""

import re
from collections.abc import Iterable

_CLASSES = re.compile(r"Classification|QuestionAnswering|MultipleChoice|Reward|ForScore")
_WEIGHTS = re.compile(r"(^|\.)(score|classifier|qa_outputs|(v|value|reward|score)_head)\.")


def scoring_head(classes: Iterable[str], stray_weights: Iterable[str] = ()) -> str | None:
    """What shows that a model scores text and does not continue it, if anything does."""
    signs = [*filter(_CLASSES.search, classes), *filter(_WEIGHTS.search, sorted(stray_weights))]
    return f"a reward model or classifier ({', '.join(signs[:2])})" if signs else None
