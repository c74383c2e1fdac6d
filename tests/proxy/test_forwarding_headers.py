"""Storage hears where a request came from only from bytegate, or from a proxy that bytegate trusts."""

from unittest import mock

import pytest

from support.gate import one_bucket, settings
from support.uploads import spent
from support.wire import chunk

QUOTA = one_bucket(limit=100)
CLAIMS = [
    *("Forwarded", "X-Real-IP", "X_Real_IP", "X-Client-IP", "True-Client-IP", "CF-Connecting-IP", "Fly-Client-IP"),
    *("Fastly-Client-IP", "X-Cluster-Client-IP", "X-Original-Forwarded-For", "X-Url-Scheme", "Front-End-Https"),
    *(f"X-Forwarded-{what}" for what in ("For", "Host", "Port", "Proto", "Scheme", "Ssl", "Prefix", "Server")),
    *("X_Forwarded_For", "X.Real.IP", "Remote-Addr", "X-Real-Host", "X-Original-URL", "X-Envoy-Original-Host"),
]


@pytest.mark.parametrize("protocol", ["connect", "connect_h2"])
def test_no_claim_of_an_untrusted_client_survives(bytegate, storage, protocol):
    headers = [(name.lower(), "forged") for name in CLAIMS * 2] + [("x-real-note", "kept")]
    gate = bytegate(QUOTA)
    with getattr(gate, protocol)("127.0.0.7") as client:
        assert client.request("GET", "/file", None, headers).status == 200
    host = f"127.0.0.1:{gate.port}"
    assert sorted(storage.requests[0].headers) == [
        ("cdn-loop", mock.ANY),
        ("host", host),
        ("x-forwarded-for", "127.0.0.7"),
        ("x-forwarded-host", host),
        ("x-forwarded-proto", "http"),
        ("x-real-ip", "127.0.0.7"),
        ("x-real-note", "kept"),
    ]


def test_a_claim_in_a_trailer_does_not_survive_either(bytegate, storage):
    with bytegate(QUOTA).connect() as client:
        client.send_head("PUT", "/file", {"Trailer": "X-Real-IP, X-Sum"}, chunked=True)
        client.send(chunk(b"data") + b"0\r\nX-Real-IP: forged\r\nX-Sum: 1\r\n\r\n")
        assert client.response().status == 200
    assert list(storage.finished()[0].trailers) == [("x-sum", "1")]


@pytest.mark.parametrize(
    ("reported", "real_ip"),
    [
        ({"X-Forwarded-For": "192.0.2.9, 192.0.2.1", "X-Real-IP": "192.0.2.9"}, "192.0.2.1"),
        ({"X-Real-IP": "192.0.2.2"}, "192.0.2.2"),
        ({}, "127.0.0.1"),
    ],
    ids=["the client it reports", "its own word", "itself"],
)
def test_a_trusted_proxy_is_believed(bytegate, storage, reported, real_ip):
    kept = {
        "forwarded": "proto=https",
        "x-forwarded-port": "443",
        "x-forwarded-proto": "https",
        "x-forwarded-host": "a.example",
    }
    assert (
        bytegate(settings(client={"trusted_proxies": ["127.0.0.1"]}) + QUOTA).get("/file", kept | reported).status
        == 200
    )
    arrived = storage.requests[0].headers
    assert {name: arrived[name] for name in kept} == kept
    assert arrived["x-real-ip"] == real_ip


def test_a_claim_can_still_be_a_clients_name(bytegate, storage):
    gate = bytegate(settings(client={"key": ["header:x-client-ip"]}) + QUOTA)
    gate.get("/file", {"X-Client-IP": "one"})
    assert [spent(gate, headers={"X-Client-IP": name})[0] for name in ("one", "two")] == [1, 0]
