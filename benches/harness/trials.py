"""Ways to measure one contender. A trial yields a sample for each round, so that rounds can be interleaved."""

import json
import math
import re
import subprocess
import time
from collections.abc import Callable, Generator
from dataclasses import replace
from statistics import median
from typing import TypeAlias

from .figures import Figure, Sample
from .lab import Lab, fetch, redis_memory
from .loads import ANY_CLIENT, GIB, KIB, MIB, Load, Request, Traffic
from .process import HOST, BenchError, busy_seconds
from .servers import Bytegate, Job, Running, Server

Rounds: TypeAlias = Generator[Sample, None, None]
Trial: TypeAlias = Callable[[Lab], Rounds]

SMALL_FROM_ANYONE = Request(KIB, headers=(f"X-Forwarded-For: {ANY_CLIENT}",))
PROBING_CLIENTS = 1000  # enough to touch every shard of the table
SWEEP_PATIENCE = 180
COUNTED_REQUESTS = (5_000, 25_000)


def restarted(server: Server, take_sample: Callable[[Lab, Running], Sample], at_most: int | None = None) -> Trial:
    """A fresh process for each round, so that no one memory layout decides the result."""

    def rounds(lab: Lab) -> Rounds:
        for _ in range(at_most or lab.settings.rounds):
            with server.start(lab) as running:
                sample = take_sample(lab, running)
            yield sample

    return rounds


def steady(server: Server, load: Load, at_most: int | None = None) -> Trial:
    return restarted(server, lambda lab, running: measure(lab, running, load), at_most)


def refusing(server: Server, load: Traffic) -> Trial:
    def spend_quota_first(lab: Lab, running: Running) -> Sample:
        replace(load, once=True, status=200).run(lab, running.port)
        return measure(lab, running, load)

    return restarted(server, spend_quota_first)


def deciding(server: Bytegate, load: Traffic) -> Trial:
    return restarted(server, lambda lab, running: measure(lab, replace(running, port=running.admin_port), load))


def serving_file(server: Server, load: Traffic) -> Trial:
    """Downloads of a file that the embedded store has written, and that is in the page cache."""

    def rounds(lab: Lab) -> Rounds:
        if not lab.files.exists():
            upload = Traffic(replace(load.request, method="PUT"), 1, once=True, status=201)
            with Bytegate(Job(serve_files=True)).start(lab) as running:
                upload.run(lab, running.port)
        yield from restarted(server, lambda lab, running: measure(lab, running, load, from_files=True))(lab)

    return rounds


def measure(lab: Lab, running: Running, load: Load, from_files: bool = False) -> Sample:
    per_gib = load.request.size >= MIB
    clocks: dict[Figure, Callable[[], float]] = {}
    clocks[Figure.MACHINE_PER_GIB if per_gib else Figure.MACHINE_PER_REQUEST] = lambda: busy_seconds(lab.settings.cores)
    if running.proxy:
        clocks[Figure.CPU_PER_GIB if per_gib else Figure.CPU_PER_REQUEST] = running.proxy.cpu_seconds
    if running.redis:
        clocks[Figure.REDIS_PER_GIB if per_gib else Figure.REDIS_PER_REQUEST] = running.redis.cpu_seconds

    totals_before, started = lab.totals(), time.monotonic()
    before = {figure: clock() for figure, clock in clocks.items()}
    result = load.run(lab, running.port)
    spent = {figure: clock() - before[figure] for figure, clock in clocks.items()}
    arrived, elapsed = lab.totals() - totals_before, time.monotonic() - started

    refused = isinstance(load, Traffic) and load.status >= 300
    reaches_sink = load.request.body is None and not refused and not from_files
    if reaches_sink and arrived.body_bytes < result.requests * load.request.size:
        raise BenchError(f"{result.requests} requests were answered, but the sink saw only {arrived}")
    if running.proxy and (arrived.forwarded != arrived.requests or arrived.requests and not reaches_sink):
        raise BenchError(f"the sink saw requests that it should not have, or without X-Forwarded-For: {arrived}")

    # Bytes are counted at the sink, which includes uploads cut short when the time was up.
    moved = result.requests * load.request.size if from_files else arrived.body_bytes
    work = moved / GIB if per_gib else result.requests / 1e6
    sample = {figure: seconds / work for figure, seconds in spent.items()}
    sample |= {Figure.THROUGHPUT: work / elapsed} if per_gib else {Figure.REQUESTS: result.requests / result.seconds}
    sample[Figure.P99] = result.p99_us / 1000
    if running.proxy:
        sample[Figure.PEAK_MEMORY] = running.proxy.peak_resident_bytes() / 1e6
    return sample


def with_token(trial: Callable[[Traffic], Trial], load: Traffic) -> Trial:
    """`trial` with the lab's token in every request."""

    def rounds(lab: Lab) -> Rounds:
        request = replace(load.request, headers=(f"Authorization: Bearer {lab.issuer.token}",))
        return trial(replace(load, request=request))(lab)

    return rounds


