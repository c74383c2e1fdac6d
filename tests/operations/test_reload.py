"""SIGHUP."""

import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import jwt
import pytest

from support.certificates import Certificates
from support.gate import API_KEY, one_bucket, settings
from support.http1 import Connection
from support.ports import free_port, is_listening
from support.storage import Storage
from support.waiting import eventually
from support.wire import LAST_CHUNK, chunk, content


def sent_bytes(gate) -> int:
    return gate.api("usage", client="ip:127.0.0.1").json()["result"]["buckets"]["uploads"]["sent_bytes"]


def test_counters_survive_and_open_connections_get_the_new_limit(bytegate, storage, ledger):
    gate = bytegate(one_bucket(limit=2))
    with gate.connect() as connection:
        assert [connection.request("GET", "/a").status for _ in range(2)] == [200, 200]
        assert gate.reload(one_bucket(limit=3))
        third = connection.request("GET", "/a")
        assert (third.status, third.number("x-ratelimit-max"), third.number("x-ratelimit-request-count")) == (200, 3, 3)
        assert connection.request("GET", "/a").status == 429


@pytest.mark.parametrize("algorithm", ["window", "gcra"])
def test_uploads_in_flight_outlive_a_lower_limit(bytegate, storage, ledger, algorithm):
    gate = bytegate(one_bucket(file_size_limit="10MB", algorithm=algorithm))
    body = content(1_000_000)
    with gate.connect() as declared, gate.connect() as chunked:
        declared.send(declared.head("PUT", "/declared", length=len(body)) + body[:400_000])
        chunked.send(chunked.head("PUT", "/chunked", chunked=True) + chunk(body[:400_000]))
        storage.wait_for_bytes(800_000)
        assert gate.reload(one_bucket(file_size_limit=1000, algorithm=algorithm))
        refused = gate.put("/new", bytes(1000))
        assert refused.status == 429 and refused.number("retry-after") <= 3600
        declared.send(body[400_000:])
        chunked.send(chunk(body[400_000:]) + LAST_CHUNK)
        assert (declared.response().status, chunked.response().status) == (200, 200)
    assert [exchange.body == body for exchange in storage.finished(2)] == [True, True]


@pytest.mark.parametrize(("before", "after"), [("window", "gcra"), ("gcra", "window")])
def test_use_and_uploads_carry_over_to_another_algorithm(bytegate, storage, ledger, before, after):
    limits = {"reset_after": "30d", "file_size_limit": 1000}
    gate = bytegate(one_bucket(algorithm=before, **limits))
    with gate.connect() as upload:
        upload.send(upload.head("PUT", "/a", length=600) + bytes(100))
        storage.wait_for_bytes(100)
        assert gate.reload(one_bucket(algorithm=after, **limits))
        assert [gate.put("/b", bytes(size)).status for size in (401, 400, 1)] == [429, 200, 429]
        upload.send(bytes(500))
        assert upload.response().status == 200


def test_a_refund_and_a_slot_find_their_counter_after_a_reload(bytegate, storage, ledger):
    gate = bytegate(one_bucket(file_size_limit=1000, max_concurrent=1), admin=True)
    with gate.connect() as upload:
        upload.send(upload.head("PUT", "/a", length=900) + bytes(100))
        storage.wait_for_bytes(100)
        assert gate.reload(one_bucket(file_size_limit=2000, max_concurrent=1))
        assert gate.put("/b").status == 429
    eventually(lambda: sent_bytes(gate), 100)
    eventually(lambda: gate.put("/c", bytes(1900)).status, 200)


def test_routes_and_storage_change_around_an_upload(bytegate, storage):
    gate = bytegate(one_bucket(limit=9), admin=True)
    with Storage() as other, gate.connect() as upload:
        upload.send(upload.head("PUT", "/old", length=2) + b"a")
        storage.wait_for_bytes(1)
        routes = [{"path": "/new/*", "buckets": ["fresh"]}]
        assert gate.reload(
            settings(storage={"url": other.url}, buckets={"fresh": {"reset_after": 60, "limit": 1}}, routes=routes)
        )
        assert 'bucket="fresh"' in gate.admin("GET", "/metrics").text
        assert [gate.put(path).status for path in ("/old", "/new/a", "/new/b")] == [404, 200, 429]
        upload.send(b"b")
        assert upload.response().status == 200
        assert [exchange.body for exchange in storage.finished()] == [b"ab"]
        assert [exchange.target for exchange in other.finished()] == ["/new/a"]


def test_the_embedded_store_keeps_an_unfinished_upload(bytegate):
    gate = bytegate(one_bucket(limit=9), admin=True)
    body = content(600_000)
    with gate.connect() as upload:
        upload.send(upload.head("PUT", "/files/a", length=len(body)) + body[:500_000])
        eventually(lambda: gate.metric("bytegate_uploads_in_flight"), 1)
        assert gate.reload()
        upload.send(body[500_000:])
        assert upload.response().status == 201
    assert gate.get("/files/a").body == body


