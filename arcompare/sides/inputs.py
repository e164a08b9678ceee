"""Which of text, sounds and pictures the prompts of a pair may hold."""

from collections.abc import Sequence
from dataclasses import dataclass

from arcompare.sides.protocol import Side

ON_TEXT_ALONE = (
    "this folder's run was begun on the text alone, and goes on so; to measure with its "
    "pictures or sounds, choose a new output"
)


def can_meet_inputs(side: Side) -> bool:
    """Any other is sent text or ids alone, or has made its outputs from who knows what."""
    return bool(side.weights) or (side.fixed_stop is not None and not side.has_rows)


@dataclass(frozen=True)
class InputKinds:
    """Whether either side takes "text", "audio" or "image". A recording decides for both.

    `text_alone` is for a stored run that left its prompts' pictures out, and must go on so.
    """

    sides: Sequence[Side]
    text_alone: bool
    notices: list[str]

    def __call__(self, kind: str) -> bool:
        from arcompare.checkpoints.library_warnings import quietly  # transformers is slow to import

        if not all(side.reads_text and can_meet_inputs(side) for side in self.sides):
            return kind == "text"
        with quietly():
            checkpoints = [side.checkpoint for side in self.sides]
        recorded = [x for x, side in zip(checkpoints, self.sides, strict=True) if not side.weights]
        taken = any(kind in checkpoint.takes for checkpoint in recorded or checkpoints)
        stays = self.text_alone and not any(x.has_encoder for x in checkpoints)
        if taken and stays and kind != "text":
            self.notices.extend({ON_TEXT_ALONE} - {*self.notices})
            return False
        return taken
