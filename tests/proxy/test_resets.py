"""A reset ends a request at once, whatever it is waiting for. A half-close does not."""

import contextlib
import socket

import pytest

from support.gate import one_bucket
from support.storage import Exchange, answer
from support.uploads import EXPECT, KB, MB, usage
from support.waiting import eventually
from support.wire import chunk

ONE_AT_A_TIME = {"max_concurrent": 1, "file_size_limit": "200MB"}


def send_until_held_back(client, data: bytes) -> None:
    client.socket.settimeout(0.3)
    with contextlib.suppress(TimeoutError):
        client.send(data)


def begin_reply(exchange):
    exchange.send_head(200, {"Content-Length": MB})
    exchange.wire.send(b"first")
    exchange.stall()


# What storage does, and what the client sends.
STATES = {
    "awaiting the response to a GET": (Exchange.stall, lambda client: client.head("GET", "/a")),
    "awaiting the response to a small body": (
        answer(stall=True),
        lambda client: client.head("PUT", "/a", length=KB) + bytes(KB),
    ),
    "awaiting the response to a large body": (
        answer(stall=True),
        lambda client: client.head("PUT", "/a", length=MB) + bytes(MB),
    ),
    "awaiting a 100": (Exchange.stall, lambda client: client.head("PUT", "/a", EXPECT, length=MB)),
    "storage is not reading": (
        Exchange.stall,
        lambda client: client.head("PUT", "/a", length=100 * MB) + bytes(40 * MB),
    ),
    "storage is not reading chunks": (
        Exchange.stall,
        lambda client: client.head("PUT", "/a", chunked=True) + chunk(bytes(40 * MB)),
    ),
    "awaiting more of the response": (begin_reply, lambda client: client.head("GET", "/a")),
}

# The states that begin once the whole body has reached storage.
BODY_SIZES = {
    "awaiting the response to a GET": 0,
    "awaiting the response to a small body": KB,
    "awaiting the response to a large body": MB,
}


@pytest.mark.parametrize("state", STATES)
def test_a_reset_frees_the_slot_and_the_reservation(bytegate, storage, state):
    handler, request = STATES[state]
    storage.script(handler)
    gate = bytegate(one_bucket(**ONE_AT_A_TIME))
    client = gate.connect()
    send_until_held_back(client, request(client))
    storage.started()
    if state in BODY_SIZES:
        storage.wait_for_bytes(BODY_SIZES[state])
        statuses = ["499"]
    elif handler is begin_reply:
        statuses = [str(client.response_head().status)]
    else:
        # A body that was still being read has broken off, which is a 400.
        statuses = ["499", "400"]
    client.reset()
    [line] = gate.logged()
    assert line["outcome"] == "aborted"
    assert line["status"] in statuses
    eventually(lambda: (usage(gate)["in_flight"], usage(gate)["sent_bytes"]), (0, int(line["uploaded"])))


def test_a_reset_ends_a_wait_for_the_pace(bytegate, storage):
    gate = bytegate(one_bucket(max_concurrent=1, file_size_limit=100, algorithm="gcra", on_exceed="pace"))
    client = gate.connect()
    client.send_request("PUT", "/a", bytes(KB))
    storage.wait_for_bytes(100)
    client.reset()
    eventually(lambda: usage(gate)["in_flight"], 0)


def test_a_reset_is_noticed_through_tls(bytegate, storage, certificates):
    storage.script(answer(stall=True))
    gate = bytegate(one_bucket(**ONE_AT_A_TIME), tls=certificates)
    client = gate.connect()
    client.send_request("PUT", "/a", bytes(KB))
    storage.wait_for_bytes(KB)
    client.reset()
    eventually(lambda: usage(gate)["in_flight"], 0)


@pytest.mark.parametrize("size", [0, KB, MB])
def test_a_half_close_is_answered_however_long_storage_takes(bytegate, storage, size):
    storage.script(answer(201, stall=True))
    with bytegate(one_bucket(**ONE_AT_A_TIME)).connect() as client:
        client.send_request("PUT", "/a", bytes(size))
        client.socket.shutdown(socket.SHUT_WR)
        assert client.is_silent(0.3)
        storage.release()
        assert client.response().status == 201
