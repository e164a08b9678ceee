"""The command line. Answers go to stdout; plans, progress and errors go to stderr."""

import argparse
import io
import logging
import signal
import sys
from collections.abc import Sequence
from dataclasses import asdict, replace
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from arcompare.checkpoints.finding.locations import locate
from arcompare.errors import InputError
from arcompare.oracles.roles import SIDES
from arcompare.report.terminal import printable, summary
from arcompare.runs.result import (
    BAD_INPUT,
    BY_ENDING,
    DONE,
    FAILED,
    INTERRUPTED,
    REPORT,
    Result,
    exit_code,
)
from arcompare.system.streams import forgiving_streams

if TYPE_CHECKING:
    from arcompare.settings.composition import Job


COMMANDS = ("record", "inspect", "layers")
HELP = """\
examples:
  arcompare                                        the bundled base against its fine-tune
  arcompare reference.path=base candidate.path=tuned prompts=prompts.jsonl length=32
  arcompare reference.path=base candidate.path=base candidate.adapter=lora prompt="Hi, you"
  arcompare estimator=distestimate epsilon=0.3 delta=0.4 seed=1 output=out
  arcompare reference.path=base candidate.path=tuned behaviours.refuses="(?i)I can(no|')t"
  arcompare --config-name distillation             also: config, made, speech
  arcompare mine.yaml epsilon=0.01
  arcompare -m candidate.path=step-100,step-200
  arcompare inspect reference.path=base candidate.path=export prompts=p.jsonl chat=true
  arcompare reference.path=base candidate.path=tuned prompts=p.jsonl group_field=category
  arcompare layers reference.path=base candidate.path=base-int4 max_tv=0.1
  arcompare record reference.path=teacher prompts=p.jsonl sequences=1000 output=rec
  arcompare reference.path=rec candidate.path=student
  arcompare reference.path=model candidate.path=replies.jsonl
  arcompare scores rollouts.jsonl drawn=rollout_log_probs other=log_probs

settings (--cfg prints their values):
  each side, as reference.KEY or candidate.KEY
              path adapter revision subfolder gguf_file tokenizer dtype device device_map
              trust_remote_code trust_pickle
  servers     candidate=vllm, llamacpp or openai (any chat endpoint), with url model api_key_env
              concurrency timeout retries extra_body.NAME
  both sides, or each on its own
              temperature top_k top_p min_p repetition_penalty system language task access
  prompts     prompt prompts prompt_field prompt_encoding chat template
              chat_template_kwargs.NAME length unit (auto tokens bytes) stop
  as used     as_used (each side's own template, start, stop ids and generation defaults)
  held out    texts text_field text_window
  estimate    estimator (auto ratio distestimate sandwich exact histogram) epsilon delta seed
              suspects (local models that an endpoint may be serving)
  behaviours  behaviours.NAME=PATTERN or behaviours=[refuses,stops,repeats,json] behaviour_epsilon
  where       group_field group_epsilon worst_prompts; for layers, by (block module)
  limits      max_tv max_shift max_group_tv max_sequences max_queries max_seconds
  running     output progress batch_size memory_gb check_memory workers ray_address gpus_per_worker
  record      sequences
  scores      drawn other mask, with length epsilon delta max_tv output

exit codes: 0 done or gate passed, 1 a server, worker or disk failed, 2 bad input,
  3 gate failed, 4 gate undecided, 130 interrupted
"""

log = logging.getLogger("arcompare")


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    with forgiving_streams() as stdout:
        code = _exit_code(argv)
        stdout.flush()
        if stdout.failure:
            log.error(f"arcompare: cannot write to stdout: {stdout.failure}")
        return FAILED if stdout.failure else code


def _exit_code(argv: Sequence[str] | None) -> int:
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine())
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return _command(_parser().parse_intermixed_args(argv))
    except InputError as error:
        log.error(f"arcompare: {error}")
        return BAD_INPUT
    except KeyboardInterrupt:
        log.error("arcompare: interrupted")
        return INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, before)


