"""What a client gets back when an upload fails."""

import socket
import threading

import pytest

from support.gate import one_bucket, settings
from support.ports import free_port
from support.storage import answer
from support.uploads import KB, MB, begin_upload, pieces, spent
from support.waiting import eventually, wait_until
from support.wire import LAST_CHUNK, chunk, content

pytestmark = pytest.mark.usefixtures("ledger")

QUOTA = one_bucket(limit=10, file_size_limit="2MB")
both_framings = pytest.mark.parametrize("body", [bytes(MB), pieces(bytes(MB))], ids=["declared", "chunked"])


def assert_only_the_request_is_charged(gate, reply, status):
    assert reply.status == status
    assert (reply.number("x-ratelimit-request-count"), reply.number("x-ratelimit-sent-bytes")) == (1, 0)
    assert spent(gate) == (1, 0)


@pytest.mark.parametrize("leave", ["close", "reset"])
@pytest.mark.parametrize("length", [MB, None], ids=["declared", "chunked"])
def test_a_client_that_goes_away_pays_only_for_what_was_forwarded(bytegate, storage, leave, length):
    gate = bytegate(QUOTA)
    getattr(begin_upload(gate, storage, 300 * KB, of=length), leave)()
    assert not storage.finished()[0].complete
    eventually(lambda: spent(gate), (1, 300 * KB))


def test_a_client_that_leaves_after_its_last_byte_gets_nothing_back(bytegate, storage):
    storage.script(answer(stall=True))
    gate = bytegate(QUOTA, admin=True)
    begin_upload(gate, storage, MB, of=MB).reset()
    storage.release()
    eventually(lambda: gate.metric("bytegate_uploads_in_flight"), 0)
    assert spent(gate) == (1, MB)


@pytest.mark.parametrize("length", [MB, None], ids=["declared", "chunked"])
def test_a_stalled_client_gets_408_and_pays_only_for_what_was_forwarded(bytegate, storage, length):
    gate = bytegate(settings(timeouts={"body_idle": 1}) + QUOTA)
    with begin_upload(gate, storage, 300 * KB, of=length) as client:
        reply = client.response()
    assert (reply.status, reply.number("x-ratelimit-sent-bytes")) == (408, 300 * KB)
    assert not storage.finished()[0].complete
    assert spent(gate) == (1, 300 * KB)


@pytest.mark.parametrize("status", [200, 409])
def test_an_answer_before_the_body_ends_refunds_the_rest(bytegate, storage, status):
    def answer_midway(exchange):
        exchange.read_body(at_least=300 * KB)
        exchange.reply(status, b"enough")
        exchange.read_body()

    storage.script(answer_midway)
    gate = bytegate(QUOTA)
    with begin_upload(gate, storage, 300 * KB, of=MB) as client:
        reply = client.response()
    assert (reply.status, reply.body) == (status, b"enough")
    eventually(lambda: spent(gate), (1, 300 * KB))
    assert storage.finished()[0].received == 300 * KB


@both_framings
def test_unreachable_storage_is_502_and_refunds_all_bytes(bytegate, body):
    gate = bytegate(settings(storage={"url": f"http://127.0.0.1:{free_port()}"}) + QUOTA)
    assert_only_the_request_is_charged(gate, gate.put("/file", body), 502)


@both_framings
def test_storage_that_resets_in_mid_body_is_502_and_refunds_all_bytes(bytegate, storage, body):
    storage.script(lambda exchange: (exchange.read_body(at_least=300 * KB), exchange.reset()))
    gate = bytegate(QUOTA)
    assert_only_the_request_is_charged(gate, gate.put("/file", body), 502)


def test_an_answer_that_is_not_http_is_502_and_refunds_all_bytes(bytegate, storage):
    storage.script(lambda exchange: (exchange.read_body(), exchange.wire.send(b"220 mail ready\r\n\r\n")))
    gate = bytegate(QUOTA)
    assert_only_the_request_is_charged(gate, gate.put("/file", bytes(MB)), 502)


@both_framings
def test_silent_storage_is_504_and_refunds_all_bytes(bytegate, storage, body):
    storage.script(answer(stall=True))
    gate = bytegate(settings(timeouts={"response": "500ms"}) + QUOTA)
    assert_only_the_request_is_charged(gate, gate.put("/file", body), 504)


@both_framings
def test_a_5xx_from_storage_is_passed_on_and_refunds_all_bytes(bytegate, storage, body):
    storage.script(answer(507, b"disk full"))
    gate = bytegate(QUOTA)
    reply = gate.put("/file", body)
    assert reply.body == b"disk full"
    assert_only_the_request_is_charged(gate, reply, 507)


@pytest.mark.parametrize("status", [400, 403])
def test_a_4xx_after_the_whole_body_refunds_nothing(bytegate, storage, status):
    storage.script(answer(status))
    gate = bytegate(QUOTA)
    assert gate.put("/file", bytes(MB)).number("x-ratelimit-sent-bytes") == MB
    assert spent(gate) == (1, MB)


def two_buckets(**first: object) -> str:
    quota = {"reset_after": 3600, "limit": 10, "file_size_limit": "1MB"}
    return settings(buckets={"a": quota | first, "b": quota}, routes=[{"path": "/*", "buckets": ["a", "b"]}])


def test_a_refund_reaches_every_bucket_of_the_route(bytegate, storage):
    storage.script(answer(500))
    gate = bytegate(two_buckets())
    assert gate.put("/file", bytes(MB)).status == 500
    assert spent(gate, "a") == spent(gate, "b") == (1, 0)


