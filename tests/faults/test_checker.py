"""Each rule of the checker fails on a history that breaks it, and only then."""

from dataclasses import replace

import pytest

from support.wire import digest

from .checker import check, check_baseline, check_coverage
from .plan import BYTE_QUOTA, MAX_FILE_SIZE, REQUEST_QUOTA, Client, Conduct, Fault, Manner, Upload
from .records import Arrival, Attempt, Balance, History, Outage, Reply, Span

CLIENT = Client("127.1.0.1", "window")


def stored(*sizes: int) -> History:
    """Uploads that went well, one a second from second 10."""
    history = History(balances={CLIENT: Balance(len(sizes), sum(sizes), 0, 100)})
    for number, size in enumerate(sizes):
        upload, at = Upload(number, CLIENT, size), 10 + number
        reply = Reply(200, str(number), sum(sizes[: number + 1]), upload.reply_size, digest(upload.reply_body), True)
        history.attempts.append(Attempt(upload, 1, at, at + 0.5, size, True, reply))
        history.arrivals.append(Arrival(upload.target, CLIENT.address, size, digest(upload.body), True, 200, at + 0.4))
    return history


def changed(history: History | None = None, **changes: dict) -> History:
    """Changes fields of the last `upload`, `attempt`, `reply` and `arrival`, and of the `balance`."""
    history = history or stored(1000, 1000)
    attempt = history.attempts[-1]
    parts = {
        "upload": replace(attempt.upload, **changes.get("upload", {})),
        "reply": replace(attempt.reply, **changes.get("reply", {})),
    }
    history.attempts[-1] = replace(attempt, **parts | changes.get("attempt", {}))
    history.arrivals[-1] = replace(history.arrivals[-1], **changes.get("arrival", {}))
    history.balances[CLIENT] = replace(history.balances[CLIENT], **changes.get("balance", {}))
    return history


def rules(history: History) -> set[str]:
    return {violation.rule for violation in check(history)[0]}


def own(status: int) -> dict:
    return {"status": status, "tag": None}


HALF = {"size": 500, "digest": digest(Upload(1, CLIENT, 1000).body[:500]), "whole": False, "status": None}
HALF_REPLY = {"size": 50, "digest": digest(Upload(1, CLIENT, 1000).reply_body[:50])}
GONE = {"reply": None, "owed_reply": False, "sent": 500, "sent_end": False}
LEFT = {"reply": None, "owed_reply": False}


def kept_in_part(charged: int) -> History:
    return changed(
        upload={"manner": Manner.STALL, "conduct": Conduct.KEEP_PART},
        attempt={"sent": 500, "sent_end": False, "ended": 12},
        reply=own(502) | {"sent_bytes": charged},
        arrival=HALF,
        balance={"bytes": charged},
    )


def reset_in_a_stall(charged: int) -> History:
    upload = {"manner": Manner.ABANDON, "conduct": Conduct.STALL}
    return changed(upload=upload, attempt=LEFT, arrival={"ended": 14}, balance={"bytes": charged})


SOUND = {
    "a part that storage kept, charged": kept_in_part(1500),
    "a reset in a stall, charged": reset_in_a_stall(2000),
    "the last byte of the quota": stored(MAX_FILE_SIZE, BYTE_QUOTA - MAX_FILE_SIZE),
    "the last request of the quota": stored(*[1] * REQUEST_QUOTA),
    "an abort, refunded": changed(upload={"manner": Manner.CLOSE}, attempt=GONE, arrival=HALF, balance={"bytes": 1500}),
    "a failure, refunded": changed(reply=own(502) | {"sent_bytes": 1000}, arrival=HALF, balance={"bytes": 1000}),
    "a timeout nobody heard of, refunded": changed(attempt=LEFT, arrival={"ended": 14}, balance={"bytes": 1000}),
    "a cut reply that looks cut": changed(upload={"conduct": Conduct.CUT_REPLY}, reply=HALF_REPLY | {"whole": False}),
}

