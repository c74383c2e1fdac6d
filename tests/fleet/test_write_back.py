"""What instances admit on their own while Redis is away is added to Redis afterwards, once."""

import contextlib
from collections.abc import Iterator

import pytest

from support.gate import one_bucket
from support.redis_servers import DOWN, RECOVERED, Relay, command, frozen, use_redis
from support.storage import answer
from support.uploads import KB, at_once, begin_upload, spent
from support.waiting import eventually

KEY = b"bytegate:1:{ip:127.0.0.1}:uploads:"
both_algorithms = pytest.mark.parametrize("algorithm", ["window", "gcra"])


@contextlib.contextmanager
def outage(server, *gates) -> Iterator[None]:
    """Redis keeps its data and takes no writes, until every gate has noticed both that and the recovery."""
    counts = [gate.stderr.count(DOWN) + 1 for gate in gates]
    command(server.port, "CONFIG", "SET", "maxmemory", 1)
    for gate, count in zip(gates, counts):
        gate.wait_for_log(DOWN, count)
    yield
    command(server.port, "CONFIG", "SET", "maxmemory", 0)
    for gate, count in zip(gates, counts):
        gate.wait_for_log(RECOVERED, count)


def admitted(gate, count: int) -> int:
    return at_once(count, lambda _: gate.put("/a", bytes(KB)).status).count(200)


@both_algorithms
def test_any_number_of_outages_give_one_instance_one_quota(bytegate, storage, servers, algorithm):
    server = servers.single()
    gate = bytegate(use_redis(url=server.url, on_failure="local") + one_bucket(limit=10, algorithm=algorithm))
    total = 0
    for _ in range(4):
        total += admitted(gate, 1)
        with outage(server, gate):
            total += admitted(gate, 3)
    assert total + admitted(gate, 10) == 10


def test_the_fleet_learns_of_it_without_another_request(bytegate, storage, servers):
    server = servers.single()
    text = one_bucket(limit=10, file_size_limit="1MB")
    gates = [bytegate(use_redis(url=server.url, on_failure="local") + text) for _ in range(2)]
    assert admitted(gates[0], 2) == 2
    with outage(server, *gates):
        assert [admitted(gate, 3) for gate in gates] == [3, 3]
    observer = bytegate(use_redis(url=server.url) + text)
    eventually(lambda: spent(observer), (8, 8 * KB))
    assert admitted(observer, 5) == 2
    assert 0 < command(server.port, "TTL", KEY) <= 3600


@both_algorithms
def test_a_write_back_whose_reply_is_lost_counts_once(bytegate, storage, servers, algorithm):
    server = servers.single()
    text = one_bucket(limit=10, algorithm=algorithm)
    with Relay(server.port) as relay:
        gate = bytegate(use_redis(url=relay.url, on_failure="local") + text)
        # Once undisturbed, so that the server knows the script and runs the call whose reply is lost.
        with outage(server, gate):
            assert gate.put("/a", source="127.0.0.2").status == 200
        eventually(lambda: command(server.port, "DBSIZE"), 1)
        with outage(server, gate):
            assert admitted(gate, 4) == 4
            relay.lose_reply_to(KEY)
        eventually(lambda: command(server.port, "EXISTS", KEY), 1)
        assert admitted(gate, 10) == 6
        assert relay.replies_lost == 1
    assert spent(bytegate(use_redis(url=server.url) + text))[0] == 10


@pytest.mark.parametrize(("mode", "status", "counted"), [("local", 200, 2), ("deny", 503, 1)])
def test_a_charge_that_timed_out_is_not_run_when_a_frozen_server_wakes(
    bytegate, storage, servers, mode, status, counted
):
    server = servers.single()
    gate = bytegate("workers = 1\n" + use_redis(url=server.url, timeout="1s", on_failure=mode) + one_bucket(limit=10))
    assert gate.put("/a").status == 200
    with frozen(server):
        assert gate.put("/a").status == status
    gate.wait_for_log(RECOVERED)
    assert spent(gate)[0] == counted


def test_an_upload_admitted_in_an_outage_is_refunded_after_it(bytegate, storage, servers):
    server = servers.single()
    storage.script(answer(500, stall=True))
    text = one_bucket(limit=10, file_size_limit="1MB")
    gate, observer = (bytegate(use_redis(url=server.url, on_failure="local") + text) for _ in range(2))
    with outage(server, gate, observer):
        upload = begin_upload(gate, storage, 50 * KB, of=50 * KB)
    with upload:
        eventually(lambda: spent(observer), (1, 50 * KB))
        storage.release()
        assert upload.response().status == 500
    assert spent(observer) == spent(gate) == (1, 0)


def test_a_cluster_gets_each_counter_on_its_own_node(bytegate, storage, servers):
    cluster = servers.cluster()
    urls, text = [node.url for node in cluster.nodes], one_bucket(limit=10)
    gate = bytegate(use_redis(cluster=urls, on_failure="local") + text)
    sources = [f"127.0.0.{number}" for number in range(1, 13)]
    assert [gate.put("/a", source=source).status for source in sources] == [200] * 12
    with outage(cluster.home("ip:127.0.0.1"), gate):
        assert [gate.put("/a", source=source).status for source in sources] == [200] * 12
    observer = bytegate(use_redis(cluster=urls) + text)
    eventually(lambda: [spent(observer, source=source)[0] for source in sources], [2] * 12)
