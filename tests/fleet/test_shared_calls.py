"""Requests that arrive together share calls to Redis, as far as their keys live together."""

from contextlib import ExitStack

import pytest

from support.gate import one_bucket, settings
from support.redis_servers import DOWN, Relay, calls_to_redis, frozen, info, use_redis
from support.uploads import spent

CLIENTS = [f"127.0.{number * 37 % 251}.{number}" for number in range(1, 9)]
ONE_WORKER = "workers = 1\n"


def put_together(gate, requests: list[tuple[str, str]]) -> tuple[list[int], int]:
    """The statuses of PUTs, each from a client to a path, that the gate finds all at once. Also the calls they took."""
    with ExitStack() as stack:
        connections = [stack.enter_context(gate.connect(client)) for client, _ in requests]
        for connection in connections:
            assert connection.request("GET", "/rate_limits/me").status == 200
        before = calls_to_redis(gate)
        with frozen(gate):
            for connection, (_, path) in zip(connections, requests):
                connection.send_request("PUT", path, b"x")
        return [connection.response().status for connection in connections], calls_to_redis(gate) - before


@pytest.mark.parametrize("topology", ["cluster", "twemproxy", "twemproxy without tags"])
def test_only_keys_that_live_together_share_a_call(bytegate, storage, servers, topology):
    if topology == "cluster":
        redis = use_redis(cluster=[servers.cluster().nodes[0].url])
    else:
        pool = {"hash_tag": "{}"} if topology == "twemproxy" else {}
        redis = use_redis(url=f"redis://{servers.twemproxy([servers.single(), servers.single()], **pool)}")
    gate = bytegate(ONE_WORKER + redis + one_bucket(limit=3, file_size_limit=100), admin=True)
    statuses, calls = put_together(gate, [(client, "/a") for client in CLIENTS * 3])
    assert (statuses, calls) == ([200] * 24, len(CLIENTS))
    assert [spent(gate, source=client) for client in CLIENTS] == [(3, 3)] * len(CLIENTS)


def test_charges_on_both_sides_of_a_migration_are_each_made_once(bytegate, storage, servers):
    cluster = servers.cluster()
    buckets = {name: {"reset_after": 3600, "limit": 100} for name in ("a", "b")}
    routes = [{"path": f"/{name}", "buckets": [name]} for name in buckets]
    redis = use_redis(cluster=[cluster.nodes[0].url])
    gate = bytegate(ONE_WORKER + redis + settings(buckets=buckets, routes=routes), admin=True)
    requests = [("127.0.0.1", path) for path in ("/a", "/b") * 2]
    assert put_together(gate, requests) == ([200] * 4, 1)
    rounds = 1
    for _ in cluster.migrate("ip:127.0.0.1"):
        assert put_together(gate, requests)[0] == [200] * 4
        rounds += 1
    assert [spent(gate, bucket)[0] for bucket in buckets] == [2 * rounds] * 2
    assert sum(info(node.port, "errorstat_TRYAGAIN:count=") for node in cluster.nodes) > 0
    assert DOWN not in gate.stderr


def test_a_shared_call_whose_reply_is_lost_is_not_sent_again(bytegate, storage, servers):
    with Relay(servers.single().port) as relay:
        gate = bytegate(ONE_WORKER + use_redis(url=relay.url) + one_bucket(limit=100), admin=True)
        assert put_together(gate, [("127.0.0.1", "/a")] * 3) == ([200] * 3, 1)
        # Only a call for several charges names a key twice in a row.
        key = b"bytegate:1:{ip:127.0.0.1}:uploads:"
        relay.lose_reply_to(b"%s\r\n$%d\r\n%s" % (key, len(key), key))
        assert put_together(gate, [("127.0.0.1", "/a")] * 3) == ([503] * 3, 1)
        assert spent(gate)[0] == 6
