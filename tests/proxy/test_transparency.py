"""What is admitted reaches storage unchanged, and so does the answer."""

import pytest

from support.gate import one_bucket, settings
from support.storage import Storage, answer
from support.uploads import EXPECT, KB, MB, pieces, spent
from support.wire import chunk, content

QUOTA = one_bucket(limit=100, file_size_limit="100MB")


def test_targets_arrive_byte_for_byte(bytegate, storage):
    targets = [
        "/b//key",
        "/b/a%2Fb",
        "/b/a+b",
        "/b/a%20b",
        "/b/%e2%82%AC",
        "/b/./x/../y/",
        "/b/k?uploads",
        "/b/k?",
        "/b?a=%2f&a=+&b",
    ]
    gate = bytegate(QUOTA)
    for target in targets:
        assert gate.put(target, b"x").status == 200, target
    assert [exchange.target for exchange in storage.requests] == targets


def test_methods_arrive_as_they_are(bytegate, storage):
    methods = ["GET", "HEAD", "POST", "PATCH", "DELETE", "OPTIONS", "PROPFIND", "MKCOL"]
    gate = bytegate(QUOTA)
    assert [gate.request(method, "/file").status for method in methods] == [200] * len(methods)
    assert [exchange.method for exchange in storage.requests] == methods
    assert not any(exchange.chunked for exchange in storage.requests)


@pytest.mark.parametrize("body", [content(200 * KB), pieces(content(200 * KB))], ids=["declared", "chunked"])
def test_headers_that_may_be_signed_arrive_unchanged(bytegate, storage, body):
    framing = ("Content-Length", str(200 * KB)) if isinstance(body, bytes) else ("Transfer-Encoding", "chunked")
    signed = [
        ("Host", "Files.Example:9000"),
        ("Expect", "100-continue"),
        ("Authorization", "AWS4-HMAC-SHA256 Credential=AK/20260101/us-east-1/s3/aws4_request,  Signature=00"),
        ("x-amz-meta-note", "two  spaces, caf\xe9"),
        ("x-amz-meta-list", "b"),
        ("x-amz-meta-list", "a"),
        ("x-amz-meta-empty", ""),
        framing,
    ]
    assert bytegate(QUOTA).put("/file", body, signed).status == 200
    [upload] = storage.finished()
    arrived = [
        (name.lower(), value)
        for name, value in upload.headers
        if not name.lower().startswith(("x-forwarded-", "x-real-ip"))
    ]
    by_name = lambda field: field[0]
    assert sorted(arrived, key=by_name) == sorted(((name.lower(), value) for name, value in signed), key=by_name)
    assert upload.body == content(200 * KB)


def test_an_explicit_zero_length_survives(bytegate, storage):
    gate = bytegate(QUOTA)
    gate.put("/empty", b"")
    gate.get("/file")
    assert [exchange.headers.get("content-length") for exchange in storage.requests] == ["0", None]


def test_an_empty_chunked_body_stays_chunked(bytegate, storage):
    assert bytegate(QUOTA).put("/empty", []).status == 200
    [upload] = storage.finished()
    assert upload.chunked and upload.complete and upload.received == 0


@pytest.mark.parametrize("method", ["GET", "DELETE"])
def test_a_body_on_any_method_is_forwarded_and_charged(bytegate, storage, method):
    gate = bytegate(QUOTA)
    for body in (content(100 * KB), pieces(content(100 * KB))):
        assert gate.request(method, "/file", body).status == 200
    assert [exchange.body for exchange in storage.finished(2)] == [content(100 * KB)] * 2
    assert spent(gate) == (2, 200 * KB)


@pytest.mark.parametrize("chunked", [False, True])
def test_aws_chunked_framing_is_body_like_any_other(bytegate, storage, chunked):
    framed = chunk(content(100 * KB)) + b"0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n"
    headers = {
        "Content-Encoding": "aws-chunked",
        "x-amz-decoded-content-length": 100 * KB,
        "x-amz-trailer": "x-amz-checksum-crc32",
    }
    reply = bytegate(QUOTA).put("/file", pieces(framed) if chunked else framed, headers)
    assert (reply.status, reply.number("x-ratelimit-sent-bytes")) == (200, len(framed))
    [upload] = storage.finished()
    assert (upload.body, upload.chunked, upload.headers["content-encoding"]) == (framed, chunked, "aws-chunked")


