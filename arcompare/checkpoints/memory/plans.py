"""How one side will be held, for those who ask before anything is loaded."""

from typing import NamedTuple

from arcompare.checkpoints.description import Checkpoint
from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.library_warnings import noting_changes
from arcompare.checkpoints.memory.fitting import Crew, Model, compacted
from arcompare.checkpoints.memory.footprints import weigh, weigh_adapter
from arcompare.checkpoints.weights.placement import Placement, placement_of
from arcompare.settings.schema import SideSettings


class Plan(NamedTuple):
    dtype: str  # that it computes in
    device: str
    nbytes: int | None  # of its weights and its adapters'; None if their files cannot be read


def plan(checkpoint: Checkpoint, side: SideSettings, name: str) -> Plan:
    """From the files' headers, for this side alone. Two sides may share one base."""
    with noting_changes("", []):  # whatever the libraries say here, they say again on loading
        weights, adapter = weigh(checkpoint, side), weigh_adapter(checkpoint)
    placement = placement_for(checkpoint, side, name)
    from_files = isinstance(checkpoint.weights, Source)
    model = Model(name, name, weights, placement, None, adapter, from_files, not from_files, False)
    placement = compacted([model], Crew())[0].placement
    nbytes = weights.footprint(placement).held + adapter.footprint(weights, placement).held
    dtype = str(weights.dtype(placement)).removeprefix("torch.")
    return Plan(dtype, placement.device, round(nbytes) if weights.tensors else None)


def placement_for(checkpoint: Checkpoint, side: SideSettings, name: str) -> Placement:
    """A loaded model stays where it is."""
    if isinstance(checkpoint.weights, Source):
        return placement_of(side, name)
    return Placement("auto", str(getattr(checkpoint.weights, "device", "cpu")))
