"""`on_exceed = "pace"`: bodies are slowed to the refill rate instead of being refused."""

import contextlib
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.gate import one_bucket, settings
from support.storage import answer
from support.waiting import wait_until
from support.wire import chunk, content

RATE = 1_000_000
PACED = {"algorithm": "gcra", "on_exceed": "pace", "reset_after": 1}
# A whole quota passes at once, and the rest takes two and a half seconds.
BODY = content(RATE * 7 // 2)

Arrivals = list[tuple[float, int]]


def pieces(data: bytes, size: int = 50_000) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]


def receive(body: Iterable[bytes]) -> tuple[bytes, Arrivals]:
    """The body, and how much of it had come at which time."""
    data, arrivals = bytearray(), []
    for piece in body:
        data += piece
        arrivals.append((time.monotonic(), len(data)))
    return bytes(data), arrivals


def assert_paced(started: float, arrivals: Arrivals, what: str) -> None:
    assert all(count <= RATE * (1 + at - started) for at, count in arrivals), f"{what} ran ahead of the quota"

    # A busy machine only ever delays an arrival, so the rate is taken between the most punctual early and late ones.
    def most_punctual(least: float, most: float) -> tuple[float, int]:
        return min(
            ((at, count) for at, count in arrivals if least < count <= most),
            key=lambda point: point[0] - point[1] / RATE,
        )

    (early, few), (late, many) = most_punctual(1.2 * RATE, 1.9 * RATE), most_punctual(2.8 * RATE, len(BODY))
    assert (many - few) / (late - early) == pytest.approx(RATE, rel=0.05), what


def test_uploads_of_every_framing_keep_to_the_rate(bytegate, storage, ledger):
    gate, received = bytegate(one_bucket(file_size_limit=RATE, **PACED)), {}

    def record(exchange):
        length = exchange.headers.get("content-length")
        received[exchange.target] = receive(
            exchange.wire.read_exactly(int(length)) if length else exchange.wire.read_chunks()
        )
        exchange.reply(200)

    def over_http2(source):
        with gate.connect_h2(source) as connection:
            return connection.request("PUT", "/http2", BODY, declare=False)

    storage.handler, started = record, time.monotonic()
    with ThreadPoolExecutor(3) as pool:
        uploads = [
            pool.submit(gate.put, "/declared", BODY, source="127.0.0.2"),
            pool.submit(gate.put, "/chunked", pieces(BODY), source="127.0.0.3"),
            pool.submit(over_http2, "127.0.0.4"),
        ]
    assert [upload.result().status for upload in uploads] == [200] * len(received) == [200] * 3
    for target, (data, arrivals) in received.items():
        assert data == BODY
        assert_paced(started, arrivals, target)


def test_downloads_of_either_framing_keep_to_the_rate(bytegate, storage, ledger):
    gate = bytegate(one_bucket(download_limit=RATE, **PACED))
    storage.handler = lambda exchange: exchange.reply(200, pieces(BODY) if exchange.target == "/chunked" else BODY)

    def download(target, source):
        with gate.connect(source) as connection:
            started = time.monotonic()
            connection.send_request("GET", target)
            head = connection.response_head()
            data, arrivals = receive(
                connection.read_chunks() if head.headers.chunked else connection.read_exactly(len(BODY))
            )
        assert (head.status, data == BODY) == (200, True)
        assert_paced(started, arrivals, target)

    list(ThreadPoolExecutor(2).map(download, ["/declared", "/chunked"], ["127.0.0.2", "127.0.0.3"]))


