"""How one side will be held, for those who ask before anything is loaded."""

from arcompare.checkpoints.description import Checkpoint
from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.library_warnings import noting_changes
from arcompare.checkpoints.memory.fitting import Model, Workers, compacted
from arcompare.checkpoints.memory.footprints import weigh, weigh_adapter
from arcompare.checkpoints.weights.placement import Held, Placement, placement_of
from arcompare.settings.schema import SideSettings


def plan(checkpoint: Checkpoint, side: SideSettings, name: str) -> Held:
    """From the files' headers, for this side alone. Two sides may share one base."""
    with noting_changes("", []):  # whatever the libraries say here, they say again on loading
        weights, adapter = weigh(checkpoint, side), weigh_adapter(checkpoint)
    placement = placement_for(checkpoint, side, name)
    from_files = isinstance(checkpoint.weights, Source)
    model = Model(name, name, weights, placement, None, adapter, from_files, not from_files, False)
    placement = compacted([model], Workers())[0].placement
    nbytes = weights.footprint(placement).held + adapter.footprint(weights, placement).held
    dtype = str(weights.dtype(placement)).removeprefix("torch.")
    return Held(dtype, placement.device, round(nbytes) if weights.tensors else None)


def placement_for(checkpoint: Checkpoint, side: SideSettings, name: str) -> Placement:
    """A loaded model stays where it is."""
    if isinstance(checkpoint.weights, Source):
        return placement_of(side, name)
    return Placement("auto", str(getattr(checkpoint.weights, "device", "cpu")))
