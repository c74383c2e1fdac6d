"""Quotas that follow the calendar, on real clocks."""

import calendar
import time
from datetime import UTC, datetime, timedelta

import pytest

from support.gate import settings
from support.plans import faked, plan_config, report, report_rows, result, user, zone_at_noon
from support.redis_servers import use_redis
from support.storage import answer
from support.uploads import begin_upload, usage
from support.waiting import eventually, wait_until
from support.wire import chunk, content
from support.zones import Zones

ANN = user("ann")


def set_clock(file, offset: str) -> None:
    file.with_suffix(".new").write_text(f"{offset}\n")
    file.with_suffix(".new").replace(file)


@pytest.mark.parametrize("unit", ["day", "week", "month"])
def test_clients_are_told_the_real_start_and_length(bytegate, storage, ledger, unit):
    midnight = zone_at_noon()[1].replace(hour=0, minute=0, second=0, microsecond=0)
    start, days, name = {
        "day": (midnight, 1, "%Y-%m-%d"),
        "week": (midnight - timedelta(days=midnight.weekday()), 7, "%G-W%V"),
        "month": (midnight.replace(day=1), calendar.monthrange(midnight.year, midnight.month)[1], "%Y-%m"),
    }[unit]
    start_ms, seconds = int(start.timestamp()) * 1000, days * 86_400
    routes = [
        {"path": f"/{dialect}", "buckets": ["plan"], "dialect": dialect} for dialect in ("eludris", "fluxer", "ietf")
    ]
    gate = bytegate(plan_config({"period": unit}, routes=routes))

    reply = gate.put("/eludris", bytes(1000))
    assert (reply.number("x-ratelimit-last-reset"), reply.number("x-ratelimit-reset")) == (start_ms, seconds * 1000)
    assert gate.put("/fluxer").number("x-ratelimit-reset") == start_ms + seconds * 1000
    assert f"w={seconds}" in gate.put("/ietf").headers["ratelimit-policy"]
    assert gate.put("/eludris", b"x").number("retry-after") == pytest.approx(
        start_ms / 1000 + seconds - time.time(), abs=30
    )
    published = {
        "reset_after": seconds,
        "last_reset": start_ms,
        "period": start.strftime(name),
        "file_size_limit": 1000,
    }
    assert gate.get("/rate_limits").json() == {"effis": {"plan": published}}
    assert usage(gate, "plan").items() >= published.items()


def test_uploads_over_midnight_stay_in_the_period_that_admitted_them(bytegate, storage, ledger, tmp_path):
    zones, midnight = Zones(tmp_path / "zones"), int(time.time()) + 6
    yesterday, today = zones.add("Soon", [midnight])
    gate = bytegate(plan_config({"timezone": "Soon", "max_concurrent": 4}), admin=True, env=zones.env)
    storage.script(answer(500), answer(200), answer(200))
    with (
        begin_upload(gate, storage, 100, 400, ANN) as failing,
        begin_upload(gate, storage, 100, None, ANN) as chunked,
        begin_upload(gate, storage, 100, None, ANN) as greedy,
    ):
        assert usage(gate, "plan", ANN)["period"] == yesterday, "the machine was too slow for this test"
        eventually(lambda: usage(gate, "plan", ANN)["period"], today)
        assert usage(gate, "plan", ANN)["in_flight"] == 3
        assert gate.put("/new", bytes(1000), ANN).status == 200

        failing.send(content(400)[100:])
        assert failing.response().status == 500
        chunked.send(chunk(bytes(700)) + b"0\r\n\r\n")
        finished = chunked.response()
        assert (finished.status, finished.number("x-ratelimit-sent-bytes")) == (200, 900)
        assert finished.number("x-ratelimit-last-reset") + finished.number("x-ratelimit-reset") == midnight * 1000
        greedy.send(chunk(bytes(101)))
        cut = greedy.response()
        assert (cut.status, cut.number("retry-after")) == (429, 1)

    assert report(gate, period=yesterday) == {"jwt:ann": (3, 900)}
    assert report(gate) == {"jwt:ann": (1, 1000)}


