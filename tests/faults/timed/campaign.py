"""Plays timed rounds, each on a new deployment, and audits them."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from support.waiting import wait_until

from ..campaign import Outcome
from ..checker import SETTLING, Violation
from ..clients import pay_visit
from ..storage import FaultyStorage
from .checker import check, check_coverage
from .deployment import Deployment
from .timetable import Backend, Gift, Mishap, Step, Timetable, plan_timetable

CONNECTIONS = 128


def run_timed_rounds(
    binary: Path, folder: Path, seed: int, rounds: int, progress: Callable[[str], None], awaited: str | None = None
) -> Outcome:
    """Stops after the first round that breaks the `awaited` rule, or any. Six rounds are needed to meet every backend."""
    outcome = Outcome()
    for number in range(rounds):
        timetable = plan_timetable(seed, number)
        violations, tally = _run_round(binary, folder / f"round{number}", timetable)
        outcome.violations += violations
        outcome.tally.update(tally)
        outcome.tally[f"rounds with {timetable.backend.value}"] += 1
        outcome.tally.update(f"faults: {step.value}" for _, step in timetable.script if isinstance(step, Mishap))
        progress(f"timed round {number}, {timetable.backend.value}: {len(outcome.violations)} violations")
        if outcome.breaks(awaited):
            return outcome
    outcome.violations += check_coverage(outcome.tally)
    return outcome


def _run_round(binary: Path, folder: Path, timetable: Timetable) -> tuple[list[Violation], Counter[str]]:
    with FaultyStorage() as storage, Deployment(binary, folder, storage.url, timetable.backend) as deployment:
        storage.expect(timetable.uploads)
        _play(timetable, deployment, origin=deployment.start())
        wait_until(deployment.is_idle, "the instances to let go of every connection and upload")
        deployment.record.arrivals = storage.take_record()
        violations, tally = _audit(deployment)
        if timetable.backend is Backend.STATE and not violations:
            # Once more, from the folder alone.
            deployment.suffer(Mishap.RESTART)
            violations, _ = _audit(deployment)
        return violations + [Violation("panic", panic) for panic in deployment.panics()], tally


def _play(timetable: Timetable, deployment: Deployment, origin: float) -> None:
    def take(step: Step) -> None:
        if isinstance(step, Mishap):
            deployment.suffer(step)
        elif isinstance(step, Gift):
            deployment.grant(step)
        else:
            deployment.record.attempts.extend(pay_visit(deployment, step))

    def follow(steps: Sequence[tuple[float, Step]], begin: Callable[[Step], object]) -> None:
        for at, step in steps:
            time.sleep(max(origin + at - time.monotonic(), 0))
            begin(step)

    with ThreadPoolExecutor(CONNECTIONS) as pool:
        running = [pool.submit(follow, timetable.script, take)]
        follow(timetable.load, lambda step: running.append(pool.submit(take, step)))
        for future in running:
            future.result()


def _audit(deployment: Deployment) -> tuple[list[Violation], Counter[str]]:
    """Redis may still be hearing of refunds, and of what was admitted during an outage."""
    deadline = time.monotonic() + SETTLING * deployment.record.shared
    while True:
        last_chance = time.monotonic() >= deadline
        deployment.record.totals = deployment.totals()
        violations, tally = check(deployment.record)
        if last_chance or not violations:
            return violations, tally
        time.sleep(0.2)