def test_request_trailers_arrive(bytegate, storage):
    with bytegate(QUOTA).connect() as client:
        client.send_head("PUT", "/file", {"Trailer": "X-Checksum"}, chunked=True)
        client.send(chunk(b"data") + b"0\r\nX-Checksum: abc\r\n\r\n")
        assert client.response().status == 200
    [upload] = storage.finished()
    assert (upload.body, upload.trailers["x-checksum"]) == (b"data", "abc")


def test_response_trailers_arrive(bytegate, storage):
    def with_trailer(exchange):
        exchange.send_head(200, {"Transfer-Encoding": "chunked", "Trailer": "X-Checksum"})
        exchange.wire.send(chunk(b"data") + b"0\r\nX-Checksum: abc\r\n\r\n")

    storage.script(with_trailer)
    reply = bytegate(QUOTA).get("/file", {"TE": "trailers", "Connection": "TE"})
    assert (reply.body, reply.trailers["x-checksum"]) == (b"data", "abc")


def test_hop_by_hop_headers_go_and_cannot_take_ours_with_them(bytegate, storage):
    hop = {"Keep-Alive": "timeout=5", "Proxy-Connection": "keep-alive", "X-Private": "1"}
    storage.script(
        answer(headers={"Connection": "X-Private, X-RateLimit-Max", "X-Private": "1", "Keep-Alive": "timeout=5"})
    )
    reply = bytegate(QUOTA).put("/file", b"x", hop | {"Connection": "X-Private, X-Forwarded-For, X-Forwarded-Proto"})
    [upload] = storage.finished()
    assert [name for name in hop if name in upload.headers] == []
    assert "x-private" not in upload.headers.get("connection", "").lower()
    assert (upload.headers["x-forwarded-for"], upload.headers["x-forwarded-proto"]) == ("127.0.0.1", "http")
    assert "x-private" not in reply.headers and "keep-alive" not in reply.headers
    assert reply.number("x-ratelimit-max") == 100


@pytest.mark.parametrize("body", [content(100 * KB), pieces(content(100 * KB))], ids=["declared", "chunked"])
def test_naming_the_framing_in_connection_does_not_unframe_the_body(bytegate, storage, body):
    gate = bytegate(QUOTA)
    assert gate.put("/file", body, {"Connection": "Content-Length, Transfer-Encoding, Host"}).status == 200
    [upload] = storage.finished()
    assert upload.body == content(100 * KB) and "host" in upload.headers
    assert spent(gate) == (1, 100 * KB)


def test_upgrade_opens_no_tunnel(bytegate, storage):
    storage.script(lambda exchange: exchange.send_head(101, {"Connection": "Upgrade", "Upgrade": "websocket"}))
    reply = bytegate(QUOTA).get("/socket", {"Connection": "Upgrade", "Upgrade": "websocket"})
    assert "upgrade" not in storage.requests[0].headers
    assert reply.status == 502


def test_connect_opens_no_tunnel(bytegate, storage):
    gate = bytegate(QUOTA)
    assert gate.request("CONNECT", f"127.0.0.1:{storage.port}").status in (400, 404, 405, 501)
    assert storage.connections == 0


def test_an_absolute_target_goes_to_the_configured_storage_only(bytegate, storage):
    with Storage() as elsewhere:
        assert bytegate(QUOTA).put(f"{elsewhere.url}/file?a=1", b"x").status == 200
        assert elsewhere.connections == 0
    assert storage.requests[0].target == "/file?a=1"


def test_rewrite_host_sends_the_name_of_storage_and_forwards_the_original(bytegate, storage):
    gate = bytegate(settings(storage={"url": storage.url, "rewrite_host": True}) + QUOTA)
    gate.put("/file", b"x", {"Host": "files.example"})
    headers = storage.requests[0].headers
    assert (headers["host"], headers["x-forwarded-host"]) == (f"127.0.0.1:{storage.port}", "files.example")


