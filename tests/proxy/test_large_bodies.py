"""Bodies large enough to be spliced from socket to socket keep every promise that copied ones do."""

import itertools
import os
import resource
import socket
import threading

import pytest

from support.gate import one_bucket, settings
from support.storage import answer, answer_early
from support.uploads import KB, MB, at_once, begin_upload, pieces, spent, usage
from support.waiting import eventually, wait_until
from support.wire import content, digest

QUOTA = one_bucket(limit=1000, file_size_limit="10GB", download_limit="10GB")
# One worker has one pool of pipes and of connections, so each request meets what the last one left behind.
ONE_WORKER = settings(workers=1) + QUOTA
SPLICED = "bytegate_zero_copy_bytes_total"


def echo(exchange):
    exchange.read_body()
    exchange.reply(200, exchange.body)


def descriptors(gate) -> set[int]:
    return {int(name) for name in os.listdir(f"/proc/{gate.pid}/fd")}


@pytest.mark.parametrize("direction", ["upload", "download"])
def test_bytes_are_spliced_unless_that_is_switched_off(bytegate, storage, zero_copy, direction):
    data = content(MB) * 16
    gate = bytegate(QUOTA, admin=True)
    if direction == "upload":
        assert gate.put("/file", data).status == 200
        assert storage.finished()[0].digest == digest(data)
    else:
        storage.script(answer(200, data))
        assert digest(gate.get("/file").body) == digest(data)
        eventually(lambda: usage(gate)["downloaded_bytes"], len(data))
    if zero_copy:
        # What came in with the head has already been read, and is copied.
        wait_until(lambda: 14 * MB < gate.metric(SPLICED) <= len(data), "the spliced bytes to be counted")
    else:
        assert gate.metric(SPLICED) == 0


def test_the_copying_path_serves_when_no_pipe_can_be_had(bytegate, storage):
    storage.handler = echo
    gate = bytegate(ONE_WORKER, admin=True)
    with gate.connect() as client:
        client.request("GET", "/rate_limits")
        taken = descriptors(gate)
        free = (number for number in itertools.count() if number not in taken)
        # Room for the connection to storage, but not for the two ends of a pipe.
        _, ceiling = itertools.islice(free, 2)
        usual = resource.prlimit(gate.pid, resource.RLIMIT_NOFILE)
        resource.prlimit(gate.pid, resource.RLIMIT_NOFILE, (ceiling, usual[1]))
        assert client.request("PUT", "/file", content(3 * MB)).body == content(3 * MB)
        resource.prlimit(gate.pid, resource.RLIMIT_NOFILE, usual)
    assert gate.metric(SPLICED) == 0


def test_both_connections_are_kept_across_bodies_of_every_size(bytegate, storage):
    storage.handler = echo
    sizes = [65535, 65536, 65537, 0, MB, 1, (1 << 20) + 1, 3 * MB, 65536]
    gate = bytegate(ONE_WORKER)
    with gate.connect() as client:
        for seed, size in enumerate(sizes):
            assert client.request("PUT", "/file", content(size, seed)).body == content(size, seed), size
        assert client.request("PUT", "/file", pieces(content(MB))).body == content(MB)
    assert storage.connections == 1
    assert spent(gate) == (len(sizes) + 1, sum(sizes) + MB)


def test_pipelined_requests_behind_large_bodies_are_each_judged_and_answered_in_order(bytegate, storage):
    storage.handler = echo
    bodies = [content(size, seed) for seed, size in enumerate([2 * MB, 10, 70 * KB, 0, 3 * MB, MB])]
    gate = bytegate(settings(workers=1) + one_bucket(limit=len(bodies), file_size_limit="1GB"))
    with gate.connect() as client:
        stream = b"".join(
            client.head("PUT", f"/{n}", length=len(body)) + body for n, body in enumerate([*bodies, b"over"])
        )
        sender = threading.Thread(target=client.send, args=(stream,))
        sender.start()
        assert [digest(client.response().body) for _ in bodies] == [digest(body) for body in bodies]
        assert client.response().status == 429
        sender.join()
    assert [exchange.target for exchange in storage.requests] == [f"/{n}" for n in range(len(bodies))]


def test_no_byte_past_the_declared_length_reaches_storage(bytegate, storage):
    surplus = []

    def look_for_more(exchange):
        exchange.read_body()
        exchange.reply(200, headers={"Connection": "close"})
        surplus.append(exchange.wire.read_until_closed())

    storage.script(look_for_more)
    gate = bytegate(QUOTA)
    with begin_upload(gate, storage, 100 * KB, of=MB) as client:
        client.send(content(MB)[100 * KB :] + b"\0" * 30 * KB)
        assert client.response().status == 200
    assert storage.finished()[0].body == content(MB)
    assert surplus == [b""]


def test_no_byte_past_the_declared_length_reaches_the_client_or_the_next_one(bytegate, storage):
    forged = b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nforged"
    storage.script(answer(200, content(MB) + forged, {"Content-Length": MB}), answer(200, b"honest"))
    with bytegate(ONE_WORKER).connect() as client:
        assert client.request("GET", "/first").body == content(MB)
        assert client.request("GET", "/second").body == b"honest"


def test_a_client_that_half_closes_after_its_body_gets_the_answer(bytegate, storage):
    with bytegate(QUOTA).connect() as client:
        client.send_request("PUT", "/file", content(MB))
        client.socket.shutdown(socket.SHUT_WR)
        assert client.response().status == 200


