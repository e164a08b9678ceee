"""Comparisons in a fresh process, on this tree or on a checkout of a release."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).resolve().parent


class Cost(NamedTuple):
    setup: float  # seconds to the first draw
    drawing: float  # seconds from there to the result, the prompts' passes included
    peak: float  # GB
    sequences: int
    tokens: int
    distance: float

    @property
    def seconds(self) -> float:
        return self.setup + self.drawing


@dataclass(frozen=True)
class Tree:
    """A checkout, and the pair that it is given. Jobs are offline, so that no hub is timed."""

    root: Path
    pair: tuple[Path | str, Path | str]

    def job(
        self,
        models: Sequence[Path | str] = (),
        loaded: bool = True,
        draws: bool = True,
        **settings: Any,
    ) -> Cost:
        job = {"models": models or self.pair, "loaded": loaded, "draws": draws}
        done = subprocess.run(
            [sys.executable, "-P", HERE / "sized_job.py"],
            input=json.dumps(job | {"settings": {"stop": "none", **settings}}, default=str),
            env=os.environ | {"PYTHONPATH": str(self.root), "HF_HUB_OFFLINE": "1"},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise ChildProcessError(f"exit code {done.returncode}: {done.stderr[-500:]}")
        found = json.loads(done.stdout.splitlines()[-1])
        if Path(found.pop("tree")).parent != self.root:
            sys.exit(f"{self.root} holds no arcompare")
        return Cost(**found)
