"""What all trials share: the settings of the run, a scratch folder, the sink, a certificate and a token."""

import json
import socket
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

from .issuer import Issuer, open_issuer
from .process import HOST, Process, free_port, output_of, pinned, serving


@dataclass(frozen=True)
class Settings:
    bytegate: Path
    other_builds: Mapping[str, Path]  # each runs wherever the contender "bytegate" does
    traffic: Path
    proxy_core: int
    load_core: int
    rounds: int
    seconds: int
    announce_pids: bool
    wrapper: Sequence[str]

    @property
    def cores(self) -> tuple[int, int]:
        return self.proxy_core, self.load_core


@dataclass(frozen=True)
class Totals:
    """What the sink has seen."""

    requests: int
    forwarded: int  # requests that had X-Forwarded-For, or were signed for S3
    body_bytes: int

    def __sub__(self, other: "Totals") -> "Totals":
        return Totals(
            self.requests - other.requests, self.forwarded - other.forwarded, self.body_bytes - other.body_bytes
        )


@dataclass(frozen=True)
class Lab:
    settings: Settings
    folder: Path
    sink: Process
    certificate: Path  # HAProxy finds the key by adding ".key" to this name
    issuer: Issuer

    @property
    def files(self) -> Path:
        """The embedded store's directory, which nginx serves too."""
        return self.folder / "files"

    def write(self, name: str, content: str | bytes) -> Path:
        path = self.folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def on_load_core(self, *command: object) -> list[str]:
        return pinned(command, [self.settings.load_core])

    def totals(self) -> Totals:
        return Totals(**json.loads(fetch(self.sink.port, "/totals")))

    @contextmanager
    def proxy(self, command: Sequence[object], port: int) -> Iterator[Process]:
        with serving(pinned(command, [self.settings.proxy_core]), port, self.folder) as process:
            if self.settings.announce_pids:
                print(f"pid {process.pid}: {' '.join(map(str, command))} (sink: {self.sink.pid})", file=sys.stderr)
            yield process

    def redis(self) -> AbstractContextManager[Process]:
        """A Redis without persistence that may use either core."""
        port = free_port()
        command = ["redis-server", "--bind", HOST, "--port", port, "--save", "", "--dir", self.folder]
        return serving(pinned(command, self.settings.cores), port, self.folder)


def fetch(port: int, path: str) -> str:
    with closing(HTTPConnection(HOST, port, timeout=60)) as connection:
        connection.request("GET", path)
        return connection.getresponse().read().decode()


def redis_memory(redis: Process) -> int:
    with socket.create_connection((HOST, redis.port)) as connection, connection.makefile("r") as reply:
        connection.sendall(b"INFO memory\r\n")
        return next(int(line.partition(":")[2]) for line in reply if line.startswith("used_memory:"))


@contextmanager
def open_lab(settings: Settings) -> Iterator[Lab]:
    with tempfile.TemporaryDirectory(prefix="bytegate-bench-") as name:
        folder, port = Path(name), free_port()
        certificate = folder / "localhost.pem"
        request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost"
        output_of([*request.split(), "-out", certificate, "-keyout", f"{certificate}.key"])
        command = pinned([settings.traffic, "sink", f"{HOST}:{port}"], [settings.load_core])
        with serving(command, port, folder) as sink, open_issuer(folder) as issuer:
            yield Lab(settings, folder, sink, certificate, issuer)
