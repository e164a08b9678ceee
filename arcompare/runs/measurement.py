"""A loaded pair to a result: the distance, and then each measure that was asked for."""

import logging
import time
from dataclasses import replace
from functools import partial

from arcompare.errors import InputError
from arcompare.estimators.budget import Budget
from arcompare.estimators.choice import ESTIMATORS, choose, endpoint_cost, name_for
from arcompare.estimators.judge.pair import EndpointPair
from arcompare.estimators.protocols import Estimate, Goal
from arcompare.estimators.ratio.one_sided import STAGE
from arcompare.execution.folder import Folder, RefusedAtOnce
from arcompare.execution.local import generators
from arcompare.execution.session import RunSession, StaleDraws
from arcompare.measures.cut import cut_shares
from arcompare.measures.protocol import Finding, Run, chief
from arcompare.measures.rounding import rounding_floor
from arcompare.measures.table import TABLE, measures_asked, require
from arcompare.old_formats.journals import as_begun
from arcompare.oracles.one_sided import COUNT_AS_UNKNOWN
from arcompare.oracles.protocols import Scorer
from arcompare.pairing.description import describe, settings_record
from arcompare.pairing.loaded import LoadedPair
from arcompare.pairing.plan import Plan
from arcompare.pairing.zeros import explain_zero
from arcompare.results import gates
from arcompare.results.findings import endpoint_findings, findings
from arcompare.results.previews import media_figures
from arcompare.runs.assumptions import of_sides
from arcompare.runs.result import Result
from arcompare.runs.sessions import begin_again_or_refuse, open_session
from arcompare.sides.access import BY_TEXT, REPLIES, Access
from arcompare.system.notices import notify, so_far

log = logging.getLogger("arcompare")

LAYERS_EPSILON = 0.05


def measure(
    plan: Plan,
    loaded: LoadedPair,
    folder: Folder | None = None,
    with_floor: bool = True,
    ends_at_gate: bool = True,
) -> tuple[Result, RunSession]:
    """The session tells whether a signal came, even if the answer was complete by then."""
    settings, name = plan.settings, name_for(plan.settings.estimator, loaded.pair)
    epsilon = settings.epsilon or (LAYERS_EPSILON if settings.by else ESTIMATORS[name][1])
    limits = settings.max_sequences, settings.max_queries, settings.max_tv if ends_at_gate else None
    goal = Goal(epsilon, settings.delta, *limits)
    asked = {"estimator": name, "epsilon": epsilon, "delta": goal.delta, "seed": settings.seed}
    began, session = time.monotonic(), open_session(plan, loaded, folder, asked, goal)
    try:
        with session.open():
            _try_servers(plan, loaded, goal, session)
            choice = as_begun(choose(name, loaded.pair), session.journal)
            run = Run(
                plan,
                loaded,
                choice,
                goal,
                session,
                of_sides(plan, loaded, session.journal),
                ends_at_gate,
            )
            estimate, found = _estimate(run)
    except StaleDraws:
        return measure(plan, loaded, begin_again_or_refuse(folder), with_floor, ends_at_gate)
    result = _result(run, estimate, found, time.monotonic() - began, folder)
    if with_floor and not session.stopped:
        result = replace(result, rounding_floor=rounding_floor(run))
    # A model can learn of a fault of its own only as it runs.
    late = (notice for model in loaded.models for notice in getattr(model, "notices", ()))
    notices = [result.zero_because, *so_far(), *estimate.notices, *late, session.failure]
    return replace(result, notices=list(filter(None, dict.fromkeys(notices)))), session


