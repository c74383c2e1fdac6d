"""Downloads from a directory: what the page cache has is sent from there, and the rest is read."""

import os
import time
from pathlib import Path

import pytest

from support.gate import settings
from support.store import ROOMY
from support.waiting import eventually
from support.wire import content

MIB = 2**20
DATA = content(24 * MIB + 123)


@pytest.fixture
def file(tmp_path: Path) -> Path:
    return tmp_path / "data/b/large"


@pytest.fixture
def gate(bytegate, tmp_path, zero_copy):
    gate = bytegate(settings(storage={"directory": tmp_path / "data"}) + ROOMY, admin=True)
    assert gate.put("/b/large", DATA).status == 201
    return gate


def evict(file: Path, start: int, length: int) -> None:
    with file.open("rb") as opened:
        os.fsync(opened.fileno())
        os.posix_fadvise(opened.fileno(), start, length, os.POSIX_FADV_DONTNEED)


def can_tell_what_is_cached(file: Path) -> bool:
    with file.open("rb") as opened:
        try:
            return os.preadv(opened.fileno(), [bytearray(1)], 0, os.RWF_NOWAIT) == 1
        except OSError:
            return False


def test_a_cached_file_is_not_copied(gate, file, zero_copy):
    assert file.read_bytes() == DATA
    assert gate.get("/b/large").body == DATA
    expected = len(DATA) if zero_copy and can_tell_what_is_cached(file) else 0
    assert gate.metric("bytegate_zero_copy_bytes_total") == expected


def test_a_partly_cached_file_arrives_in_order_and_the_connection_goes_on(gate, file):
    with gate.connect() as client:
        for first in (0, 3 * MIB + 7):
            for start in (0, 8 * MIB, 20 * MIB):
                evict(file, start, 4 * MIB)
            assert client.request("GET", "/b/large", headers={"Range": f"bytes={first}-"}).body == DATA[first:]
    assert gate.metric("bytegate_zero_copy_bytes_total") < 2 * len(DATA) - 3 * MIB - 7


def test_a_file_that_shrinks_is_cut_and_counts_as_storages_failure(gate, file, zero_copy):
    is_sent_from_cache = zero_copy and can_tell_what_is_cached(file)
    with gate.connect() as client:
        client.send_head("GET", "/b/large")
        assert client.response_head().number("content-length") == len(DATA)
        # Until the socket is full.
        time.sleep(0.3)
        os.truncate(file, 0)
        received = len(client.read_until_closed())
    assert received < len(DATA)
    eventually(lambda: gate.metric("bytegate_storage_errors_total"), 1)
    assert gate.metric("bytegate_zero_copy_bytes_total") == (received if is_sent_from_cache else 0)
