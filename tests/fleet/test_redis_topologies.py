"""Every way of reaching Redis: logins, TLS, a Unix socket, shards, Sentinel and Cluster."""

import tempfile

import pytest

from support.certificates import Certificates
from support.gate import one_bucket, settings
from support.ports import free_port
from support.redis_load import Load
from support.redis_servers import DOWN, Relay, command, info, use_redis, wait_for_replica
from support.uploads import spent
from support.waiting import wait_until

CLIENTS = [f"127.0.0.{host}" for host in range(1, 31)]
# The rule that docs/redis.md gives.
ACL = "~bytegate:* +eval +evalsha +time +get +set +del +select +asking +cluster|slots"


def assert_shares_one_quota(bytegate, **redis) -> None:
    first, second = (bytegate(use_redis(**redis) + one_bucket(limit=2)) for _ in range(2))
    assert [gate.put("/a", b"x").status for gate in (first, second, first, second)] == [200, 200, 429, 429]


def test_password_and_database(bytegate, storage, servers):
    server = servers.single("--requirepass", "p@ss/word")
    assert_shares_one_quota(bytegate, url=f"redis://:p%40ss%2Fword@127.0.0.1:{server.port}/3", prefix="mine")
    assert command(server.port, "KEYS", "*", password="p@ss/word", db=3) == [b"mine:1:{ip:127.0.0.1}:uploads:"]


def test_acl_user_with_the_least_rights(bytegate, storage, servers):
    server = servers.single()
    command(server.port, "ACL", "SETUSER", "gate", "on", ">secret", *ACL.split())
    command(server.port, "ACL", "SETUSER", "default", "off")
    assert_shares_one_quota(bytegate, url=f"redis://gate:secret@127.0.0.1:{server.port}/1")


def test_a_wrong_password_is_named_but_not_shown(bytegate, storage, servers):
    server = servers.single("--requirepass", "right")
    gate = bytegate(use_redis(url=f"redis://:hunter2@127.0.0.1:{server.port}") + one_bucket(limit=1))
    assert "WRONGPASS" in gate.wait_for_log(f"{DOWN}.*\n")[0]
    assert gate.put("/a").status == 503
    assert "hunter2" not in gate.stderr + gate.stdout


def test_unix_socket(bytegate, storage, servers):
    # The test's own folder may be too long a path for a socket.
    with tempfile.TemporaryDirectory() as folder:
        server = servers.single("--unixsocket", f"{folder}/redis.sock")
        command(server.port, "PING")
        assert_shares_one_quota(bytegate, url=f"unix://{folder}/redis.sock")


def test_tls_is_verified(bytegate, storage, servers, certificates, tmp_path):
    port = free_port()
    files = ["--tls-cert-file", certificates.cert, "--tls-key-file", certificates.key]
    servers.single("--tls-port", port, "--tls-auth-clients", "no", *files).wait_for_port(port)
    url = f"rediss://127.0.0.1:{port}"
    assert_shares_one_quota(bytegate, url=url, ca_file=certificates.ca)
    suspicious = bytegate(use_redis(url=url, ca_file=Certificates(tmp_path / "other").ca) + one_bucket(limit=5))
    assert "certificate" in suspicious.wait_for_log(f"{DOWN}.*\n")[0]
    assert suspicious.put("/a").status == 503


@pytest.mark.parametrize("topology", ["shards", "cluster"])
def test_clients_are_spread_and_a_failed_server_takes_only_its_own(bytegate, storage, servers, topology):
    nodes = servers.cluster().nodes if topology == "cluster" else [servers.single() for _ in range(3)]
    urls = [node.url for node in nodes]
    gate, other = (
        bytegate(use_redis(**{topology: order}) + one_bucket(limit=2), admin=True) for order in (urls, urls[::-1])
    )
    assert {gate.put("/a", source=client).status for client in CLIENTS} == {200}
    held = [{key.decode() for key in command(node.port, "KEYS", "*")} for node in nodes]
    assert sum(map(len, held)) == len(CLIENTS)

    failed, lost = max(zip(nodes, held), key=lambda pair: len(pair[1]))
    assert len(lost) < len(CLIENTS)
    failed.kill()
    other.wait_for_log(DOWN)
    for client in CLIENTS:
        expected = [503, 503] if f"bytegate:1:{{ip:{client}}}:uploads:" in lost else [200, 429]
        assert [other.put("/a", source=client).status for _ in range(2)] == expected
    assert other.metric("bytegate_redis_backends_down") == other.stderr.count(DOWN) == 1
    assert other.admin("GET", "/readyz").status == 200


def test_cluster_counts_exactly_through_slot_migrations(bytegate, storage, servers):
    cluster = servers.cluster()
    plenty = {"reset_after": 3600, "limit": 1_000_000, "file_size_limit": "1GB"}
    config = use_redis(cluster=[cluster.nodes[0].url]) + settings(
        buckets={
            "uploads": plenty,
            "other": plenty,
            "named": plenty | {"per": ["client", "{name}"]},
            "all": plenty | {"per": []},
        },
        routes=[{"path": "/{name}", "buckets": ["uploads", "other", "named", "all"]}],
    )
    gates = [bytegate(config) for _ in range(2)]
    extra = 0
    with Load(gates) as load:
        load.wait_for_more()
        for tag in ("ip:127.0.0.1", "all:"):
            for _ in cluster.migrate(tag):
                load.wait_for_more(10)
                if extra < 2:
                    # A counter that does not exist yet, beside some that are on either side.
                    extra += 1
                    assert gates[0].put(f"/new{extra}", b"0123456789").status == 200
    assert set(load.statuses) == {200}
    total = len(load.statuses) + extra
    assert [spent(gates[1], bucket) for bucket in ("uploads", "other", "all")] == [(total, total * 10)] * 3
    for redirection in ("ASK", "TRYAGAIN"):
        assert sum(info(node.port, f"errorstat_{redirection}:count=") for node in cluster.nodes) > 0
    assert not any(DOWN in gate.stderr for gate in gates)


