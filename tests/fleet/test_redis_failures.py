"""Redis is away, frozen, full or forgetful: `on_failure` decides, and recovery needs no help."""

import time

import pytest

from support.gate import one_bucket
from support.ports import free_port
from support.redis_load import Load
from support.redis_servers import DOWN, RECOVERED, Relay, command, frozen, info, use_redis
from support.storage import answer
from support.uploads import KB, begin_upload, spent
from support.waiting import wait_until
from support.wire import LAST_CHUNK, chunk, content

KEY = "bytegate:1:{ip:127.0.0.1}:uploads:"


def statuses(gate, count: int) -> list[int]:
    return [gate.put("/a", b"x").status for _ in range(count)]


@pytest.mark.parametrize(("mode", "expected"), [("local", [200, 200, 429]), ("allow", [200] * 3), ("deny", [503] * 3)])
def test_starting_without_redis(bytegate, storage, servers, mode, expected):
    port = free_port()
    gate = bytegate(use_redis(url=f"redis://127.0.0.1:{port}", on_failure=mode) + one_bucket(limit=2), admin=True)
    gate.wait_for_log(DOWN)
    assert statuses(gate, 3) == expected
    assert gate.admin("GET", "/readyz").status == (503 if mode == "deny" else 200)
    servers.single(port=port)
    gate.wait_for_log(RECOVERED)
    assert statuses(gate, 3) == ([429] * 3 if mode == "local" else [200, 200, 429])
    assert gate.admin("GET", "/readyz").status == 200


@pytest.mark.parametrize(("mode", "expected"), [("local", [200, 429, 429]), ("allow", [200] * 3), ("deny", [503] * 3)])
def test_killed_and_restarted_empty(bytegate, storage, servers, mode, expected):
    server = servers.single()
    gate = bytegate(use_redis(url=server.url, on_failure=mode) + one_bucket(limit=3))
    assert statuses(gate, 2) == [200, 200]
    server.kill()
    replies = [gate.put("/a", b"x") for _ in range(3)]
    assert [reply.status for reply in replies] == expected
    assert all(reply.number("retry-after") >= 1 for reply in replies if reply.status != 200)
    assert len(storage.requests) == 2 + expected.count(200)

    gate.wait_for_log(DOWN)
    servers.single(port=server.port)
    gate.wait_for_log(RECOVERED)
    assert statuses(gate, 4) == [200, 200, 429 if mode == "local" else 200, 429]
    assert (gate.stderr.count(DOWN), gate.stderr.count(RECOVERED)) == (1, 1)


@pytest.mark.parametrize(
    ("mode", "rest", "expected"),
    [("local", 40 * KB, 200), ("local", 41 * KB, 429), ("allow", 41 * KB, 200), ("deny", KB, 503)],
)
def test_killed_in_mid_stream(bytegate, storage, servers, mode, rest, expected):
    server = servers.single()
    gate = bytegate(use_redis(url=server.url, on_failure=mode) + one_bucket(file_size_limit=100 * KB))
    assert gate.put("/earlier", content(30 * KB)).status == 200
    with begin_upload(gate, storage, 30 * KB, None) as upload:
        server.kill()
        upload.send(chunk(content(rest)) + LAST_CHUNK)
        assert upload.response().status == expected
    assert storage.finished(2)[1].complete == (expected == 200)


def test_an_upload_of_declared_length_outlives_redis(bytegate, storage, servers):
    server = servers.single()
    gate = bytegate(use_redis(url=server.url) + one_bucket(file_size_limit=100 * KB, max_concurrent=1))
    with begin_upload(gate, storage, KB, 100 * KB) as upload:
        server.kill()
        upload.send(content(100 * KB)[KB:])
        assert upload.response().status == 200


def test_only_the_first_request_waits_for_a_frozen_redis(bytegate, storage, servers):
    server = servers.single()
    gate = bytegate(use_redis(url=server.url, timeout="2s", on_failure="local") + one_bucket(limit=21), admin=True)
    assert statuses(gate, 1) == [200]
    with frozen(server):
        start = time.monotonic()
        assert statuses(gate, 21) == [200] * 20 + [429]
        assert time.monotonic() - start < 20
        assert gate.metric("bytegate_redis_errors_total") == 1
    gate.wait_for_log(RECOVERED)
    assert statuses(gate, 1) == [429]
    assert (gate.stderr.count(DOWN), gate.stderr.count(RECOVERED)) == (1, 1)