def test_the_clock_of_redis_decides_which_period_it_is(bytegate, storage, servers):
    config = use_redis(url=servers.single().url) + plan_config()
    wrong = bytegate(config.replace("tiers = ", "# "), admin=True, env=faked(FAKETIME="+40d"))
    right = bytegate(config, admin=True)
    assert [gate.put("/a", bytes(500)).status for gate in (wrong, right, wrong)] == [200, 200, 429]
    today = zone_at_noon()[1].strftime("%Y-%m-%d")
    assert wrong.get("/rate_limits").json()["effis"]["plan"]["period"] == today
    assert result(wrong, "report", bucket="plan") == result(right, "report", bucket="plan", period=today)


def test_periods_follow_a_system_clock_that_is_set_forward(bytegate, storage, tmp_path):
    clock = tmp_path / "clock"
    clock.write_text("+0\n")
    gate = bytegate(plan_config(), admin=True, env=faked(FAKETIME_TIMESTAMP_FILE=str(clock), FAKETIME_NO_CACHE="1"))
    assert [gate.put("/a", bytes(1000)).status for _ in range(2)] == [200, 429]
    set_clock(clock, "+400d")
    wait_until(lambda: gate.put("/a", bytes(1000)).status == 200, "a later day's quota")
    assert "has jumped forward by 1year" in gate.stderr

    # It was a mistake, which must not cost the history.
    report(gate)
    set_clock(clock, "+0")
    gate.wait_for_log("the system clock was set back")
    assert gate.stop() == 0
    assert bytegate(plan_config(), folder=gate.folder).put("/a", b"x").status == 429


def test_a_month_and_its_history_outlast_restarts(bytegate, storage, tmp_path):
    def start_on(*date: int):
        offset = datetime(*date, tzinfo=UTC).timestamp() - time.time()
        config = plan_config({"period": "month", "timezone": "Europe/Berlin", "history": 1})
        return bytegate(config, admin=True, folder=tmp_path / "gate", env=faked(FAKETIME=f"{offset:+.0f}"))

    for date, statuses in [
        ((2028, 1, 31, 23, 1), [200, 429]),
        ((2028, 2, 29, 22), [429]),
        ((2028, 2, 29, 23, 1), [200]),
    ]:
        gate = start_on(*date)
        assert [gate.put("/a", bytes(600), ANN).status for _ in statuses] == statuses
        assert gate.stop() == 0
    gate = start_on(2028, 3, 31, 21)
    assert (
        report(gate, period="2028-02") == report(gate, period="last", limit=1) == report(gate) == {"jwt:ann": (1, 600)}
    )
    assert "with history = 1, the oldest is 2028-02" in gate.api("report", bucket="plan", period="2028-01").text


def test_a_tier_without_a_limit_is_still_reported(bytegate, storage, ledger):
    tiers = {"pro": {"buckets": {"plan": {"file_size_limit": False, "download_limit": False}}}}
    gate = bytegate(plan_config({"download_limit": 10}, tiers=tiers), admin=True)
    storage.handler = answer(200, bytes(300))
    assert [gate.put("/a", body, user("ann", "pro")).status for body in (bytes(5000), [bytes(70)])] == [200, 200]
    assert report_rows(gate) == [{"client": "jwt:ann", "request_count": 2, "sent_bytes": 5070, "downloaded_bytes": 600}]


def test_a_full_table_refuses_new_clients_rather_than_forget_a_period(bytegate, storage):
    gate = bytegate(plan_config(limits={"ledger_entries": 3}), admin=True)
    assert [gate.put("/a", b"x", user(name)).status for name in "abcda"] == [200, 200, 200, 503, 200]
    gate.wait_for_log("raise limits.ledger_entries")
    assert report(gate) == {"jwt:a": (2, 2), "jwt:b": (1, 1), "jwt:c": (1, 1)}


@pytest.mark.parametrize("dialect", ["eludris", "fluxer", "ietf", "s3"])
def test_bytes_remaining_is_the_least_of_the_enforced_quotas(bytegate, storage, dialect):
    buckets = {
        "wide": {"reset_after": 60, "file_size_limit": 900, "limit": 7},
        "narrow": {"reset_after": 60, "file_size_limit": 100},
        "shadow": {"reset_after": 60, "file_size_limit": 50, "shadow": True},
        "requests": {"reset_after": 60, "limit": 9},
    }
    routes = [{"path": "/none", "buckets": ["requests"]}, {"path": "/*", "buckets": list(buckets)}]
    gate = bytegate(settings(dialect=dialect, buckets=buckets, routes=routes, cors={"origins": "*"}))
    reply = gate.put("/a", bytes(30), {"Origin": "https://app.example"})
    assert (reply.number("x-ratelimit-byte-max"), reply.number("x-ratelimit-bytes-remaining")) == (900, 70)
    assert "X-RateLimit-Bytes-Remaining" in reply.headers["access-control-expose-headers"]
    assert gate.put("/a", bytes(71)).number("x-ratelimit-bytes-remaining") == 70
    assert "x-ratelimit-bytes-remaining" not in gate.put("/none").headers
    assert usage(gate, "wide").items() >= {"bytes_remaining": 870, "requests_remaining": 6}.items()


