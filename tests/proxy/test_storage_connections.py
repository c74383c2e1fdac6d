"""The pool of connections to storage."""

import pytest

from support.gate import one_bucket, settings
from support.storage import Exchange, Storage, answer
from support.uploads import EXPECT, KB, MB, spent
from support.waiting import eventually
from support.wire import content

ONE_POOL = settings(workers=1) + one_bucket(limit=100, file_size_limit="100MB")


def test_clients_share_a_connection_to_storage(bytegate, storage):
    gate = bytegate(ONE_POOL)
    assert [gate.put("/file", bytes(size)).status for size in (KB, MB, 0, MB, KB)] == [200] * 5
    assert storage.connections == 1


@pytest.mark.parametrize("hang_up", [Exchange.close, Exchange.reset])
@pytest.mark.parametrize(("method", "body"), [("GET", None), ("PUT", b"")])
def test_a_bodiless_request_is_replayed_when_storage_hangs_up_on_reuse(bytegate, storage, hang_up, method, body):
    storage.script(answer(), hang_up)
    gate = bytegate(ONE_POOL)
    gate.get("/first")
    assert gate.request(method, "/second", body).status == 200
    assert [(exchange.target, exchange.connection) for exchange in storage.requests[1:]] == [
        ("/second", 1),
        ("/second", 2),
    ]
    assert spent(gate) == (2, 0)


def test_an_upload_still_waiting_for_100_is_replayed_and_charged_once(bytegate, storage):
    storage.script(answer(), Exchange.close)
    gate = bytegate(ONE_POOL)
    gate.get("/first")
    with gate.connect() as client:
        client.send_head("PUT", "/file", EXPECT, length=MB)
        assert client.response().status == 100
        client.send(content(MB))
        assert client.response().status == 200
    assert storage.finished(3)[2].body == content(MB)
    assert spent(gate) == (2, MB)


@pytest.mark.parametrize(("method", "size"), [("POST", 0), ("POST", 10), ("PUT", MB)])
def test_a_request_that_is_unsafe_or_whose_body_is_gone_is_not_replayed(bytegate, storage, method, size):
    storage.script(answer(), lambda exchange: (exchange.read_body(), exchange.close()))
    gate = bytegate(ONE_POOL)
    gate.get("/first")
    assert gate.request(method, "/second", bytes(size)).status == 502
    assert len(storage.requests) == 2
    assert spent(gate) == (2, 0)


def test_a_hang_up_on_a_new_connection_is_not_replayed(bytegate, storage):
    storage.handler = Exchange.close
    assert bytegate(ONE_POOL).get("/file").status == 502
    assert len(storage.requests) == 1


@pytest.mark.parametrize("size", [KB, MB])
def test_a_connection_that_storage_closed_while_idle_is_not_used(bytegate, storage, size):
    storage.handler = lambda exchange: (answer()(exchange), exchange.close())
    gate = bytegate(ONE_POOL)
    for _ in range(5):
        assert gate.request("POST", "/file", bytes(size)).status == 200
        eventually(lambda: storage.open_connections, 0)


def test_a_connection_that_storage_said_it_would_close_is_not_used(bytegate, storage):
    storage.handler = answer(200, bytes(MB), {"Connection": "close"})
    with bytegate(ONE_POOL).connect() as client:
        assert [client.request("PUT", "/file", bytes(MB)).status for _ in range(3)] == [200] * 3
    assert [exchange.connection for exchange in storage.requests] == [1, 2, 3]


def test_idle_connections_are_closed(bytegate, storage):
    bytegate(ONE_POOL).put("/file", bytes(MB))
    eventually(lambda: storage.open_connections, 0, timeout=15)


def test_a_route_may_have_its_own_storage(bytegate, storage):
    with Storage() as other:
        routes = [{"path": "/other/*", "buckets": [], "storage": {"url": other.url}}, {"path": "/*", "buckets": []}]
        with bytegate(settings(routes=routes)).connect() as client:
            for target in ("/other/a", "/b", "/other/c"):
                assert client.request("PUT", target, bytes(MB)).status == 200
    assert [exchange.target for exchange in other.requests] == ["/other/a", "/other/c"]
    assert [exchange.target for exchange in storage.requests] == ["/b"]


def test_a_body_that_arrives_during_a_replay_does_not_overtake_its_head(bytegate, storage):
    data = content(70 * KB)
    storage.script(answer(), lambda exchange: (exchange.stall(), exchange.close()))
    gate = bytegate(ONE_POOL)
    gate.get("/first")
    with gate.connect() as client:
        client.send_head("PUT", "/file", length=len(data))
        storage.started(2)
        # Stopped, it finds the hang-up and the body waiting at the same moment.
        gate.freeze()
        storage.release()
        eventually(lambda: storage.open_connections, 0)
        client.send(data[:KB])
        gate.thaw()
        client.send(data[KB:])
        assert client.response().status == 200
    assert [(exchange.target, exchange.body) for exchange in storage.finished(3)[2:]] == [("/file", data)]


def test_a_head_larger_than_one_write_is_followed_by_its_body(bytegate, storage):
    gate = bytegate(settings(limits={"head_size": "256KiB"}) + ONE_POOL)
    gate.get("/first")
    assert gate.put("/file", b"data", {"Host": "a" * 135 * KB}).status == 200
    assert (storage.finished(2)[1].body, storage.connections) == (b"data", 1)
