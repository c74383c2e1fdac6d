"""Three instances and their Redis, and the blows that can be dealt to them."""

import contextlib
import functools
import os
import threading
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from support.certificates import Certificates
from support.gate import Gate, Launcher, settings
from support.http1 import Connection
from support.http2 import H2Connection
from support.ports import free_port
from support.redis_servers import command
from support.servers import RedisServer
from support.waiting import wait_until

from .plan import (
    BYTE_QUOTA,
    INSTANCES,
    MAX_CONCURRENT,
    MAX_FILE_SIZE,
    PERIOD,
    REQUEST_QUOTA,
    STALL_TIMEOUT,
    Blow,
    Client,
    Fault,
)
from .records import Balance, History, Outage, Span

WORKERS = 2
# Long enough that a busy machine is not taken for an outage, which the checker would not know about.
REDIS_TIMEOUT = 2
# What an instance keeps for reuse once it has needed it.
POOLED = {"pipe descriptors": WORKERS * 8 * 2, "connections to Redis": WORKERS + 1}


class Instance:
    """0 and 1 speak plain HTTP and fall back to local counters; 2 speaks TLS and refuses while Redis is away."""

    def __init__(self, number: int, launcher: Launcher, shared: dict[str, dict], certificates: Certificates):
        self.lock = threading.Lock()
        self.lives: list[Gate] = []
        self._launcher, self._tls = launcher, certificates if number == 2 else None
        redis = shared["redis"] | {"on_failure": "deny" if number == 2 else "local"}
        self._settings = shared | {"listen": f"127.0.0.1:{free_port()}", "redis": redis, "zero_copy": True}

    @property
    def gate(self) -> Gate:
        return self.lives[-1]

    def start(self) -> None:
        self.lives.append(self._launcher(settings(**self._settings), admin=True, tls=self._tls))

    def reload(self) -> None:
        self._settings["zero_copy"] = not self._settings["zero_copy"]
        assert self.gate.reload(settings(**self._settings)), "a good file was not taken"

    def gauge(self, name: str) -> int:
        with self.lock:
            return int(self.gate.metric(f"bytegate_{name}"))

    def holdings(self, redis_port: int) -> Counter[str]:
        """Descriptors and threads as the kernel lists them, and tasks as the instance counts them."""
        process = Path(f"/proc/{self.gate.pid}")
        sockets = map(str.split, (process / "net/tcp").read_text().splitlines())
        kinds = {
            f"socket:[{row[9]}]": "connections to Redis" for row in sockets if row[2].endswith(f":{redis_port:04X}")
        }
        held = Counter({"threads": len(os.listdir(process / "task"))})
        for descriptor in (process / "fd").iterdir():
            with contextlib.suppress(FileNotFoundError):
                name = os.readlink(descriptor)
                other = "pipe descriptors" if name.startswith("pipe:") else "other descriptors"
                held[kinds.get(name, other)] += 1
        held.update({name: self.gauge(name) for name in ("connections", "uploads_in_flight")})
        return held


class Fleet:
    def __init__(self, binary: Path, folder: Path, storage_url: str):
        self._folder = folder
        certificates, launcher = Certificates(folder / "certificates"), Launcher(binary, folder, {})
        certificates.client_context = functools.cache(certificates.client_context)
        self.redis = RedisServer(folder)
        quota = {
            "reset_after": PERIOD,
            "limit": REQUEST_QUOTA,
            "file_size_limit": BYTE_QUOTA,
            "max_file_size": MAX_FILE_SIZE,
            "max_concurrent": MAX_CONCURRENT,
        }
        shared = {
            "workers": WORKERS,
            "storage": {"url": storage_url},
            "redis": {"url": self.redis.url, "timeout": REDIS_TIMEOUT},
            "timeouts": {"body_idle": STALL_TIMEOUT, "response": STALL_TIMEOUT},
            "buckets": {name: quota | {"algorithm": name} for name in ("window", "gcra")},
            "routes": [{"path": f"/{name}/*", "buckets": [name]} for name in ("window", "gcra")],
        }
        self.instances = [Instance(number, launcher, shared, certificates) for number in range(INSTANCES)]

    def start(self) -> None:
        for instance in self.instances:
            instance.start()

    def connect(self, preferred: int, client: Client, http2: bool) -> tuple[int, Connection | H2Connection]:
        """Falls back to instance 0, as a load balancer would."""

        def attempt(number: int) -> tuple[int, Connection | H2Connection]:
            gate = self.instances[number].gate
            return number, gate.connect_h2(client.address) if http2 else gate.connect(client.address)

        try:
            return attempt(preferred)
        except (OSError, EOFError):
            return attempt(0)

    def balance(self, client: Client) -> Balance:
        usage = self.instances[0].gate.api("usage", client=f"ip:{client.address}", bucket=client.bucket)
        report = usage.json()["result"]["buckets"][client.bucket]
        return Balance(report["request_count"], report["sent_bytes"], report["in_flight"], time.monotonic())

    def is_idle(self) -> bool:
        return not any(one.gauge(name) for one in self.instances for name in ("connections", "uploads_in_flight"))

    def deal(self, blow: Blow, history: History) -> None:
        """Returns once the fleet has recovered."""
        instance = self.instances[blow.instance]
        if blow.fault in (Fault.FREEZE_REDIS, Fault.RESTART_REDIS):
            with self.outage(blow.fault, history):
                time.sleep(REDIS_TIMEOUT + 0.5 if blow.fault is Fault.FREEZE_REDIS else 0.3)
            return
        with instance.lock:
            if blow.fault is Fault.RELOAD:
                instance.reload()
            elif blow.fault is Fault.BAD_RELOAD:
                assert not instance.gate.reload("[buckets"), "a bad file was taken"
            else:
                assert instance.gate.running, f"instance {blow.instance} died by itself"
                history.deaths.append((blow.instance, death := Span(time.monotonic())))
                instance.gate.kill()
                instance.start()
                death.end = time.monotonic()

    @contextlib.contextmanager
    def outage(self, fault: Fault, history: History) -> Iterator[None]:
        history.outages.append(outage := Outage(time.monotonic(), fault=fault))
        strike, repair = {
            Fault.FREEZE_REDIS: (self.redis.freeze, self.redis.thaw),
            Fault.RESTART_REDIS: (self.redis.kill, self._restart_redis),
            Fault.FILL_REDIS: (lambda: self._limit_redis(1), lambda: self._limit_redis(0)),
        }[fault]
        strike()
        outage.struck = time.monotonic()
        yield
        repair()
        # Twice, since a call that failed just before Redis came back may not have been noticed yet.
        for _ in range(2):
            time.sleep(0.25)
            wait_until(lambda: not any(one.gauge("redis_backends_down") for one in self.instances), "Redis to be used")
        outage.end = time.monotonic()

    def _restart_redis(self) -> None:
        self.redis = RedisServer(self._folder, port=self.redis.port)

    def _limit_redis(self, memory: int) -> None:
        command(self.redis.port, "CONFIG", "SET", "maxmemory", memory)

    def panics(self) -> list[str]:
        logs = (gate.stderr for instance in self.instances for gate in instance.lives)
        return [log[log.index("panicked at") :][:500] for log in logs if "panicked at" in log]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in [self.redis, *(gate for instance in self.instances for gate in instance.lives)]:
            process.kill()
