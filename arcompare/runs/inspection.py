"""What a comparison would compare, with no weights read."""

import logging
from collections.abc import Collection
from datetime import datetime

from arcompare.pairing.differences import unmeasured
from arcompare.pairing.inspection import inspect_sides
from arcompare.pairing.loading import choose_pairing
from arcompare.pairing.plan import make_plan
from arcompare.report.sides import as_text
from arcompare.settings.schema import Settings
from arcompare.system.notices import collecting

log = logging.getLogger("arcompare")


def inspect(settings: Settings, written: Collection[str]) -> str:
    with collecting() as notices:
        pairing = choose_pairing(make_plan(settings, datetime.now(), written, notices), notices)
    notices += [*pairing.notices, *unmeasured(pairing.plan, pairing.differences)]
    for notice in dict.fromkeys(notices):
        log.warning(notice)
    return as_text(*inspect_sides(pairing))
