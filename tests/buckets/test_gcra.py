"""An even refill: refunds, changes of rate, and requests that wait for their turn."""

import time

import pytest

from support.gate import one_bucket, settings
from support.storage import answer
from support.uploads import KB, MB, at_once, begin_upload, pieces, spent, usage
from support.waiting import wait_until

pytestmark = pytest.mark.usefixtures("ledger")


def gcra(**keys) -> str:
    return one_bucket(algorithm="gcra", **keys)


@pytest.mark.parametrize("body", [bytes(MB), pieces(bytes(MB))], ids=["declared", "chunked"])
def test_parallel_refunds_deduct_the_refill_once(bytegate, storage, body):
    storage.handler = answer(500, stall=True)
    gate = bytegate(gcra(reset_after=20, file_size_limit="10MB"))

    def upload_or_release(index: int) -> int:
        if index < 10:
            return gate.put("/file", body).status
        storage.wait_for_bytes(10 * MB)
        wait_until(lambda: spent(gate)[1] < 9.5 * MB, "some refill")
        storage.release()
        return 500

    assert at_once(11, upload_or_release) == [500] * 11
    assert spent(gate)[1] == 0


def test_a_refund_is_whole_while_earlier_use_takes_the_refill(bytegate, storage):
    storage.script(answer(), answer(500, stall=True))
    gate = bytegate(gcra(reset_after=100, file_size_limit="1MB"))
    began = time.monotonic()
    assert gate.put("/kept", bytes(900 * KB)).status == 200
    with begin_upload(gate, storage, 10 * KB, of=10 * KB) as failing:
        wait_until(lambda: spent(gate)[1] < 900 * KB, "as much refill as the second upload has bytes")
        before = spent(gate)[1]
        storage.release()
        after = failing.response().number("x-ratelimit-sent-bytes")
    assert 900 * KB - (time.monotonic() - began) * 10 * KB <= after <= before - 10 * KB


@pytest.mark.parametrize(("first", "then"), [(2000, 3_600_000), (3_600_000, 2000)])
def test_the_api_applies_a_new_rate_from_now_on(bytegate, first, then):
    gate = bytegate(one_bucket(limit=1), admin=True)

    def left(interval: int, **fields) -> int:
        return gate.api("rate_limit", key="k", rate=100, interval=interval, **fields).json()["result"]["tokens_left"]

    assert left(first, score=100) == 0
    time.sleep(1)
    refilled = left(first, dry_run=True)
    assert refilled >= 48 if first < then else refilled == 0
    assert refilled <= left(then) <= left(first, dry_run=True) + 1
    assert first < then or left(first, dry_run=True) < 45


def test_a_reload_to_a_slower_rate_keeps_what_has_refilled(bytegate, storage):
    gate = bytegate(gcra(reset_after=4, file_size_limit="100kB"))
    assert gate.put("/file", bytes(100 * KB)).status == 200
    wait_until(lambda: spent(gate)[1] <= 70 * KB, "some refill")
    assert gate.reload(gcra(reset_after="1h", file_size_limit="100kB"))
    assert gate.put("/file", bytes(30 * KB)).status == 200


def test_a_reload_to_a_faster_rate_takes_effect_from_the_reload(bytegate, storage):
    gate = bytegate(gcra(reset_after="1h", file_size_limit="100kB"))
    assert gate.put("/file", bytes(100 * KB)).status == 200
    time.sleep(1)
    began = time.monotonic()
    assert gate.reload(gcra(reset_after=2, file_size_limit="100kB"))
    assert 100 * KB - spent(gate)[1] <= (time.monotonic() - began) * 50 * KB + KB
    wait_until(lambda: spent(gate)[1] == 0, "the quota to refill, with no request to store the new rate")


def test_a_second_reload_and_a_restart_take_back_no_refill(bytegate, storage):
    gate = bytegate(gcra(reset_after="1h", file_size_limit="100kB"))
    assert gate.put("/file", bytes(100 * KB)).status == 200
    faster = gcra(reset_after=5, file_size_limit="100kB")
    assert gate.reload(faster)
    wait_until(lambda: spent(gate)[1] <= 70 * KB, "some refill")
    assert gate.reload(faster)
    assert spent(gate)[1] <= 70 * KB
    assert spent(bytegate(faster))[1] <= 70 * KB


def test_a_slower_tier_keeps_what_the_faster_one_has_refilled(bytegate, storage):
    fast = {"clients": ["ip:127.0.0.2"], "buckets": {"uploads": {"reset_after": 4}}}
    gate = bytegate(settings(tiers={"fast": fast}) + gcra(file_size_limit="100kB", per=[]))
    assert gate.put("/file", bytes(100 * KB), source="127.0.0.2").status == 200
    wait_until(lambda: spent(gate, source="127.0.0.2")[1] <= 70 * KB, "some refill")
    assert gate.put("/file", bytes(30 * KB)).status == 200


def test_requests_over_the_limit_wait_for_their_turn(bytegate, storage):
    gate = bytegate(gcra(reset_after=1, limit=5, max_delay=30))
    began = time.monotonic()
    assert at_once(15, lambda _: gate.get("/file").status) == [200] * 15
    assert time.monotonic() - began >= 2


def test_a_request_that_would_wait_longer_than_max_delay_is_refused(bytegate, storage):
    gate = bytegate(gcra(reset_after="1h", limit=1, max_delay="90m", max_concurrent=5), admin=True)
    assert gate.get("/first").status == 200
    with gate.connect() as waiting:
        waiting.send_head("GET", "/second")
        wait_until(lambda: usage(gate)["in_flight"] == 1, "the second request to be queued")
        refused = gate.get("/third")
        assert (refused.status, refused.number("x-ratelimit-request-count")) == (429, 1)
        assert 1700 < refused.number("retry-after") <= 1800
        waiting.reset()
    wait_until(lambda: usage(gate)["in_flight"] == 0, "the slot to be given back")
    assert len(storage.requests) == 1


def test_the_api_reports_a_delay_and_a_shadow_delays_nothing(bytegate, storage):
    gate = bytegate(gcra(reset_after="1h", limit=1, max_delay="90m"), admin=True)
    first, second = (gate.api("check", bucket="uploads", client="ip:192.0.2.1").json()["result"] for _ in range(2))
    assert "pause" not in first and second["allowed"] and 3_500_000 < second["pause"] <= 3_600_000
    assert gate.reload(gcra(reset_after="1h", limit=1, max_delay="90m", shadow=True))
    assert [gate.get("/file").status for _ in range(3)] == [200] * 3
