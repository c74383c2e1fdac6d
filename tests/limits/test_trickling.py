"""A byte now and then holds neither a connection nor a reservation for ever."""

import contextlib
import socket
import time
from collections.abc import Callable

import pytest
from h2.settings import SettingCodes

from support.http1 import Connection
from support.storage import answer
from support.waiting import PATIENCE, eventually
from support.wire import chunk, content

BODY_IDLE = 0.4
DRIP = BODY_IDLE / 8


def drip(connections: dict[Connection, bytes], also: Callable[[], bool] = lambda: False) -> None:
    """Sends each connection its bytes again and again until it has something to read, and while `also` is busy."""
    deadline, waiting = time.monotonic() + PATIENCE, dict(connections)
    while also() | bool(waiting):
        assert time.monotonic() < deadline, "trickling was never stopped"
        time.sleep(DRIP)
        for connection in list(waiting):
            with contextlib.suppress(ConnectionError):
                if connection.is_silent(0.001):
                    connection.send(waiting[connection])
                    continue
            del waiting[connection]


def read_at(connection, rate: int) -> None:
    """Makes an HTTP/2 client take `rate` bytes a second."""
    acknowledge = connection.state.acknowledge_received_data

    def slowly(size: int, stream: int) -> None:
        time.sleep(size / rate)
        acknowledge(size, stream)
        connection.flush()

    connection.state.acknowledge_received_data = slowly


def test_trickled_bodies_get_408_and_give_back_their_reservations(capped, storage, zero_copy):
    """All framings at once, since the rate is judged only after ten times body_idle."""
    gate = capped({"max_concurrent": 4}, timeouts={"body_idle": BODY_IDLE})
    with gate.connect() as small, gate.connect() as large, gate.connect() as chunked, gate.connect_h2() as http2:
        small.send_head("PUT", "/small", length=10_000)
        large.send_head("PUT", "/large", length=500_000_000)
        chunked.send_head("PUT", "/chunked", chunked=True)
        stream = http2.open("PUT", "/http2", {"content-length": 400_000_000})

        def drip_http2() -> bool:
            http2.ping()
            return not stream.response and bool(http2.send(stream, b"x"))

        drip({small: b"x", large: b"x", chunked: chunk(b"x")}, drip_http2)
        replies = [small.response(), large.response(), chunked.response(), http2.response(stream)]
    assert [reply.status for reply in replies] == [408] * 4
    assert not any(exchange.complete for exchange in storage.finished(4))

    def held() -> tuple[int, int]:
        usage = gate.api("usage", client="ip:127.0.0.1").json()["result"]["buckets"]["uploads"]
        return usage["sent_bytes"], usage["in_flight"]

    eventually(held, (storage.received, 0))


@pytest.mark.parametrize("opening", [b"1;extension=", b"1\r\nx\r\n0\r\ntrailer: "], ids=["extension", "trailer"])
def test_trickled_framing_is_a_stall(capped, storage, opening):
    with capped(timeouts={"body_idle": BODY_IDLE}).connect() as connection:
        connection.send(connection.head("PUT", "/a", chunked=True) + opening)
        drip({connection: b"a"})
        assert connection.response().status == 408
    assert not any(exchange.complete for exchange in storage.finished(1))


def test_a_trickled_head_does_not_outlast_the_header_timeout(capped, storage):
    with capped(timeouts={"header": BODY_IDLE}).connect() as connection:
        connection.send(b"PUT /a HTTP/1.1\r\nCookie: ")
        drip({connection: b"a"})
        assert connection.read_until_closed()[:12] in (b"", b"HTTP/1.1 408")
    assert not storage.requests


def test_an_http2_client_that_reads_slowly_but_steadily_is_not_cut(capped, storage):
    """It takes a frame every 100 ms, and longer than every timeout over one read from storage."""
    body = content(900_000)
    storage.script(answer(body=body))
    with capped(timeouts={"body_idle": 1, "idle": 1, "header": 1}).connect_h2() as connection:
        read_at(connection, 160_000)
        assert connection.request("GET", "/a").body == body


def test_an_http1_client_that_reads_slowly_from_a_full_socket_is_not_cut(capped, storage, zero_copy):
    """For three timeouts it frees too little of the send buffer for the kernel to call the socket writable."""
    body = content(1_000_000) * 12
    storage.script(answer(body=body))
    with capped(timeouts={"body_idle": 1}).connect() as connection:
        connection.send_head("GET", "/a")
        connection.response_head()
        taken = 0
        for _ in range(30):
            taken += sum(map(len, connection.read_exactly(60_000)))
            time.sleep(0.1)
        assert b"".join(connection.read_exactly(len(body) - taken)) == body[taken:]


def test_an_untaken_http2_reply_is_reset_however_busy_its_connection_is(capped, storage):
    storage.script(answer(body=content(2_000_000)))
    gate = capped({"max_concurrent": 1}, timeouts={"body_idle": BODY_IDLE})
    with gate.connect_h2() as connection:
        connection.state.acknowledge_received_data = lambda size, stream: None
        stream = connection.open("GET", "/a", end=True)
        drip({}, lambda: connection.request("HEAD", "/rate_limits").status == 200 and stream.reset_code is None)
        assert gate.put("/b").status == 200


def test_uploads_that_await_their_answers_do_not_excuse_a_silent_neighbour(capped, storage):
    storage.script(answer(stall=True), answer(stall=True))
    with capped(timeouts={"body_idle": BODY_IDLE}, limits={"min_upload_rate": 0}).connect_h2() as connection:
        for _ in range(2):
            connection.send(connection.open("PUT", "/done"), b"x", end=True)
        storage.wait_for_bytes(2)
        assert connection.response(connection.open("PUT", "/silent", {"content-length": 1000})).status == 408


@pytest.mark.parametrize("window", [1 << 20, 1 << 24])
def test_an_http2_client_that_is_still_reading_a_finished_response_is_not_idle(capped, storage, window):
    body = content(2_000_000)
    storage.script(answer(body=body))
    with capped(timeouts={"body_idle": 1, "idle": 1, "header": 1}).connect_h2() as connection:
        connection.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64_000)
        connection.state.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: window})
        connection.state.increment_flow_control_window(window)
        read_at(connection, 400_000)
        assert connection.request("GET", "/a").body == body
        connection.ping()
        assert connection.goaway_code is None


def test_http2_streams_that_wait_their_turn_for_a_shared_window_are_not_stalled(capped, storage):
    body = content(200_000)
    storage.handler = answer(body=body)
    with capped(timeouts={"body_idle": 1}).connect_h2() as connection:
        read_at(connection, 600_000)
        streams = [connection.open("GET", "/a", end=True) for _ in range(20)]
        assert [connection.response(stream).body == body for stream in streams] == [True] * 20


def test_an_untaken_http2_response_is_reset_while_its_neighbours_are_taken(capped, storage):
    storage.handler = answer(body=content(300_000))
    with capped(timeouts={"body_idle": 1}).connect_h2() as connection:
        connection.state.increment_flow_control_window(1 << 20)
        acknowledge = connection.state.acknowledge_received_data
        left = connection.open("GET", "/left", end=True)
        connection.state.acknowledge_received_data = lambda size, stream: stream == left.id or acknowledge(size, stream)
        drip({}, lambda: connection.request("GET", "/taken").status == 200 and left.reset_code is None)
        assert not left.ended
