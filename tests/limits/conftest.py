"""Every test here runs the binary under a memory cap, and ends by checking that it still serves."""

import resource
from collections.abc import Callable, Iterator

import pytest

from support.gate import Gate, Launcher, one_bucket, settings
from support.storage import Storage
from support.waiting import eventually

MEMORY_CAP = 96 << 20


@pytest.fixture
def capped(bytegate: Launcher, storage: Storage) -> Iterator[Callable[..., Gate]]:
    """`capped(bucket, **top_level_keys)` starts an instance whose allocations fail beyond the cap."""
    gates: list[Gate] = []

    def start(bucket: dict | None = None, **keys: object) -> Gate:
        buckets = one_bucket(**{"file_size_limit": "1GB"} | (bucket or {}))
        text = settings(**keys) + buckets.replace("routes = [", 'routes = [{ path = "/alive", buckets = [] }, ')
        gates.append(bytegate(text, admin=True, wrapper=["prlimit", f"--data={MEMORY_CAP}"]))
        assert resource.prlimit(gates[-1].pid, resource.RLIMIT_DATA)[0] == MEMORY_CAP
        return gates[-1]

    yield start
    for gate in gates:
        assert gate.running, gate.stderr
        eventually(lambda: gate.put("/alive", b"still there?", source="127.0.0.99").status, 200)
