"""A connection to storage is used again only if nothing of one client can reach another through it."""

import time

import pytest

from support.gate import one_bucket, settings
from support.storage import Exchange, answer
from support.uploads import EXPECT, KB
from support.waiting import eventually

ONE_POOL = settings(workers=1) + one_bucket(limit=100, file_size_limit="100MB")
HIDDEN = b"GET /hidden HTTP/1.1\r\nHost: a\r\n\r\n"


def connection_logins():
    """Storage that takes two rounds to log a connection in, and then serves it as that user."""
    challenged, users = set(), {}

    def handle(exchange: Exchange) -> None:
        exchange.read_body()
        token = exchange.headers.get("authorization", " ").partition(" ")[2]
        if token == "hello":
            challenged.add(exchange.connection)
        elif token and exchange.connection in challenged:
            users[exchange.connection] = token
        user = users.get(exchange.connection)
        exchange.reply(200 if user else 401, (user or "nobody").encode(), {"WWW-Authenticate": "NTLM abc"})

    return handle


def log_in(client, scheme: str, user: str) -> None:
    assert client.request("PUT", "/file", b"data", {"authorization": f"{scheme} hello"}).status == 401
    assert client.request("PUT", "/file", b"data", {"authorization": f"{scheme} {user}"}).text == user


@pytest.mark.parametrize("protocol", ["connect", "connect_h2"])
@pytest.mark.parametrize("scheme", ["NTLM", "Negotiate", "ntlm"])
def test_a_connection_that_is_logged_in_serves_only_its_own_client(bytegate, storage, scheme, protocol):
    storage.handler = connection_logins()
    gate = bytegate(ONE_POOL)
    with getattr(gate, protocol)() as first, getattr(gate, protocol)() as second:
        log_in(first, scheme, "first")
        assert gate.get("/file").text == "nobody"
        log_in(second, scheme, "second")
        assert [client.request("GET", "/file").text for client in (first, second, first)] == [
            "first",
            "second",
            "first",
        ]
    assert gate.get("/file").text == "nobody"
    eventually(lambda: storage.open_connections, 1)


def test_a_login_outlasts_a_reload_and_the_pools_idle_time(bytegate, storage):
    storage.handler = connection_logins()
    gate = bytegate(settings(timeouts={"idle": 60}) + ONE_POOL)
    with gate.connect() as client:
        log_in(client, "NTLM", "first")
        assert gate.reload()
        assert gate.get("/file").text == "nobody"
        eventually(lambda: storage.open_connections, 1)
        assert client.request("GET", "/file").text == "first"


def test_other_schemes_share_connections(bytegate, storage):
    gate = bytegate(ONE_POOL)
    assert [gate.get("/file", {"Authorization": f"Bearer {token}"}).status for token in "ab"] == [200, 200]
    assert storage.connections == 1


@pytest.mark.parametrize(
    ("method", "headers", "status"),
    [
        ("PUT", EXPECT, 403),
        ("PUT", EXPECT, 200),
        ("PUT", {}, 403),
        ("POST", {}, 307),
        ("GET", {}, 200),
        ("DELETE", {}, 204),
    ],
)
def test_a_body_that_storage_may_not_have_read_never_answers_the_next_client(
    bytegate, storage, method, headers, status
):
    def ignore_body(exchange):
        # It is all here by now, and stays in the buffer to be taken for a request.
        exchange.wire.wait_for_unread(len(HIDDEN))
        exchange.reply(status)

    def answer_hidden_late(exchange):
        if exchange.target == "/hidden":
            exchange.wire.read_some()
        exchange.reply(200, exchange.target.encode())

    storage.script(ignore_body)
    storage.handler = answer_hidden_late
    gate = bytegate(ONE_POOL)
    assert gate.request(method, "/first", HIDDEN, headers).status == status
    storage.started(2)
    assert gate.get("/next").text == "/next"


@pytest.mark.parametrize(
    ("method", "response"),
    [
        ("HEAD", b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nstray"),
        ("GET", b"HTTP/1.1 304 Not Modified\r\nContent-Length: 5\r\n\r\nstray"),
        ("GET", b"HTTP/1.1 204 No Content\r\nContent-Length: 5\r\n\r\n"),
        ("GET", b"HTTP/1.1 204 No Content\r\nTransfer-Encoding: chunked\r\n\r\n"),
    ],
)
def test_a_body_where_there_can_be_none_ends_the_connection(bytegate, storage, method, response):
    storage.script(lambda exchange: exchange.wire.send(response), answer(200, b"next"))
    with bytegate(ONE_POOL).connect() as client:
        assert client.request(method, "/first").status == int(response.split()[1])
        assert client.request("GET", "/second").body == b"next"
    assert [exchange.connection for exchange in storage.requests] == [1, 2]


def test_a_refusal_of_a_request_without_a_body_keeps_the_connection(bytegate, storage):
    storage.script(answer(404), answer(403))
    gate = bytegate(ONE_POOL)
    assert [gate.get("/a").status, gate.put("/b").status, gate.put("/c", bytes(KB), EXPECT).status] == [404, 403, 200]
    assert gate.get("/d").status == 200
    assert storage.connections == 1


def test_a_login_that_storage_does_not_ask_for_keeps_no_connection_with_an_unread_body(bytegate, storage):
    storage.script(answer(401, headers={"WWW-Authenticate": "Basic"}))
    with bytegate(ONE_POOL).connect() as client:
        assert client.request("PUT", "/first", HIDDEN, {"Authorization": "NTLM hello"}).status == 401
        assert client.request("GET", "/next").status == 200
    assert [exchange.connection for exchange in storage.requests] == [1, 2]


def test_a_200_does_not_keep_a_connection_whose_body_is_still_in_the_kernel(bytegate, storage):
    def accept_unread(exchange):
        time.sleep(0.7)
        exchange.reply(200)
        exchange.stall()
        exchange.close()

    storage.script(accept_unread)
    gate = bytegate(settings(timeouts={"response": 10}) + ONE_POOL)
    assert [gate.put("/first", bytes(500 * KB)).status, gate.get("/next").status] == [200, 200]