def _command(arguments: argparse.Namespace) -> int:
    from arcompare.settings.composition import load_jobs
    from arcompare.settings.yaml_file import dump_yaml

    overrides = list(arguments.overrides)
    if overrides[:1] == ["scores"]:
        return _scores(overrides[1:], arguments)
    command = overrides.pop(0) if overrides and overrides[0] in COMMANDS else None
    if arguments.cfg and "job" in overrides:  # as Hydra spells it
        overrides.remove("job")
    jobs = load_jobs(_config(arguments, overrides), overrides, arguments.multirun)
    if command == "layers":
        jobs = [x._replace(settings=replace(x.settings, by=x.settings.by or "block")) for x in jobs]
    if arguments.cfg:
        shown = ({k: x for k, x in asdict(job.settings).items() if k != "written"} for job in jobs)
        print("---\n".join(map(dump_yaml, shown)), end="")
        return DONE
    for job in jobs:  # a mistyped last checkpoint should not wait for the rest of a sweep
        for name, side in zip(SIDES, job.settings.sides, strict=True):
            for key, path in [("path", side.path), *(("adapter", x) for x in side.adapters)]:
                if path:
                    locate(path, f"{name}.{key}")
    if any("output" in job.swept for job in jobs):
        raise InputError("output cannot be swept; each job gets a numbered folder inside it")
    output = Path(jobs[0].settings.output or _new_output()).expanduser()
    if command == "inspect":
        from arcompare.runs.comparison import inspect

        print(*(inspect(job.settings) for job in jobs), sep="\n\n---\n\n")
        return DONE
    if command == "record":
        return _record(jobs, output, arguments.multirun, overrides)
    if arguments.multirun:
        from arcompare.runs.sweep import run_sweep

        return run_sweep(jobs, output)

    from arcompare.runs.comparison import run

    result = run(replace(jobs[0].settings, output=str(output)))
    return _shown(result, output)


def _scores(words: list[str], arguments: argparse.Namespace) -> int:
    from arcompare.settings.scores import ScoreSettings

    if arguments.multirun or arguments.cfg or arguments.config_name or arguments.config_dir:
        raise InputError("scores takes files and KEY=VALUE settings, and no flags")
    settings = ScoreSettings.typed(words)
    output = Path(settings.output or _new_output()).expanduser()

    from arcompare.runs.scores import compare_score_files

    return _shown(compare_score_files(replace(settings, output=str(output))), output)


def _shown(result: Result, output: Path) -> int:
    print(summary(result, colour=sys.stdout.isatty()))
    if (output / REPORT).exists():
        print("\nReport:", printable(str(output / REPORT)))
    return exit_code(result)


def _record(jobs: Sequence["Job"], output: Path, multirun: bool, overrides: list[str]) -> int:
    if multirun or any(override.startswith("candidate") for override in overrides):
        raise InputError(
            "record takes one model, as reference.path, with no sweep and no candidate"
        )

    from arcompare.runs.recording import make_recording, warn_of_ignored

    warn_of_ignored(jobs[0].settings)
    count, complete, stopped, failure, _ = make_recording(jobs[0].settings, output)
    if failure:
        log.error(f"arcompare: {failure}")
    where = printable(str(output))
    model = printable(jobs[0].settings.reference.path)
    advice = f"; compare with reference.path={where}" if count else ""
    print(f"Recorded {count:,} sequences of {model} in {where}{advice}")
    if not complete:
        print("It stopped early; the same command goes on.")
    return BY_ENDING.get(stopped or "", DONE)


def _config(arguments: argparse.Namespace, overrides: list[str]) -> Path | str:
    """A user's file, taken out of the overrides if it is among them; or a packaged name."""
    name, folder = arguments.config_name, arguments.config_dir
    files = [
        item
        for item in overrides
        if item.lower().endswith((".yaml", ".yml")) and ("=" not in item or Path(item).is_file())
    ]
    if len(files) > 1 or (files and (name or folder)):
        raise InputError("give one config: a YAML file, or --config-name")
    if files:
        overrides.remove(files[0])
        return Path(files[0]).expanduser()
    name = name or "config"
    if folder:
        candidates = [Path(folder, name + suffix).expanduser() for suffix in (".yaml", ".yml", "")]
        if own := [path for path in candidates if path.is_file()]:
            return own[0]
        raise InputError(f"there is no {candidates[0]}")
    return Path(name) if name.endswith((".yaml", ".yml")) and Path(name).is_file() else str(name)


def _new_output() -> Path:
    return Path("outputs", datetime.now().strftime("%Y-%m-%d/%H-%M-%S.%f")[:-3])


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="arcompare",
        description="Estimate the total variation distance between two autoregressive models.",
        epilog=HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="[FILE.yaml] KEY=VALUE", help="a config, and settings")
    add("-m", "--multirun", action="store_true", help="sweep over comma-separated values")
    add("-cn", "--config-name", metavar="NAME", help="a packaged config, or one in --config-dir")
    add("-cd", "--config-dir", "-cp", "--config-path", metavar="DIR", help="your own configs")
    add("--version", action="version", version=metadata.version("arcompare"))
    add("--cfg", action="store_true", help="print the settings and exit")
    return parser


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments"):
            message += "; settings take no dashes, as in reference.path=FOLDER length=8"
        raise InputError(f"{message}; see arcompare --help")


class _OneLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(record.getMessage())
