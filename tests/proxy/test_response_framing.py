"""Whatever storage sends, the client gets a valid response."""

import pytest

from support.gate import one_bucket
from support.storage import answer

QUOTA = one_bucket(limit=100)


def raw(response: bytes):
    return lambda exchange: exchange.wire.send(response)


@pytest.mark.parametrize("method", ["HEAD", "GET"])
@pytest.mark.parametrize("lengths", [b"Content-Length: 5\r\nContent-Length: 5", b"Content-Length: 5, 5"])
def test_a_repeated_length_is_passed_on_once(bytegate, storage, method, lengths):
    storage.script(raw(b"HTTP/1.1 200 OK\r\n%b\r\n\r\n%b" % (lengths, b"hello" * (method == "GET"))))
    reply = bytegate(QUOTA).request(method, "/file")
    assert (reply.status, reply.headers.all("content-length")) == (200, ["5"])


@pytest.mark.parametrize("method", ["HEAD", "GET"])
@pytest.mark.parametrize(
    "framing",
    [
        b"Content-Length: 5\r\nContent-Length: 6",
        b"Content-Length: +5",
        b"Content-Length: 5\r\nTransfer-Encoding: chunked",
        b"Transfer-Encoding: gzip, chunked",
    ],
)
def test_framing_that_is_in_doubt_is_502(bytegate, storage, method, framing):
    storage.script(raw(b"HTTP/1.1 200 OK\r\n%b\r\n\r\n0\r\n\r\n" % framing))
    gate = bytegate(QUOTA)
    status = gate.request(method, "/file").status
    if method == "HEAD" and b"5\r\nTransfer" in framing:
        # With no body to frame, it is enough that the connection is not used again.
        assert (status, gate.get("/next").status, storage.connections) == (200, 200, 2)
        return
    assert status == 502
    gate.wait_for_log("no valid response: (Content-Length|Transfer-Encoding)")


def test_a_response_that_breaks_off_counts_against_storage(bytegate, storage):
    storage.script(raw(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\nnonsense\r\n"))
    gate = bytegate(QUOTA, admin=True)
    with pytest.raises((EOFError, ConnectionError)):
        gate.get("/file")
    assert gate.logged()[0]["outcome"] == "storage_error"
    assert gate.metric("bytegate_storage_errors_total", cause="broken") == 1


def test_storages_own_reason_phrase_is_kept(bytegate, storage):
    storage.script(raw(b"HTTP/1.1 503 Slow Down\r\nContent-Length: 0\r\n\r\n"))
    with bytegate(QUOTA).connect() as client:
        client.send_head("GET", "/file")
        assert client.read_head()[1] == ["HTTP/1.1", "503", "Slow Down"]


@pytest.mark.parametrize(
    "request_", [b"PUT /a HTTP/1.0\r\nContent-Length: 100000", b"GET /a HTTP/1.0"], ids=["refused", "no length"]
)
def test_an_http_1_0_client_that_asks_for_keep_alive_is_told_only_of_the_close(bytegate, storage, request_):
    storage.script(answer(200, [b"chunked"]))
    with bytegate(one_bucket(max_file_size=10)).connect() as client:
        client.send(request_ + b"\r\nConnection: keep-alive\r\n\r\n")
        assert client.response().headers["connection"] == "close"
        assert client.read_until_closed() == b""


def test_an_http_1_0_client_that_asks_for_keep_alive_gets_it_where_it_can(bytegate, storage):
    with bytegate(one_bucket(limit=1)).connect() as client:
        for status in (200, 429, 429):
            client.send(b"GET /a HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
            reply = client.response()
            assert (reply.status, reply.headers["connection"]) == (status, "keep-alive")
