"""POST /api/rate_limit: Centrifugo's token bucket."""

import json
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import redis

from support.gate import API_KEY, one_bucket, settings
from support.ports import free_port
from support.process import run

DAY = 86_400_000
CONFIG = one_bucket(limit=1)


def ask(gate, key="k", interval=DAY, **fields) -> dict:
    return gate.api("rate_limit", key=key, interval=interval, **fields).json()["result"]


def test_the_curl_command_of_centrifugos_manual_works(bytegate, ledger):
    gate = bytegate(CONFIG, admin=True)
    body = '\n{\n"key": "rate_limit_test",\n"interval": 60000,\n"rate": 10\n}\n'
    command = [
        "curl",
        "-X",
        "POST",
        f"{gate.admin_url}/api/rate_limit",
        "-H",
        f"Authorization: apikey {API_KEY}",
        "-d",
        "@-",
    ]
    assert json.loads(run(command, input=body).stdout) == {"result": {"allowed": True, "tokens_left": 9}}


def test_the_wait_appears_whenever_fewer_tokens_than_the_score_are_left(bytegate, ledger):
    gate = bytegate(CONFIG, admin=True)
    assert ask(gate, rate=10, score=4) == {"allowed": True, "tokens_left": 6}
    for allowed in (True, False):
        answer = ask(gate, rate=10, score=4)
        assert (answer["allowed"], answer["tokens_left"]) == (allowed, 2)
        assert 2 * DAY // 10 - 60_000 < answer["allowed_in"] <= 2 * DAY // 10
        assert abs(answer["server_time"] - time.time() * 1000) < 60_000
    assert ask(gate, rate=10) == {"allowed": True, "tokens_left": 1}
    assert ask(gate, key="other", rate=10) == {"allowed": True, "tokens_left": 9}
    assert gate.metric("bytegate_api_decisions_total", result="allowed") == 4
    assert gate.metric("bytegate_api_decisions_total", result="refused") == 1


def test_an_action_is_allowed_at_the_announced_time(bytegate, ledger):
    gate = bytegate(CONFIG, admin=True)
    answer = ask(gate, interval=300, rate=3, score=3)
    assert 0 < answer["allowed_in"] <= 300
    time.sleep(answer["allowed_in"] / 1000)
    assert ask(gate, interval=300, rate=3, score=3)["allowed"]


def test_a_dry_run_gives_the_real_answer_and_spends_nothing(bytegate, ledger):
    gate = bytegate(CONFIG, admin=True)
    for _ in range(3):
        assert ask(gate, rate=2, dry_run=True) == {"allowed": True, "tokens_left": 1}
    assert ask(gate, rate=2, score=2)["allowed"]
    assert not ask(gate, rate=2, dry_run=True)["allowed"]


def test_concurrent_callers_get_exactly_the_rate(bytegate, ledger):
    gates = [bytegate(CONFIG, admin=True) for _ in range(2 if ledger == "redis" else 1)]
    with ThreadPoolExecutor(16) as pool:
        answers = list(pool.map(lambda turn: ask(gates[turn % len(gates)], rate=25), range(80)))
    assert sorted(answer["tokens_left"] for answer in answers if answer["allowed"]) == list(range(25))


def test_what_was_spent_carries_over_to_a_new_rate(bytegate, ledger):
    gate = bytegate(CONFIG, admin=True)
    ask(gate, rate=10, score=8)
    assert ask(gate, rate=100) == {"allowed": True, "tokens_left": 91}
    lowered = ask(gate, rate=2)
    assert (lowered["allowed"], lowered["tokens_left"]) == (False, 0)
    assert lowered["allowed_in"] <= DAY // 2


def test_a_key_can_be_reset(bytegate, ledger):
    gate = bytegate(CONFIG, admin=True)
    ask(gate, rate=5, score=4)
    ask(gate, key="other", rate=5, score=4)
    assert gate.api("reset", key="k").json() == {"result": {}}
    assert ask(gate, rate=5)["tokens_left"] == 4
    assert ask(gate, key="other", rate=5)["tokens_left"] == 0


def test_keys_never_touch_the_proxys_counters(bytegate, storage, ledger):
    gate = bytegate(CONFIG, admin=True)
    for key in ("ip:127.0.0.1", "uploads:ip:127.0.0.1", "{ip:127.0.0.1}:uploads", "uploads"):
        assert ask(gate, key=key, rate=1)["allowed"]
    assert gate.put("/a").status == 200
    gate.api("reset", key="ip:127.0.0.1")
    assert gate.put("/b").status == 429


def test_redis_never_sees_a_key(bytegate, redis_server):
    prefix = uuid.uuid4().hex
    gate = bytegate(settings(redis={"url": redis_server.url, "prefix": prefix, "timeout": "10s"}) + CONFIG, admin=True)
    ask(gate, key="session-token", rate=5)
    with redis.Redis(port=redis_server.port) as client:
        [stored] = client.keys(f"*{prefix}*")
        assert b"session" not in stored and 0 < client.pttl(stored) < DAY


def test_the_largest_values_are_exact(bytegate, ledger):
    gate = bytegate(CONFIG, admin=True)
    most = 2**53 - 1
    assert ask(gate, key="é" * 512, interval=3653 * DAY, rate=most) == {"allowed": True, "tokens_left": most - 1}
    assert ask(gate, interval=1, rate=most, score=most)["tokens_left"] == 0


def test_a_bad_value_is_error_107_naming_the_field(bytegate):
    gate = bytegate(CONFIG, admin=True)
    bad = {
        "key": [None, "", 7, "k" * 1025],
        "interval": [None, 0, -1, 1.5, "60000", 3653 * DAY + 1],
        "rate": [None, 0, -1, True, 2**53, 10**30],
        "score": [0, -1, [1], 11],
        "dry_run": ["yes", 1],
    }
    for field, values in bad.items():
        for value in values:
            response = gate.api("rate_limit", **{"key": "k", "interval": DAY, "rate": 10, field: value})
            error = response.json()["error"]
            assert (response.status, error["code"], error["message"].split()[0]) == (200, 107, field), value
    assert ask(gate, rate=10, score=None, unknown="ignored")["tokens_left"] == 9


def test_without_redis_the_answer_follows_on_failure(bytegate):
    def start(on_failure: str):
        absent = {"url": f"redis://127.0.0.1:{free_port()}", "on_failure": on_failure}
        return bytegate(settings(redis=absent) + CONFIG, admin=True)

    local, allow, deny = start("local"), start("allow"), start("deny")
    assert [ask(local, rate=1)["allowed"] for _ in range(2)] == [True, False]
    assert [ask(allow, rate=1)["allowed"] for _ in range(2)] == [True, True]
    refused = deny.api("rate_limit", key="k", interval=DAY, rate=1)
    assert (refused.status, refused.headers["retry-after"], refused.json()["error"]["code"]) == (503, "1", 100)
    assert local.api("usage", client="ip:127.0.0.1").json()["result"]["degraded"]
    assert local.api("reset", client="ip:127.0.0.1").status == 503
