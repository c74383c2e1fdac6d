"""What each release stored and was configured with, opened by this build. `record.py` made the folders beside this file.

Redis and bytegate run under libfaketime, at the moments that were recorded, so every figure is exact on any date.
"""

import json
import re
import shutil
import tarfile
import time

import pytest

from compatibility.record import HERE, RELEASES, TimelessRedis, ask, check, counting, serving, unpack
from support.gate import Gate
from support.plans import faked
from support.store import ROOMY, post
from support.waiting import eventually
from support.wire import digest

CONFIGS = sorted(str(path.relative_to(HERE)) for path in HERE.glob("*/configs/**/*.toml"))

each_release = pytest.mark.parametrize("release", RELEASES)
each_moment = pytest.mark.parametrize("moment", ["at-once", "days-later"])


def recorded(path: str) -> dict:
    return json.loads((HERE / path).read_text(encoding="utf-8"))


def known(new: object, old: object) -> object:
    """`new` without the fields that were added since `old`."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {key: known(value, old[key]) for key, value in new.items() if key in old}
    return new


def replay(gate: Gate, exchanges: list[dict]) -> None:
    assert exchanges
    for exchange in exchanges:
        assert known(ask(gate, exchange["request"]), exchange["answer"]) == exchange["answer"], exchange["request"]


def test_the_first_release_is_recorded():
    """Without its files the other tests would have no cases, and nothing would fail."""
    assert "de7ceed" in RELEASES
    assert sum(name.startswith("de7ceed/") for name in CONFIGS) == 8


@pytest.fixture
def store(bytegate, tmp_path, release) -> Gate:
    unpack(HERE / release / "store.tar.gz", tmp_path / "data")
    assert list((tmp_path / "data/.bytegate/incoming").iterdir())
    # Last-Modified is never in the future, so the clock must be past the files' times.
    with tarfile.open(HERE / release / "store.tar.gz") as tar:
        clock = time.strftime("@%Y-%m-%d %H:%M:%S", time.gmtime(max(entry.mtime for entry in tar) + 86_400))
    return bytegate(ROOMY, folder=tmp_path, env=faked(FAKETIME=clock, NO_FAKE_STAT="1"))


@each_release
def test_stored_files_are_served_as_they_were(store, release):
    old = recorded(f"{release}/store.json")
    for file in old["files"]:
        assert digest(store.get(file["target"]).body) == file["sha256"], file
    replay(store, old["reads"])


@each_release
def test_stored_names_stay_taken_and_new_files_go_beside_them(store, release):
    old = recorded(f"{release}/store.json")
    for target in [*(file["target"] for file in old["files"]), "/files/a/b", "/files/plain.txt/below"]:
        assert store.put(target, b"other").status == 409, target

    assert store.put("/files/a/b/new", b"by name").status == 201
    assert store.get("/files/a/b/new").body == b"by name"
    location = post(store, b"by form", "new.txt", "/attachments").headers["location"]
    assert (store.get(location).body, store.get(f"{location}/data").json()["name"]) == (b"by form", "new.txt")
    replay(store, old["reads"])


@each_release
def test_the_leftover_of_a_crash_is_removed(store, release):
    eventually(lambda: list((store.folder / "data/.bytegate/incoming").iterdir()), [])
    assert store.get("/files/unfinished").status == 404
    assert store.put("/files/unfinished", b"whole").status == 201


@pytest.fixture
def counters(bytegate, tmp_path, release, moment):
    """An instance on the release's dump, and what the release answered on that dump at that moment."""
    old = recorded(f"{release}/counters-{moment}.json")
    shutil.copyfile(HERE / release / "dump.rdb", tmp_path / "dump.rdb")
    with TimelessRedis(tmp_path, old["clock"]) as redis:
        yield counting(bytegate, HERE / release / "counters.toml", redis, old["clock"]), old


@each_release
@each_moment
def test_counters_read_as_they_did(counters):
    gate, old = counters
    replay(gate, old["reads"])


@each_release
@each_moment
def test_exhausted_clients_are_still_refused(counters):
    gate, old = counters
    assert {exchange["answer"]["status"] for exchange in old["refusals"]} == {429}
    replay(gate, old["refusals"])


@each_release
@each_moment
def test_charges_add_to_the_stored_counters(counters):
    gate, old = counters
    replay(gate, old["charges"])


@pytest.mark.parametrize(("release", "moment"), [("de7ceed", "at-once")])
def test_two_kinds_of_client_are_renamed_and_start_afresh(counters):
    """The exception that docs/formats.md names: de7ceed cut such an access key short, and took all NAT64 for one."""
    gate, old = counters
    names = {"s3:team": "s3:team/alice", "ip:64:ff9b::/64": "ip:192.0.2.33"}
    for exchange, (old_name, new_name) in zip(old["renamed"], names.items(), strict=True):
        then, now = exchange["answer"]["json"], ask(gate, exchange["request"])["json"]
        assert (then["client"], then["buckets"]["window"]["sent_bytes"]) == (old_name, 300)
        assert (now["client"], now["buckets"]["window"]["sent_bytes"]) == (new_name, 0)


def missing(wanted: list, found: list, matches) -> list:
    """Those of `wanted` that `found` lacks, or has out of order."""
    rest = iter(found)
    return [item for item in wanted if not any(matches(item, other) for other in rest)]


@pytest.mark.parametrize("name", CONFIGS)
def test_configuration_resolves_as_it_did(bytegate, tmp_path, name):
    old, new = (HERE / name).with_suffix(".check").read_text().splitlines(), check(bytegate, HERE / name, tmp_path)
    old, new = ([re.split(r" {2,}", line.strip()) for line in lines] for lines in (old, new))
    # Lines and columns may be added.
    assert old and missing(old, new, lambda cells, others: not missing(cells, others, str.__eq__)) == []


@pytest.mark.parametrize("name", CONFIGS)
def test_configuration_publishes_the_limits_that_it_did(bytegate, storage, name):
    replay(serving(bytegate, HERE / name, storage), recorded(name.removesuffix(".toml") + ".json")["reads"])
