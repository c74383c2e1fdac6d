"""Input that never becomes a request leaves a trace, and cannot flood the log."""

import time

import pytest
from hyperframe.frame import DataFrame

from support.gate import one_bucket, settings
from support.http1 import Connection
from support.waiting import eventually

CONFIG = settings(workers=1) + one_bucket(limit=10)
METRIC = "bytegate_malformed_requests_total"


@pytest.mark.parametrize(
    ("opening", "hint"),
    [
        (b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n", "PROXY protocol"),
        (b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c", "PROXY protocol"),
        (b"\x16\x03\x01\x02\0\x01", "looks like TLS"),
        (b"GET /?signature=hunter2 HTTP/1.1\r\nbad name: hunter2\r\n\r\n", "invalid HTTP header"),
    ],
    ids=["PROXY v1", "PROXY v2", "TLS", "a bad header"],
)
def test_a_head_that_cannot_be_parsed_is_logged_and_counted(bytegate, storage, opening, hint):
    gate = bytegate(CONFIG, admin=True)
    with gate.connect("127.0.0.7") as client:
        client.send(opening)
        assert client.response().status == 400
    gate.wait_for_log(f"malformed request from 127.0.0.7: .*{hint}")
    [line] = gate.logged()
    assert (line["client"], line["status"], line["outcome"]) == ("ip:127.0.0.7", "400", "invalid")
    assert gate.metric(METRIC) == gate.metric(METRIC, reason="syntax") == 1
    assert "hunter2" not in gate.stderr + gate.stdout


def test_a_flood_is_counted_in_full_and_logged_once_a_second(bytegate, storage):
    gate = bytegate(CONFIG, admin=True)
    began = time.monotonic()
    for _ in range(300):
        with gate.connect() as client:
            client.send(b"\0\r\n")
            assert client.response().status == 400
    eventually(lambda: gate.metric(METRIC), 300)
    seconds = time.monotonic() - began
    gate.stop()
    assert 1 <= gate.stderr.count("malformed request") == gate.stdout.count("status=400") <= 1 + seconds


def test_a_failed_handshake_is_logged_but_a_health_check_is_not(bytegate, storage, certificates):
    gate = bytegate(CONFIG, admin=True, tls=certificates)
    Connection(gate.address).close()
    with Connection(gate.address) as client:
        client.send_head("GET", "/")
        client.read_until_closed()
    gate.wait_for_log("malformed request from 127.0.0.1: the TLS handshake failed")
    assert gate.metric(METRIC) == gate.metric(METRIC, reason="tls") == 1


def test_a_breach_of_http2_is_logged_but_a_close_is_not(bytegate, storage):
    gate = bytegate(CONFIG, admin=True)
    gate.connect_h2().close()
    with gate.connect_h2() as client:
        client.socket.sendall(DataFrame(99, b"no such stream").serialize())
        gate.wait_for_log("malformed request from 127.0.0.1: HTTP/2")
    assert gate.metric(METRIC) == gate.metric(METRIC, reason="http2") == 1


def test_an_http2_stream_that_never_becomes_a_request_is_logged_and_counted(bytegate, storage):
    gate = bytegate(settings(limits={"head_size": "8KiB"}) + CONFIG, admin=True)
    with gate.connect_h2() as client:
        with_trailers = client.open("PUT", "/sound")
        client.send_trailers(with_trailers, {"x-sum": "1"})
        assert client.response(with_trailers).status == 200
        assert client.request("GET", "/a", headers={"cookie": "a" * 9000}).status == 431
        client.open("GET", "/a#b", end=True)
        eventually(lambda: gate.metric(METRIC, reason="http2"), 2)
    gate.wait_for_log("a stream was refused")