def instructions(server: Server, load: Traffic) -> Trial:
    """Counts in user space, with callgrind. The difference of a long and a short run leaves start-up out."""

    def count(lab: Lab, requests: int) -> int:
        profile = lab.folder / "callgrind.out"
        wrapper = ["valgrind", "--quiet", "--tool=callgrind", f"--callgrind-out-file={profile}"]
        with server.start(replace(lab, settings=replace(lab.settings, wrapper=wrapper))) as running:
            replace(load, clients=requests, once=True).run(lab, running.port)
        total = re.search(r"^totals: (\d+)", profile.read_text(), re.MULTILINE)
        if not total:
            raise BenchError("callgrind gave no total")
        return int(total[1])

    def rounds(lab: Lab) -> Rounds:
        few, many = COUNTED_REQUESTS
        yield {Figure.INSTRUCTIONS: (count(lab, many) - count(lab, few)) / (many - few)}

    return rounds


def slow_uploads(server: Server, count: int) -> Trial:
    """Uploads that declare 8 MiB and send 2 KiB a second. Three rounds at most: memory hardly varies."""

    def hold(lab: Lab, running: Running) -> Sample:
        assert running.proxy
        idle, before = running.proxy.resident_bytes(), lab.totals()
        arguments = [f"{HOST}:{running.port}", lab.write("request", Request(8 * MIB).head()), count]
        command = lab.on_load_core(lab.settings.traffic, "trickle", *arguments, max(lab.settings.seconds, 3))
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as trickle:
            assert trickle.stdout
            if not (report := trickle.stdout.readline()):
                raise BenchError("the slow uploads failed")
            deadline = time.monotonic() + 20
            while (arrived := lab.totals() - before).body_bytes < json.loads(report)["body_bytes"]:
                if time.monotonic() > deadline:
                    raise BenchError(f"the slow uploads were held back: sent {report!r}, the sink saw {arrived}")
                time.sleep(0.05)
            peak = running.proxy.peak_resident_bytes()
        return {Figure.PEAK_MEMORY: peak / 1e6, Figure.BYTES_PER_UPLOAD: (peak - idle) / count}

    return restarted(server, hold, at_most=3)


def crowd(server: Bytegate, clients: int) -> Trial:
    """Gives each of `clients` a counter, weighs them, then sends for clients picked at random."""
    load = Traffic(SMALL_FROM_ANYONE, 64, clients)

    def rounds(lab: Lab) -> Rounds:
        with server.start(lab) as running:
            assert running.proxy
            redis = running.redis
            weigh: Callable[[], int] = (lambda: redis_memory(redis)) if redis else running.proxy.resident_bytes
            replace(load, clients=1).run(lab, running.port)  # buffers are not the clients' weight
            empty = weigh()
            replace(load, once=True).run(lab, running.port)
            weight = {Figure.BYTES_PER_CLIENT: (weigh() - empty) / clients} if clients > 1 else {}
            if not redis and (counted := ledger_entries(running)) != clients:
                raise BenchError(f"{clients} clients made {counted} counters")
            while True:
                yield measure(lab, running, load) | weight

    return rounds


def sweep(server: Bytegate, clients: int) -> Trial:
    """Lets `clients` counters expire while one connection asks without a break.

    No pause can be longer than the longest reply. The same probe after the sweep shows the machine's own share.
    """
    fill = Traffic(SMALL_FROM_ANYONE, 64, clients, once=True)
    probe = Traffic(SMALL_FROM_ANYONE, 1, PROBING_CLIENTS)

    def rounds(lab: Lab) -> Rounds:
        lab = replace(lab, settings=replace(lab.settings, seconds=1))
        with server.start(lab) as running:
            trial_run = replace(fill, once=False).run(lab, running.port)
        window = math.ceil(1.25 * clients * trial_run.seconds / trial_run.requests) + 1
        with replace(server, window=window).start(lab) as running:
            filled = fill.run(lab, running.port)
            if (counted := ledger_entries(running)) < 0.9 * clients:
                raise BenchError(f"only {counted} of {clients} counters were alive at once")
            sweeping: list[float] = []
            while ledger_entries(running) > PROBING_CLIENTS:
                if len(sweeping) > window + SWEEP_PATIENCE:
                    raise BenchError(f"counters were still there {SWEEP_PATIENCE} s after they expired")
                sweeping.append(probe.run(lab, running.port).longest_us / 1000)
            idle = [probe.run(lab, running.port).longest_us / 1000 for _ in sweeping[:15]]
        yield {
            Figure.FILL_PAUSE: filled.longest_us / 1000,
            Figure.SWEEP_PAUSE: max(sweeping),
            Figure.SWEEP_TYPICAL: median(sweeping),
            Figure.IDLE_PAUSE: max(idle),
            Figure.IDLE_TYPICAL: median(idle),
        }

    return rounds


def ledger_entries(running: Running) -> int:
    found = re.search(r"^bytegate_ledger_entries (\d+)", fetch(running.admin_port, "/metrics"), re.MULTILINE)
    if not found:
        raise BenchError("/metrics does not give the ledger's size")
    return int(found[1])
