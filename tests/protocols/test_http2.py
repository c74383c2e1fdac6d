"""HTTP/2 from clients, towards storage that speaks HTTP/1.1."""

import time

import pytest
from h2.errors import ErrorCodes

from support.gate import one_bucket, settings
from support.process import run
from support.storage import answer, answer_early
from support.uploads import KB, MB, MIB, spent
from support.waiting import eventually
from support.wire import chunk, content, digest

QUOTA = one_bucket(limit=100, file_size_limit="3MB")
both_framings = pytest.mark.parametrize("length", [{"content-length": MB}, {}], ids=["declared", "undeclared"])


@pytest.mark.parametrize("declare", [True, False])
@pytest.mark.parametrize("secure", [True, False], ids=["tls", "prior-knowledge"])
def test_uploads_and_downloads_arrive_whole(bytegate, storage, certificates, secure, declare):
    storage.handler = answer(201, content(MB, 1))
    with bytegate(QUOTA, tls=certificates if secure else None).connect_h2() as client:
        reply = client.request("PUT", "/a//b%2Fc?d=+", content(2 * MB), declare=declare)
    assert (reply.status, reply.body, reply.number("x-ratelimit-sent-bytes")) == (201, content(MB, 1), 2 * MB)
    [upload] = storage.finished()
    assert (upload.target, upload.version, upload.chunked) == ("/a//b%2Fc?d=+", "HTTP/1.1", not declare)
    assert upload.body == content(2 * MB)


def test_host_is_built_and_cookies_are_joined(bytegate, storage):
    storage.handler = answer(200, [b"chunked"], {"Connection": "keep-alive", "Keep-Alive": "timeout=5"})
    gate = bytegate(QUOTA)
    with gate.connect_h2() as client:
        assert client.request("GET", "/file", headers=[("cookie", "a=1"), ("cookie", "b=2")]).body == b"chunked"
    [request] = storage.finished()
    assert request.headers.all("host") == [f"127.0.0.1:{gate.port}"]
    assert request.headers.all("cookie") == ["a=1; b=2"]
    assert not request.chunked


def test_trailers_pass_both_ways(bytegate, storage):
    def with_trailer(exchange):
        exchange.read_body()
        exchange.send_head(200, {"Transfer-Encoding": "chunked", "Trailer": "X-Stored"})
        exchange.wire.send(chunk(b"ok") + b"0\r\nX-Stored: yes\r\n\r\n")

    storage.script(with_trailer)
    with bytegate(QUOTA).connect_h2() as client:
        stream = client.open("PUT", "/file", {"trailer": "x-checksum", "te": "trailers"})
        client.send(stream, b"data")
        client.send_trailers(stream, {"x-checksum": "abc"})
        assert client.response(stream).trailers["x-stored"] == "yes"
    assert storage.finished()[0].trailers["x-checksum"] == "abc"


@pytest.mark.parametrize("length", [{"content-length": 2 * MB + 1}, {}], ids=["declared", "undeclared"])
def test_a_stream_over_quota_gets_a_whole_429_and_its_neighbour_finishes(bytegate, storage, ledger, length):
    with bytegate(QUOTA).connect_h2() as client:
        fitting = client.open("PUT", "/fits", {"content-length": MB})
        client.send(fitting, content(MB)[: 500 * KB])
        storage.started()
        over = client.open("PUT", "/over", length)
        client.send(over, bytes(2 * MB if length else 2 * MB + 1))
        refusal = client.response(over)
        assert (refusal.status, refusal.json()["type"]) == (429, "RATE_LIMITED")
        client.wait(lambda: over.reset_code is not None)
        assert over.reset_code == ErrorCodes.NO_ERROR
        client.send(fitting, content(MB)[500 * KB :], end=True)
        assert client.response(fitting).status == 200
    assert [(upload.target, upload.body) for upload in storage.finished() if upload.complete] == [
        ("/fits", content(MB))
    ]


@both_framings
@pytest.mark.parametrize(
    "ending", [ErrorCodes.CANCEL, ErrorCodes.NO_ERROR, None], ids=["cancel", "no-error", "hang-up"]
)
def test_a_body_that_is_reset_is_an_abort_to_storage_and_refunded(bytegate, storage, length, ending):
    gate = bytegate(QUOTA)
    with gate.connect_h2() as client:
        stream = client.open("PUT", "/file", length)
        client.send(stream, bytes(300 * KB))
        storage.wait_for_bytes(300 * KB)
        client.close() if ending is None else client.reset(stream, ending)
        assert not storage.finished()[0].complete
    eventually(lambda: spent(gate), (1, 300 * KB))


@pytest.mark.parametrize("sent", [50 * KB, 150 * KB], ids=["shorter", "longer"])
def test_a_body_that_belies_its_length_never_completes(bytegate, storage, sent):
    with bytegate(QUOTA).connect_h2() as client:
        stream = client.open("PUT", "/file", {"content-length": 100 * KB})
        storage.started()
        client.send(stream, bytes(sent), end=True)
        client.wait(lambda: stream.ended or stream.reset_code is not None)
    [upload] = storage.finished()
    assert not upload.complete and upload.received <= 100 * KB


@both_framings
def test_a_stalled_stream_gets_408(bytegate, storage, length):
    with bytegate(settings(timeouts={"body_idle": 1}) + QUOTA).connect_h2() as client:
        stream = client.open("PUT", "/file", length)
        client.send(stream, bytes(10 * KB))
        reply = client.response(stream)
    assert (reply.status, reply.number("x-ratelimit-sent-bytes")) == (408, 10 * KB)


