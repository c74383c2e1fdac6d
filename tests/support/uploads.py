"""Steps that many tests of uploading share."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from .gate import Gate
from .http1 import Connection
from .storage import Storage
from .wire import Fields, chunk, content

T = TypeVar("T")

KB, MB, MIB = 1000, 1000_000, 1 << 20
EXPECT = {"Expect": "100-continue"}


def at_once(count: int, task: Callable[[int], T]) -> list[T]:
    """Runs `task(0)` to `task(count - 1)` on threads that start together."""
    barrier = threading.Barrier(count)

    def run(index: int) -> T:
        barrier.wait()
        return task(index)

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, range(count)))


def pieces(data: bytes, size: int = 50 * KB) -> list[bytes]:
    """As a body, these go out chunked."""
    return [data[start : start + size] for start in range(0, len(data), size)]


def write_files(folder: Path, sizes: list[int]) -> list[str]:
    for number, size in enumerate(sizes):
        (folder / f"file{number}").write_bytes(content(size, number))
    return [f"file{number}" for number in range(len(sizes))]


def begin_upload(gate: Gate, storage: Storage, sent: int, of: int | None, headers: Fields = ()) -> Connection:
    """A PUT of `content(of)`, chunked if that is None, of which the first `sent` bytes have reached storage."""
    before = storage.received
    connection = gate.connect()
    connection.send_head("PUT", "/file", headers, length=of, chunked=of is None)
    connection.send(chunk(content(sent)) if of is None else content(of)[:sent])
    storage.wait_for_bytes(before + sent)
    return connection


def usage(gate: Gate, bucket: str = "uploads", headers: Fields = (), source: str | None = None) -> dict:
    """What the caller is told about one bucket at /rate_limits/me."""
    return gate.get("/rate_limits/me", headers, source).json()["buckets"][bucket]


def spent(gate: Gate, bucket: str = "uploads", headers: Fields = (), source: str | None = None) -> tuple[int, int]:
    """The requests and the uploaded bytes that stand charged."""
    report = usage(gate, bucket, headers, source)
    return report["request_count"], report["sent_bytes"]