@pytest.mark.parametrize("cause", ["OOM", "READONLY"])
def test_a_server_that_takes_no_writes_is_down(bytegate, storage, servers, cause):
    server = servers.single()
    harm, cure = {
        "OOM": (["CONFIG", "SET", "maxmemory", 1], ["CONFIG", "SET", "maxmemory", 0]),
        "READONLY": (["REPLICAOF", "127.0.0.1", free_port()], ["REPLICAOF", "NO", "ONE"]),
    }[cause]
    gate = bytegate(use_redis(url=server.url) + one_bucket(limit=2))
    assert statuses(gate, 1) == [200]
    command(server.port, *harm)
    assert statuses(gate, 2) == [503, 503]
    assert cause in gate.wait_for_log(f"{DOWN}.*\n")[0].upper()
    refused = info(server.port, f"errorstat_{cause}:count=")
    wait_until(lambda: info(server.port, f"errorstat_{cause}:count=") >= refused + 2, "two probes")
    assert RECOVERED not in gate.stderr
    command(server.port, *cure)
    gate.wait_for_log(RECOVERED)
    assert statuses(gate, 2) == [200, 429]


def test_connections_closed_while_idle_cost_nothing(bytegate, storage, servers):
    server = servers.single()
    gate = bytegate("workers = 1\n" + use_redis(url=server.url) + one_bucket(limit=100))
    for _ in range(5):
        assert statuses(gate, 1) == [200]
        assert command(server.port, "CLIENT", "KILL", "TYPE", "normal") >= 1
    assert spent(gate)[0] == 5
    assert DOWN not in gate.stderr


def test_connections_gone_silent_are_replaced(bytegate, storage, servers):
    with Relay(servers.single().port) as relay:
        gate = bytegate("workers = 1\n" + use_redis(url=relay.url, timeout="2s") + one_bucket(limit=2))
        assert statuses(gate, 1) == [200]
        relay.mute_open_connections()
        assert statuses(gate, 1) == [503]
        gate.wait_for_log(RECOVERED)
        assert statuses(gate, 2) == [200, 429]


def test_a_charge_whose_reply_is_lost_is_not_sent_again(bytegate, storage, servers):
    with Relay(servers.single().port) as relay:
        gate = bytegate(use_redis(url=relay.url) + one_bucket(limit=100))
        assert statuses(gate, 1) == [200]
        relay.lose_reply_to(KEY.encode())
        assert statuses(gate, 3) == [503, 200, 200]
        assert spent(gate)[0] == 4


def test_flushed_scripts_are_loaded_again_and_count_once(bytegate, storage, servers):
    server = servers.single()
    gate = bytegate(use_redis(url=server.url) + one_bucket(limit=10**6))
    with Load([gate]) as load:
        for _ in range(10):
            command(server.port, "SCRIPT", "FLUSH")
            load.wait_for_more(5)
    assert set(load.statuses) == {200}
    assert spent(gate)[0] == len(load.statuses)
    assert info(server.port, "errorstat_NOSCRIPT:count=") >= 10


def test_a_foreign_key_is_named_once_and_affects_nobody_else(bytegate, storage, servers):
    server = servers.single()
    command(server.port, "HSET", KEY, "some", "thing")
    gate = bytegate(use_redis(url=server.url) + one_bucket(limit=5), admin=True)
    assert statuses(gate, 3) == [503] * 3
    assert gate.put("/a", source="127.0.0.2").status == 200
    gate.wait_for_log("not a counter")
    assert gate.stderr.count(KEY) == 1 and DOWN not in gate.stderr
    assert gate.api("reset", client="ip:127.0.0.1").status == 200
    assert statuses(gate, 1) == [200]


def test_a_refund_reaches_what_redis_was_charged_before_an_outage(bytegate, storage, servers):
    server = servers.single()
    storage.script(answer(500))
    gate = bytegate(use_redis(url=server.url, timeout="1s", on_failure="local") + one_bucket(file_size_limit="1MB"))
    with begin_upload(gate, storage, 50 * KB, of=None) as client:
        with frozen(server):
            assert gate.put("/trips-the-breaker", source="127.0.0.2").status == 200
            gate.wait_for_log(DOWN)
            client.send(chunk(b"during"))
            storage.wait_for_bytes(50 * KB + 6)
        gate.wait_for_log(RECOVERED)
        client.send(chunk(b"after") + LAST_CHUNK)
        assert client.response().status == 500
    assert spent(gate) == (1, 0)


def test_a_paced_upload_within_its_first_quota_is_not_sliced(bytegate, storage, servers):
    server = servers.single()
    paced = one_bucket(algorithm="gcra", on_exceed="pace", reset_after="1d", file_size_limit="10MB")
    gate = bytegate(use_redis(url=server.url) + paced, admin=True)
    assert gate.put("/a", bytes(2 * KB)).status == 200
    assert 2 <= gate.metric("bytegate_redis_latency_seconds_count") <= 20