def _try_servers(plan: Plan, loaded: LoadedPair, goal: Goal, session: RunSession) -> None:
    """Buys an endpoint's first replies. They, or a server's, may give less than was planned."""
    pair, access = loaded.pair, [side.gives(plan.settings) for side in plan.sides]
    cause = ""
    for side in (side for side in plan.sides if side.is_server):
        if side.access not in REPLIES and not isinstance(pair.oracles[side.index], Scorer):
            access[side.index] = Access.DRAWS
        elif isinstance(pair, EndpointPair):
            session.announce(planned := endpoint_cost(pair, goal, access[side.index] in BY_TEXT))
            first = generators(
                session.seed, STAGE, range(min(goal.max_sequences, pair.endpoint.trials))
            )
            session.attempt(partial(pair.endpoint.settle, first))
            if by_text := pair.endpoint.receipts.by_text:
                if planned != (cost := endpoint_cost(pair, goal, by_text=True)):
                    log.info(f"it is measured by its text instead. {cost}")
                access[side.index] = Access.GREEDY_TEXT if pair.greedy else Access.SAMPLED_TEXT
                cause = by_text.notice
    try:
        require(TABLE, plan.asked, access)
    except InputError as error:
        refusal = f"{cause}; {error}" if cause else str(error)
        if plan.settings.estimator != "auto":  # it insists on scores, so texts will never serve
            raise RefusedAtOnce(refusal) from None
        advice = "; if you mend the server, use a new output" if cause and session.journal else ""
        raise InputError(refusal + advice) from None
    if cause:
        notify(cause)


def _estimate(run: Run) -> tuple[Estimate, dict[str, Finding]]:
    """The distance, with the cost of all that was measured; and what each part found."""
    asked = run.plan.asked
    if run.loaded.texts:  # a recording may bring them
        asked = replace(asked, texts=run.loaded.texts)
    measures, goal = [kind(run) for kind in measures_asked(TABLE, asked)], run.goal
    for one in measures:
        goal = one.watching(goal)
    overall = run.choice.estimator(run.loaded.pair, goal, run.session)
    budget = Budget(run.goal, overall.sequences, overall.queries - overall.simulated_queries)
    found = {"distance": _of_distance(run, overall)}
    found |= {one.part: one.finish(overall, budget) for one in measures}
    queries = budget.queries + overall.simulated_queries
    return replace(overall, sequences=budget.sequences, queries=queries), found


def _of_distance(run: Run, overall: Estimate) -> Finding:
    bounds = [gates.Bounds.of(overall, run.of_sides)]
    return Finding(
        {"cut": cut_shares(run, overall)},
        None if overall.converged else overall.limit,
        gates.verdict("max_tv", run.plan.settings.max_tv, bounds),
    )


def _chief_unknown(loaded: LoadedPair) -> str:
    """The commonest cause for which replies were unknown."""
    notices = loaded.pair.endpoint.notices if isinstance(loaded.pair, EndpointPair) else []
    return next((notice for notice in notices if notice.endswith(COUNT_AS_UNKNOWN)), "")


def _result(
    run: Run, estimate: Estimate, found: dict[str, Finding], seconds: float, folder: Folder | None
) -> Result:
    plan, loaded, settings = run.plan, run.loaded, run.plan.settings
    limits = {part: one.unfinished for part, one in found.items() if one.unfinished}
    if cause := run.session.stopped:  # it ended every part that had not ended at its gate
        limits = {part: limit if limit == "gate" else cause for part, limit in limits.items()}
    limit = chief(limits.values())
    setup_queries = loaded.setup_queries + sum(x.setup_queries for x in set(loaded.models))
    zero = explain_zero(plan, loaded, estimate.tv, estimate.low) if estimate.sequences else None
    result = Result(
        tv=float(estimate.tv),
        low=float(estimate.low),
        high=float(estimate.high),
        epsilon=run.goal.epsilon,
        delta=run.goal.delta,
        converged=not limit,
        estimator=run.choice.name,
        length=plan.length,
        seed=settings.seed,
        sequences=estimate.sequences,
        queries=estimate.queries + setup_queries,
        simulated_queries=estimate.simulated_queries,
        stopped=(run.session.stopped or limit) if limit else "converged",
        max_tv=settings.max_tv,
        max_shift=settings.max_shift,
        max_group_tv=settings.max_group_tv,
        unfinished=limits,
        seconds=seconds,
        zero_because=zero,
        settings=settings_record(plan, folder.path if folder else None),
        **findings(estimate, loaded.raw, plan.prompts, loaded.symbols.spell),
        **describe(plan, loaded.models),
        **gates.together((one.verdict for one in found.values()), _chief_unknown(loaded)),
        **{name: value for one in found.values() for name, value in one.fields.items()},
    )
    of_endpoint = endpoint_findings(estimate, loaded.symbols.spell)
    return replace(result, media=media_figures(result, plan.prompts), **of_endpoint)
