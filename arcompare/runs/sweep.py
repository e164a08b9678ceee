"""Several comparisons in turn, which share what they can of their models, to one table."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from arcompare.checkpoints.model_cache import ModelCache
from arcompare.errors import InputError
from arcompare.report import sweep
from arcompare.report.terminal import printable
from arcompare.runs.comparison import run
from arcompare.runs.result import BAD_INPUT, FAILED, INTERRUPTED, exit_code, worst
from arcompare.settings.composition import Job

log = logging.getLogger("arcompare")


def run_sweep(jobs: Sequence[Job], output: Path) -> int:
    """Prints the table, and gives the worst exit code."""
    cache, rows, codes, refused = ModelCache(), [], [], []
    for number, job in enumerate(jobs):
        log.info(f"job {number + 1} of {len(jobs)}: {sweep.label(job.swept)}")
        try:
            result = run(replace(job.settings, output=str(output / str(number))), cache)
        except InputError as error:  # the other jobs are still worth having
            log.error(f"arcompare: {error}")
            codes.append(BAD_INPUT)
            refused.append(printable(sweep.label(job.swept)))
            continue
        rows.append(sweep.Finished(job.swept, result, str(number)))
        codes.append(exit_code(result))
        if codes[-1] == INTERRUPTED:
            break
    if rows:
        print(sweep.table(rows), *(f"No result for {label}" for label in refused), sep="\n")
        try:
            print("\nTable and plot:", *(printable(str(x)) for x in sweep.save(rows, output)))
        except OSError as error:
            log.error(f"arcompare: cannot write to {output}: {error.strerror}")
            codes.append(FAILED)
    return worst(codes)
