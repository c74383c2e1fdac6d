"""Quota headers and refusals in each dialect, and the two public endpoints."""

import math
import time
from xml.etree import ElementTree

import http_sf
import pytest

from support.gate import one_bucket, settings
from support.ports import free_port
from support.storage import answer
from support.uploads import KB, MB, spent, usage

QUOTA = one_bucket(reset_after=600, limit=3, file_size_limit="1MB")


def now_in_ms() -> float:
    return time.time() * 1000


def admitted_refused_and_too_large(gate):
    return [gate.put("/file", bytes(size)) for size in (600 * KB, 600 * KB, MB + 1)]


def structured(reply, header: str) -> dict[str, dict]:
    items = http_sf.parse(reply.headers[header].encode(), tltype="list")
    assert all(type(name) is str for name, _ in items), "names are strings, not tokens"
    return dict(items)


@pytest.mark.parametrize(("dialect", "statuses"), [("eludris", [200, 429, 413]), ("s3", [200, 503, 400])])
def test_the_six_eludris_headers_are_on_every_reply(bytegate, storage, ledger, dialect, statuses):
    gate = bytegate(settings(dialect=dialect) + QUOTA)
    before = now_in_ms()
    replies = admitted_refused_and_too_large(gate)
    assert [reply.status for reply in replies] == statuses
    for reply in replies:
        shown = [
            reply.number(f"X-RateLimit-{name}") for name in ("Reset", "Max", "Request-Count", "Byte-Max", "Sent-Bytes")
        ]
        assert shown == [600_000, 3, 1, MB, 600 * KB]
    [window_start] = {reply.number("X-RateLimit-Last-Reset") for reply in replies}
    assert before - 1000 <= window_start <= now_in_ms() + 1000
    assert ["retry-after" in reply.headers for reply in replies] == [False, True, False]


def test_eludris_error_bodies(bytegate, storage):
    _, refused, too_large = admitted_refused_and_too_large(bytegate(QUOTA))
    assert refused.headers["content-type"] == "application/json"
    body = refused.json()
    assert body.keys() == {"type", "status", "message", "retry_after"}
    assert (body["type"], body["status"]) == ("RATE_LIMITED", 429)
    assert 500_000 < body["retry_after"] <= 600_000
    assert refused.number("retry-after") == math.ceil(body["retry_after"] / 1000)
    body = too_large.json()
    assert body.keys() == {"type", "status", "message", "value_name", "info"}
    assert (body["type"], body["status"], body["value_name"]) == ("VALIDATION", 413, "file")
    assert str(MB) in body["info"]


def test_eludris_names_a_missing_route_and_a_failed_storage(bytegate):
    routes = [{"path": "/file", "buckets": []}]
    gate = bytegate(settings(storage={"url": f"http://127.0.0.1:{free_port()}"}, routes=routes))
    bodies = [gate.get(path).json() for path in ("/elsewhere", "/file")]
    assert [(body["type"], body["status"]) for body in bodies] == [("NOT_FOUND", 404), ("SERVER", 502)]


def test_s3_refusals_are_xml_errors(bytegate, storage):
    _, *refusals = admitted_refused_and_too_large(bytegate(settings(dialect="s3") + QUOTA))
    errors = [ElementTree.fromstring(reply.body) for reply in refusals]
    assert [(error.tag, error.findtext("Code")) for error in errors] == [
        ("Error", "SlowDown"),
        ("Error", "EntityTooLarge"),
    ]
    assert {reply.headers["content-type"] for reply in refusals} == {"application/xml"}


def test_fluxer_headers_and_refusal(bytegate, storage, ledger):
    gate = bytegate(settings(dialect="fluxer") + QUOTA)
    before = now_in_ms()
    admitted, refused, too_large = replies = admitted_refused_and_too_large(gate)
    assert [reply.status for reply in replies] == [200, 429, 413]
    for reply in replies:
        shown = [
            reply.headers[f"X-RateLimit-{name}"] for name in ("Limit", "Remaining", "Bucket", "Byte-Max", "Sent-Bytes")
        ]
        assert shown == ["3", "2", "uploads", "1000000", "600000"]
        assert before - 1000 <= reply.number("X-RateLimit-Reset") - 600_000 <= now_in_ms() + 1000
    assert [reply.headers.get("X-RateLimit-Global") for reply in replies] == [None, "false", None]
    body = refused.json()
    assert body.keys() == {"code", "message", "retry_after", "global"}
    assert (body["code"], body["global"]) == ("RATE_LIMITED", False)
    assert 500 < body["retry_after"] <= 600
    assert refused.number("retry-after") == math.ceil(body["retry_after"])