def test_tiers_and_keys_change(bytegate, storage):
    def config(secret: str, api_key: str, **more: object) -> str:
        client = {"key": ["jwt", "ip"], "jwt": {"secret": secret}}
        return settings(client=client, admin={"listen": "127.0.0.1:0", "api_key": api_key}, **more) + one_bucket(
            limit=5
        )

    def limit_for(secret: str) -> int:
        token = jwt.encode({"sub": "42", "exp": time.time() + 600}, secret)
        return gate.put("/a", headers={"Authorization": f"Bearer {token}"}).number("x-ratelimit-max")

    old, new = "o" * 32, "n" * 32
    gate = bytegate(config(old, "the-api-key-before-the-reload"))
    assert (limit_for(old), gate.api("usage", client="jwt:42").status) == (5, 401)
    assert gate.reload(
        config(new, API_KEY, tiers={"gold": {"clients": ["jwt:42"], "buckets": {"uploads": {"limit": 50}}}})
    )
    assert (limit_for(old), limit_for(new)) == (5, 50)
    assert gate.api("usage", client="jwt:42").json()["result"]["buckets"]["uploads"]["limit"] == 50
    assert gate.admin("GET", "/api/status", headers={"X-API-Key": "the-api-key-before-the-reload"}).status == 401


def test_a_renewed_certificate_is_served_and_a_mismatched_one_is_not(bytegate, storage, tmp_path):
    files = Certificates(tmp_path / "tls")
    trusts_old = files.client_context()
    gate = bytegate(one_bucket(limit=9), tls=files)
    with gate.connect() as upload:
        upload.send(upload.head("PUT", "/a", length=2) + b"a")
        storage.wait_for_bytes(1)
        files.key.write_bytes(Certificates(tmp_path / "other").key.read_bytes())
        assert not gate.reload()
        assert gate.put("/b").status == 200

        Certificates(tmp_path / "tls")
        assert gate.reload()
        assert [gate.put("/c").status for _ in range(2)] == [200, 200]
        with pytest.raises(OSError, match="CERTIFICATE_VERIFY_FAILED"):
            Connection(gate.address, tls=trusts_old)
        upload.send(b"b")
        assert upload.response().status == 200


def test_a_bad_file_is_reported_and_changes_nothing(bytegate, storage):
    gate = bytegate(one_bucket(limit=50))
    unusable_store = settings(storage={"directory": "config.toml/data"})
    bad = [
        ("[buckets\n", "config.toml:1"),
        (one_bucket(limit=1, limmit=2), "limmit"),
        (unusable_store + one_bucket(limit=1), "is a file"),
    ]
    for count, (text, cause) in enumerate(bad, 1):
        assert not gate.reload(text)
        assert cause in gate.stderr.rpartition("reload failed")[2]
        response = gate.put("/a")
        assert (response.number("x-ratelimit-max"), response.number("x-ratelimit-request-count")) == (50, count)
    gate.config.unlink()
    gate.signal(signal.SIGHUP)
    gate.wait_for_log("reload failed", len(bad) + 1)
    assert gate.put("/a").number("x-ratelimit-max") == 50
    assert gate.reload(one_bucket(limit=60))


def test_settings_that_need_a_restart_say_so_while_the_rest_apply(bytegate, storage):
    gate = bytegate(one_bucket(limit=5), admin=True)
    assert gate.reload() and "needs a restart" not in gate.stderr
    port = free_port()
    changes = {
        "listen": settings(listen=f"127.0.0.1:{port}"),
        "workers": settings(workers=3),
        "redis": settings(redis={"url": f"redis://127.0.0.1:{free_port()}", "on_failure": "deny"}),
        "admin.listen": settings(admin={"listen": f"127.0.0.1:{port}"}),
        "admin.metrics": settings(admin={"listen": "127.0.0.1:0", "metrics": False}),
        "limits.ledger_entries": settings(limits={"ledger_entries": 5000}),
    }
    for limit, change in enumerate(changes.values(), 100):
        assert gate.reload(change + one_bucket(limit=limit))
        response = gate.put("/a")
        assert (response.status, response.number("x-ratelimit-max")) == (200, limit)
        assert gate.admin("GET", "/metrics").status == 200 and not is_listening(port)
    assert re.findall(r"(\S+) needs a restart", gate.stderr) == list(changes)


def test_under_load_no_request_is_lost_or_sees_half_of_each_file(bytegate, storage):
    with Storage() as other:
        versions = {1000: storage, 2000: other}
        configs = [
            settings(storage={"url": server.url}) + one_bucket(limit=limit * 1000) for limit, server in versions.items()
        ]
        gate, done = bytegate(configs[0]), Event()

        def upload(worker: int) -> dict[str, int]:
            seen: dict[str, int] = {}
            with gate.connect() as connection:
                while not done.is_set():
                    target = f"/{worker}/{len(seen)}"
                    response = connection.request("PUT", target, b"x")
                    assert response.status == 200
                    seen[target] = response.number("x-ratelimit-max") // 1000
            return seen

        with ThreadPoolExecutor(3) as pool:
            uploads = [pool.submit(upload, worker) for worker in range(3)]
            try:
                for turn in range(1, 11):
                    server = (storage, other)[turn % 2]
                    assert gate.reload(configs[turn % 2])
                    server.started(len(server.requests) + 3)
            finally:
                done.set()
        told = {target: limit for future in uploads for target, limit in future.result().items()}
        assert told == {exchange.target: limit for limit, server in versions.items() for exchange in server.requests}
        assert gate.put("/last").number("x-ratelimit-request-count") == len(told) + 1
