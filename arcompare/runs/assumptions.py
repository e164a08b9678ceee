"""What a pair, as it is run here, leaves open of the sides that the user has."""

from collections.abc import Iterator

from arcompare.estimators.caveats import Caveats
from arcompare.estimators.judge.pair import EndpointPair
from arcompare.execution.journal import Journal
from arcompare.oracles.protocols import Scorer
from arcompare.pairing.differences import assumed, withholding
from arcompare.pairing.loaded import LoadedPair
from arcompare.pairing.plan import Plan


def of_sides(plan: Plan, loaded: LoadedPair, journal: Journal | None) -> Caveats:
    """Every interval of the run rests on these. An endpoint must have been settled."""
    assumptions = *_of_servers(plan, loaded, journal), *_of_settings(plan, loaded)
    names = ", ".join(withholding(plan))
    unmeasured = f"as_used could not measure a difference in {names}"
    return Caveats(assumptions, (unmeasured,) if names else ())


def _of_servers(plan: Plan, loaded: LoadedPair, journal: Journal | None) -> Iterator[str]:
    for side in (side for side in plan.sides if side.is_server):
        if isinstance(loaded.pair.oracles[side.index], Scorer):
            yield f"the {side.role}'s server draws as it scores"
        if journal and journal.sequences:
            yield f"the {side.role}'s server is still the one that made the folder's draws"
        if journal and journal.outdated:
            yield "no reply that an earlier release stored went on past a stop token"


def _of_settings(plan: Plan, loaded: LoadedPair) -> Iterator[str]:
    pair, settings = loaded.pair, plan.settings
    if names := assumed(plan):
        yield f"the differences that are left aside do not matter ({', '.join(names)})"
    replies = isinstance(pair, EndpointPair)
    own_stops_differ = any(one.what == "stop ids" for one in plan.differences)
    if settings.stop_tokens is not None and (replies or own_stops_differ):
        yield "both sides are run with the same `stop` as here"
    if isinstance(pair, EndpointPair) and pair.in_bytes and settings.unit != "bytes":
        yield f"only the first {plan.length:,} bytes matter"
