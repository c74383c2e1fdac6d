"""Every way of reaching Redis: logins, TLS, a Unix socket, shards, Sentinel and Cluster."""

import tempfile

import pytest

from support.certificates import Certificates
from support.gate import one_bucket, settings
from support.ports import free_port, is_listening
from support.redis_load import Load
from support.redis_servers import (
    ACL,
    DOWN,
    RECOVERED,
    Relay,
    calls_to_redis,
    command,
    info,
    tls_options,
    use_redis,
    wait_for_replica,
)
from support.uploads import spent
from support.waiting import wait_until

CLIENTS = [f"127.0.0.{host}" for host in range(1, 31)]
HOUR = {"reset_after": 3600}
OWN_AND_SHARED = settings(
    buckets={"uploads": HOUR | {"limit": 2}, "all": HOUR | {"limit": 1000, "per": []}},
    routes=[{"path": "/*", "buckets": ["uploads", "all"]}],
)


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


def test_nothing_is_sent_that_the_acl_denies(bytegate, storage, servers):
    server = servers.single("--maxmemory", "100mb", "--maxmemory-policy", "volatile-lru")
    command(server.port, "ACL", "SETUSER", "gate", "on", ">secret", *ACL.split())
    gate = bytegate(use_redis(url=f"redis://gate:secret@127.0.0.1:{server.port}") + OWN_AND_SHARED, admin=True)
    assert gate.put("/a").status == 200
    assert calls_to_redis(gate) == 1
    assert command(server.port, "ACL", "LOG") == []
    assert "maxmemory" not in gate.stderr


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


def assert_exact_for_every_client(bytegate, **redis) -> list:
    gates = [bytegate(use_redis(**redis) + OWN_AND_SHARED) for _ in range(2)]
    for client in CLIENTS:
        assert [gate.put("/a", source=client).status for gate in gates * 2] == [200, 200, 429, 429]
    assert spent(gates[0], "all")[0] == 2 * len(CLIENTS)
    assert not any(DOWN in gate.stderr for gate in gates)
    return gates


def assert_stays_down(gate, server, error: str) -> None:
    """Through several probes, which `server` answers with `error`."""
    refused = info(server.port, f"errorstat_{error}:count=")
    wait_until(lambda: info(server.port, f"errorstat_{error}:count=") >= refused + 3, "three probes")
    assert RECOVERED not in gate.stderr


@pytest.mark.parametrize("topology", ["cluster", "url"])
@pytest.mark.parametrize("others", ["localhost", "127.0.0.1"])
def test_tls_nodes_may_hold_the_configured_name_or_the_announced(
    bytegate, storage, servers, tmp_path, topology, others
):
    named = Certificates(tmp_path / "named", ("localhost",))
    other = Certificates(tmp_path / "other", (others,), beside=named)
    url = f"rediss://localhost:{servers.cluster(certificates=[named, other, other]).nodes[0].tls_port}"
    assert_exact_for_every_client(bytegate, ca_file=named.ca, **{topology: [url] if topology == "cluster" else url})


@pytest.mark.parametrize("flaw", ["name", "issuer"])
def test_a_tls_node_with_another_name_or_issuer_is_refused(bytegate, storage, servers, tmp_path, flaw):
    named = Certificates(tmp_path / "named", ("localhost",))
    name, issuer = ("elsewhere.example", named) if flaw == "name" else ("localhost", None)
    wrong = Certificates(tmp_path / "wrong", (name,), beside=issuer)
    cluster = servers.cluster(certificates=[named] * 3)
    seed, _, stranger = cluster.nodes
    # Open connections between the nodes outlive the change.
    command(stranger.port, "CONFIG", "SET", "tls-cert-file", str(wrong.cert), "tls-key-file", str(wrong.key))
    gate = bytegate(use_redis(cluster=[f"rediss://localhost:{seed.tls_port}"], ca_file=named.ca) + one_bucket(limit=1))
    gate.wait_for_log(f":{stranger.tls_port} {DOWN}.*certificate")
    expected = [503 if cluster.home(f"ip:{client}") is stranger else 200 for client in CLIENTS]
    assert [gate.put("/a", source=client).status for client in CLIENTS] == expected


def test_a_tls_primary_that_sentinel_gives_by_address(bytegate, storage, servers, tmp_path):
    named, port = Certificates(tmp_path / "named", ("localhost",)), free_port()
    primary, options = servers.tls(named), tls_options(named)
    lines = [f"{name[2:]} {value}" for name, value in zip(options[::2], options[1::2])]
    servers.sentinel(primary, f"tls-port {port}", "tls-replication yes", *lines, watched_port=primary.tls_port)
    wait_until(lambda: is_listening(port), "the sentinel's TLS port")
    sentinel = {"nodes": [f"rediss://localhost:{port}"], "master": "main"}
    assert_shares_one_quota(bytegate, sentinel=sentinel, ca_file=named.ca)


