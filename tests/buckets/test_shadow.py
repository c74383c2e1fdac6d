"""`shadow`: a bucket that counts and reports, refuses nothing, and cannot be seen by clients."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from support.gate import one_bucket, settings
from support.storage import answer
from support.waiting import eventually
from support.wire import content


def would_have_refused(gate, reason: str) -> float:
    return gate.metric("bytegate_shadow_refusals_total", bucket="uploads", reason=reason)


def test_it_counts_what_it_would_admit_and_reports_what_it_would_refuse(bytegate, storage, ledger):
    gate = bytegate(one_bucket(shadow=True, limit=2, file_size_limit=100, max_file_size=80), admin=True)
    sizes = [81, 60, 41, 40, 0]
    assert {gate.put("/a", content(size)).status for size in sizes} == {200}
    assert [request.body for request in storage.finished(5)] == [content(size) for size in sizes]
    eventually(lambda: [would_have_refused(gate, reason) for reason in ("too_large", "bytes", "requests")], [1, 1, 1])
    use = gate.api("usage", client="ip:127.0.0.1").json()["result"]["buckets"]["uploads"]
    assert (use["request_count"], use["sent_bytes"]) == (2, 100)


@pytest.mark.parametrize(
    "limit, reason",
    [({"file_size_limit": 500_000}, "bytes"), ({"max_file_size": 500_000}, "too_large")],
    ids=["quota", "size"],
)
def test_an_overrunning_stream_is_reported_once_and_not_cut(bytegate, storage, ledger, limit, reason):
    gate = bytegate(one_bucket(shadow=True, limit=100, **limit), admin=True)
    assert gate.put("/a", content(400_000)).status == gate.put("/a", [content(100_000)] * 20).status == 200
    assert storage.finished(2)[1].body == content(100_000) * 20
    eventually(lambda: gate.metric("bytegate_shadow_refusals_total"), 1)
    assert would_have_refused(gate, reason) == 1


def test_downloads_and_concurrency_are_only_reported(bytegate, storage, ledger):
    gate = bytegate(one_bucket(shadow=True, download_limit=1000, max_concurrent=1), admin=True)
    storage.script(answer(200, content(800)), answer(200, content(800)), answer(200, [content(800)]))
    assert [gate.get("/a").body for _ in range(3)] == [content(800)] * 3
    eventually(lambda: would_have_refused(gate, "download_bytes"), 2)

    storage.handler = answer(stall=True)
    with ThreadPoolExecutor(3) as pool:
        responses = pool.map(lambda _: gate.get("/a", source="127.0.0.2").status, range(3))
        storage.started(6)
        storage.release()
    assert list(responses) == [200] * 3
    eventually(lambda: would_have_refused(gate, "concurrency"), 2)


def test_it_slows_nothing(bytegate, storage, ledger):
    gate = bytegate(one_bucket(shadow=True, algorithm="gcra", on_exceed="pace", file_size_limit=10, download_limit=10))
    storage.handler = answer(200, content(100_000))
    assert gate.put("/a", content(100_000)).body == gate.put("/a", [content(100_000)]).body == content(100_000)


def test_clients_see_only_the_real_bucket_beside_it(bytegate, storage, ledger):
    buckets = {
        "trial": {"reset_after": 77, "limit": 1, "file_size_limit": 7777, "shadow": True},
        "real": {"reset_after": 3600, "limit": 8},
    }
    dialects = ["eludris", "fluxer", "ietf", "s3"]
    routes = [{"path": f"/{dialect}", "buckets": ["trial", "real"], "dialect": dialect} for dialect in dialects]
    gate = bytegate(settings(buckets=buckets, routes=[*routes, {"path": "/alone", "buckets": ["trial"]}]))
    assert not [name for name, _ in gate.put("/alone", b"x").headers if "ratelimit" in name.lower()]

    responses = [gate.put(f"/{dialect}", b"x") for dialect in dialects * 3]
    assert [response.status for response in responses] == [200] * 8 + [429, 429, 429, 403]
    assert (responses[0].number("x-ratelimit-max"), responses[1].headers["x-ratelimit-bucket"]) == (8, "real")
    for response in [*responses, gate.get("/rate_limits"), gate.get("/rate_limits/me")]:
        assert "trial" not in f"{response.headers}{response.text}" and "x-ratelimit-byte-max" not in response.headers
