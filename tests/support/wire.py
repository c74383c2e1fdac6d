"""HTTP/1 as it is on the wire, for both the test client and the test storage."""

import contextlib
import hashlib
import random
import socket
import struct
from collections.abc import Iterable, Iterator, Mapping

Fields = Mapping[str, object] | Iterable[tuple[str, object]]

LAST_CHUNK = b"0\r\n\r\n"


def content(size: int, seed: int = 0) -> bytes:
    """Bytes without a pattern, so that anything lost, repeated or misdelivered shows."""
    return random.Random(seed).randbytes(size)


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data)


class Headers:
    """Fields in their order and spelling, looked up without regard to case."""

    def __init__(self, fields: Fields = ()):
        pairs = fields.items() if isinstance(fields, Mapping) else fields
        self.fields = [(name, str(value)) for name, value in pairs]

    def all(self, name: str) -> list[str]:
        return [value for field, value in self.fields if field.lower() == name.lower()]

    def get(self, name: str, default: str | None = None) -> str | None:
        return ", ".join(self.all(name)) if name in self else default

    def __getitem__(self, name: str) -> str:
        assert name in self, f"no {name} in {self}"
        return ", ".join(self.all(name))

    def __contains__(self, name: str) -> bool:
        return bool(self.all(name))

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return iter(self.fields)

    def __repr__(self) -> str:
        return repr(self.fields)

    def setdefault(self, name: str, value: object) -> None:
        if name not in self:
            self.fields.append((name, str(value)))

    @property
    def chunked(self) -> bool:
        return "chunked" in self.get("transfer-encoding", "").lower()

    def encode(self) -> bytes:
        """The fields and the empty line after them."""
        return "".join(f"{name}: {value}\r\n" for name, value in self.fields).encode("latin-1") + b"\r\n"


class Wire:
    """One socket. Reading raises `EOFError` where the peer closes in mid-message."""

    def __init__(self, sock: socket.socket):
        self.socket = sock
        self._buffer = bytearray()
        self.trailers = Headers()

    def send(self, data: bytes) -> None:
        self.socket.sendall(data)

    def read_some(self, most: int = 1 << 20) -> bytes:
        """At least one byte."""
        if self._buffer:
            data = bytes(self._buffer[:most])
            del self._buffer[:most]
            return data
        if data := self.socket.recv(min(most, 1 << 20)):
            return data
        raise EOFError("the peer closed the connection")

    def wait_for_unread(self, size: int) -> None:
        """Waits for `size` bytes to have arrived, and leaves them to be read."""
        while len(self._buffer) < size:
            if not (data := self.socket.recv(16384)):
                raise EOFError("the peer closed the connection")
            self._buffer += data

    def read_through(self, end: bytes) -> bytes:
        while (found := self._buffer.find(end)) < 0:
            if not (data := self.socket.recv(16384)):
                raise EOFError(f"the peer closed the connection after {bytes(self._buffer[:200])!r}")
            self._buffer += data
        return self.read_some(found + len(end))

    def read_head(self) -> tuple[bytes, list[str], Headers]:
        """The exact bytes, the three parts of the first line, and the fields."""
        raw = self.read_through(b"\r\n\r\n")
        first, *lines = raw[:-4].decode("latin-1").split("\r\n")
        return raw, first.split(" ", 2), _parse_fields(lines)

    def read_exactly(self, size: int) -> Iterator[bytes]:
        while size:
            data = self.read_some(size)
            size -= len(data)
            yield data

    def read_chunks(self) -> Iterator[bytes]:
        """A chunked body; what follows it is left in `trailers`."""
        while size := int(self.read_through(b"\r\n").split(b";")[0], 16):
            yield from self.read_exactly(size)
            assert self.read_through(b"\r\n") == b"\r\n", "a chunk is longer than its size"
        lines = iter(lambda: self.read_through(b"\r\n")[:-2].decode("latin-1"), "")
        self.trailers = _parse_fields(lines)

    def read_until_closed(self) -> bytes:
        """Everything up to the peer's close or reset."""
        data = bytearray()
        with contextlib.suppress(EOFError, ConnectionError):
            while True:
                data += self.read_some()
        return bytes(data)

    def is_silent(self, seconds: float) -> bool:
        """Whether the connection stays open for that long with nothing to read."""
        if self._buffer:
            return False
        timeout = self.socket.gettimeout()
        self.socket.settimeout(seconds)
        try:
            self._buffer += self.socket.recv(16384)
        except TimeoutError:
            return True
        finally:
            self.socket.settimeout(timeout)
        return False

    def close(self) -> None:
        self.socket.close()

    def reset(self) -> None:
        """Closes with a TCP reset."""
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()


def _parse_fields(lines: Iterable[str]) -> Headers:
    return Headers((name, value.strip(" \t")) for name, _, value in (line.partition(":") for line in lines))
