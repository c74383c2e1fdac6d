"""The contenders' configurations.

Each proxy does the same job on one thread: it counts every request against its client's quota, sets
X-Forwarded-For, streams both ways, keeps its connections to storage and writes no log.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from .issuer import AUDIENCE
from .lab import Lab
from .process import HOST, Process, free_port

API_KEY = "benchmark-key-0123456789"


@dataclass(frozen=True)
class Job:
    tls: bool = False
    http2: bool = False
    refuse: bool = False  # the quota is one request
    serve_files: bool = False  # from `Lab.files`, in place of proxying


@dataclass(frozen=True)
class Running:
    port: int
    proxy: Process | None = None
    redis: Process | None = None
    admin_port: int = 0


@dataclass(frozen=True)
class NoProxy:
    @contextmanager
    def start(self, lab: Lab) -> Iterator[Running]:
        yield Running(lab.sink.port)


@dataclass(frozen=True)
class Nginx:
    job: Job = Job()
    tuning: str = ""  # directives for the http block
    connections: int = 512

    @contextmanager
    def start(self, lab: Lab) -> Iterator[Running]:
        port = free_port()
        config = lab.write(f"{port}.conf", self._config(lab, port))
        with lab.proxy([*lab.settings.wrapper, "nginx", "-e", "stderr", "-c", config], port) as process:
            yield Running(port, process)

    def _config(self, lab: Lab, port: int) -> str:
        job = self.job
        # nginx has no slower rate, so a turn of refusals must be shorter than a minute.
        rate, burst = ("1r/m", "") if job.refuse else ("1000000r/s", "burst=1000000 nodelay")
        certificate = f"ssl_certificate {lab.certificate}; ssl_certificate_key {lab.certificate}.key;"
        source = f"root {lab.files};" if job.serve_files else "proxy_pass http://sink;"
        spools = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        return f"""
            daemon off;
            master_process off;
            pid {lab.folder}/{port}.pid;
            events {{ worker_connections {self.connections * 9 // 4}; }}
            http {{
                {" ".join(f"{spool}_temp_path {lab.folder}/{spool};" for spool in spools)}
                access_log off;
                keepalive_requests 1000000000;
                client_max_body_size 0;
                limit_req_zone $binary_remote_addr zone=quota:1m rate={rate};
                limit_req_status 429;
                limit_req_log_level info;
                proxy_http_version 1.1;
                proxy_request_buffering off;
                proxy_max_temp_file_size 0;
                proxy_set_header Connection "";
                proxy_set_header Host $http_host;
                proxy_set_header X-Forwarded-For $remote_addr;
                {self.tuning}
                upstream sink {{ server {HOST}:{lab.sink.port}; keepalive 256; keepalive_requests 1000000000; }}
                server {{
                    listen {HOST}:{port} backlog=4096 {"ssl" * job.tls} {"http2" * job.http2};
                    {f"ssl_protocols TLSv1.3; {certificate}" * job.tls}
                    location / {{ limit_req zone=quota {burst}; {source} }}
                }}
            }}
        """


@dataclass(frozen=True)
class Haproxy:
    job: Job = Job()
    tuning: tuple[str, ...] = ()  # lines for the global section
    splice: bool = False
    connections: int = 512

    @contextmanager
    def start(self, lab: Lab) -> Iterator[Running]:
        port = free_port()
        config = lab.write(f"{port}.cfg", "\n".join(self._config(lab, port)) + "\n")
        with lab.proxy([*lab.settings.wrapper, "haproxy", "-db", "-f", config], port) as process:
            yield Running(port, process)

    def _config(self, lab: Lab, port: int) -> list[str]:
        job = self.job
        if job.tls:
            protocol = f"ssl crt {lab.certificate} ssl-min-ver TLSv1.3 alpn h2,http/1.1"
        else:
            protocol = "proto h2" * job.http2
        return [
            "global",
            "nbthread 1",
            f"maxconn {self.connections + 64}",
            *self.tuning,
            "defaults",
            "mode http",
            "timeout connect 5s",
            "timeout client 30s",
            "timeout server 30s",
            *(["option splice-request", "option splice-response"] * self.splice),
            "frontend quota",
            f"bind {HOST}:{port} backlog 4096 {protocol}",
            "option forwardfor",
            "stick-table type ip size 100k expire 1h store http_req_rate(1h),bytes_in_rate(1h)",
            "http-request track-sc0 src",
            f"http-request deny deny_status 429 if {{ sc_http_req_rate(0) gt {1 if job.refuse else 10**9} }}",
            "default_backend sink",
            "backend sink",
            "http-reuse always",
            f"server sink {HOST}:{lab.sink.port}",
        ]


@dataclass(frozen=True)
class Bytegate:
    job: Job = Job()
    zero_copy: bool = True
    redis: bool = False
    metrics: bool | None = None  # None: no admin listener
    access_log: str = "off"
    routes: int = 3
    behind_proxy: bool = False  # clients are named by X-Forwarded-For
    count_downloads: bool = False
    window: int = 3600
    requires_login: bool = False  # by an RS256 token from `Lab.issuer`
    period: bool = False  # a month, in place of `window`
    state: Path | None = None
    s3: bool = False  # the sink is a bucket

    @contextmanager
    def start(self, lab: Lab) -> Iterator[Running]:
        with ExitStack() as stack:
            redis = stack.enter_context(lab.redis()) if self.redis else None
            port, admin_port = free_port(), free_port()
            config = lab.write(f"{port}.toml", "\n".join(self._config(lab, port, admin_port, redis)))
            command = [*lab.settings.wrapper, lab.settings.bytegate, "--config", config]
            opened_last = port if self.metrics is None else admin_port
            yield Running(port, stack.enter_context(lab.proxy(command, opened_last)), redis, admin_port)

    def _config(self, lab: Lab, port: int, admin_port: int, redis: Process | None) -> Iterator[str]:
        yield f'listen = "{HOST}:{port}"'
        yield "workers = 1"
        yield f'access_log = "{self.access_log}"'
        yield f"zero_copy = {str(self.zero_copy).lower()}"
        sink = f'url = "http://{HOST}:{lab.sink.port}"'
        bucket = (
            f's3 = {{ {sink}, bucket = "bucket", region = "us-east-1", access_key = "key", secret_key = "secret" }}'
        )
        directory = f'directory = "{lab.files}"'
        yield f"storage = {{ {bucket if self.s3 else directory if self.job.serve_files else sink} }}"
        if self.state:
            yield f'state = "{self.state}"'
        if self.job.tls:
            yield f'tls = {{ cert = "{lab.certificate}", key = "{lab.certificate}.key" }}'
        if self.behind_proxy:
            yield f'client = {{ trusted_proxies = ["{HOST}/32"] }}'
        if self.requires_login:
            yield f'client = {{ key = ["jwt"], jwt = {{ jwks_url = "{lab.issuer.jwks_url}", audience = "{AUDIENCE}" }} }}'
        if redis:
            # With "deny", a fall back to local counters fails the run instead of flattering it.
            yield f'redis = {{ url = "redis://{HOST}:{redis.port}", on_failure = "deny", timeout = 5 }}'
        if self.metrics is not None:
            metrics = str(self.metrics).lower()
            yield f'admin = {{ listen = "{HOST}:{admin_port}", api_key = "{API_KEY}", metrics = {metrics} }}'
        yield "[buckets.attachments]"
        yield 'period = "month"' if self.period else f"reset_after = {self.window}"
        yield f"limit = {1 if self.job.refuse else 10**9}"
        yield 'file_size_limit = "100TB"'
        if self.count_downloads:
            yield 'download_limit = "100TB"'
        # The route in use comes last, the worst place when the first match wins.
        for path in [*(f"/service{n}/{{id}}/*" for n in range(self.routes - 1)), "/attachments/*"]:
            yield f'[[routes]]\npath = "{path}"\nbuckets = ["attachments"]'
            if self.requires_login:
                yield "require_login = true"


Server: TypeAlias = NoProxy | Nginx | Haproxy | Bytegate
