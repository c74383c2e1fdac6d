"""The command line, and the loop that interleaves contenders."""

import argparse
import os
import resource
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from . import report, tools
from .figures import Sample, Samples
from .lab import Lab, Settings, open_lab
from .process import BenchError
from .rows import ROWS, Row


def main() -> int:
    arguments = parse_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are stopped too
    try:
        run(arguments)
    except (BenchError, subprocess.SubprocessError) as error:
        print(f"benchmark failed: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description="Benchmarks bytegate beside nginx and HAProxy and prints Markdown. Needs two idle cores.\n"
        "Builds the profiles release and dist unless BYTEGATE_BIN names a binary. An error reply fails the\n"
        "run; a missed target does not.",
        epilog="rows:\n"
        + "\n".join(f"  {row.name:14} {row.title}\n{'':19}{', '.join(row.contenders)}" for row in ROWS),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    names = {"rows": [row.name for row in ROWS], "contenders": sorted({n for row in ROWS for n in row.contenders})}
    for option, known in names.items():
        parser.add_argument(f"--{option}", nargs="+", choices=known, default=known, metavar="NAME", help="default: all")
    parser.add_argument("--rounds", type=positive, default=11, help="turns of each contender (default: 11)")
    parser.add_argument("--seconds", type=positive, default=1, help="length of a turn (default: 1)")
    parser.add_argument("--profile", type=positive, metavar="SECONDS", help="one long turn each, printing process ids")
    parser.add_argument(
        "--wrap", type=shlex.split, default=[], metavar="COMMAND", help="run each proxy under valgrind, say"
    )
    parser.add_argument(
        "--build", type=named_path, action="append", default=[], metavar="NAME=BINARY", help="compare another build"
    )
    return parser.parse_args()


def named_path(text: str) -> tuple[str, Path]:
    name, _, path = text.partition("=")
    if not Path(path).is_file():
        raise argparse.ArgumentTypeError("must be a name, = and the path of a file")
    return name, Path(path).resolve()


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def run(arguments: argparse.Namespace) -> None:
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise BenchError("two cores are needed: one for the proxy, one for the load and the sink")
    tools.install_missing()
    bytegate, other_builds = tools.bytegate_binaries()
    settings = Settings(
        bytegate=bytegate,
        other_builds=other_builds | dict(arguments.build),
        traffic=tools.traffic_binary(),
        proxy_core=cores[-1],
        load_core=cores[0],
        rounds=1 if arguments.profile else arguments.rounds,
        seconds=arguments.profile or arguments.seconds,
        announce_pids=bool(arguments.profile),
        wrapper=arguments.wrap,
    )
    os.sched_setaffinity(0, [settings.load_core])
    descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (descriptors, descriptors))

    print(f"{tools.describe_machine()}. {tools.describe_versions(settings.bytegate)}.")
    print("The proxy has one core; the load and the sink share another; Redis may use both; all on loopback.")
    print(f"Median (lowest-highest) of {settings.rounds} interleaved rounds of {settings.seconds} s.\n", flush=True)
    results = []
    with open_lab(settings) as lab:
        for row in ROWS:
            if row.name in arguments.rows and (samples := run_row(lab, row, arguments.contenders)):
                print(report.row_table(row, samples), flush=True)
                results.append((row, samples))
    if not results:
        raise BenchError("none of those contenders is in those rows; see --help")
    print(report.target_table(results, list(settings.other_builds)), end="")


def run_row(lab: Lab, row: Row, chosen: list[str]) -> Samples:
    entrants = {name: (trial, lab) for name, trial in row.contenders.items() if name in chosen}
    for name, binary in lab.settings.other_builds.items() if "bytegate" in entrants else ():
        entrants[name] = row.contenders["bytegate"], replace(lab, settings=replace(lab.settings, bytegate=binary))
    names = list(entrants)
    samples: dict[str, list[Sample]] = {name: [] for name in names}
    with ExitStack() as stack:
        trials = {name: stack.enter_context(closing(trial(its_lab))) for name, (trial, its_lab) in entrants.items()}
        for _ in range(lab.settings.rounds):
            for name in names:
                try:
                    if sample := next(trials[name], None):
                        samples[name].append(sample)
                except BenchError as error:
                    raise BenchError(f"{row.name}, {name}: {error}") from None
            names = names[1:] + names[:1]  # nobody is always first
    return samples
