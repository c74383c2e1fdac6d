"""Redis in each topology, and the means to break it."""

import contextlib
import re
import shutil
import socket
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from .certificates import Certificates
from .gate import Gate, settings
from .ports import free_port
from .process import Process
from .servers import RedisServer
from .waiting import PATIENCE, eventually, wait_until

DOWN, RECOVERED = "is unavailable, on_failure applies", "has recovered"
# The rule that docs/redis.md gives, without the optional +info.
ACL = "~bytegate:* +eval +evalsha +time +get +set +del +select +asking +cluster|slots"


def use_redis(**keys: object) -> str:
    """The `redis` table. Unless told otherwise a slow call is no outage, and an outage is not hidden."""
    return settings(redis={"timeout": "10s", "on_failure": "deny"} | keys)


def command(port: int, *words: object, **login: str) -> Any:
    """The raw reply to one command."""
    connection = redis.Connection(
        "127.0.0.1", port, socket_timeout=PATIENCE, protocol=2, retry=Retry(NoBackoff(), 0), **login
    )
    try:
        connection.send_command(*words)
        return connection.read_response()
    finally:
        connection.disconnect()


def info(port: int, pattern: str) -> int:
    """The number after `pattern` in INFO; 0 if it is not there."""
    found = re.search(rf"{pattern}(\d+)", command(port, "INFO", "everything").decode())
    return int(found[1]) if found else 0


def tls_options(certificates: Certificates) -> list:
    files = ["--tls-cert-file", certificates.cert, "--tls-key-file", certificates.key]
    return [*files, "--tls-ca-cert-file", certificates.ca, "--tls-auth-clients", "no"]


def calls_to_redis(gate: Gate) -> int:
    return int(gate.metric("bytegate_redis_latency_seconds_count"))


@contextlib.contextmanager
def frozen(server: Process) -> Iterator[None]:
    server.freeze()
    try:
        yield
    finally:
        server.thaw()


class Servers(contextlib.ExitStack):
    """Starts servers in one folder, and stops them all at the end."""

    def __init__(self, folder: Path):
        super().__init__()
        self._folder = folder

    def single(self, *options: object, port: int | None = None) -> RedisServer:
        port = port or free_port()
        files = ["--dbfilename", f"{port}.rdb", "--repl-diskless-sync-delay", 0]
        return self.enter_context(RedisServer(self._folder, *files, *options, port=port))

    def tls(self, certificates: Certificates, *options: object) -> RedisServer:
        """A server that also speaks TLS, on its `tls_port`."""
        port = free_port()
        server = self.single("--tls-port", port, *tls_options(certificates), *options)
        server.wait_for_port(port)
        server.tls_port = port
        return server

    def twemproxy(self, back_ends: list[RedisServer], **pool: str) -> str:
        """Debian's nutcracker with one pool, whose further settings are `pool`. Returns its address."""
        port = free_port()
        pool = {"listen": f"127.0.0.1:{port}", "redis": "true", "hash": "fnv1a_64", "distribution": "ketama"} | pool
        lines = [f'  {name}: "{value}"' for name, value in pool.items()]
        # Named, so that a key's server does not depend on the ports.
        listed = [f"    - 127.0.0.1:{server.port}:1 server{index}" for index, server in enumerate(back_ends)]
        config = self._folder / f"nutcracker-{port}.yml"
        config.write_text("\n".join(["pool:", *lines, "  servers:", *listed, ""]))
        statistics = ["--stats-addr", "127.0.0.1", "--stats-port", free_port()]
        program = shutil.which("nutcracker") or "/usr/sbin/nutcracker"
        self.enter_context(Process([program, "--conf-file", config, *statistics], self._folder)).wait_for_port(port)
        return f"127.0.0.1:{port}"

    def sentinel(self, primary: RedisServer, *lines: str, watched_port: int | None = None) -> str:
        """One sentinel that calls `primary` "main", and fails over on its own word. Returns its address."""
        port = free_port()
        config = self._folder / f"sentinel-{port}.conf"
        watch = [
            f"monitor main 127.0.0.1 {watched_port or primary.port} 1",
            "down-after-milliseconds main 2000",
            "failover-timeout main 5000",
        ]
        config.write_text(
            "\n".join(["bind 127.0.0.1", f"port {port}", *(f"sentinel {line}" for line in watch), *lines])
        )
        self.enter_context(Process(["redis-sentinel", config], self._folder)).wait_for_port(port)
        return f"127.0.0.1:{port}"

    def cluster(self, *options: object, certificates: list[Certificates] | None = None) -> "Cluster":
        """Three primaries, which speak TLS if each is given a certificate."""
        buses = [free_port() for _ in range(3)]
        own = certificates or [None] * 3
        return Cluster([self.cluster_node(bus, *options, certificates=it) for bus, it in zip(buses, own)], buses)

    def cluster_node(self, bus: int, *more: object, certificates: Certificates | None = None) -> RedisServer:
        options = ["--cluster-enabled", "yes", "--cluster-require-full-coverage", "no", *more]
        options += ["--cluster-port", bus, "--cluster-config-file", f"{bus}.conf"]
        return self.tls(certificates, "--tls-cluster", "yes", *options) if certificates else self.single(*options)


