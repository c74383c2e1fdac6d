"""`download_limit`: a quota on the bytes of response bodies."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.gate import one_bucket, settings
from support.storage import answer
from support.waiting import eventually, wait_until
from support.wire import chunk, content


@pytest.fixture(autouse=True)
def _storage_sends_as_many_bytes_as_the_path_says(storage):
    storage.handler = lambda exchange: answer(200, content(int(exchange.target[1:])))(exchange)


def downloaded(gate) -> int:
    return gate.get("/rate_limits/me").json()["buckets"]["uploads"]["downloaded_bytes"]


def test_a_known_length_is_admitted_to_the_last_byte_or_refused_before_the_head(bytegate, storage, ledger, zero_copy):
    gate = bytegate(one_bucket(download_limit=3_000_000))
    with gate.connect() as connection:
        assert connection.request("GET", "/2000000").body == content(2_000_000)
        refused = connection.request("GET", "/1000001")
    assert (refused.status, refused.json()["type"]) == (429, "RATE_LIMITED")
    assert 0 < refused.number("retry-after") <= 3600
    assert gate.get("/1000000").body == content(1_000_000)
    assert (gate.get("/1").status, downloaded(gate)) == (429, 3_000_000)
    assert gate.get("/1", source="127.0.0.2").status == 200


def test_a_download_that_could_never_fit_is_not_told_to_wait(bytegate, storage, ledger):
    gate = bytegate(one_bucket(download_limit=1000))
    refused = gate.get("/1001")
    assert (refused.status, "retry-after" in refused.headers, downloaded(gate)) == (413, False, 0)


def test_simultaneous_downloads_share_the_quota_exactly(bytegate, storage, ledger):
    gates = [bytegate(one_bucket(download_limit=500_000)) for _ in range(2 if ledger == "redis" else 1)]
    statuses = ThreadPoolExecutor(20).map(lambda number: gates[number % len(gates)].get("/100000").status, range(20))
    assert sorted(statuses) == [200] * 5 + [429] * 15


def test_an_unknown_length_is_cut_and_never_looks_whole(bytegate, storage, ledger):
    gate = bytegate(one_bucket(download_limit=1_000_000))
    storage.script(answer(200, [content(100_000)] * 3))
    assert gate.get("/fits").body == content(100_000) * 3

    def overrun(exchange):
        exchange.send_head(200, {"Transfer-Encoding": "chunked"})
        exchange.wire.send(chunk(b"start"))
        exchange.stall()
        exchange.wire.send(chunk(content(700_000)) + b"0\r\n\r\n")

    storage.script(overrun)
    received = 0
    with gate.connect() as connection:
        connection.send_request("GET", "/overruns")
        assert connection.response_head().status == 200
        storage.release()
        with pytest.raises((EOFError, ConnectionError)):
            for piece in connection.read_chunks():
                received += len(piece)
    assert 300_000 + received <= downloaded(gate) <= 1_000_000


def test_head_and_304_cost_no_bytes_and_a_range_only_its_own(bytegate, ledger):
    gate = bytegate(settings(storage={"directory": "data"}) + one_bucket(download_limit=1000))
    created = gate.put("/b/file", content(5000))
    spent = len(created.body)
    assert gate.get("/b/file", {"Range": f"bytes={spent}-999"}).status == 206
    assert downloaded(gate) == 1000
    head = gate.request("HEAD", "/b/file")
    assert (head.status, head.number("content-length")) == (200, 5000)
    assert gate.get("/b/file", {"If-None-Match": created.headers["etag"]}).status == 304
    assert gate.get("/b/file", {"Range": "bytes=0-0"}).status == 429


def test_a_length_on_a_reply_without_a_body_is_not_charged(bytegate, storage, ledger):
    gate = bytegate(one_bucket(download_limit=1000))
    storage.script(answer(304, headers={"Content-Length": 5000}))
    assert (gate.get("/cached").status, gate.request("HEAD", "/5000").status, downloaded(gate)) == (304, 200, 0)


def test_an_upload_that_storage_took_is_not_reported_as_refused(bytegate, storage, ledger):
    gate = bytegate(one_bucket(download_limit=1000))
    assert gate.get("/1000").status == 200
    response = gate.put("/50", b"file")
    assert (response.status == 200) == any(request.method == "PUT" for request in storage.requests)


def test_bytes_that_storage_never_sent_are_refunded(bytegate, storage, ledger, zero_copy):
    gate = bytegate(one_bucket(download_limit=10_000_000))

    def break_off(exchange):
        exchange.send_head(200, {"Content-Length": 9_000_000})
        exchange.wire.send(bytes(100_000))
        exchange.stall()
        exchange.close()

    storage.script(break_off)
    with gate.connect() as connection:
        connection.send_request("GET", "/a")
        assert connection.response_head().status == 200
        assert sum(map(len, connection.read_exactly(100_000))) == 100_000
        assert downloaded(gate) == 9_000_000
        storage.release()
        assert connection.read_until_closed() == b""
    eventually(lambda: downloaded(gate), 100_000)


def test_a_client_that_leaves_gets_back_what_it_was_not_sent(bytegate, storage, ledger, zero_copy):
    gate = bytegate(one_bucket(download_limit="10GB"))

    def endless(exchange):
        exchange.send_head(200, {"Content-Length": 10**10})
        with contextlib.suppress(OSError):
            for _ in range(100):
                exchange.wire.send(bytes(1_000_000))

    storage.script(endless)
    with gate.connect() as connection:
        connection.send_request("GET", "/a")
        assert connection.response_head().status == 200
        assert sum(map(len, connection.read_exactly(500_000))) == 500_000
    wait_until(lambda: 500_000 <= downloaded(gate) <= 100_000_000, "the refund")


def test_a_short_chunked_answer_to_a_write_is_not_cut(bytegate, storage, ledger):
    storage.script(answer(201, [b"stored as number 42"]))
    response = bytegate(one_bucket(download_limit=10)).put("/file", b"file")
    assert (response.status, response.body) == (201, b"stored as number 42")


def test_a_client_that_leaves_a_download_is_not_logged_as_a_failure_of_storage(bytegate, storage, zero_copy):
    storage.script(answer(200, content(1_000_000) * 40))
    gate = bytegate(one_bucket(download_limit="1GB"))
    with gate.connect() as client:
        client.send_head("GET", "/file")
        client.response_head()
        assert sum(map(len, client.read_exactly(1_000_000))) == 1_000_000
    assert "outcome=aborted" in wait_until(lambda: gate.stdout, "the log line")