def test_an_early_answer_from_storage_ends_only_its_stream(bytegate, storage):
    storage.script(answer_early(403, b"denied", close=True))
    with bytegate(one_bucket(file_size_limit="1GB")).connect_h2() as client:
        assert client.request("PUT", "/file", bytes(30 * MB)).body == b"denied"
        assert client.request("PUT", "/file", bytes(MB)).status == 200


def test_an_idle_connection_is_closed(bytegate, storage):
    with bytegate(settings(timeouts={"idle": 1}) + QUOTA).connect_h2() as client:
        assert client.request("GET", "/file").status == 200
        with pytest.raises((EOFError, ConnectionError)):
            client.wait(lambda: False)


def test_windows_allow_several_mib_in_flight_but_are_bounded(bytegate, storage):
    """A sender moves one window per round trip: 4 MiB at 100 ms is 40 MiB/s."""
    with bytegate(QUOTA).connect_h2() as client:
        stream = client.open("PUT", "/file")
        client.ping()
        assert 4 * MIB <= client.window(stream)
        assert client.state.outbound_flow_control_window <= 64 * MIB


def send_until_blocked(client, stream) -> None:
    sent = 0
    while room := client.window(stream):
        sent += client.send(stream, bytes(room))
        client.ping()
        assert sent < 100 * MB, "the proxy buffers without bound"


def stall_then_refuse(exchange):
    exchange.stall()
    answer_early(409, close=True)(exchange)


def test_a_stream_that_storage_is_not_reading_does_not_hold_up_the_others(bytegate, storage):
    storage.script(stall_then_refuse)
    with bytegate(one_bucket(file_size_limit="1GB")).connect_h2() as client:
        stuck = client.open("PUT", "/stuck", {"content-length": 200 * MB})
        storage.started()
        send_until_blocked(client, stuck)
        assert client.request("PUT", "/other", content(MB)).status == 200


def test_a_stream_left_without_window_by_its_neighbours_is_not_stalling(bytegate, storage):
    storage.handler = lambda exchange: (stall_then_refuse if exchange.target == "/stuck" else answer())(exchange)
    with bytegate(settings(timeouts={"body_idle": 2}) + one_bucket(file_size_limit="10GB")).connect_h2() as client:
        while client.state.outbound_flow_control_window:
            send_until_blocked(client, client.open("PUT", "/stuck", {"content-length": 200 * MB}))
            time.sleep(0.2)
            client.ping()
        waiting = client.open("PUT", "/waiting", {"content-length": MB})
        time.sleep(3)
        storage.release()
        client.send(waiting, content(MB), end=True)
        assert client.response(waiting).status == 200


def test_head_has_a_length_and_no_body_also_when_it_is_refused(bytegate, storage):
    storage.handler = answer(200, bytes(MB))
    with bytegate(one_bucket(limit=1)).connect_h2() as client:
        admitted, refused = client.request("HEAD", "/file"), client.request("HEAD", "/file")
    assert (admitted.number("content-length"), admitted.body, refused.status, refused.body) == (MB, b"", 429, b"")


def test_expect_reaches_storage_and_a_client_that_stops_waiting_is_served(bytegate, storage):
    """hyper cannot send a 100 over HTTP/2, so clients send the body after their own timeout."""
    with bytegate(QUOTA).connect_h2() as client:
        stream = client.open("PUT", "/file", {"expect": "100-continue", "content-length": KB})
        assert storage.started()[0].headers["expect"] == "100-continue"
        client.send(stream, bytes(KB), end=True)
        assert client.response(stream).status == 200


@pytest.mark.parametrize(
    "framing", [{"Content-Length": MB}, {"Transfer-Encoding": "chunked"}], ids=["declared", "chunked"]
)
def test_a_download_that_storage_breaks_off_ends_in_an_error(bytegate, storage, framing):
    storage.script(
        lambda exchange: (exchange.send_head(200, framing), exchange.wire.send(chunk(b"part")), exchange.close())
    )
    with bytegate(QUOTA).connect_h2() as client:
        stream = client.open("GET", "/file", end=True)
        client.wait(lambda: stream.ended or stream.reset_code is not None)
    assert not stream.ended and stream.reset_code != ErrorCodes.NO_ERROR


def test_nghttp_uploads_on_many_streams_and_gets_exactly_the_quota(bytegate, storage, tmp_path):
    (tmp_path / "file").write_bytes(content(MB))
    gate = bytegate(QUOTA)
    result = run(
        ["nghttp", "--null-out", "--verbose", "--data", tmp_path / "file", *(f"{gate.url}/{n}" for n in range(10))]
    )
    assert (result.stdout.count(":status: 200"), result.stdout.count(":status: 429")) == (3, 7)
    assert [upload.digest for upload in storage.finished(3)] == [digest(content(MB))] * 3


def test_a_preface_that_arrives_in_pieces_is_recognised(bytegate):
    settings_frame = 4
    with bytegate(one_bucket(limit=1)).connect() as client:
        for piece in (b"P", b"RI * HTTP/2.0\r\n\r\n"):
            client.send(piece)
            assert client.is_silent(0.2)
        client.send(b"SM\r\n\r\n")
        assert b"".join(client.read_exactly(9))[3] == settings_frame
