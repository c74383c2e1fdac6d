"""The command line of tests/faults/run."""

import argparse
import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from .campaign import Outcome, run_campaign
from .sabotage import SABOTAGES, build_broken
from .timed.campaign import run_timed_rounds


def main() -> int:
    parser = argparse.ArgumentParser(prog="tests/faults/run", description="A seeded fault run; see docs/testing.md.")
    parser.add_argument("--uploads", type=int, help="default: 3000, or for a sabotage up to 24000")
    parser.add_argument("--timed-rounds", type=int, default=6, help="10 s each, after those; default: %(default)s")
    parser.add_argument("--seed", type=int, default=1, help="default: %(default)s")
    parser.add_argument(
        "--sabotage",
        nargs="+",
        choices=SABOTAGES,
        help="build a scratch copy with each of these faults, and succeed only if the checker catches them all",
    )
    arguments = parser.parse_args()
    if arguments.uploads is None:
        # Some sabotages show in few uploads, and a short run audits few clients between its outages.
        arguments.uploads = 24_000 if arguments.sabotage else 3000
    folder = Path(tempfile.mkdtemp(prefix="bytegate-faults-"))

    def run(binary: Path, name: str, timed: bool, awaited: str | None = None) -> Outcome:
        started = time.monotonic()
        (folder / name).mkdir()
        campaign, length = (run_timed_rounds, arguments.timed_rounds) if timed else (run_campaign, arguments.uploads)
        outcome = campaign(binary, folder / name, arguments.seed, length, _say, awaited)
        _print_report(outcome, f"{name}, seed {arguments.seed}, {time.monotonic() - started:.0f} s")
        return outcome

    passed = True
    for name in arguments.sabotage or ():
        sabotage = SABOTAGES[name]
        outcome = run(build_broken(sabotage, folder / "source"), name, sabotage.timed, sabotage.caught_by)
        caught = outcome.breaks(sabotage.caught_by)
        print(f"{name} was {'caught' if caught else 'NOT caught'} by the rule {sabotage.caught_by!r}\n")
        passed &= caught
    if not arguments.sabotage and arguments.uploads:
        passed &= not run(Path(os.environ["BYTEGATE_BIN"]), "run", timed=False).violations
    if not arguments.sabotage and arguments.timed_rounds:
        passed &= not run(Path(os.environ["BYTEGATE_BIN"]), "timed", timed=True).violations
    if passed:
        shutil.rmtree(folder)
    else:
        _say(f"the logs are in {folder}")
    return 0 if passed else 1


def _say(line: str) -> None:
    print(line, file=sys.stderr)


def _print_report(outcome: Outcome, title: str) -> None:
    print(f"| {title} | count |\n| --- | --- |")
    for name, count in sorted(outcome.tally.items()):
        print(f"| {name} | {count:,} |")
    print(f"| **violations** | {len(outcome.violations)} |\n")
    for rule, count in Counter(violation.rule for violation in outcome.violations).items():
        examples = [violation.evidence for violation in outcome.violations if violation.rule == rule][:3]
        print(f"{rule} ({count}):", *examples, sep="\n  ")


sys.exit(main())