def test_fluxer_says_when_the_global_bucket_refused(bytegate, storage):
    buckets = {"uploads": {"reset_after": 600, "limit": 9}, "all": {"reset_after": 600, "limit": 1, "global": True}}
    gate = bytegate(settings(dialect="fluxer", buckets=buckets, routes=[{"path": "/*", "buckets": ["uploads"]}]))
    assert gate.put("/file").headers["X-RateLimit-Bucket"] == "uploads"
    refused = gate.put("/file")
    assert (refused.headers["X-RateLimit-Bucket"], refused.headers["X-RateLimit-Global"], refused.json()["global"]) == (
        "all",
        "true",
        True,
    )


def test_ietf_fields_have_an_item_for_each_quota(bytegate, storage, ledger):
    storage.handler = answer(200, bytes(KB))
    limits = {"limit": 3, "file_size_limit": "1MB", "download_limit": "2MB", "max_concurrent": 4}
    reply = bytegate(settings(dialect="ietf") + one_bucket(reset_after=600, **limits)).put("/file", bytes(600 * KB))
    assert structured(reply, "RateLimit-Policy") == {
        "uploads": {"q": 3, "w": 600},
        "uploads-bytes": {"q": MB, "qu": "content-bytes", "w": 600},
        "uploads-download-bytes": {"q": 2 * MB, "qu": "content-bytes", "w": 600},
        "uploads-concurrent": {"q": 4, "qu": "concurrent-requests"},
    }
    state = structured(reply, "RateLimit")
    left = {"uploads": 2, "uploads-bytes": 400 * KB, "uploads-download-bytes": 2 * MB - KB, "uploads-concurrent": 3}
    assert {name: item["r"] for name, item in state.items()} == left
    assert 500 < state["uploads"]["t"] <= 600
    assert (reply.number("X-RateLimit-Byte-Max"), reply.number("X-RateLimit-Sent-Bytes")) == (MB, 600 * KB)


@pytest.mark.parametrize(("sizes", "violated"), [([600 * KB] * 2, "uploads-bytes"), ([1] * 4, "uploads")])
def test_an_ietf_refusal_is_a_problem_that_names_the_policy(bytegate, storage, sizes, violated):
    gate = bytegate(settings(dialect="ietf") + QUOTA)
    *_, refused = [gate.put("/file", bytes(size)) for size in sizes]
    assert (refused.status, refused.headers["content-type"]) == (429, "application/problem+json")
    assert refused.json()["type"].endswith("#quota-exceeded")
    assert refused.json()["violated-policies"] == [violated]
    assert refused.number("retry-after") >= structured(refused, "RateLimit")[violated]["t"] > 0


def test_ietf_t_under_gcra_is_the_wait_for_more_quota(bytegate, storage, ledger):
    limits = {"limit": 10, "file_size_limit": 100, "download_limit": "1MB"}
    gate = bytegate(settings(dialect="ietf") + one_bucket(algorithm="gcra", reset_after=360_000, **limits))
    storage.handler = answer(200)
    replies = [gate.put("/file", b"12345") for _ in range(11)]
    assert [reply.status for reply in replies] == [200] * 10 + [429]
    for reply in replies:
        state = structured(reply, "RateLimit")
        assert 35_000 < state["uploads"]["t"] <= 36_000
        assert 2600 < state["uploads-bytes"]["t"] <= 3600
        assert state["uploads-download-bytes"] == {"r": MB, "t": 0}
    assert replies[-1].number("retry-after") == state["uploads"]["t"]
    full = structured(replies[-1], "X-RateLimit-Full")
    assert 359_000 < full["uploads"]["t"] <= 360_000 and 179_000 < full["uploads-bytes"]["t"] <= 180_000


