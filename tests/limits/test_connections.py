"""The limits on connections, on lingering after a refusal, and on the ledger's size."""

import contextlib
import os
import time

import pytest

from support.gate import Gate
from support.http1 import Connection
from support.waiting import PATIENCE, eventually, wait_until

MEGABYTE = b"x" * 1_000_000
PATIENT = {"header": 600, "body_idle": 600, "linger": 600}


def hold(gate: Gate, stack: contextlib.ExitStack, source: str) -> Connection:
    connection = stack.enter_context(gate.connect(source))
    assert connection.request("GET", "/rate_limits").status == 200
    return connection


def descriptors(gate: Gate) -> int:
    return len(os.listdir(f"/proc/{gate.pid}/fd"))


def refused(gate: Gate) -> Connection:
    """A connection whose upload was refused with nearly all of its body still to come."""
    connection = gate.connect()
    connection.send_head("PUT", "/a", length=10**12)
    assert connection.response().status == 413
    return connection


def assert_told_to_come_back(gate: Gate, source: str) -> None:
    reply = gate.put("/a", MEGABYTE, source=source)
    assert reply.status == 503 and reply.number("retry-after") >= 1 and "connections" in reply.text


def test_a_connection_over_the_total_gets_503_until_one_closes(capped, storage):
    gate = capped(limits={"connections": 20}, timeouts=PATIENT)
    with contextlib.ExitStack() as stack:
        held = [hold(gate, stack, f"127.0.1.{number + 1}") for number in range(20)]
        assert_told_to_come_back(gate, "127.0.2.1")
        assert not storage.requests
        assert held[0].request("PUT", "/a", b"x").status == 200
        held.pop().close()
        eventually(lambda: gate.put("/a", b"x", source="127.0.2.1").status, 200)


def test_a_client_over_its_share_of_connections_gets_503_and_others_are_served(capped, storage):
    gate = capped(limits={"connections_per_client": 5}, timeouts=PATIENT)
    with contextlib.ExitStack() as stack:
        held = [hold(gate, stack, "127.0.1.1") for _ in range(5)]
        assert_told_to_come_back(gate, "127.0.1.1")
        assert gate.put("/a", b"x", source="127.0.1.2").status == 200
        held.pop().close()
        eventually(lambda: gate.put("/a", b"x", source="127.0.1.1").status, 200)


def test_a_trusted_proxy_is_not_held_to_one_clients_share(capped):
    gate = capped(limits={"connections_per_client": 5}, client={"trusted_proxies": ["127.0.1.1/32"]}, timeouts=PATIENT)
    with contextlib.ExitStack() as stack:
        held = [hold(gate, stack, "127.0.1.1") for _ in range(10)]
        assert held[-1].request("PUT", "/a", b"x").status == 200


def test_silent_connections_over_the_limit_are_not_kept(capped):
    gate = capped(limits={"connections": 10}, timeouts=PATIENT)
    before = descriptors(gate)
    with contextlib.ExitStack() as stack:
        for _ in range(500):
            stack.enter_context(gate.connect())
        eventually(lambda: gate.metric("bytegate_refused_connections_total"), 490)
        wait_until(lambda: descriptors(gate) <= before + 10, "the excess to be closed")


def test_only_so_many_refused_connections_linger(capped):
    gate = capped(limits={"lingering_connections": 8}, timeouts=PATIENT)
    before = descriptors(gate)
    with contextlib.ExitStack() as stack:
        for _ in range(100):
            stack.enter_context(refused(gate))
        eventually(lambda: descriptors(gate) - before, 8)


def test_lingering_discards_more_than_the_memory_cap(capped):
    with capped().connect() as connection:
        connection.send_head("PUT", "/a", length=10**12)
        for _ in range(200):
            connection.send(MEGABYTE)
        assert connection.response().status == 413


def test_lingering_ends_after_its_bytes(capped):
    with refused(capped(limits={"linger_size": "2MB"}, timeouts=PATIENT)) as connection, pytest.raises(ConnectionError):
        for _ in range(200):
            connection.send(MEGABYTE)


def test_lingering_ends_after_its_time_even_if_bytes_keep_coming(capped):
    with refused(capped(timeouts=PATIENT | {"linger": "500ms"})) as connection, pytest.raises(ConnectionError):
        for _ in range(int(PATIENCE / 2 / 0.05)):
            connection.send(b"x")
            time.sleep(0.05)


def test_a_ledger_full_of_exhausted_clients_answers_newcomers_with_503(capped, storage):
    gate = capped({"limit": 1}, limits={"ledger_entries": 200}, client={"trusted_proxies": ["127.0.0.1/32"]})
    with gate.connect() as connection:

        def put(client: int):
            return connection.request("PUT", "/a", b"x", {"X-Forwarded-For": f"10.0.0.{client}"})

        assert {put(client).status for client in range(200)} == {200}
        newcomer = put(200)
        assert newcomer.status == 503 and newcomer.number("retry-after") >= 1
        assert put(0).status == 429
    assert gate.metric("bytegate_ledger_entries") == len(storage.requests) == 200