def test_content_stays_with_its_own_client_under_concurrency(bytegate, storage):
    storage.handler = echo
    gate = bytegate(QUOTA)

    def mismatches(index):
        bodies = [content(70 * KB + 211 * KB * turn + index, index * 10 + turn) for turn in range(5)]
        with gate.connect() as client:
            return sum(client.request("PUT", "/file", body).body != body for body in bodies)

    assert at_once(24, mismatches) == [0] * 24


def abort_upload_that_storage_is_not_reading(gate, storage):
    arrived, leaving = threading.Event(), threading.Event()
    storage.script(lambda exchange: (arrived.set(), leaving.wait(), exchange.reset()))
    with gate.connect() as client:
        client.send_head("PUT", "/aborted", length=100 * MB)
        wait_until(arrived.is_set, "the head to reach storage")
        client.socket.settimeout(0.2)
        with pytest.raises(TimeoutError):
            client.send(b"\xff" * 100 * MB)
        client.reset()
    leaving.set()


def abort_download_that_the_client_is_not_reading(gate, storage):
    storage.script(answer(200, b"\xff" * 40 * MB))
    with gate.connect() as client:
        client.send_head("GET", "/aborted")
        client.response_head()
        client.read_some()
        client.reset()


def have_storage_refuse_in_mid_upload(gate, storage):
    storage.script(answer_early(403, close=True))
    assert gate.put("/aborted", b"\xff" * 20 * MB).status == 403


@pytest.mark.parametrize(
    "abort",
    [
        abort_upload_that_storage_is_not_reading,
        abort_download_that_the_client_is_not_reading,
        have_storage_refuse_in_mid_upload,
    ],
)
def test_an_abort_leaves_nothing_behind_for_the_next_transfer(bytegate, storage, abort):
    storage.handler = echo
    gate = bytegate(ONE_WORKER)
    for seed in range(3):
        abort(gate, storage)
        storage.finished(2 * seed + 1)
        assert gate.put("/file", content(MB, seed)).body == content(MB, seed)


def test_aborts_leak_no_descriptors(bytegate, storage):
    gate = bytegate(ONE_WORKER)
    gate.put("/file", bytes(MB))
    before = len(descriptors(gate))
    for _ in range(40):
        begin_upload(gate, storage, 100 * KB, of=MB).reset()
    wait_until(lambda: len(descriptors(gate)) <= before + 4, "descriptors to be closed")


@pytest.mark.parametrize("ending", ["close", "reset"])
def test_a_download_that_storage_breaks_off_does_not_look_whole(bytegate, storage, ending):
    def break_off(exchange):
        exchange.send_head(200, {"Content-Length": MB})
        exchange.wire.send(content(MB)[: 300 * KB])
        exchange.stall()
        getattr(exchange, ending)()

    storage.script(break_off)
    gate = bytegate(QUOTA)
    with gate.connect() as client:
        client.send_head("GET", "/file")
        assert client.response_head().number("content-length") == MB
        assert b"".join(client.read_exactly(300 * KB)) == content(MB)[: 300 * KB]
        storage.release()
        assert client.read_until_closed() == b""
    eventually(lambda: usage(gate)["downloaded_bytes"], 300 * KB)


def test_a_large_early_answer_arrives_whole_and_its_connection_is_not_reused(bytegate, storage):
    storage.script(answer_early(409, content(2 * MB)))
    gate = bytegate(ONE_WORKER)
    with gate.connect() as client:
        client.send(client.head("PUT", "/file", length=MB) + bytes(20 * KB))
        reply = client.response()
    assert (reply.status, reply.body) == (409, content(2 * MB))
    assert gate.put("/next", content(MB)).status == 200
    first, second = storage.finished(2)
    assert not first.complete
    assert (second.connection, second.body) == (2, content(MB))


def test_a_drain_lets_a_large_upload_finish(bytegate, storage):
    gate = bytegate(QUOTA)
    with begin_upload(gate, storage, 300 * KB, of=MB) as client:
        gate.popen.terminate()
        gate.wait_for_log("draining")
        client.send(content(MB)[300 * KB :])
        assert client.response().status == 200
        assert client.read_until_closed() == b""
    assert gate.wait() == 0
    assert storage.finished()[0].body == content(MB)


@pytest.mark.parametrize("held_back", [0, 10], ids=["whole", "split"])
def test_an_interim_answer_in_mid_upload_does_not_end_it(bytegate, storage, held_back):
    interim = b"HTTP/1.1 102 Processing\r\n\r\n"
    first, second = interim[: len(interim) - held_back], interim[len(interim) - held_back :]

    def think_aloud(exchange):
        exchange.wire.send(first)
        exchange.read_body(at_least=MB)
        exchange.wire.send(second + interim)
        echo(exchange)

    storage.script(think_aloud, echo)
    data = content(2 * MB)
    gate = bytegate(ONE_WORKER)
    with gate.connect() as client:
        client.send_head("PUT", "/file", length=len(data))
        storage.started()
        for start in range(0, len(data), MB // 2):
            client.send(data[start : start + MB // 2])
            storage.wait_for_bytes(start + MB // 2)
        assert [client.response().status for _ in range(2)] == [102, 102]
        assert digest(client.response().body) == digest(data)
        assert client.request("PUT", "/next", b"next").body == b"next"
    assert [exchange.connection for exchange in storage.finished(2)] == [storage.finished()[0].connection] * 2
