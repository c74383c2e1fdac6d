"""`max_concurrent`: a cap on requests in flight."""

from concurrent.futures import ThreadPoolExecutor

from support.gate import one_bucket, settings
from support.storage import answer, answer_early
from support.waiting import eventually
from support.wire import chunk


def use(gate, bucket: str = "uploads") -> dict:
    return gate.get("/rate_limits/me").json()["buckets"][bucket]


def test_exactly_the_cap_is_in_flight_and_a_refusal_spends_nothing(bytegate, storage, ledger):
    gates = [
        bytegate(one_bucket(limit=100, file_size_limit=1000, max_concurrent=3))
        for _ in range(2 if ledger == "redis" else 1)
    ]
    storage.script(*[answer(stall=True)] * 3)
    with ThreadPoolExecutor(12) as pool:
        uploads = [pool.submit(gates[number % len(gates)].put, "/a", b"0123456789") for number in range(12)]
        eventually(lambda: (sum(upload.done() for upload in uploads), len(storage.requests)), (9, 3))
        assert use(gates[0]).items() >= {"in_flight": 3, "request_count": 3, "sent_bytes": 30}.items()
        assert gates[0].put("/a", source="127.0.0.2").status == 200
        storage.release()
    responses = [upload.result() for upload in uploads]
    assert sorted(response.status for response in responses) == [200] * 3 + [429] * 9
    assert all(response.number("retry-after") >= 1 for response in responses if response.status == 429)
    eventually(lambda: use(gates[0])["in_flight"], 0)


def test_one_request_after_another_never_meets_its_predecessor(bytegate, storage, ledger):
    gate = bytegate(one_bucket(max_concurrent=1))
    storage.handler = answer(200, b"a body")
    with gate.connect() as connection:
        assert {connection.request("PUT", "/a", b"x").status for _ in range(50)} == {200}
    assert {gate.put("/a", b"x").status for _ in range(50)} == {200}


def test_a_slot_is_held_until_the_response_has_been_sent(bytegate, storage, ledger):
    gate = bytegate(one_bucket(max_concurrent=1))

    def slow_download(exchange):
        exchange.send_head(200, {"Content-Length": 4})
        exchange.stall()
        exchange.wire.send(b"done")

    storage.script(slow_download)
    with gate.connect() as connection:
        connection.send_request("GET", "/a")
        assert (connection.response_head().status, gate.get("/b").status) == (200, 429)
        storage.release()
        assert b"".join(connection.read_exactly(4)) == b"done"
    eventually(lambda: gate.get("/b").status, 200)


def test_the_slot_comes_back_however_a_request_ends(bytegate, storage, ledger):
    bucket = one_bucket(max_concurrent=1, max_file_size=1000)
    patient, hasty = bytegate(bucket), bytegate(settings(timeouts={"body_idle": "200ms", "response": "200ms"}) + bucket)
    endings = [
        (403, answer_early(403), chunk(b"x")),
        (502, lambda exchange: exchange.reset(), chunk(b"x")),
        (504, answer(stall=True), chunk(b"x") + b"0\r\n\r\n"),
        (408, answer(), chunk(b"x")),
        (413, answer(), chunk(bytes(1001))),
        (None, answer(), chunk(b"x")),
    ]
    for status, storage.handler, body in endings:
        gate, seen = hasty if status in (408, 504) else patient, len(storage.requests)
        with gate.connect() as connection:
            connection.send(connection.head("POST", "/a", chunked=True) + body)
            if status:
                assert connection.response().status == status
            else:
                storage.started(seen + 1)
        eventually(lambda: use(gate)["in_flight"], 0)


def test_no_slot_is_taken_when_another_bucket_refuses(bytegate, storage, ledger):
    buckets = {
        "slots": {"reset_after": 3600, "max_concurrent": 1},
        "bytes": {"reset_after": 3600, "file_size_limit": 10},
    }
    gate = bytegate(settings(buckets=buckets, routes=[{"path": "/*", "buckets": ["slots", "bytes"]}]))
    assert gate.put("/a", bytes(6)).status == 200
    eventually(lambda: use(gate, "slots")["in_flight"], 0)
    assert (gate.put("/a", bytes(5)).status, use(gate, "slots")["in_flight"], gate.put("/a", bytes(4)).status) == (
        429,
        0,
        200,
    )
