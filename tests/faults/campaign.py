"""The run itself: rounds of visits and blows, each followed by an audit."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from support.waiting import PATIENCE, wait_until

from .checker import SETTLING, Violation, check, check_baseline, check_coverage
from .clients import pay_visit
from .fleet import POOLED, Fleet
from .plan import Client, Fault, Round, plan_round
from .records import Attempt, History
from .storage import FaultyStorage

CONNECTIONS = 64
# Fewer than a client has slots, so that only quotas refuse it.
STAGE_CONNECTIONS = 12
LONGEST_ROUND = 4000
# For pooled connections to expire, and the slots of killed instances.
COOLING = 2 * PATIENCE
PASS_IN_TIME = ("overcharged", "leak", "not written back")


@dataclass
class Outcome:
    violations: list[Violation] = field(default_factory=list)
    tally: Counter[str] = field(default_factory=Counter)

    def breaks(self, rule: str | None) -> bool:
        """`None` stands for any rule."""
        return any(rule in (None, violation.rule) for violation in self.violations)


def run_campaign(
    binary: Path, folder: Path, seed: int, uploads: int, progress: Callable[[str], None], awaited: str | None = None
) -> Outcome:
    """Stops after the first round that breaks the `awaited` rule, or any. Three rounds are needed to meet every fault."""
    outcome, size = Outcome(), min(LONGEST_ROUND, -(-uploads // 3))
    with FaultyStorage() as storage, Fleet(binary, folder, storage.url) as fleet:
        fleet.start()
        baselines = [instance.holdings(fleet.redis.port) | Counter(POOLED) for instance in fleet.instances]
        holding_slots: list[Client] = []
        for number, first in enumerate(range(0, uploads, size)):
            plan = plan_round(seed, number, range(first, min(first + size, uploads)))
            storage.expect(plan.uploads)
            for play in (_play_blows, _play_stages):
                history = play(plan, fleet)
                wait_until(fleet.is_idle, "the instances to let go of every connection and upload")
                history.arrivals = storage.take_record()
                violations, tally = _audit(history, fleet)
                outcome.violations += violations
                outcome.tally.update(tally)
                holding_slots += [client for client, balance in history.balances.items() if balance.slots]
            outcome.violations += [Violation("panic", panic) for panic in fleet.panics()]
            outcome.tally.update(f"faults: {blow.fault.value}" for blow in plan.blows)
            outcome.tally.update(f"faults: {outage.fault.value}" for outage in history.outages)
            progress(f"round {number}: {outcome.tally['uploads']} uploads, {len(outcome.violations)} violations")
            if outcome.breaks(awaited):
                return outcome
        outcome.violations += _leaks(fleet, baselines, holding_slots) + check_coverage(outcome.tally)
    return outcome


def _play_blows(plan: Round, fleet: Fleet) -> History:
    history = History()
    with ThreadPoolExecutor(len(plan.blows)) as chaos, ThreadPoolExecutor(CONNECTIONS) as clients:
        blows = []

        def visit(index: int) -> list[Attempt]:
            blows.extend([chaos.submit(fleet.deal, blow, history) for blow in plan.blows if blow.at_visit == index])
            return pay_visit(fleet, plan.visits[index])

        for attempts in clients.map(visit, range(len(plan.visits))):
            history.attempts += attempts
        for blow in blows:
            blow.result()
    return history


def _play_stages(plan: Round, fleet: Fleet) -> History:
    history = History()
    with ThreadPoolExecutor(STAGE_CONNECTIONS) as clients:
        for number, stage in enumerate(plan.stages):
            with fleet.outage(Fault.FILL_REDIS, history) if number % 2 else contextlib.nullcontext():
                for attempts in clients.map(lambda visit: pay_visit(fleet, visit), stage):
                    history.attempts += attempts
    return history


def _audit(history: History, fleet: Fleet) -> tuple[list[Violation], Counter[str]]:
    clients = {attempt.upload.client for attempt in history.attempts}
    deadline = time.monotonic() + SETTLING
    while True:
        last_chance = time.monotonic() > deadline
        history.balances = {client: fleet.balance(client) for client in clients}
        violations, tally = check(history)
        if last_chance or not violations or any(found.rule not in PASS_IN_TIME for found in violations):
            return violations, tally
        time.sleep(0.2)


def _leaks(fleet: Fleet, baselines: list[Counter[str]], holding_slots: list[Client]) -> list[Violation]:
    deadline = time.monotonic() + COOLING
    while True:
        holding_slots = [client for client in holding_slots if fleet.balance(client).slots]
        leaks = check_baseline("Redis", {}, {"clients holding slots": len(holding_slots)})
        for number, (instance, baseline) in enumerate(zip(fleet.instances, baselines, strict=True)):
            leaks += check_baseline(f"instance {number}", baseline, instance.holdings(fleet.redis.port))
        if not leaks or time.monotonic() > deadline:
            return leaks
        time.sleep(0.2)
