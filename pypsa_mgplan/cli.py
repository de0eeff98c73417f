"""The `mgplan` command: arguments in, one call, an exit code out."""

import argparse
import gc
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pypsa_mgplan.clock import interrupted, running
from pypsa_mgplan.config.examples import EXAMPLES, write_example
from pypsa_mgplan.errors import Caveat, InputError, NoPlanError
from pypsa_mgplan.process import progress_to, rare_collections
from pypsa_mgplan.report.console import described, headlines
from pypsa_mgplan.version import __version__

PASSED, BAD_INPUT, NO_PLAN, NOT_PASSED, INTERRUPTED, BROKEN_PIPE = 0, 2, 3, 4, 130, 141
_EXIT_CODES = (
    "exit codes: 0 a plan whose checks pass; 2 bad input; 3 no plan; "
    "4 a plan was written, but a check failed or the gap was not reached"
)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with progress_to(*[] if arguments.quiet else [sys.stderr]), rare_collections(), running():
            code = arguments.command(arguments)
            return INTERRUPTED if interrupted() else code
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT
    except BrokenPipeError:  # as after `| head`
        return BROKEN_PIPE
    except OSError as error:
        print(f"error: {error.filename}: {error.strerror}. Check the path and its permissions.", file=sys.stderr)
        return BAD_INPUT
    except NoPlanError as error:
        print(error, file=sys.stderr)
        return NO_PLAN
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "mgplan", description="Plan a microgrid: what to build, how big and where.", epilog=_EXIT_CODES
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, action: object, does: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=does, description=does, epilog=_EXIT_CODES)
        added.add_argument("--quiet", action="store_true", help="show no progress")
        added.set_defaults(command=action)
        return added

    init = command("init", _init, "write an example study with its data, ready to run and edit")
    init.add_argument("folder", type=Path, metavar="DIR")
    init.add_argument(
        "--example", default="feeder33", metavar="NAME", help=f"{', '.join(EXAMPLES)} (default: feeder33)"
    )

    run = command("run", _run, "run one study")
    sweep = command("sweep", _sweep, "run a study for each value of some keys, and compare the plans")
    check = command("check", _check, "validate a study without solving it, and print what was understood")
    for planning in (run, sweep):
        planning.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    for studying in (run, sweep, check):
        studying.add_argument("study", type=Path, metavar="STUDY")
        studying.add_argument(
            "--set",
            nargs="+",
            action="extend",
            default=[],
            metavar="KEY=VALUE",
            help="override a dotted key; null removes it",
        )
    sweep.add_argument(
        "--over", nargs="+", action="extend", required=True, metavar="KEY=A,B,…", help="a dotted key and its values"
    )

    convert = command(
        "convert",
        _convert,
        "convert a network to PyPSA (.nc) or pandapower (.json), or a plan's new units to OpenDSS (.dss)",
    )
    convert.add_argument("source", metavar="SOURCE")
    convert.add_argument("target", type=Path, metavar="OUT")
    return parser


def _init(arguments: argparse.Namespace) -> int:
    study = write_example(arguments.example, arguments.folder)
    print(f"Wrote {study}. Run it with: mgplan run {study} --out {arguments.folder / 'results'}")
    return PASSED


def _run(arguments: argparse.Namespace) -> int:
    overrides = _assignments(arguments.set, "--set", "{}")
    from pypsa_mgplan.api import run

    result = run(arguments.study, arguments.out, overrides)
    print(*headlines(result.summary), f"Report: {arguments.out / 'report.html'}", sep="\n")
    return PASSED if result.passed else NOT_PASSED


def _check(arguments: argparse.Namespace) -> int:
    overrides = _assignments(arguments.set, "--set", "{}")
    from pypsa_mgplan.api import check

    inputs = check(arguments.study, overrides)
    lines = [f"{label}: {text}" for label, text in described(inputs.understood).items()]
    lines += [f"{'Warning' if isinstance(note, Caveat) else 'Note'}: {note}" for note in inputs.notes]
    print(f"{arguments.study} is valid.", *lines, sep="\n")
    return PASSED


def _sweep(arguments: argparse.Namespace) -> int:
    overrides, values = _assignments(arguments.set, "--set", "{}"), _assignments(arguments.over, "--over", "[{}]")
    from pypsa_mgplan.workflow.sweep import sweep

    table = sweep(arguments.study, arguments.out, values, overrides)
    print(
        table.drop(columns=["reason", "folder"], errors="ignore").to_string(
            index=False, na_rep="", float_format=lambda x: f"{x:,.0f}" if abs(x) >= 100 else f"{x:.4g}"
        )
    )
    print(f"Comparison: {arguments.out / 'comparison.csv'}")
    return PASSED


def _convert(arguments: argparse.Namespace) -> int:
    from pypsa_mgplan.convert import convert

    print(*convert(arguments.source, arguments.target), sep="\n")
    return PASSED


def _assignments(texts: list[str], flag: str, form: str) -> dict[str, Any]:
    from pypsa_mgplan.io.text import parse_yaml

    parsed = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not (equals and key):
            raise InputError(f"{flag} {text}: write it as key=value, such as islanding.max_islands=2.")
        parsed[key.strip()] = parse_yaml(form.format(value), f"{flag} {text}")
    return parsed


def script() -> None:
    code = main()
    gc.freeze()  # or the interpreter spends a second on a last collection
    sys.exit(code)


if __name__ == "__main__":
    script()