def test_the_answer_of_storage_arrives_unchanged(bytegate, storage):
    headers = [
        ("Location", "/elsewhere"),
        ("Set-Cookie", "a=1"),
        ("Set-Cookie", "b=2"),
        ("ETag", '"x"'),
        ("Content-Encoding", "gzip"),
    ]
    storage.script(answer(307, b"not really gzip", headers))
    reply = bytegate(QUOTA).put("/file", b"x", EXPECT)
    assert (reply.status, reply.body) == (307, b"not really gzip")
    assert [(name, value) for name in dict(headers) for value in reply.headers.all(name)] == headers


def test_bodiless_answers_keep_their_length_and_the_connection(bytegate, storage):
    storage.script(
        answer(200, bytes(MB)), answer(304, headers={"Content-Length": MB}), answer(204), answer(200, b"next")
    )
    with bytegate(QUOTA).connect() as client:
        assert client.request("HEAD", "/file").number("content-length") == MB
        assert client.request("GET", "/file").status == 304
        assert client.request("DELETE", "/file").status == 204
        assert client.request("GET", "/file").body == b"next"


def test_an_answer_streams_before_storage_has_finished_it(bytegate, storage):
    def in_two_parts(exchange):
        exchange.send_head(200, {"Transfer-Encoding": "chunked"})
        exchange.wire.send(chunk(b"first"))
        exchange.stall()
        exchange.wire.send(chunk(b"second") + b"0\r\n\r\n")

    storage.script(in_two_parts)
    with bytegate(QUOTA).connect() as client:
        client.send_head("GET", "/file")
        client.response_head()
        body = client.read_chunks()
        assert next(body) == b"first"
        storage.release()
        assert b"".join(body) == b"second"


def test_an_answer_that_ends_with_its_connection_arrives_whole(bytegate, storage):
    storage.script(lambda exchange: (exchange.wire.send(b"HTTP/1.0 200 OK\r\n\r\n" + content(MB)), exchange.close()))
    with bytegate(QUOTA).connect() as client:
        assert client.request("GET", "/file").body == content(MB)


def test_an_http_1_0_client_is_served(bytegate, storage):
    with bytegate(QUOTA).connect() as client:
        client.send(b"PUT /file HTTP/1.0\r\nContent-Length: %d\r\n\r\n%b" % (MB, content(MB)))
        assert client.response().status == 200
        assert client.read_until_closed() == b""
    [upload] = storage.finished()
    assert upload.body == content(MB) and "host" in upload.headers


def test_an_http_1_0_client_gets_a_chunked_answer_without_its_framing(bytegate, storage):
    storage.script(answer(200, [b"one", b"two"]))
    with bytegate(QUOTA).connect() as client:
        client.send(b"GET /file HTTP/1.0\r\n\r\n")
        reply = client.response()
    assert (reply.body, reply.headers.chunked) == (b"onetwo", False)


def test_interim_answers_nobody_asked_for_do_not_hide_the_final_one(bytegate, storage):
    storage.script(
        lambda exchange: (exchange.send_head(103), exchange.send_head(100), answer(201, content(MB))(exchange))
    )
    reply = bytegate(QUOTA).put("/file", content(MB))
    assert (reply.status, reply.body) == (201, content(MB))


def test_a_chunked_answer_that_also_claims_a_length_is_never_cut_to_it(bytegate, storage):
    storage.script(answer(200, pieces(content(MB)), {"Content-Length": 100 * KB}))
    reply = bytegate(QUOTA).get("/file")
    assert reply.status == 502 or (reply.body, reply.headers.get("content-length")) == (content(MB), None)


def test_a_chunked_answer_that_storage_breaks_off_has_no_end(bytegate, storage):
    framing = {"Transfer-Encoding": "chunked"}
    storage.script(
        lambda exchange: (exchange.send_head(200, framing), exchange.wire.send(chunk(b"part")), exchange.close())
    )
    with pytest.raises((EOFError, ConnectionError)):
        bytegate(QUOTA).get("/file")