BROKEN = [
    ("uncharged", "a refund of what storage kept", kept_in_part(1000)),
    ("uncharged", "a timeout after the client had reset", reset_in_a_stall(1000)),
    ("overcharged", "more than storage kept", kept_in_part(1501)),
    ("over quota", "one byte", stored(MAX_FILE_SIZE, BYTE_QUOTA - MAX_FILE_SIZE + 1)),
    ("over quota", "one request", stored(*[1] * (REQUEST_QUOTA + 1))),
    ("over quota", "one file", stored(MAX_FILE_SIZE + 1)),
    ("uncharged", "a byte missing from the counter", changed(balance={"bytes": 1999})),
    ("uncharged", "a request missing from the counter", changed(balance={"requests": 1})),
    ("uncharged", "a byte missing from a reply", changed(reply={"sent_bytes": 1999})),
    ("uncharged", "a refund for leaving", changed(attempt=LEFT, balance={"bytes": 1000})),
    ("uncharged", "a reply without quota headers", changed(reply={"sent_bytes": None})),
    (
        "uncharged",
        "forwarded though refused",
        changed(reply=own(429), arrival=HALF, balance={"bytes": 1000, "requests": 1}),
    ),
    ("overcharged", "a byte", changed(balance={"bytes": 2001})),
    ("overcharged", "a request", changed(balance={"requests": 3})),
    ("overcharged", "an abort not refunded", changed(attempt=GONE, arrival=HALF)),
    ("overcharged", "a failure not refunded", changed(reply=own(504), arrival=HALF)),
    ("success without its content", "cut at storage", changed(arrival=HALF | {"status": 200})),
    (
        "cut upload is whole",
        "its end was never sent",
        changed(upload={"declared": False}, attempt=GONE | {"sent": 1000}),
    ),
    (
        "cut upload is whole",
        "shorter than it was",
        changed(attempt=GONE | {"sent_end": True}, arrival=HALF | {"whole": True}, balance={"bytes": 1500}),
    ),
    ("cut upload is whole", "refused in mid-stream", changed(upload={"declared": False}, reply=own(429))),
    (
        "misdelivered",
        "another's bytes",
        changed(attempt=GONE, arrival=HALF | {"digest": digest(b"x" * 500)}, balance={"bytes": 1500}),
    ),
    ("misdelivered", "another's address", changed(arrival={"forwarded_for": "127.1.0.2"})),
    ("misdelivered", "a request nobody sent", changed(attempt=GONE | {"sent": 1000}, arrival={"target": "/window/7"})),
    ("wrong reply", "another's reply", changed(reply={"tag": "0"})),
    ("wrong reply", "another's bytes", changed(reply={"digest": digest(Upload(0, CLIENT, 0).reply_body)})),
    ("wrong reply", "another status", changed(arrival={"status": 403})),
    ("wrong reply", "a success storage did not send", changed(reply=own(200))),
    ("cut reply is whole", "half of it", changed(upload={"conduct": Conduct.CUT_REPLY}, reply=HALF_REPLY)),
    ("not told why", "no reply", changed(attempt={"reply": None})),
    ("not told why", "a whole reply was cut", changed(reply=HALF_REPLY | {"whole": False})),
    ("leak", "a slot", changed(balance={"slots": 1})),
]


@pytest.mark.parametrize("history", SOUND.values(), ids=SOUND)
def test_a_sound_history_passes(history: History):
    assert rules(history) == set()


@pytest.mark.parametrize(("rule", "case", "history"), BROKEN, ids=[f"{rule}: {case}" for rule, case, _ in BROKEN])
def test_a_broken_history_fails_its_rule_and_no_other(rule: str, case: str, history: History):
    assert rules(history) == {rule}, case


@pytest.mark.parametrize(
    ("outage", "expected"),
    [
        (Outage(1, 9), {"over quota"}),
        (Outage(9, 10.1), set()),
        (Outage(10.9, 11), set()),
        (Outage(12, 13), {"over quota"}),
    ],
)
def test_only_an_outage_between_first_and_last_upload_excuses_an_excess(outage: Outage, expected: set[str]):
    assert rules(replace(stored(MAX_FILE_SIZE, MAX_FILE_SIZE), outages=[outage])) == expected


def through_outages(history: History, instances: list[int], **balance: int) -> set[str]:
    history.attempts = [replace(attempt, instance=instance) for attempt, instance in zip(history.attempts, instances)]
    history.outages = [Outage(start, start + 0.5, Fault.FILL_REDIS, start + 0.1) for start in (9.6, 10.6)]
    return rules(changed(history, balance=balance))


def test_outages_give_each_instance_one_quota_and_are_written_back_once():
    assert through_outages(stored(MAX_FILE_SIZE, MAX_FILE_SIZE), [0, 1]) == set()
    assert through_outages(stored(MAX_FILE_SIZE, MAX_FILE_SIZE), [1, 1]) == {"over quota"}
    assert through_outages(stored(*[1] * (REQUEST_QUOTA + 1)), [0] * 99) == {"over quota"}
    for balance in ({"requests": 1}, {"bytes": 1}):
        assert through_outages(stored(1, 1), [0, 1], **balance) == {"not written back"}
    for balance in ({"requests": 3}, {"bytes": 3}):
        assert through_outages(stored(1, 1), [0, 1], **balance) == {"overcharged"}


def test_an_outage_excuses_nothing_but_quotas():
    assert rules(replace(changed(reply={"tag": "0"}), outages=[Outage(0)])) == {"wrong reply"}


@pytest.mark.parametrize(
    ("instance", "moment", "expected"),
    [
        (1, 11.2, set()),
        (1, 12, {"not told why"}),
        (1, 20, {"not told why", "leak"}),
        (2, 11.2, {"not told why", "leak"}),
    ],
)
def test_only_the_death_of_its_instance_excuses_a_lost_reply_or_slot(instance: int, moment: float, expected: set[str]):
    history = changed(attempt={"reply": None}, balance={"slots": 1})
    assert rules(replace(history, deaths=[(instance, Span(moment, moment + 1))])) == expected


def test_anything_above_the_baseline_is_a_leak():
    baseline = {"threads": 4, "other descriptors": 20}
    assert not check_baseline("instance", baseline, baseline | {"connections": 0})
    for grown in ({"threads": 5}, {"other descriptors": 21}, {"connections": 1}):
        assert [violation.rule for violation in check_baseline("instance", baseline, baseline | grown)] == ["leak"]


def test_a_run_without_hard_cases_fails():
    missing = {violation.evidence for violation in check_coverage(check(stored(1))[1])}
    assert "no replies with status 429" in missing and "no replies with status 200" not in missing
