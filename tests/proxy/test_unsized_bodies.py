"""Bodies without a declared length are charged as they arrive, and cut where the quota ends."""

import pytest

from support.gate import one_bucket, settings
from support.uploads import EXPECT, KB, MB, at_once, begin_upload, pieces, spent
from support.waiting import eventually
from support.wire import LAST_CHUNK, chunk, content

pytestmark = pytest.mark.usefixtures("ledger")

SIZE_HINTS = ["x-amz-decoded-content-length", "X-Expected-Entity-Length"]


def test_bytes_are_charged_as_they_arrive_and_before_storage_has_them(bytegate, storage):
    gate = bytegate(one_bucket(limit=5, file_size_limit="10MB"))
    with gate.connect() as client:
        client.send_head("PUT", "/file", chunked=True)
        storage.started()
        assert spent(gate) == (1, 0)
        total = 0
        for size in (1, 10 * KB, 700 * KB):
            client.send(chunk(bytes(size)))
            total += size
            storage.wait_for_bytes(total)
            assert spent(gate) == (1, total)
        client.send(LAST_CHUNK)
        assert client.response().number("x-ratelimit-sent-bytes") == total


@pytest.mark.parametrize(("size", "chunk_size"), [(MB, 50 * KB), (5 * KB, 1)])
def test_a_stream_of_exactly_the_quota_passes_however_it_is_framed(bytegate, storage, size, chunk_size):
    gate = bytegate(one_bucket(file_size_limit=size, max_file_size=size))
    reply = gate.put("/file", pieces(content(size), chunk_size))
    assert (reply.status, reply.number("x-ratelimit-sent-bytes")) == (200, size)
    [upload] = storage.finished()
    assert upload.complete and upload.chunked
    assert upload.body == content(size)


def test_an_overrunning_stream_is_cut_and_storage_never_sees_it_end(bytegate, storage):
    gate = bytegate(one_bucket(limit=5, file_size_limit="2MB"))
    assert gate.put("/first", bytes(MB)).status == 200
    with begin_upload(gate, storage, 900 * KB, of=None) as client:
        client.send(chunk(bytes(100 * KB + 1)) + LAST_CHUNK)
        refusal = client.response()
    assert (refusal.status, refusal.json()["type"]) == (429, "RATE_LIMITED")
    assert refusal.number("retry-after") > 0
    assert refusal.number("x-ratelimit-byte-max") == 2 * MB
    assert not storage.finished(2)[1].complete
    assert storage.received <= refusal.number("x-ratelimit-sent-bytes") <= 2 * MB
    eventually(lambda: spent(gate), (2, storage.received))


@pytest.mark.parametrize("limit", ["max_file_size", "file_size_limit"])
@pytest.mark.parametrize("size", [MB + 1, 20 * MB])
def test_a_stream_that_could_never_fit_is_cut_with_413(bytegate, storage, limit, size):
    gate = bytegate(one_bucket(limit=5, **{limit: "1MB"}))
    refusal = gate.put("/file", pieces(bytes(size)))
    assert refusal.status == 413
    assert "retry-after" not in refusal.headers
    assert not storage.finished()[0].complete
    assert storage.received <= MB
    assert spent(gate)[0] == 1


def test_racing_streams_never_get_a_byte_over_the_quota(bytegate, storage):
    gate = bytegate(one_bucket(file_size_limit="3MB"))
    statuses = at_once(12, lambda n: gate.put(f"/{n}", pieces(content(MB, n))).status)
    assert set(statuses) <= {200, 429}
    whole = {exchange.target for exchange in storage.finished() if exchange.complete}
    assert whole == {f"/{n}" for n, status in enumerate(statuses) if status == 200}
    assert 0 < storage.received <= spent(gate)[1] <= 3 * MB


def test_racing_streams_that_fit_exactly_all_pass(bytegate, storage):
    gate = bytegate(one_bucket(file_size_limit=12 * 300 * KB))
    assert at_once(12, lambda n: gate.put(f"/{n}", pieces(bytes(300 * KB))).status) == [200] * 12


def test_an_idle_stream_holds_no_quota_in_reserve(bytegate, storage):
    gate = bytegate(one_bucket(file_size_limit="1MB"))
    with begin_upload(gate, storage, 1, of=None):
        assert gate.put("/rest", bytes(MB - 1)).status == 200


@pytest.mark.parametrize("hint", SIZE_HINTS)
def test_a_size_hint_refuses_early(bytegate, storage, hint):
    gate = bytegate(one_bucket(limit=5, file_size_limit="1MB"))
    gate.put("/first", bytes(600 * KB))
    for size, status in ((500 * KB, 429), (2 * MB, 413)):
        with gate.connect() as client:
            client.send_head("PUT", "/file", EXPECT | {hint: size}, chunked=True)
            assert client.response().status == status
    assert spent(gate) == (1, 600 * KB)
    assert len(storage.requests) == 1


@pytest.mark.parametrize("hint", SIZE_HINTS)
def test_a_size_hint_is_never_what_is_charged(bytegate, storage, hint):
    gate = bytegate(one_bucket(limit=5, file_size_limit="1MB"))
    for claimed in (1, 500 * KB, "many"):
        assert gate.put("/file", pieces(bytes(100 * KB)), {hint: claimed}).status == 200
    assert spent(gate) == (3, 300 * KB)
    assert gate.put("/file", pieces(bytes(800 * KB)), {hint: 1}).status == 429


def test_a_batch_that_one_bucket_refuses_is_charged_to_none(bytegate, storage):
    buckets = {
        name: {"reset_after": 3600, "file_size_limit": size} for name, size in (("wide", "10MB"), ("narrow", "1MB"))
    }
    gate = bytegate(settings(buckets=buckets, routes=[{"path": "/*", "buckets": ["wide", "narrow"]}]))
    with begin_upload(gate, storage, MB, of=None) as client:
        client.send(chunk(bytes(KB)))
        assert client.response().number("x-ratelimit-byte-max") == MB
    assert spent(gate, "wide")[1] == spent(gate, "narrow")[1] == MB


def test_a_cut_stream_is_told_to_wait_until_all_of_it_fits(bytegate, storage, ledger):
    """The quota refills at 1 kB a second."""
    gate = bytegate(one_bucket(algorithm="gcra", reset_after=100, file_size_limit="100kB"))
    assert gate.put("/a", bytes(60 * KB)).status == 200
    with begin_upload(gate, storage, 39 * KB, of=None) as client:
        client.send(chunk(bytes(40 * KB)))
        refusal = client.response()
    assert refusal.status == 429
    assert 80 <= refusal.number("retry-after") <= 100