def test_cluster_rolls_back_other_owners_and_never_resends(bytegate, storage, servers):
    cluster = servers.cluster()
    home = cluster.home("ip:127.0.0.1")
    hour = {"reset_after": 3600}
    with Relay(home.port) as relay:
        command(home.port, "CONFIG", "SET", "cluster-announce-port", relay.port)
        gate = bytegate(
            use_redis(cluster=[relay.url])
            + settings(
                buckets={"uploads": hour | {"limit": 9}, "all": hour | {"limit": 2, "per": []}},
                routes=[{"path": "/own", "buckets": ["uploads"]}, {"path": "/*", "buckets": ["uploads", "all"]}],
            )
        )
        assert [gate.put("/a").status for _ in range(3)] == [200, 200, 429]
        assert gate.put("/a", source="127.0.0.2").status == 429
        assert sum(command(node.port, "DBSIZE") for node in cluster.nodes) == 2
        relay.lose_reply_to(b"{ip:127.0.0.1}")
        assert gate.put("/own").status == 503
        assert spent(gate)[0] == 3


def test_cluster_failover_is_followed_when_the_only_seed_dies(bytegate, storage, servers):
    cluster, bus = servers.cluster(), free_port()
    primary, replica = cluster.home("ip:127.0.0.1"), servers.cluster_node(bus)
    for node in cluster.nodes:
        command(node.port, "CLUSTER", "MEET", "127.0.0.1", replica.port, bus)
    for node in [*cluster.nodes, replica]:
        wait_until(lambda: command(node.port, "CLUSTER", "NODES").count(b"master") == 4, "all nodes to know each other")
    # A takeover wins only with an epoch above the primaries', which the new node must have heard first.
    wait_until(lambda: len(command(replica.port, "CLUSTER", "SLOTS")) == 3, "the new node to hear from every primary")
    command(replica.port, "CLUSTER", "REPLICATE", command(primary.port, "CLUSTER", "MYID"))
    gate = bytegate(use_redis(cluster=[primary.url]) + one_bucket(limit=2))
    assert gate.put("/a").status == 200
    wait_until(lambda: command(replica.port, "DBSIZE"), "replication")
    primary.kill()
    command(replica.port, "CLUSTER", "FAILOVER", "TAKEOVER")
    gate.wait_for_log(f"Redis primaries: .*:{replica.port}")
    wait_until(lambda: gate.put("/a").status == 200, "the new primary to be used")
    assert gate.put("/a").status == 429


@pytest.mark.parametrize("cause", ["killed", "ordered"])
def test_sentinel_failover_under_load(bytegate, storage, servers, cause):
    primary = servers.single()
    replica = servers.single("--replicaof", "127.0.0.1", primary.port)
    wait_until(lambda: b"state=online" in command(primary.port, "INFO"), "replication")
    sentinel = servers.sentinel(primary)
    wait_for_replica(sentinel)
    nodes = [f"redis://127.0.0.1:{free_port()}", f"redis://{sentinel}"]
    gates = [
        bytegate(use_redis(sentinel={"nodes": nodes, "master": "main"}, on_failure="local") + one_bucket(limit=10**6))
        for _ in range(2)
    ]
    with Load(gates) as load:
        load.wait_for_more()
        replicated = spent(gates[0])[0]
        offset = info(primary.port, "master_repl_offset:")
        wait_until(lambda: info(replica.port, "slave_repl_offset:") >= offset, "the replica to catch up")
        if cause == "killed":
            primary.kill()
        else:
            command(int(sentinel.split(":")[1]), "SENTINEL", "FAILOVER", "main")
        for gate in gates:
            gate.wait_for_log(f"Redis primaries: 127.0.0.1:{replica.port}")
        load.wait_for_more()
    assert set(load.statuses) == {200}
    counted = spent(gates[0])[0]
    assert replicated < counted <= len(load.statuses)
    assert gates[0].put("/a").status == 200
    assert spent(gates[1])[0] == counted + 1


@pytest.mark.parametrize(
    ("line", "query"), [("", ""), ("requirepass data", ""), ("requirepass own", "?sentinel_password=own")]
)
def test_sentinel_logins(bytegate, storage, servers, line, query):
    primary = servers.single("--requirepass", "data")
    sentinel = servers.sentinel(primary, "sentinel auth-pass main data", line)
    assert_shares_one_quota(bytegate, sentinel={"nodes": [f"redis://:data@{sentinel}/2{query}"], "master": "main"})
    assert command(primary.port, "DBSIZE", password="data", db=2) == 1


def test_an_unknown_sentinel_master_is_named(bytegate, storage, servers):
    nodes = [f"redis://{servers.sentinel(servers.single())}"]
    gate = bytegate(use_redis(sentinel={"nodes": nodes, "master": "typo"}) + one_bucket(limit=1), admin=True)
    gate.wait_for_log(f"{DOWN}.*no such master.*typo")
    assert (gate.put("/a").status, gate.admin("GET", "/readyz").status) == (503, 503)
