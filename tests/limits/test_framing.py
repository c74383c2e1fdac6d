"""Framing is no free channel to storage, and no way to be charged for less than is sent."""

import pytest

from support.storage import Exchange
from support.wire import LAST_CHUNK, chunk

KIB = 1024


def put_with_trailer(gate, protocol: str, size: int):
    headers, trailer = {"trailer": "x-checksum"}, "a" * size
    if protocol == "http2":
        with gate.connect_h2() as connection:
            stream = connection.open("PUT", "/a", headers)
            connection.send(stream, b"body")
            connection.send_trailers(stream, {"x-checksum": trailer})
            return connection.response(stream)
    with gate.connect() as connection:
        connection.send_head("PUT", "/a", headers, chunked=True)
        connection.send(chunk(b"body") + f"0\r\nx-checksum: {trailer}\r\n\r\n".encode())
        return connection.response()


def test_chunk_extensions_never_reach_storage(capped, storage):
    on_the_wire = []

    def keep_framing(exchange: Exchange) -> None:
        on_the_wire.append(exchange.wire.read_through(b"\r\n" + LAST_CHUNK))
        exchange.reply()

    storage.script(keep_framing)
    with capped().connect() as connection:
        connection.send_head("PUT", "/a", chunked=True)
        connection.send(b"1;smuggled=%b\r\nx\r\n" % (b"z" * 1000) * 5 + b"0;smuggled=z\r\n\r\n")
        reply = connection.response()
    assert (reply.status, reply.number("x-ratelimit-sent-bytes")) == (200, 5)
    assert on_the_wire[0].count(b"x") == 5 and b"z" not in on_the_wire[0]


def test_the_limit_on_chunk_extensions_is_as_stated(capped, storage):
    gate = capped()
    replies = []
    for count in (16, 17):
        with gate.connect() as connection:
            connection.send(
                connection.head("PUT", "/a", chunked=True) + b"1;%b\r\nx\r\n" % (b"z" * 1000) * count + LAST_CHUNK
            )
            replies.append(connection.response())
    assert [reply.status for reply in replies] == [200, 400]
    assert "16 KiB" in replies[1].text


@pytest.mark.parametrize(
    ("opening", "filler", "status"),
    [
        (b"1;extension=", b"z" * KIB, 400),
        (b"", b"1;%b\r\nx\r\n" % (b"z" * KIB), 400),
        (b"1\r\nx\r\n0\r\ntrailer: ", b"z" * KIB, 431),
        (b"1\r\nx\r\n0\r\n", b"trailer: %b\r\n" % (b"z" * KIB), 431),
    ],
    ids=["one extension", "many extensions", "one trailer", "many trailers"],
)
def test_framing_larger_than_the_memory_cap_is_refused(capped, storage, opening, filler, status):
    with capped().connect() as connection:
        connection.send(connection.head("PUT", "/a", chunked=True) + opening)
        for _ in range(120):
            connection.send(filler * KIB)
        assert connection.response().status == status
    assert not any(exchange.complete for exchange in storage.finished(0))


@pytest.mark.parametrize("protocol", ["http1", "http2"])
@pytest.mark.parametrize(("limits", "size"), [({}, 4 * KIB), ({"trailer_size": "8KiB"}, 8 * KIB)])
def test_trailers_over_the_limit_are_431_and_the_upload_is_not_whole(capped, storage, protocol, limits, size):
    gate = capped(limits=limits)
    assert put_with_trailer(gate, protocol, size - 100).status == 200
    assert put_with_trailer(gate, protocol, size + 1).status == 431
    fitting, *others = storage.finished(1)
    assert len(fitting.trailers["x-checksum"]) == size - 100
    assert not any(exchange.complete for exchange in others)


@pytest.mark.parametrize(
    "fields",
    [
        "Content-Length: 1\r\nContent-Length: 100",
        "Content-Length: 1, 100",
        "Content-Length: +100",
        "Content-Length: -1",
        "Content-Length: 0x64",
        "Content-Length: 18446744073709551716",
        "Content-Length : 100",
        "Content-Length: 1\r\nTransfer-Encoding: identity",
        "Content-Length: 1\r\nTransfer-Encoding: chunked, gzip",
        "Content-Length: 1\r\nTransfer-Encoding:\r\n chunked",
    ],
)
def test_a_length_that_is_in_doubt_is_400(capped, storage, fields):
    with capped().connect() as connection:
        connection.send(f"PUT /a HTTP/1.1\r\nHost: a\r\n{fields}\r\n\r\n".encode() + b"x" * 100)
        assert connection.response().status == 400
        assert connection.read_until_closed() == b""
    assert not storage.requests


@pytest.mark.parametrize("length", [0, 1, 1_000_000])
@pytest.mark.parametrize("length_first", [True, False])
def test_a_length_beside_chunking_is_refused_or_counted_in_full(capped, storage, length, length_first):
    fields = [("Content-Length", length), ("Transfer-Encoding", "chunked")]
    with capped().connect() as connection:
        connection.send(
            connection.head("PUT", "/a", fields if length_first else fields[::-1]) + chunk(b"x" * 100) + LAST_CHUNK
        )
        reply = connection.response()
        # RFC 9112, section 6.1: whoever is in front of us may have framed it the other way.
        assert reply.headers.get("connection") == "close"
    if reply.status == 400:
        assert not storage.requests
    else:
        (exchange,) = storage.finished(1)
        assert (reply.status, reply.number("x-ratelimit-sent-bytes"), exchange.received) == (200, 100, 100)
        assert "content-length" not in exchange.headers


@pytest.mark.parametrize(
    "body", [b"1\r\nxyz\r\n0\r\n\r\n", b"-1\r\nx\r\n0\r\n\r\n", b"1\nx\n0\n\n", b"10000000000000001\r\nx\r\n0\r\n\r\n"]
)
def test_a_malformed_chunk_is_400_and_the_upload_is_not_whole(capped, storage, body):
    with capped().connect() as connection:
        connection.send(connection.head("PUT", "/a", chunked=True) + chunk(b"start") + body)
        assert connection.response().status == 400
    assert not any(exchange.complete for exchange in storage.finished(0))


@pytest.mark.parametrize("declared", [0, 10, 1000])
def test_an_http2_body_of_another_length_than_declared_is_refused(capped, storage, declared):
    gate = capped()
    with gate.connect_h2() as connection:
        stream = connection.open("PUT", "/a", {"content-length": declared})
        connection.send(stream, b"x" * 100, end=True)
        connection.wait(lambda: stream.ended or stream.reset_code is not None)
        assert stream.reset_code == 1 or stream.response.status == 400
        assert connection.request("PUT", "/alive", b"").status == 200
    assert not any(
        exchange.complete or exchange.received > declared for exchange in storage.finished(1) if exchange.target == "/a"
    )