@pytest.mark.parametrize(
    ("bucket", "message"),
    [
        ({"period": "year"}, "expected one of: day, week, month"),
        ({"period": "day", "reset_after": 60}, "reset_after: the bucket has a `period`"),
        ({"algorithm": "gcra"}, "algorithm: a `period` resets all at once"),
        ({"on_exceed": "pace"}, "on_exceed: a `period` resets all at once"),
        ({"timezone": "Europe/Berln"}, "did you mean `Europe/Berlin`?"),
        ({"timezone": "new york"}, "did you mean `America/New_York`?"),
        ({"timezone": "../../etc/passwd"}, "expected an IANA name"),
        ({"history": -1}, "buckets.plan.history"),
        ({"reset_after": 60, "timezone": "UTC"}, "timezone: needs period"),
    ],
)
def test_a_mistake_in_a_calendar_is_named(bytegate, tmp_path, bucket, message):
    (tmp_path / "config.toml").write_text(plan_config(bucket))
    checked = bytegate.run("check")
    assert checked.returncode == 1 and message in checked.stderr


def test_check_shows_the_calendar_and_warns_where_nothing_would_keep_it(bytegate, tmp_path):
    def check(**keys):
        (tmp_path / "config.toml").write_text(plan_config({"period": "month", "timezone": "europe/berlin"}, **keys))
        return bytegate.run("check")

    assert "1kB up per month (Europe/Berlin), reports 13 months back" in check().stdout
    assert not (tmp_path / "state").exists()
    assert [check(state=state).stderr for state in ("state", False)] == ["", ""]
    file = tmp_path / "config.toml"
    file.write_text(file.read_text().replace("state = false\n", ""))
    assert "a restart clears this quota and its reports" in bytegate.run("check").stderr
    assert "is the same for every tier" in check(tiers={"pro": {"buckets": {"plan": {"period": "day"}}}}).stderr


@pytest.mark.parametrize("length", [2**53 - 1, 2**60, 2**35])
def test_a_huge_length_that_is_never_sent_changes_no_report(bytegate, storage, ledger, length):
    gate = bytegate(plan_config({"file_size_limit": False}), admin=True)
    gate.put("/a", bytes(5000), ANN)
    with gate.connect() as connection:
        connection.send_head("PUT", "/a", ANN, length=length)
        connection.send(bytes(7))
        storage.wait_for_bytes(5007)
    eventually(lambda: report(gate), {"jwt:ann": (2, 5007)})


def test_a_reload_to_a_zone_whose_day_ends_later_keeps_the_counters(bytegate, storage, tmp_path):
    clock = tmp_path / "clock"
    clock.write_text(f"{datetime(2027, 3, 10, 12, tzinfo=UTC).timestamp() - time.time():+.0f}\n")
    env = faked(FAKETIME_TIMESTAMP_FILE=str(clock), FAKETIME_NO_CACHE="1")
    buckets = {"plan": {"period": "day", "timezone": "Asia/Tokyo"}, "other": {"period": "day"}}
    gate = bytegate(plan_config(buckets=buckets), admin=True, env=env)
    gate.put("/a", bytes(900), ANN)
    set_clock(clock, f"{int(clock.read_text()) + 4 * 3600:+d}")
    eventually(lambda: gate.metric("bytegate_ledger_entries"), 0)
    assert gate.reload(plan_config({"timezone": "UTC"}))
    assert report(gate) == {"jwt:ann": (1, 900)}
    assert gate.put("/a", bytes(101), ANN).status == 429


def test_a_zone_that_the_system_lacks_comes_from_the_binary(bytegate, tmp_path):
    zones = Zones(tmp_path / "zones")
    zones.add("Other", [0])
    (tmp_path / "config.toml").write_text(plan_config({"timezone": "Europe/Berlin"}))
    assert "(Europe/Berlin)" in bytegate.run("check", env=zones.env).stdout
