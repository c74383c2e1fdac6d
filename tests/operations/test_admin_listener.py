"""Who may call the admin listener, what it refuses, and its health checks."""

import contextlib
import json
import resource

from support.gate import API_KEY, one_bucket, settings
from support.http1 import Connection
from support.ports import free_port
from support.servers import RedisServer
from support.waiting import eventually

CONFIG = one_bucket(limit=1)
KEY = {"X-API-Key": API_KEY}
CALL = json.dumps({"key": "k", "interval": 60_000, "rate": 1000}).encode()


def test_the_api_needs_the_key_in_either_header(bytegate):
    gate = bytegate(CONFIG, admin=True)
    right = [
        KEY,
        {"Authorization": f"apikey {API_KEY}"},
        {"Authorization": f"ApiKey {API_KEY}"},
        KEY | {"Authorization": "Basic eA=="},
    ]
    for headers in right:
        assert gate.admin("POST", "/api/rate_limit", CALL, headers).json()["result"]["allowed"]
    wrong = [
        {},
        {"X-API-Key": ""},
        {"X-API-Key": API_KEY[:-1]},
        {"X-API-Key": API_KEY + "x"},
        {"Authorization": f"Bearer {API_KEY}"},
    ]
    for headers in wrong:
        for name in ("rate_limit", "check", "usage", "reset", "status", "unknown"):
            assert gate.admin("POST", f"/api/{name}", CALL, headers).status == 401
    assert [gate.admin("GET", path).status for path in ("/healthz", "/readyz", "/metrics")] == [200] * 3
    assert API_KEY not in gate.stderr + gate.stdout


def test_without_a_key_the_api_is_off_and_metrics_can_be_too(bytegate):
    gate = bytegate(settings(admin={"listen": "127.0.0.1:0", "metrics": False}) + CONFIG)
    for headers in ({}, {"X-API-Key": ""}, KEY):
        response = gate.admin("POST", "/api/rate_limit", CALL, headers)
        assert response.status == 404 and "api_key" in response.text
    assert [gate.admin("GET", path).status for path in ("/healthz", "/metrics")] == [200, 404]


def test_the_public_listener_has_no_admin_paths(bytegate, storage):
    gate = bytegate(CONFIG, admin=True)
    gate.request("POST", "/api/rate_limit", CALL, KEY)
    assert storage.finished(1)[0].target == "/api/rate_limit"


def test_requests_that_make_no_sense_get_their_status(bytegate):
    gate = bytegate(CONFIG, admin=True)
    with Connection(gate.admin_address) as connection:
        for body in (b"", b"{", b"[1, 2, 3]", b"key=k", b'{"key": "\xff"}', b'{"a":' * 3000):
            assert connection.request("POST", "/api/rate_limit", body, KEY).status == 400
        assert connection.request("GET", "/api/reset", None, KEY).headers["allow"] == "POST"
        assert connection.request("POST", "/metrics", b"").status == 405
        assert connection.request("POST", "/api/publish", CALL, KEY).status == 404
        assert connection.request("HEAD", "/healthz").status == 200
        assert connection.request("POST", "/api/rate_limit", [CALL[:9], CALL[9:]], KEY).json()["result"]["allowed"]


def test_heads_and_bodies_are_limited(bytegate):
    gate = bytegate(CONFIG, admin=True)
    assert gate.admin("POST", "/api/rate_limit", CALL.ljust(16384), KEY).status == 200
    for body in (CALL.ljust(16385), CALL.ljust(10_000_000), [b" " * 4096] * 5):
        response = gate.admin("POST", "/api/rate_limit", body, KEY)
        assert response.status == 413 and "16384" in response.text
    with Connection(gate.admin_address) as connection:
        connection.send(b"GET /healthz HTTP/1.1\r\nX-Padding: ".ljust(32768, b"x"))
        assert connection.response().status == 431


def test_a_body_that_stalls_is_given_up_on(bytegate):
    gate = bytegate(CONFIG, admin=True)
    with Connection(gate.admin_address) as connection:
        connection.send(connection.head("POST", "/api/rate_limit", KEY, len(CALL)) + CALL[:5])
        assert connection.response().status == 408


def test_connections_are_limited(bytegate):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    gate = bytegate(CONFIG, admin=True)
    with contextlib.ExitStack() as held:
        for _ in range(1024):
            assert held.enter_context(Connection(gate.admin_address)).request("GET", "/healthz").status == 200
        refused = gate.admin("GET", "/healthz")
        assert (refused.status, refused.headers["retry-after"]) == (503, "1")
    eventually(lambda: gate.admin("GET", "/healthz").status, 200)


def test_readiness_fails_only_while_the_ledger_refuses_everything(bytegate, tmp_path):
    port = free_port()
    deny, local = (
        bytegate(settings(redis={"url": f"redis://127.0.0.1:{port}", "on_failure": mode}) + CONFIG, admin=True)
        for mode in ("deny", "local")
    )
    eventually(lambda: deny.admin("GET", "/readyz").status, 503)
    eventually(lambda: local.metric("bytegate_ledger_fallback"), 1)
    assert local.metric("bytegate_redis_backends_down") == local.metric("bytegate_redis_backends") == 1
    assert (deny.admin("GET", "/healthz").status, local.admin("GET", "/readyz").status) == (200, 200)
    with RedisServer(tmp_path, port=port):
        eventually(lambda: deny.admin("GET", "/readyz").status, 200)
        eventually(lambda: local.metric("bytegate_ledger_fallback"), 0)
