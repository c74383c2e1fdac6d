"""limits.head_size and limits.target_length."""

import contextlib
from functools import partial

import pytest

from support.gate import Gate
from support.http1 import Response
from support.storage import answer

KIB = 1024
PROTOCOLS = pytest.mark.parametrize("protocol", ["http1", "http2"])


def put(gate: Gate, protocol: str, target: str, headers: dict[str, str] | None = None) -> Response:
    with gate.connect_h2() if protocol == "http2" else gate.connect() as connection:
        if protocol == "http2":
            # The library's Huffman coder takes quadratic time.
            connection.state.encoder.encode = partial(connection.state.encoder.encode, huffman=False)
        return connection.request("PUT", target, b"x", headers or {})


@PROTOCOLS
@pytest.mark.parametrize(
    ("limits", "size"), [({}, 64 * KIB), ({"head_size": "8KiB"}, 8 * KIB), ({"head_size": "256KiB"}, 256 * KIB)]
)
def test_a_head_over_the_limit_is_431(capped, storage, protocol, limits, size):
    gate = capped(limits=limits)
    assert put(gate, protocol, "/fits", {"cookie": "a" * (size - KIB)}).status == 200
    assert put(gate, protocol, "/too-large", {"cookie": "a" * (size + KIB)}).status == 431
    assert [exchange.target for exchange in storage.finished(1)] == ["/fits"]


@pytest.mark.parametrize("filler", [b"a", b"a: b\r\n"], ids=["one field", "many fields"])
def test_a_head_larger_than_the_memory_cap_is_431(capped, storage, filler):
    with capped().connect() as connection:
        connection.send(b"PUT /a HTTP/1.1\r\nHost: a\r\nCookie: ")
        for _ in range(120):
            connection.send(filler * (KIB * KIB // len(filler)))
        assert connection.response().status == 431
    assert not storage.requests


@PROTOCOLS
def test_a_thousand_fields_pass_in_both_directions(capped, storage, protocol):
    fields = {f"x-amz-meta-{number}": "value" for number in range(1000)}
    storage.script(answer(headers=fields))
    reply = put(capped(), protocol, "/a", fields)
    assert reply.status == 200
    assert set(fields.items()) <= set(storage.finished(1)[0].headers) & set(reply.headers)


def test_more_fields_than_the_stated_limit_are_431_and_logged(capped, storage):
    gate = capped()
    assert gate.put("/a", b"x", {f"x-{number}": "" for number in range(1023)}).status == 431
    gate.wait_for_log("malformed request from 127.0.0.1: .*1024 fields")
    assert gate.metric("bytegate_malformed_requests_total", reason="too_large") == 1


def test_hundreds_of_unfinished_heads_fit_in_memory(capped, storage):
    gate = capped(timeouts={"header": 60})
    with contextlib.ExitStack() as stack:
        connections = [stack.enter_context(gate.connect()) for _ in range(200)]
        for connection in connections:
            connection.send(b"GET /rate_limits HTTP/1.1\r\nHost: a\r\nCookie: " + b"a" * 60 * KIB)
        assert gate.put("/meanwhile", b"x").status == 200
        for connection in connections:
            connection.send(b"\r\n\r\n")
        assert {connection.response().status for connection in connections} == {200}


@PROTOCOLS
@pytest.mark.parametrize("prefix", ["/", "/a?"], ids=["path", "query"])
@pytest.mark.parametrize(("limits", "length"), [({}, 8192), ({"target_length": 1000}, 1000)])
def test_a_target_over_the_limit_is_414_and_costs_nothing(capped, storage, protocol, prefix, limits, length):
    gate = capped(limits=limits)
    refusal = put(gate, protocol, prefix.ljust(length + 1, "a"))
    assert refusal.status == 414 and str(length) in refusal.text
    reply = put(gate, protocol, prefix.ljust(length, "a"))
    assert (reply.status, reply.number("x-ratelimit-request-count")) == (200, 1)
    assert len(storage.finished(1)) == 1
