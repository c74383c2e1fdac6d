"""GET /metrics."""

import re

from support.gate import REPOSITORY, one_bucket, settings
from support.ports import free_port
from support.process import run
from support.servers import RedisServer
from support.storage import answer
from support.waiting import eventually
from support.wire import chunk


def decisions(gate, name="bytegate_decisions_total") -> dict[str, int]:
    """The reasons that have been counted for the bucket `uploads`."""
    samples = re.findall(
        rf'^{name}\{{bucket="uploads",reason="(\w+)"\}} ([1-9]\d*)$', gate.admin("GET", "/metrics").text, re.M
    )
    return {reason: int(count) for reason, count in samples}


def test_output_passes_promtool_names_no_client_and_is_documented(bytegate, storage, ledger):
    gate = bytegate(one_bucket(limit=2), admin=True)
    unused = gate.admin("GET", "/metrics").text
    assert 'bytegate_decisions_total{bucket="uploads",reason="bytes"} 0\n' in unused
    assert 'bytegate_charged_bytes_total{bucket="uploads",direction="upload"} 0\n' in unused
    storage.script(answer(500))
    assert [gate.put("/a", b"x", source="127.0.0.77").status for _ in range(3)] == [500, 200, 429]

    used = gate.admin("GET", "/metrics").text
    for text in (unused, used):
        checked = run(["promtool", "check", "metrics"], input=text)
        assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
    assert "127.0.0.77" not in used
    rows = re.findall(r"^\|.*", (REPOSITORY / "docs/monitoring.md").read_text(), re.M)
    documented = re.findall(r"`(bytegate_\w+)`", "".join(rows))
    assert set(re.findall(r"^# TYPE (\w+)", used, re.M)) == set(documented)


def test_decisions_of_all_workers_are_counted_by_reason(bytegate, storage, ledger):
    gate = bytegate(one_bucket(limit=6, file_size_limit=100, max_file_size=60), admin=True)
    statuses = [gate.put("/a", bytes(size)).status for size in (60, 61, 41, 8, 8, 8, 8, 7, 1)]
    assert statuses == [200, 413, 429, 200, 200, 200, 200, 200, 429]
    assert decisions(gate) == {"admitted": 6, "too_large": 1, "bytes": 1, "requests": 1}
    assert gate.metric("bytegate_charged_bytes_total", bucket="uploads", direction="upload") == 99
    assert gate.metric("bytegate_storage_latency_seconds_count") == 6
    assert gate.metric("bytegate_storage_latency_seconds_sum") > 0
    assert gate.metric("bytegate_ledger_entries") == (1 if ledger == "memory" else 0)
    assert (gate.metric("bytegate_redis_latency_seconds_count") >= 6) == (ledger == "redis")


def test_a_bucket_is_not_counted_as_admitting_what_another_refused(bytegate, storage):
    buckets = {"uploads": {"reset_after": 3600, "file_size_limit": 99}, "strict": {"reset_after": 3600, "limit": 1}}
    gate = bytegate(settings(buckets=buckets, routes=[{"path": "/*", "buckets": list(buckets)}]), admin=True)
    assert [gate.put("/a", bytes(10)).status for _ in range(2)] == [200, 429]
    assert decisions(gate) == {"admitted": 1}
    assert gate.metric("bytegate_charged_bytes_total", bucket="uploads") == 10


def test_shadow_refusals_are_counted_apart(bytegate, storage, ledger):
    gate = bytegate(one_bucket(limit=1, shadow=True), admin=True)
    assert [gate.put("/a").status for _ in range(3)] == [200] * 3
    assert decisions(gate) == {"admitted": 1}
    assert decisions(gate, "bytegate_shadow_refusals_total") == {"requests": 2}


def test_an_upload_is_followed_from_flight_to_refund(bytegate, storage, ledger):
    gate = bytegate(one_bucket(file_size_limit=1000, max_concurrent=1), admin=True)
    with gate.connect() as upload:
        upload.send(upload.head("PUT", "/a", length=1000) + bytes(300))
        storage.wait_for_bytes(300)
        assert gate.metric("bytegate_uploads_in_flight") == gate.metric("bytegate_connections") == 1
        assert gate.get("/b").status == 429
    eventually(lambda: gate.metric("bytegate_refunded_bytes_total", bucket="uploads", direction="upload"), 700)
    eventually(lambda: gate.metric("bytegate_uploads_in_flight"), 0)
    eventually(lambda: gate.metric("bytegate_connections"), 0)
    assert decisions(gate) == {"admitted": 1, "concurrency": 1}


def test_a_cut_stream_is_counted(bytegate, storage, ledger):
    gate = bytegate(one_bucket(file_size_limit=1000), admin=True)
    gate.put("/a", bytes(400))
    with gate.connect() as upload:
        upload.send(upload.head("PUT", "/b", chunked=True) + chunk(bytes(500)))
        storage.wait_for_bytes(900)
        upload.send(chunk(bytes(200)))
        assert upload.response().status == 429
    assert gate.metric("bytegate_cut_streams_total", bucket="uploads", direction="upload") == 1
    assert gate.metric("bytegate_charged_bytes_total", direction="upload") == 900
    assert decisions(gate) == {"admitted": 2, "bytes": 1}


def test_downloads_are_counted(bytegate, storage, ledger):
    gate = bytegate(one_bucket(download_limit=1000), admin=True)
    storage.handler = answer(body=bytes(600))
    assert [gate.get("/a").status for _ in range(2)] == [200, 429]
    assert gate.metric("bytegate_charged_bytes_total", direction="download") == 600
    assert decisions(gate)["download_bytes"] == 1


def test_failures_of_storage_are_counted(bytegate):
    gate = bytegate(
        settings(storage={"url": f"http://127.0.0.1:{free_port()}"}) + one_bucket(file_size_limit=99), admin=True
    )
    assert gate.put("/a", bytes(50)).status == 502
    assert gate.metric("bytegate_storage_errors_total") == 1
    assert gate.metric("bytegate_refunded_bytes_total") == 50


def test_failures_of_redis_are_counted(bytegate, storage, tmp_path):
    with RedisServer(tmp_path) as server:
        gate = bytegate(
            settings(redis={"url": server.url, "timeout": "10s", "on_failure": "deny"}) + one_bucket(limit=9),
            admin=True,
        )
        assert gate.put("/a").status == 200
        assert gate.metric("bytegate_redis_errors_total") == 0
    assert gate.put("/b").status == 503
    assert gate.metric("bytegate_redis_errors_total") >= 1
    assert decisions(gate) == {"admitted": 1, "unavailable": 1}