def test_ietf_fields_parse_with_several_buckets_and_the_largest_quota(bytegate, storage):
    buckets = {"a:b": {"reset_after": "1500ms", "limit": 1}, "huge": {"reset_after": 60, "file_size_limit": 2**53 - 1}}
    gate = bytegate(settings(dialect="ietf", buckets=buckets, routes=[{"path": "/*", "buckets": list(buckets)}]))
    reply = gate.put("/file", b"x")
    assert list(structured(reply, "RateLimit-Policy")) == list(structured(reply, "RateLimit")) == ["a:b", "huge-bytes"]


def test_a_route_may_speak_its_own_dialect(bytegate, storage):
    routes = [{"path": "/s3", "buckets": ["b"], "dialect": "s3"}, {"path": "/*", "buckets": ["b"]}]
    gate = bytegate(settings(buckets={"b": {"reset_after": 600, "limit": 1}}, routes=routes))
    assert [gate.put(path).status for path in ("/", "/s3", "/")] == [200, 503, 429]


def test_our_headers_replace_those_of_storage_also_on_its_errors(bytegate, storage):
    storage.script(answer(404, b"gone", {"X-RateLimit-Max": 999, "X-RateLimit-Sent-Bytes": 999}))
    reply = bytegate(QUOTA).put("/file", b"12345")
    assert (reply.status, reply.body) == (404, b"gone")
    assert (reply.headers.all("X-RateLimit-Max"), reply.headers.all("X-RateLimit-Sent-Bytes")) == (["3"], ["5"])


def test_byte_headers_come_from_whichever_bucket_has_a_byte_quota(bytegate, storage):
    buckets = {"calls": {"reset_after": 600, "limit": 9}, "bytes": {"reset_after": 600, "file_size_limit": KB}}
    routes = [{"path": "/both", "buckets": ["calls", "bytes"]}, {"path": "/calls", "buckets": ["calls"]}]
    gate = bytegate(settings(buckets=buckets, routes=routes))
    assert [gate.put(path, b"123").headers.get("X-RateLimit-Sent-Bytes") for path in ("/both", "/calls")] == ["3", None]


PUBLISHED = """
[buckets]
assets = { reset_after = 30, limit = 5, file_size_limit = "30MB" }
info = { reset_after = 5, limit = 2, publish = "oprish.info" }
gateway = { reset_after = 10, limit = 5, publish = "pandemonium" }
hidden = { reset_after = 10, limit = 5, publish = false }
trial = { reset_after = 10, limit = 1, shadow = true }

[[routes]]
path = "/*"
buckets = ["assets", "hidden", "trial"]
"""


def test_rate_limits_lists_the_published_buckets(bytegate, storage):
    gate = bytegate(PUBLISHED)
    assert gate.get("/rate_limits").json() == {
        "effis": {"assets": {"reset_after": 30, "limit": 5, "file_size_limit": 30_000_000}},
        "oprish": {"info": {"reset_after": 5, "limit": 2}},
        "pandemonium": {"reset_after": 10, "limit": 5},
    }
    assert gate.get("/rate_limits/me").json()["buckets"].keys() == {"assets", "info", "gateway"}
    assert storage.connections == 0


def test_me_shows_the_callers_own_use_and_is_free(bytegate, storage, ledger):
    gate = bytegate(QUOTA)
    gate.put("/file", bytes(KB))
    for _ in range(5):
        assert gate.get("/rate_limits").status == 200
        report = usage(gate)
    assert 500_000 < report["resets_in"] <= 600_000
    assert [report[key] for key in ("limit", "file_size_limit", "request_count", "sent_bytes")] == [3, MB, 1, KB]
    assert spent(gate, source="127.0.0.2") == (0, 0)
    assert "no-store" in gate.get("/rate_limits/me").headers["cache-control"]


def test_the_endpoints_can_be_moved_or_switched_off(bytegate, storage):
    gate = bytegate(settings(endpoints={"rate_limits": "/limits", "me": False}) + QUOTA)
    assert "uploads" in gate.get("/limits").json()["effis"]
    gate.get("/rate_limits")
    gate.get("/rate_limits/me")
    assert [exchange.target for exchange in storage.requests] == ["/rate_limits", "/rate_limits/me"]