def test_one_clients_streams_share_the_rate_evenly_across_instances(bytegate, storage, ledger):
    config = one_bucket(file_size_limit=RATE // 2, **PACED | {"reset_after": "500ms"})
    first = bytegate(config)
    second = bytegate(config) if ledger == "redis" else first

    def upload(gate, body):
        with contextlib.suppress(EOFError, OSError):
            gate.put("/a", body)

    started = time.monotonic()
    with ThreadPoolExecutor(3) as pool, first, second:
        for gate, body in [(first, BODY), (second, BODY), (second, pieces(BODY, 4_000))]:
            pool.submit(upload, gate, body)
        streams = storage.started(3)
        wait_until(
            lambda: storage.received > 0.8 * RATE and all(stream.received for stream in streams),
            "the burst to be spent",
        )
        before = [stream.received for stream in streams]
        storage.wait_for_bytes(sum(before) + 2 * RATE)
        gained = [stream.received - count for stream, count in zip(streams, before)]
        assert storage.received <= RATE * (0.5 + time.monotonic() - started)
    assert [share / sum(gained) for share in gained] == pytest.approx([1 / 3] * 3, abs=0.1)


def test_a_hard_quota_on_the_same_route_still_refuses(bytegate, storage, ledger):
    buckets = {
        "hard": {"reset_after": 3600, "file_size_limit": 1_000_000},
        "speed": PACED | {"reset_after": "100ms", "file_size_limit": 100_000},
    }
    gate = bytegate(settings(buckets=buckets, routes=[{"path": "/*", "buckets": ["hard", "speed"]}]))
    started = time.monotonic()
    admitted = gate.put("/fits", content(600_000))
    assert time.monotonic() - started >= 0.5
    assert (admitted.status, admitted.number("x-ratelimit-sent-bytes")) == (200, 600_000)

    assert gate.put("/never", content(1_000_001)).status == 413
    assert gate.put("/not-now", content(400_001)).status == 429
    assert gate.put("/overruns", pieces(content(600_000))).status == 429
    assert [request.target for request in storage.finished() if request.complete] == ["/fits"]
    assert storage.received <= 1_000_000


def test_a_paced_bucket_still_refuses_for_requests_and_file_size(bytegate, storage, ledger):
    gate = bytegate(one_bucket(limit=1, file_size_limit=1000, max_file_size=2000, **PACED | {"reset_after": 3600}))
    assert [gate.put("/a", bytes(size)).status for size in (2001, 1000, 1)] == [413, 200, 429]


def test_a_pause_longer_than_every_timeout_is_no_stall(bytegate, storage, ledger):
    timeouts = settings(timeouts={"header": 1, "body_idle": 1, "response": 1})
    gate = bytegate(timeouts + one_bucket(file_size_limit=1, download_limit=1, **PACED | {"reset_after": "1500ms"}))
    storage.handler = lambda exchange: answer(200, b"12" if exchange.method == "GET" else b"")(exchange)
    transfers = [(gate.connect, "PUT", [b"1", b"2"])]
    transfers += [
        (connect, *request)
        for connect in (gate.connect, gate.connect_h2)
        for request in [("PUT", b"12"), ("GET", None)]
    ]

    def transfer(number):
        connect, method, body = transfers[number]
        started = time.monotonic()
        with connect(f"127.0.0.{2 + number}") as connection:
            response = connection.request(method, "/a", body)
        assert (response.status, response.body) == (200, b"" if body else b"12")
        assert time.monotonic() - started >= 1.5

    list(ThreadPoolExecutor(len(transfers)).map(transfer, range(len(transfers))))


def test_a_client_that_stops_sending_is_still_a_stall(bytegate, storage, ledger):
    gate = bytegate(
        settings(timeouts={"body_idle": "300ms"}) + one_bucket(file_size_limit=1000, **PACED | {"reset_after": "100ms"})
    )
    with gate.connect() as connection:
        connection.send(connection.head("PUT", "/a", chunked=True) + chunk(bytes(3000)))
        assert connection.response().status == 408
    assert [(request.received, request.complete) for request in storage.finished(1)] == [(3000, False)]


def test_an_abandoned_upload_does_not_hold_up_the_next(bytegate, storage, ledger):
    gate = bytegate(one_bucket(file_size_limit=100_000, **PACED | {"reset_after": "200ms"}))
    with gate.connect() as connection:
        connection.send(connection.head("PUT", "/abandoned", length=10**12) + bytes(150_000))
        storage.wait_for_bytes(100_000)
        connection.reset()
    assert gate.put("/next", bytes(100_000)).status == 200
