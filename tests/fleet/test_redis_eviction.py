"""A Redis that may evict counters gets one warning."""

import pytest

from support.gate import one_bucket, settings
from support.redis_servers import ACL, DOWN, RECOVERED, command, info, use_redis
from support.waiting import wait_until

EVICTING = ["--maxmemory", "100mb", "--maxmemory-policy", "volatile-lru"]
WARNING = "has maxmemory-policy volatile-lru.*set maxmemory-policy noeviction"
# The first request for two buckets waits until the server has been asked about itself.
TWO_BUCKETS = settings(
    buckets={name: {"reset_after": 3600, "limit": 9} for name in "ab"}, routes=[{"path": "/*", "buckets": ["a", "b"]}]
)


@pytest.mark.parametrize("rights", ["allkeys +@all", f"{ACL} +info", f"{ACL} +config|get"])
def test_either_way_of_asking_is_enough(bytegate, storage, servers, rights):
    server = servers.single(*EVICTING)
    command(server.port, "ACL", "SETUSER", "gate", "on", ">secret", *rights.split())
    gate = bytegate(use_redis(url=f"redis://gate:secret@127.0.0.1:{server.port}") + one_bucket(limit=1))
    gate.wait_for_log(f":{server.port} {WARNING}")
    assert [gate.put("/a").status for _ in range(2)] == [200, 429]
    assert command(server.port, "ACL", "LOG") == []


@pytest.mark.parametrize(
    "options",
    [
        ["--maxmemory", "100mb"],
        [*EVICTING, "--rename-command", "INFO", "", "--rename-command", "CONFIG", ""],
    ],
    ids=["noeviction", "cannot ask"],
)
def test_silence(bytegate, storage, servers, options):
    gate = bytegate(use_redis(url=servers.single(*options).url) + TWO_BUCKETS)
    assert gate.put("/a").status == 200
    assert "maxmemory" not in gate.stderr and DOWN not in gate.stderr


@pytest.mark.parametrize("topology", ["shards", "cluster", "url", "sentinel"])
def test_each_server_is_named_once(bytegate, storage, servers, topology):
    if topology == "sentinel":
        nodes = [servers.single(*EVICTING)]
        value = {"nodes": [f"redis://{servers.sentinel(nodes[0])}"], "master": "main"}
    elif topology == "shards":
        nodes = [servers.single(*EVICTING) for _ in range(2)]
        value = [node.url for node in [*nodes, servers.single()]]
    else:
        nodes = servers.cluster(*EVICTING).nodes
        url = f"redis://localhost:{nodes[0].port}"
        value = url if topology == "url" else [url]
    gate = bytegate(use_redis(**{topology: value}) + TWO_BUCKETS)
    for node in nodes:
        gate.wait_for_log(f":{node.port} {WARNING}")
    assert gate.put("/a").status == 200
    assert gate.stderr.count("has maxmemory-policy") == len(nodes)


def test_a_restarted_server_is_asked_again_but_named_once(bytegate, storage, servers):
    server = servers.single()
    gate = bytegate(use_redis(url=server.url) + TWO_BUCKETS)
    assert gate.put("/a").status == 200
    for outage in (1, 2):
        server.kill()
        gate.wait_for_log(DOWN, outage)
        server = servers.single(*EVICTING, port=server.port)
        gate.wait_for_log(RECOVERED, outage)
        # One script is the probe, and the other the question.
        wait_until(lambda: info(server.port, "cmdstat_eval:calls=") >= 2, "the server to be asked")
        gate.wait_for_log(WARNING)
    assert gate.put("/a").status == 200
    assert gate.stderr.count("has maxmemory-policy") == 1
