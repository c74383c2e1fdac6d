"""Redis behind twemproxy (Debian's nutcracker), which sends a script to the server of its first key."""

import pytest

from support.gate import one_bucket, settings
from support.redis_servers import DOWN, RECOVERED, calls_to_redis, command, info, use_redis
from support.storage import answer
from support.uploads import spent
from support.waiting import wait_until

CLIENTS = [f"127.0.{number * 37 % 251}.{number}" for number in range(1, 21)]
HOUR = {"reset_after": 3600}
BUCKETS = settings(
    buckets={
        "uploads": HOUR | {"limit": 2, "max_concurrent": 9},
        "bytes": HOUR | {"file_size_limit": "1MB", "algorithm": "gcra"},
        "all": HOUR | {"limit": 30, "per": []},
    },
    routes=[
        {"path": "/own", "buckets": ["bytes", "uploads"]},
        {"path": "/*", "buckets": ["bytes", "uploads", "all"]},
    ],
)


def counters(servers) -> list[bytes]:
    return [key for server in servers for key in command(server.port, "KEYS", "*")]


def test_charges_refunds_and_scripts_with_a_password(bytegate, storage, servers):
    server = servers.single("--requirepass", "secret")
    url = f"redis://:secret@{servers.twemproxy([server], redis_auth='secret')}"
    first, second = (bytegate(use_redis(url=url) + one_bucket(limit=3, file_size_limit=100)) for _ in range(2))
    storage.script(answer(500))
    assert first.put("/a", b"refunded").status == 500
    command(server.port, "SCRIPT", "FLUSH", password="secret")
    assert [gate.put("/a", b"x").status for gate in (second, first, second)] == [200, 200, 429]
    wait_until(lambda: spent(first) == (3, 2), "the refund")
    assert DOWN not in first.stderr + second.stderr


@pytest.mark.parametrize("pool", [{"hash_tag": "{}"}, {}], ids=["tags", "no tags"])
def test_no_counter_is_split_over_servers(bytegate, storage, servers, pool):
    back_ends = [servers.single() for _ in range(3)]
    url = f"redis://{servers.twemproxy(back_ends, **pool)}"
    gates = [bytegate(use_redis(url=url) + BUCKETS, admin=True) for _ in range(2)]
    statuses = [gate.put("/a", b"x", source=client).status for client in CLIENTS for gate in gates]
    assert statuses == [200] * 30 + [429] * 10
    assert {gates[0].put("/own", source=client).status for client in CLIENTS[:15]} == {429}
    assert spent(gates[1], "all")[0] == 30
    assert len(counters(back_ends)) == len(set(counters(back_ends)))
    assert all(counters([server]) for server in back_ends)

    assert gates[0].api("reset", client=f"ip:{CLIENTS[0]}").status == 200
    assert gates[0].put("/own", source=CLIENTS[0]).status == 200
    assert [gate.stderr.count('set hash_tag: "{}"') for gate in gates] == [0 if pool else 1] * 2
    assert not any(DOWN in gate.stderr for gate in gates)


def test_with_tags_a_clients_buckets_take_one_call(bytegate, storage, servers):
    url = f"redis://{servers.twemproxy([servers.single(), servers.single()], hash_tag='{}')}"
    buckets = {"uploads": HOUR | {"limit": 2}, "more": HOUR | {"limit": 3}}
    routes = [{"path": "/*", "buckets": list(buckets)}]
    gate = bytegate(use_redis(url=url) + settings(buckets=buckets, routes=routes), admin=True)
    assert gate.put("/a").status == 200
    assert calls_to_redis(gate) == 1


@pytest.mark.parametrize("lost", [0, 1])
def test_a_full_back_end_is_one_outage(bytegate, storage, servers, lost):
    back_ends = [servers.single(), servers.single()]
    url = f"redis://{servers.twemproxy(back_ends, hash_tag='{}')}"
    gate = bytegate(use_redis(url=url) + one_bucket(limit=9))
    assert {gate.put("/a", source=client).status for client in CLIENTS} == {200}
    command(back_ends[lost].port, "CONFIG", "SET", "maxmemory", 1)
    assert 503 in {gate.put("/a", source=client).status for client in CLIENTS}
    refused = info(back_ends[lost].port, "errorstat_OOM:count=")
    wait_until(lambda: info(back_ends[lost].port, "errorstat_OOM:count=") >= refused + 3, "three probes")
    assert RECOVERED not in gate.stderr
    command(back_ends[lost].port, "CONFIG", "SET", "maxmemory", 0)
    gate.wait_for_log(RECOVERED)
    assert {gate.put("/a", source=client).status for client in CLIENTS} == {200}
    assert gate.stderr.count(DOWN) == 1


@pytest.mark.parametrize("lost", [0, 1])
def test_a_killed_back_end_is_an_outage_until_it_returns(bytegate, storage, servers, lost):
    back_ends = [servers.single(), servers.single()]
    gate = bytegate(use_redis(url=f"redis://{servers.twemproxy(back_ends, hash_tag='{}')}") + one_bucket(limit=9))
    back_ends[lost].kill()
    assert 503 in {gate.put("/a", source=client).status for client in CLIENTS}
    gate.wait_for_log(DOWN)
    servers.single(port=back_ends[lost].port)
    gate.wait_for_log(RECOVERED)
    assert {gate.put("/a", source=client).status for client in CLIENTS} == {200}
    assert gate.stderr.count(DOWN) == 1


@pytest.mark.parametrize("url", ["redis://default:hunter2@{}", "redis://:hunter2@{}/1"])
def test_a_login_that_twemproxy_cannot_take_is_explained(bytegate, storage, servers, url):
    proxy = servers.twemproxy([servers.single("--requirepass", "hunter2")], redis_auth="hunter2")
    gate = bytegate(use_redis(url=url.format(proxy)) + one_bucket(limit=1))
    assert "no user, database" in gate.wait_for_log(f"{DOWN}.*\n")[0]
    assert "hunter2" not in gate.stderr


def test_an_evicting_back_end_is_named(bytegate, storage, servers):
    back_ends = [servers.single(), servers.single("--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru")]
    gate = bytegate(use_redis(url=f"redis://{servers.twemproxy(back_ends, hash_tag='{}')}") + BUCKETS)
    assert gate.put("/a").status == 200
    assert gate.stderr.count("maxmemory-policy allkeys-lru") == 1