class Cluster:
    """Primaries with an equal share of the slots each."""

    def __init__(self, nodes: list[RedisServer], buses: list[int]):
        self.nodes = nodes
        self._share = -(-16384 // len(nodes))
        self._moved: dict[int, RedisServer] = {}
        for index, node in enumerate(nodes):
            command(node.port, "CLUSTER", "SET-CONFIG-EPOCH", index + 1)
            command(
                node.port, "CLUSTER", "ADDSLOTSRANGE", index * self._share, min((index + 1) * self._share, 16384) - 1
            )
        for index, node in enumerate(nodes):
            for other, bus in zip(nodes[:index], buses):
                command(node.port, "CLUSTER", "MEET", "127.0.0.1", other.port, bus)
        for node in nodes:
            eventually(
                lambda: (
                    len(command(node.port, "CLUSTER", "SLOTS")),
                    b"state:ok" in command(node.port, "CLUSTER", "INFO"),
                ),
                (3, True),
            )

    def slot(self, tag: str) -> int:
        return redis.crc.key_slot(tag.encode())

    def home(self, tag: str) -> RedisServer:
        return self._moved.get(self.slot(tag)) or self.nodes[self.slot(tag) // self._share]

    def migrate(self, tag: str) -> Iterator[None]:
        """Moves the slot of `tag` to the next node a key at a time, and yields after every step."""
        slot, source = self.slot(tag), self.home(tag)
        target = self.nodes[(self.nodes.index(source) + 1) % len(self.nodes)]
        source_id, target_id = (command(node.port, "CLUSTER", "MYID") for node in (source, target))
        command(target.port, "CLUSTER", "SETSLOT", slot, "IMPORTING", source_id)
        command(source.port, "CLUSTER", "SETSLOT", slot, "MIGRATING", target_id)
        yield
        while keys := command(source.port, "CLUSTER", "GETKEYSINSLOT", slot, 1):
            command(source.port, "MIGRATE", "127.0.0.1", target.port, keys[0], 0, 30_000)
            yield
        for node in (target, source):
            command(node.port, "CLUSTER", "SETSLOT", slot, "NODE", target_id)
        self._moved[slot] = target
        yield


def wait_for_replica(sentinel: str, **login: str) -> None:
    """Until the sentinel knows a replica that it could promote."""

    def ready() -> bool:
        replicas = command(int(sentinel.split(":")[1]), "SENTINEL", "REPLICAS", "main", **login)
        return any(dict(zip(fields[::2], fields[1::2]))[b"master-link-status"] == b"ok" for fields in replicas)

    wait_until(ready, "the sentinel to see a replica")


class Relay:
    """Passes connections on to a port, and loses traffic on request."""

    def __init__(self, port: int):
        self._port, self._doomed, self._muted = port, None, 0
        self.replies_lost = 0
        self._sockets: list[socket.socket] = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"redis://127.0.0.1:{self.port}"
        threading.Thread(target=self._accept, daemon=True).start()

    def lose_reply_to(self, text: bytes) -> None:
        """The next command that holds `text` is run, and its connection is closed in place of the reply."""
        self._doomed = text

    def mute_open_connections(self) -> None:
        """They stay open and carry nothing, as after a firewall has forgotten them. New ones work."""
        self._muted = len(self._sockets)

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                server, cut = socket.create_connection(("127.0.0.1", self._port)), threading.Event()
                self._sockets += [client, server]
                for ends in ((client, server, True), (server, client, False)):
                    threading.Thread(target=self._pump, args=(*ends, cut, len(self._sockets)), daemon=True).start()

    def _pump(
        self, source: socket.socket, sink: socket.socket, commands: bool, cut: threading.Event, number: int
    ) -> None:
        with contextlib.suppress(OSError):
            while (data := source.recv(1 << 16)) and (commands or not cut.is_set()):
                if commands and self._doomed and self._doomed in data:
                    self._doomed = None
                    self.replies_lost += 1
                    cut.set()
                if number > self._muted:
                    sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_) -> None:
        for sock in (self._listener, *self._sockets):
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
            sock.close()
