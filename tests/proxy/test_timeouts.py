"""Timeouts end what has stopped, and never what is only slow."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.gate import one_bucket, settings
from support.storage import answer
from support.uploads import KB, MB, pieces, spent
from support.waiting import eventually
from support.wire import LAST_CHUNK, chunk, content, digest

QUOTA = one_bucket(limit=10, file_size_limit="1GB")
# More than the socket buffers between a sender and a reader that has stopped can hold.
BEYOND_BUFFERS = 24 * MB


def trickle(data: bytes, seconds: float):
    for piece in pieces(data, len(data) // 30):
        yield piece
        time.sleep(seconds / 30)


def test_steady_slow_transfers_outlast_every_timeout(bytegate, storage):
    gate = bytegate(settings(timeouts={"header": 2, "body_idle": 2, "response": 2, "connect": 2}) + QUOTA)
    data = content(300 * KB)

    def handle(exchange):
        exchange.read_body()
        exchange.send_head(200, {"Content-Length": len(data)})
        for piece in trickle(data, 3) if exchange.method == "GET" else [data]:
            exchange.wire.send(piece)

    def declared_upload():
        with gate.connect() as client:
            client.send_head("PUT", "/file", length=len(data))
            for piece in trickle(data, 3):
                client.send(piece)
            return client.response()

    storage.handler = handle
    with ThreadPoolExecutor() as pool:
        transfers = [
            pool.submit(declared_upload),
            pool.submit(gate.put, "/file", trickle(data, 3)),
            pool.submit(gate.get, "/file"),
        ]
    assert [(transfer.result().status, transfer.result().body) for transfer in transfers] == [(200, data)] * 3
    assert [exchange.body for exchange in storage.requests if exchange.method == "PUT"] == [data] * 2


@pytest.mark.parametrize(
    "opening",
    [b"", b"PUT /file HTTP/1.1\r\nHost: a\r\n", b"PRI * HTTP/2"],
    ids=["silent", "half a head", "half a preface"],
)
def test_a_connection_that_sends_no_whole_head_is_closed(bytegate, storage, opening):
    with bytegate(settings(timeouts={"header": "500ms"}) + QUOTA).connect() as client:
        client.send(opening)
        farewell = client.read_until_closed()
    assert farewell == b"" or farewell.startswith((b"HTTP/1.1 400", b"HTTP/1.1 408"))


@pytest.mark.parametrize("size", [KB, MB])
def test_an_idle_connection_is_closed_after_a_request(bytegate, storage, size):
    with bytegate(settings(timeouts={"idle": "500ms", "header": 100}) + QUOTA).connect() as client:
        assert client.request("PUT", "/file", bytes(size)).status == 200
        assert client.read_until_closed() == b""


@pytest.mark.parametrize("chunked", [False, True])
def test_backpressure_from_storage_is_not_the_clients_stall(bytegate, storage, chunked):
    storage.script(lambda exchange: (time.sleep(2.5), answer()(exchange)))
    gate = bytegate(settings(timeouts={"body_idle": 1}) + QUOTA)
    data = content(MB) * (BEYOND_BUFFERS // MB)
    with gate.connect() as client:
        head = client.head("PUT", "/file", length=None if chunked else len(data), chunked=chunked)
        client.send(head + (chunk(data) + LAST_CHUNK if chunked else data))
        assert client.response().status == 200
    assert storage.finished()[0].digest == digest(data)


def test_storage_that_stops_reading_for_good_is_504_and_refunded(bytegate, storage):
    storage.script(lambda exchange: (exchange.stall(), exchange.close()))
    gate = bytegate(settings(timeouts={"response": 1}) + QUOTA)
    assert gate.put("/file", bytes(BEYOND_BUFFERS)).status == 504
    assert spent(gate) == (1, 0)


def test_a_download_that_storage_stops_sending_is_cut(bytegate, storage):
    def half_an_answer(exchange):
        exchange.send_head(200, {"Content-Length": MB})
        exchange.wire.send(bytes(300 * KB))
        exchange.stall()

    storage.script(half_an_answer)
    with bytegate(settings(timeouts={"response": 1, "body_idle": 1}) + QUOTA).connect() as client:
        client.send_head("GET", "/file")
        assert client.response_head().status == 200
        assert client.read_until_closed() == bytes(300 * KB)


def test_a_client_that_stops_reading_a_download_is_dropped(bytegate, storage):
    storage.script(answer(200, bytes(BEYOND_BUFFERS)))
    with bytegate(settings(timeouts={"body_idle": 1}) + QUOTA).connect() as client:
        client.send_head("GET", "/file")
        storage.started()
        eventually(lambda: storage.open_connections, 0)
        assert len(client.read_until_closed()) < BEYOND_BUFFERS


@pytest.mark.parametrize("chunked", [False, True])
def test_storage_that_still_reads_what_the_kernel_holds_is_not_late(bytegate, storage, chunked):
    def read_steadily(exchange):
        exchange.wire.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * KB)
        while not exchange.complete:
            exchange.read_body(at_least=exchange.received + 1)
            time.sleep(max(0, began + exchange.received / (700 * KB) - time.monotonic()))
        exchange.reply()

    storage.script(read_steadily)
    gate = bytegate(settings(timeouts={"response": 1}) + QUOTA)
    data, began = content(3 * MB), time.monotonic()
    assert gate.put("/file", pieces(data) if chunked else data).status == 200
    assert spent(gate) == (1, 3 * MB)


def test_a_client_that_still_reads_what_the_kernel_holds_is_not_idle(bytegate, storage):
    storage.script(answer(200, content(2 * MB)))
    with bytegate(settings(timeouts={"idle": 1}) + QUOTA).connect() as client:
        client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * KB)
        client.send_head("GET", "/file")
        client.response_head()
        for _ in range(40):
            assert sum(map(len, client.read_exactly(50 * KB))) == 50 * KB
            time.sleep(0.08)
        assert client.request("GET", "/next").status == 200


def test_a_refused_client_may_pause_as_long_as_an_admitted_one(bytegate, storage):
    with bytegate(one_bucket(max_file_size="1MB")).connect() as client:
        client.send(client.head("PUT", "/file", length=BEYOND_BUFFERS) + bytes(MB))
        time.sleep(6)
        client.send(bytes(BEYOND_BUFFERS - MB))
        assert client.response().status == 413