@both_framings
@pytest.mark.parametrize(("status", "kept"), [(401, 0), (307, 0), (403, MB), (200, MB)])
def test_refund_statuses_give_back_the_bytes_of_their_own_bucket(bytegate, storage, body, status, kept):
    storage.script(answer(status))
    gate = bytegate(two_buckets(refund_statuses=[307, 401]))
    reply = gate.put("/file", body)
    assert (reply.status, reply.number("x-ratelimit-sent-bytes")) == (status, kept)
    assert (spent(gate, "a"), spent(gate, "b")) == ((1, kept), (1, MB))


def test_refund_statuses_are_storage_s_and_never_our_own(bytegate, storage):
    gate = bytegate(settings(timeouts={"body_idle": 1}) + two_buckets(refund_statuses=[408]))
    with begin_upload(gate, storage, KB, of=MB) as stalled:
        assert stalled.response().status == 408
    assert spent(gate, "a") == (1, KB)


def test_a_refund_does_not_go_to_a_later_window(bytegate, storage):
    storage.script(answer(500, stall=True))
    gate = bytegate(one_bucket(reset_after=2, limit=10, file_size_limit="2MB"))
    with begin_upload(gate, storage, MB, of=MB) as failing:
        eventually(lambda: spent(gate), (0, 0))
        assert gate.put("/later", content(300 * KB)).status == 200
        storage.release()
        assert failing.response().status == 500
    # On a very slow machine the later window is over too; a wrong refund would leave (1, 0).
    assert spent(gate) in ((1, 300 * KB), (0, 0))


def test_a_refund_does_not_bring_back_a_counter_that_was_reset(bytegate, storage):
    storage.script(answer(500, stall=True))
    gate = bytegate(QUOTA, admin=True)
    with begin_upload(gate, storage, MB, of=MB) as failing:
        assert gate.api("reset", client="ip:127.0.0.1").status == 200
        storage.release()
        assert failing.response().status == 500
    assert spent(gate) == (0, 0)
    assert [gate.put("/file", bytes(size)).status for size in (2 * MB, 1)] == [200, 429]


def keep_and_give_up(size: int, ending: str, silence: float):
    """Storage that keeps `size` bytes, and fails the upload when no more have come for `silence`."""

    def handle(exchange):
        exchange.read_body(at_least=size)
        assert not silence or exchange.wire.is_silent(silence)
        exchange.reply(500) if ending == "500" else getattr(exchange, ending)()

    return handle


@pytest.mark.parametrize("ending", ["close", "reset", "500"])
@pytest.mark.parametrize(("length", "silence"), [(1500 * KB + 1, 0), (1500 * KB + 1, 0.7), (None, 0)])
def test_storage_that_gives_up_on_a_silent_client_refunds_only_what_was_not_sent(
    bytegate, storage, ending, length, silence
):
    storage.script(keep_and_give_up(1500 * KB, ending, silence))
    gate = bytegate(QUOTA)
    with begin_upload(gate, storage, 1500 * KB, of=length) as client:
        reply = client.response()
    assert (reply.status, reply.number("x-ratelimit-sent-bytes")) == (500 if ending == "500" else 502, 1500 * KB)
    assert gate.put("/again", bytes(1500 * KB)).status == 429


@pytest.mark.parametrize("limit", ["max_file_size", "file_size_limit"])
def test_a_prompt_client_is_refunded_even_if_its_next_chunk_would_not_have_fitted(bytegate, storage, limit):
    gate = bytegate(one_bucket(**{"file_size_limit": "2MB", limit: 2 * KB}), admin=True)

    def charged() -> int:
        gate.api("reset", client="ip:127.0.0.1")
        has_reset = threading.Event()
        storage.script(lambda exchange: (exchange.read_body(at_least=KB), exchange.reset(), has_reset.set()))
        with gate.connect() as client:
            client.send_head("PUT", "/file", chunked=True)
            client.send(chunk(bytes(KB)))
            wait_until(has_reset.is_set, "storage to reset")
            client.send(chunk(bytes(2 * KB)) + LAST_CHUNK)
            return client.response().number("x-ratelimit-sent-bytes")

    # On a busy machine a try can take so long that the client does count as slow.
    assert any(charged() == 0 for _ in range(10))


def test_a_client_that_trickles_until_storage_gives_up_pays_too(bytegate, storage):
    storage.script(keep_and_give_up(MB + 20, "close", 0))
    gate = bytegate(QUOTA)
    with begin_upload(gate, storage, MB, of=2 * MB) as client:
        while client.is_silent(0.05):
            client.send(b"x")
        assert client.response().status == 502
    assert MB + 20 <= spent(gate)[1] < MB + KB


def test_storage_that_gives_up_on_a_paced_upload_refunds_only_what_was_not_sent(bytegate, storage):
    storage.script(lambda exchange: (exchange.read_body(at_least=MB + 20), exchange.close()))
    gate = bytegate(
        one_bucket(reset_after=50_000, file_size_limit="1MB", algorithm="gcra", on_exceed="pace"), admin=True
    )
    assert gate.put("/file", bytes(2 * MB)).status == 502
    assert gate.metric("bytegate_refunded_bytes_total") < 500 * KB


@pytest.mark.parametrize(("reads_it", "charged"), [(False, MB), (True, 0)])
def test_a_last_byte_after_a_long_gap_earns_a_refund_only_if_storage_read_it(bytegate, storage, reads_it, charged):
    def fail(exchange):
        exchange.read_body(at_least=MB - 1)
        exchange.wire.socket.recv(1, 0 if reads_it else socket.MSG_PEEK)
        exchange.close()

    storage.script(fail)
    gate = bytegate(QUOTA)
    with begin_upload(gate, storage, MB - 1, of=MB) as client:
        assert client.is_silent(1)
        client.send(b"x")
        assert client.response().status == 502
    assert spent(gate) == (1, charged)
