"""Every row of the benchmark: its load, each contender's settings for it, and its targets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from .figures import Figure, Target
from .loads import ANY_CLIENT, GIB, KIB, MIB, H2load, Load, Request, Traffic, Wrk
from .redis_rows import REDIS_CPU_TARGETS, redis_cpu_contenders
from .saving import report_from_redis, restart_and_report, saved_crowd
from .servers import API_KEY, Bytegate, Haproxy, Job, Nginx, NoProxy, Server
from .trials import (
    Trial,
    crowd,
    deciding,
    instructions,
    refusing,
    serving_file,
    slow_uploads,
    steady,
    sweep,
    with_token,
)

PEERS = ("nginx", "haproxy")
SLOW_UPLOADS = 5000


@dataclass(frozen=True)
class Row:
    name: str
    title: str
    contenders: dict[str, Trial]
    targets: list[Target]


SMALL = Wrk(Request(KIB), 64)
LARGE = Wrk(Request(8 * MIB), 8)
CHUNKED = Wrk(Request(8 * MIB, chunked=True), 8)
DOWNLOAD = Traffic(Request(8 * MIB, "GET", f"/attachments/{8 * MIB}"), 8)
STORED_FILE = Traffic(Request(8 * MIB, "GET"), 8)
REFUSED = Traffic(Request(KIB), 64, status=429)
HUGE = Traffic(Request(5 * GIB), 1, once=True)
DECISION = Traffic(
    Request(
        0,
        "POST",
        "/api/rate_limit",
        headers=(f"Authorization: apikey {API_KEY}",),
        body=f'{{"key":"{ANY_CLIENT}","interval":60000,"rate":1000000}}',
    ),
    connections=64,
    clients=10_000,
    reply_text='"allowed":true',
)

# The peers' settings are those with the least CPU among buffers of 16 KiB to 4 MiB; for slow uploads, small ones.
NGINX_UPLOAD = "client_body_buffer_size 256k;"
NGINX_DOWNLOAD = "proxy_buffering off; proxy_buffer_size 1m; proxy_buffers 4 1m;"
NGINX_HTTP2 = "client_body_buffer_size 4m; http2_body_preread_size 4m;"
NGINX_HTTP2_TLS = "client_body_buffer_size 256k; http2_body_preread_size 256k;"
NGINX_FILES = "sendfile on; sendfile_max_chunk 0; tcp_nopush on;"
NGINX_SMALL = "proxy_buffering off;"
NGINX_FRUGAL = "client_body_buffer_size 1k; proxy_buffer_size 1k; proxy_buffering off; request_pool_size 1k;"
HAPROXY_SPLICING = Haproxy(tuning=("tune.pipesize 1048576",), splice=True)
HAPROXY_BUFFERS = ("tune.bufsize 262144",)
HAPROXY_TLS = ("tune.bufsize 65536",)
HAPROXY_HTTP2 = (*HAPROXY_BUFFERS, "tune.h2.initial-window-size 4194304")
HAPROXY_FRUGAL = ("tune.bufsize 4096",)


def against_peers(load: Load, bytegate: Bytegate, nginx: Nginx, haproxy: Haproxy) -> dict[str, Trial]:
    return {"bytegate": steady(bytegate, load), "nginx": steady(nginx, load), "haproxy": steady(haproxy, load)}


def floor(load: Load) -> dict[str, Trial]:
    return {"no-proxy": steady(NoProxy(), load)}


def attachment_row(kib: int, kept: bool, haproxy: Haproxy) -> Row:
    load = Wrk(Request(kib * KIB, headers=() if kept else ("Connection: close",)), 64)
    return Row(
        f"{kib}k-{'kept' if kept else 'new'}",
        f"{kib} KiB PUTs, 64 {'kept connections' if kept else 'at once, each on a new connection'}",
        against_peers(load, Bytegate(), Nginx(tuning=NGINX_UPLOAD + NGINX_SMALL), haproxy),
        [Target(Figure.CPU_PER_REQUEST, 0.95, PEERS)],
    )


def protocol_row(name: str, title: str, job: Job, nginx: str, haproxy: tuple[str, ...], *more: Target) -> Row:
    load = (H2load if job.http2 else Wrk)(LARGE.request, LARGE.connections, job.tls)
    return Row(
        name,
        f"8 MiB PUTs over {title}, 8 connections (no-proxy: plain HTTP/1.1)",
        against_peers(load, Bytegate(job), Nginx(job, nginx), Haproxy(job, haproxy)) | floor(LARGE),
        [Target(Figure.CPU_PER_GIB, 0.9, PEERS), *more],
    )


def peer_rows() -> list[Row]:
    refuse, files, counting_downloads = Job(refuse=True), Job(serve_files=True), Bytegate(count_downloads=True)
    frugal = Target(Figure.PEAK_MEMORY, 30)
    return [
        Row(
            "put",
            "8 MiB PUTs, 8 connections",
            against_peers(LARGE, Bytegate(), Nginx(tuning=NGINX_UPLOAD), HAPROXY_SPLICING)
            | {"bytegate-copy": steady(Bytegate(zero_copy=False), LARGE)}
            | floor(LARGE),
            [
                Target(Figure.CPU_PER_GIB, 0.85, PEERS),
                Target(Figure.CPU_PER_GIB, 0.4, ("nginx",)),
                Target(Figure.CPU_PER_GIB, 1.2, ("nginx",), "bytegate-copy"),
            ],
        ),
        Row(
            "get",
            "8 MiB GETs, 8 connections",
            against_peers(DOWNLOAD, counting_downloads, Nginx(tuning=NGINX_DOWNLOAD), HAPROXY_SPLICING)
            | {"bytegate-copy": steady(replace(counting_downloads, zero_copy=False), DOWNLOAD)}
            | floor(DOWNLOAD),
            [Target(Figure.CPU_PER_GIB, 1.0, PEERS), Target(Figure.CPU_PER_GIB, None, ("nginx",), "bytegate-copy")],
        ),
        Row(
            "small",
            "1 KiB PUTs, 64 connections",
            against_peers(SMALL, Bytegate(), Nginx(tuning=NGINX_SMALL), Haproxy()) | floor(SMALL),
            [Target(Figure.CPU_PER_REQUEST, 0.9, PEERS), Target(Figure.P99, 1.0, PEERS)],
        ),
        *(attachment_row(32, kept, Haproxy(tuning=HAPROXY_TLS)) for kept in (True, False)),
        *(attachment_row(256, kept, HAPROXY_SPLICING) for kept in (True, False)),
        Row(
            "files",
            "8 MiB GETs from the embedded store, 8 connections",
            {
                "bytegate": serving_file(replace(counting_downloads, job=files), STORED_FILE),
                "nginx": serving_file(Nginx(files, NGINX_FILES), STORED_FILE),
            },
            [Target(Figure.CPU_PER_GIB, 1.1, ("nginx",))],
        ),
        Row(
            "chunked",
            "8 MiB PUTs in 64 KiB chunks, 8 connections",
            against_peers(CHUNKED, Bytegate(), Nginx(tuning=NGINX_UPLOAD), Haproxy(tuning=HAPROXY_BUFFERS))
            | floor(CHUNKED),
            [Target(Figure.CPU_PER_GIB, 0.9, PEERS)],
        ),
        protocol_row("tls", "TLS 1.3 with AES-128-GCM", Job(tls=True), NGINX_UPLOAD, HAPROXY_TLS),
        protocol_row("http2", "HTTP/2 without TLS", Job(http2=True), NGINX_HTTP2, HAPROXY_HTTP2, frugal),
        protocol_row(
            "http2-tls", "HTTP/2 and TLS 1.3", Job(tls=True, http2=True), NGINX_HTTP2_TLS, HAPROXY_HTTP2, frugal
        ),
        Row(
            "refusals",
            "Refused 1 KiB PUTs, 64 connections",
            {
                "bytegate": refusing(Bytegate(refuse), REFUSED),
                "nginx": refusing(Nginx(refuse), REFUSED),
                "haproxy": refusing(Haproxy(refuse), REFUSED),
            }
            | floor(replace(REFUSED, request=Request(KIB, path="/refuse"))),
            [Target(Figure.CPU_PER_REQUEST, 0.9, PEERS)],
        ),
        Row(
            "slow",
            f"{SLOW_UPLOADS:,} uploads at once, 2 KiB/s each",
            {
                "bytegate": slow_uploads(Bytegate(), SLOW_UPLOADS),
                "nginx": slow_uploads(Nginx(tuning=NGINX_FRUGAL, connections=SLOW_UPLOADS), SLOW_UPLOADS),
                "haproxy": slow_uploads(Haproxy(tuning=HAPROXY_FRUGAL, connections=SLOW_UPLOADS), SLOW_UPLOADS),
            },
            [Target(Figure.PEAK_MEMORY, 1.0, PEERS)],
        ),
    ]


def capacity_rows() -> list[Row]:
    watched = Bytegate(behind_proxy=True, metrics=True)
    crowds = {"100k": 100_000, "1m": 1_000_000}
    counted: dict[str, Server] = {"bytegate": Bytegate(), "nginx": Nginx(tuning=NGINX_SMALL), "haproxy": Haproxy()}
    return [
        Row(
            "instructions",
            "1 KiB PUTs under callgrind, 64 connections",
            {name: instructions(server, Traffic(Request(KIB), 64)) for name, server in counted.items()},
            [Target(Figure.INSTRUCTIONS, 24_000)],
        ),
        Row(
            "huge",
            "One 5 GiB PUT",
            {
                "bytegate": steady(Bytegate(), HUGE, at_most=1),
                "bytegate-copy": steady(Bytegate(zero_copy=False), HUGE, at_most=1),
            },
            [Target(Figure.PEAK_MEMORY, 30, contender=name) for name in ("bytegate", "bytegate-copy")],
        ),
        Row(
            "clients",
            "1 KiB PUTs from one, 100,000 and 1,000,000 clients, 64 connections",
            {name: crowd(watched, clients) for name, clients in ({"one": 1} | crowds).items()},
            [Target(Figure.CPU_PER_REQUEST, 1.1, ("one",), name) for name in crowds]
            + [Target(Figure.BYTES_PER_CLIENT, 128, contender=name) for name in crowds],
        ),
        Row(
            "sweep",
            "Replies on one connection while 100,000 and 1,000,000 counters expire",
            {name: sweep(watched, clients) for name, clients in crowds.items()},
            [Target(Figure.SWEEP_PAUSE, 1, contender=name) for name in crowds],
        ),
    ]


def plan_rows() -> list[Row]:
    windows = Bytegate(behind_proxy=True, metrics=True)
    months, crowds = replace(windows, period=True), {"100k": 100_000, "1m": 1_000_000}
    return [
        Row(
            "state",
            "1 KiB PUTs from 100,000 and 1,000,000 clients, without and with `state`, 64 connections",
            {
                name: trial
                for size, clients in crowds.items()
                for name, trial in [
                    (size, crowd(windows, clients)),
                    (f"{size}-state", saved_crowd(windows, clients)),
                    (f"{size}-month", saved_crowd(months, clients)),
                ]
            },
            [Target(Figure.CPU_PER_REQUEST, 1.05, (size,), f"{size}-state") for size in crowds]
            + [Target(Figure.CPU_PER_REQUEST, None, (size,), f"{size}-month") for size in crowds]
            + [Target(Figure.BYTES_PER_CLIENT, 200, contender=f"1m-{kind}") for kind in ("state", "month")],
        ),
        Row(
            "reports",
            "Start-up with `state`, and a month's report as CSV, for 100,000 and 1,000,000 clients",
            {size: restart_and_report(months, clients) for size, clients in crowds.items()}
            | {f"{size}-redis": report_from_redis(replace(months, redis=True), it) for size, it in crowds.items()},
            [Target(Figure.START_SECONDS, 3, contender="1m")]
            + [Target(Figure.REPORT_SECONDS, 10, contender=name) for name in ("1m", "1m-redis")],
        ),
    ]


def bucket_rows() -> list[Row]:
    bucket, gibibytes = Bytegate(s3=True), Traffic(Request(GIB), 1, clients=2, once=True)
    # Uploads to one name would wait for each other.
    named = Traffic(Request(8 * MIB, path=f"/attachments/{ANY_CLIENT}"), 8, clients=1_000_000)
    form = Request(5 * GIB, "POST", "/attachments", form=True)
    near_proxying = [Target(Figure.CPU_PER_GIB, 1.1, ("proxying",), "bucket")]
    return [
        Row(
            "s3-put",
            "8 MiB PUTs, proxied and into a bucket, 8 connections",
            {"proxying": steady(Bytegate(), named), "bucket": steady(bucket, replace(named, status=201))},
            near_proxying,
        ),
        Row(
            "s3-large",
            "Two 1 GiB PUTs in a row, proxied and into a bucket",
            {"proxying": steady(Bytegate(), gibibytes), "bucket": steady(bucket, replace(gibibytes, status=201))},
            near_proxying,
        ),
        Row(
            "s3-huge",
            "One 5 GiB PUT and one 5 GiB form into a bucket",
            {
                "bucket": steady(bucket, replace(HUGE, status=201), at_most=1),
                "bucket-form": steady(bucket, replace(HUGE, request=form), at_most=1),
            },
            [
                Target(Figure.PEAK_MEMORY, 30, contender="bucket"),
                Target(Figure.PEAK_MEMORY, 60, contender="bucket-form"),
            ],
        ),
    ]


def login_row(name: str, title: str, trial: Callable[[Bytegate, Traffic], Trial], figure: Figure) -> Row:
    load = Traffic(Request(KIB), 64)
    contenders = {
        "anonymous": trial(Bytegate(), load),
        "token": with_token(partial(trial, Bytegate(requires_login=True)), load),
    }
    return Row(
        name,
        f"1 KiB PUTs with a cached RS256 token{title}",
        contenders,
        [Target(figure, 1.15, ("anonymous",), "token")],
    )


def feature_rows() -> list[Row]:
    ledgers = {"memory": Bytegate(), "redis": Bytegate(redis=True)}
    telemetry = {
        "metrics-off": Bytegate(metrics=False),
        "metrics-on": Bytegate(metrics=True),
        "log-text": Bytegate(metrics=True, access_log="text"),
        "log-json": Bytegate(metrics=True, access_log="json"),
    }
    return [
        Row(
            "redis-small",
            "1 KiB PUTs on each ledger, 64 connections (either target will do)",
            {name: steady(server, SMALL) for name, server in ledgers.items()},
            [
                Target(Figure.REQUESTS, 25_000, contender="redis", at_least=True),
                Target(Figure.REQUESTS, 0.4, ("memory",), "redis", at_least=True),
            ],
        ),
        Row(
            "redis-chunked",
            "8 MiB chunked PUTs on each ledger, 8 connections",
            {name: steady(server, CHUNKED) for name, server in ledgers.items()},
            [Target(Figure.THROUGHPUT, 0.75, ("memory",), "redis", at_least=True)],
        ),
        Row(
            "redis-clients",
            "1 KiB PUTs from 100,000 clients, and their bytes in Redis",
            {"redis": crowd(Bytegate(redis=True, behind_proxy=True), 100_000)},
            [],
        ),
        Row(
            "redis-cpu",
            "1 KiB PUTs from one and 100,000 clients, and a bare `INCR` script, 64 at a time",
            redis_cpu_contenders(),
            REDIS_CPU_TARGETS,
        ),
        Row(
            "api",
            "`POST /api/rate_limit` over 10,000 keys, 64 connections",
            {name: deciding(replace(server, metrics=True), DECISION) for name, server in ledgers.items()},
            [],
        ),
        Row(
            "routes",
            "1 KiB PUTs to the last of three and of 1,000 routes, 64 connections",
            {"3-routes": steady(Bytegate(), SMALL), "1000-routes": steady(Bytegate(routes=1000), SMALL)},
            [Target(Figure.CPU_PER_REQUEST, 1.1, ("3-routes",), "1000-routes")],
        ),
        login_row("login", ", 64 connections", steady, Figure.CPU_PER_REQUEST),
        login_row("login-counted", ", under callgrind", instructions, Figure.INSTRUCTIONS),
        Row(
            "telemetry",
            "1 KiB PUTs with metrics, and with an access log to a file as well, 64 connections",
            {name: steady(server, SMALL) for name, server in telemetry.items()},
            [Target(Figure.CPU_PER_REQUEST, 1.03, ("metrics-off",), "metrics-on")]
            + [Target(Figure.CPU_PER_REQUEST, None, ("metrics-on",), log) for log in ("log-text", "log-json")],
        ),
    ]


ROWS = [*peer_rows(), *capacity_rows(), *plan_rows(), *bucket_rows(), *feature_rows()]