@pytest.mark.parametrize("rights", ["allkeys +@all", ACL, ACL.removesuffix(" +cluster|slots")])
def test_a_url_that_names_a_cluster_node_is_followed(bytegate, storage, servers, rights):
    cluster = servers.cluster()
    for node in cluster.nodes:
        command(node.port, "ACL", "SETUSER", "gate", "on", ">secret", *rights.split())
    gates = assert_exact_for_every_client(bytegate, url=f"redis://gate:secret@127.0.0.1:{cluster.nodes[1].port}")
    assert [gate.stderr.count("is a node of a cluster") for gate in gates] == [1, 1]


def test_the_cluster_behind_a_url_outlives_that_node(bytegate, storage, servers):
    cluster = servers.cluster()
    seed = cluster.home("0")
    gate = bytegate(use_redis(url=seed.url) + one_bucket(limit=1))
    gate.wait_for_log("Redis primaries")
    seed.kill()
    client = next(client for client in CLIENTS if cluster.home(f"ip:{client}") is not seed)
    assert [gate.put("/a", source=client).status for _ in range(2)] == [200, 429]


@pytest.mark.parametrize("topology", ["url", "shards"])
def test_a_cluster_of_one_is_used_at_the_configured_address(bytegate, storage, servers, topology):
    node = servers.cluster_node(free_port(), "--cluster-announce-port", free_port(), "--rename-command", "INFO", "")
    command(node.port, "CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    wait_until(lambda: b"state:ok" in command(node.port, "CLUSTER", "INFO"), "the cluster")
    assert_exact_for_every_client(bytegate, **{topology: node.url if topology == "url" else [node.url]})


def test_shards_that_are_cluster_nodes_are_told_so_once(bytegate, storage, servers):
    cluster = servers.cluster()
    # The node that the probe's own key is on.
    node = cluster.home("0")
    gate = bytegate(use_redis(shards=[node.url]) + one_bucket(limit=1))
    client = next(client for client in CLIENTS if cluster.home(f"ip:{client}") is not node)
    assert gate.put("/a", source=client).status == 503
    gate.wait_for_log(f"{DOWN}.*redis.cluster")
    assert_stays_down(gate, node, "MOVED")
    assert gate.stderr.count("redis.cluster") == 1


def test_a_server_of_another_kind_is_told_what_to_change(bytegate, storage, servers):
    primary = servers.single()
    replica = servers.single("--replicaof", "127.0.0.1", primary.port)
    sentinel, node = f"redis://{servers.sentinel(primary)}", servers.cluster_node(free_port())
    for redis, advice in [
        ({"url": replica.url}, "name the primary"),
        ({"url": sentinel}, "redis.sentinel"),
        ({"url": f"{sentinel}/1"}, "redis.sentinel"),
        ({"url": f"{node.url}/1"}, "take the database out"),
        ({"cluster": [primary.url]}, "redis.url"),
        ({"cluster": [sentinel]}, "redis.sentinel"),
        ({"sentinel": {"nodes": [primary.url], "master": "main"}}, "redis.url"),
    ]:
        gate = bytegate(use_redis(**redis) + one_bucket(limit=1))
        assert advice in gate.wait_for_log(f"{DOWN}.*\n")[0]
        assert gate.put("/a").status == 503


def test_advice_is_given_once_when_the_server_starts_late(bytegate, storage, servers):
    port = free_port()
    gate = bytegate(use_redis(url=f"redis://127.0.0.1:{port}") + one_bucket(limit=1))
    gate.wait_for_log(DOWN)
    replica = servers.single("--replicaof", "127.0.0.1", free_port(), port=port)
    gate.wait_for_log("name the primary")
    assert_stays_down(gate, replica, "READONLY")
    assert gate.stderr.count("name the primary") == gate.stderr.count(DOWN) == 1


def test_a_probe_does_not_pass_while_counters_are_forbidden(bytegate, storage, servers):
    server = servers.single()
    command(server.port, "ACL", "SETUSER", "gate", "on", ">secret", *ACL.split())
    gate = bytegate(use_redis(url=f"redis://gate:secret@127.0.0.1:{server.port}") + one_bucket(limit=2))
    assert gate.put("/a").status == 200
    command(server.port, "ACL", "SETUSER", "gate", "resetkeys", "~bytegate:1:probe:*")
    assert gate.put("/a").status == 503
    assert_stays_down(gate, server, "NOPERM")
    command(server.port, "ACL", "SETUSER", "gate", "~bytegate:*")
    gate.wait_for_log(RECOVERED)
    assert [gate.put("/a").status for _ in range(2)] == [200, 429]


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
    with Relay(home.port) as relay:
        command(home.port, "CONFIG", "SET", "cluster-announce-port", relay.port)
        gate = bytegate(
            use_redis(cluster=[relay.url])
            + settings(
                buckets={"uploads": HOUR | {"limit": 9}, "all": HOUR | {"limit": 2, "per": []}},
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
