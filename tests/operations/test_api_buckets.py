"""POST /api/check, /api/usage and /api/reset, on the counters the proxy uses."""

from support.gate import one_bucket

ME = "ip:127.0.0.1"
CONFIG = """
routes = [
  { path = "/channels/{channel}", buckets = ["slowmode"] },
  { path = "/*", buckets = ["files", "everyone"] },
]
client = { key = ["header:x-user", "ip"] }
[buckets]
files = { reset_after = 3600, limit = 3, file_size_limit = 1000, max_file_size = 800 }
everyone = { reset_after = 3600, limit = 100, per = [] }
slowmode = { reset_after = 3600, limit = 1, per = ["client", "{channel}"] }
trial = { reset_after = 3600, limit = 1, shadow = true }
[tiers.staff]
clients = ["jwt:1"]
exempt = ["slowmode"]
buckets.files = { limit = 50 }
"""


def check(gate, bucket="files", client=ME, **fields) -> dict:
    return gate.api("check", bucket=bucket, client=client, **fields).json()["result"]


def requests_used(gate, client=ME, **fields) -> dict[str, int]:
    buckets = gate.api("usage", client=client, **fields).json()["result"]["buckets"]
    return {name: report["request_count"] for name, report in buckets.items()}


def test_check_and_the_proxy_spend_the_same_quota(bytegate, storage, ledger):
    gate = bytegate(CONFIG, admin=True)
    assert gate.put("/a", bytes(300)).status == 200
    answer = check(gate, bytes=600)
    assert (answer["allowed"], answer["tokens_left"], answer["bytes_left"]) == (True, 1, 100)
    assert answer["usage"]["sent_bytes"] == 900
    assert gate.put("/b", bytes(101)).status == 429

    refused = check(gate, bytes=101)
    assert (refused["allowed"], refused["reason"], refused["bytes_left"]) == (False, "bytes", 100)
    assert 3_500_000 < refused["allowed_in"] <= 3_600_000
    assert check(gate, requests=2)["reason"] == "requests"
    assert check(gate, bytes=100, dry_run=True)["bytes_left"] == 0
    assert gate.put("/c", bytes(100)).status == 200
    assert gate.metric("bytegate_charged_bytes_total", bucket="files", direction="upload") == 1000


def test_what_can_never_fit_is_refused_without_a_wait(bytegate, ledger):
    gate = bytegate(CONFIG, admin=True)
    for cost in ({"bytes": 801}, {"requests": 4}):
        answer = check(gate, **cost)
        assert (answer["allowed"], answer["reason"], answer["tokens_left"]) == (False, "too_large", 3)
        assert "allowed_in" not in answer


def test_check_follows_tiers_parameters_and_shadow(bytegate, storage, ledger):
    gate = bytegate(CONFIG, admin=True)
    assert check(gate, client="jwt:1")["tokens_left"] == 49
    assert check(gate, "slowmode", "jwt:1", params={"channel": "7"}) == {"allowed": True}
    assert check(gate, "slowmode", params={"channel": 7})["allowed"]
    assert [gate.put(f"/channels/{channel}").status for channel in (7, 8)] == [429, 200]
    shadowed = [check(gate, "trial") for _ in range(2)]
    assert [(answer["allowed"], answer.get("reason")) for answer in shadowed] == [(True, None), (True, "requests")]


def test_a_paced_bucket_says_how_long_to_hold_the_bytes(bytegate, ledger):
    gate = bytegate(one_bucket(file_size_limit=1000, algorithm="gcra", on_exceed="pace"), admin=True)
    answer = check(gate, "uploads", bytes=1500)
    assert (answer["allowed"], answer["pause"]) == (True, 1_800_000)


def test_usage_reports_without_spending(bytegate, storage, ledger):
    gate = bytegate(CONFIG, admin=True)
    gate.put("/a", bytes(300))
    gate.put("/channels/7")
    for _ in range(2):
        assert requests_used(gate) == {"files": 1, "everyone": 1, "trial": 0}
    assert requests_used(gate, bucket="slowmode", params={"channel": "7"}) == {"slowmode": 1}
    assert requests_used(gate, "jwt:1", bucket="slowmode", params={"channel": "7"}) == {}
    result = gate.api("usage", client=ME).json()["result"]
    assert (result["client"], result["degraded"]) == (ME, False)
    assert result["buckets"]["files"].items() >= {"limit": 3, "file_size_limit": 1000, "sent_bytes": 300}.items()


def test_reset_clears_one_client_and_shared_counters_only_by_name(bytegate, storage, ledger):
    gate = bytegate(CONFIG, admin=True)
    for path in ("/a", "/channels/7"):
        gate.put(path)
        gate.put(path, headers={"X-User": "a secret"})
    cleared = gate.api("reset", client="header:a secret").json()["result"]
    assert cleared["buckets"] == ["files", "trial"] and "secret" not in cleared["client"]
    channel = {"channel": "7"}
    assert requests_used(gate, cleared["client"], params=channel) == {
        "files": 0,
        "everyone": 2,
        "slowmode": 1,
        "trial": 0,
    }

    gate.api("reset", client=ME, bucket="slowmode", params=channel)
    gate.api("reset", client=ME, bucket="everyone")
    assert requests_used(gate, params=channel) == {"files": 1, "everyone": 0, "slowmode": 0, "trial": 0}
    assert gate.api("reset", client="jwt:1", bucket="slowmode", params=channel).json()["result"]["buckets"] == []


def test_a_mistake_is_explained_and_changes_nothing(bytegate):
    gate = bytegate(CONFIG, admin=True)
    check(gate)
    mistakes = [
        ("reset", {"client": ME, "buckt": "trial"}, "buckt"),
        ("reset", {"client": ME, "key": "k"}, "client"),
        ("reset", {}, "client is required"),
        ("reset", {"client": "127.0.0.1"}, "ip:"),
        ("reset", {"client": "ip:127.0.0.0/8"}, "many clients"),
        ("usage", {"client": ME, "bucket": "nope"}, "no bucket"),
        ("usage", {"client": ME, "params": ["7"]}, "params must be an object"),
        ("check", {"client": ME}, "bucket is required"),
        ("check", {"client": ME, "bucket": "slowmode"}, "channel"),
        ("check", {"client": ME, "bucket": "slowmode", "params": {"channel": "c" * 1025}}, "params.channel"),
        ("check", {"client": ME, "bucket": "files", "bytes": -1}, "bytes must be"),
    ]
    for name, fields, explanation in mistakes:
        error = gate.api(name, **fields).json()["error"]
        assert error["code"] == 107 and explanation in error["message"], fields
    assert requests_used(gate, bucket="files") == {"files": 1}
