"""Records what a release stores and answers, for the tests beside this file to hold later builds to.

    tests/run tests/compatibility        # installs what this needs
    PYTHONPATH=tests ~/.cache/bytegate-tests/venv/bin/python -m compatibility.record BINARY SOURCE NAME

BINARY is the release's build, SOURCE its checkout and NAME its commit. Commit the new folder tests/compatibility/NAME:
the tests find it by themselves. Add here what the release is the first to store, and never record a folder anew.

To check the types: MYPYPATH=tests mypy --strict --follow-imports=silent -m compatibility.record
"""

import argparse
import io
import json
import os
import re
import shutil
import struct
import tarfile
import tempfile
import zlib
from contextlib import closing, redirect_stdout
from pathlib import Path
from typing import Any
from urllib.parse import quote

from support.gate import API_KEY, Gate, Launcher
from support.logins import bearer, token
from support.plans import faked
from support.ports import free_port
from support.process import Process, faketime_library
from support.redis_servers import command
from support.storage import Storage
from support.store import FORM, ROOMY, form, part
from support.waiting import wait_until
from support.wire import content, digest

Json = dict[str, Any]

HERE = Path(__file__).parent
RELEASES = sorted(path.name for path in HERE.iterdir() if path.is_dir() and path.name[0] not in "._")

FILE_HEADERS = ["content-type", "content-length", "content-disposition", "content-range", "etag", "last-modified"]
FILE_HEADERS += ["accept-ranges", "content-security-policy", "x-content-type-options"]
QUOTA_HEADERS = r"x-ratelimit-.*|retry-after"

JWT_SECRET = "a dummy secret for the recorded tokens"
CHARGED_AT, DAYS_LATER = "2026-01-15 08:00:00", "2026-01-18 09:30:00"

COUNTERS = f"""\
admin = {{ listen = "127.0.0.1:0", api_key = "${{API_KEY}}" }}
redis = {{ url = "${{REDIS_URL}}", timeout = "10s", on_failure = "deny" }}

[client]
key = ["jwt", "s3", "header:X-Token", "ip"]
jwt = {{ secret = "{JWT_SECRET}" }}
trusted_proxies = ["127.0.0.1"]

[buckets]
window = {{ reset_after = "30d", limit = 5, file_size_limit = 10000, max_concurrent = 2 }}
even = {{ reset_after = "30d", limit = 8, file_size_limit = 20000, algorithm = "gcra" }}
downloads = {{ reset_after = "30d", download_limit = 5000 }}
"room:each" = {{ reset_after = "30d", limit = 50, per = ["client", "{{room}}"] }}
"room:all" = {{ reset_after = "30d", file_size_limit = 20000, per = ["{{room}}"], algorithm = "gcra" }}
address = {{ reset_after = "30d", limit = 1000, per = ["ip"], global = true }}
everyone = {{ reset_after = "30d", file_size_limit = "1MB", per = [], global = true }}

[tiers.large]
clients = ["jwt:large"]
buckets.window = {{ file_size_limit = "50GB" }}

[[routes]]
methods = ["GET"]
path = "/*"
buckets = ["downloads"]

[[routes]]
path = "/rooms/{{room}}/*"
buckets = ["room:each", "room:all"]

[[routes]]
path = "/even/*"
buckets = ["even"]

[[routes]]
path = "/*"
buckets = ["window", "even"]
"""


def ask(gate: Gate, request: Json) -> Json:
    """Sends a recorded request, and returns the parts of the answer that a client relies on."""
    if "api" in request:
        reply = gate.api(request["api"], **request["body"])
        return {"status": reply.status, "json": reply.json()}
    body = bytes(request["size"]) if "size" in request else None
    reply = gate.request(request["method"], request["target"], body, request.get("headers", {}))
    headers = {name.lower(): value for name, value in reply.headers}
    answer: Json = {"status": reply.status}
    # JSON that bytegate writes itself may gain fields, so it is not compared as bytes.
    if request.get("expect") == "file":
        answer["headers"] = {name: headers[name] for name in FILE_HEADERS if name in headers}
        answer["sha256"] = digest(reply.body)
    elif request.get("expect") == "quota":
        answer["headers"] = {name: value for name, value in headers.items() if re.fullmatch(QUOTA_HEADERS, name)}
    elif reply.status == 200:
        answer["json"] = reply.json()
    return answer


def exchanges(gate: Gate, requests: list[Json]) -> list[Json]:
    return [{"request": request, "answer": ask(gate, request)} for request in requests]


def save(path: Path, sections: dict[str, list[Json]], **values: str) -> None:
    """An entry to a line, which keeps the file short and easy to search."""
    lists = [f'"{name}": "{value}"' for name, value in values.items()]
    lists += [
        f'"{name}": [\n' + ",\n".join(json.dumps(entry, ensure_ascii=False) for entry in entries) + "\n]"
        for name, entries in sections.items()
    ]
    path.write_text("{\n" + ",\n".join(lists) + "\n}\n", encoding="utf-8")


def crash_during_upload(gate: Gate, headers: dict[str, str]) -> None:
    with gate.connect() as connection:
        connection.send_head("PUT", "/files/unfinished", headers, length=2000)
        connection.send(bytes(500))
        wait_until(lambda: list((gate.folder / "data/.bytegate/incoming").iterdir()), "the upload to begin")
        gate.kill()


def pack(folder: Path, archive: Path) -> None:
    """An ETag holds a file's time in nanoseconds, which git drops and tarfile would round."""
    with tarfile.open(archive, "w:gz", format=tarfile.PAX_FORMAT) as tar:
        for path in sorted(folder.rglob("*")):
            entry = tar.gettarinfo(path, str(path.relative_to(folder)))
            entry.uid, entry.gid, entry.uname, entry.gname = 0, 0, "", ""
            entry.pax_headers = {"mtime": "%d.%09d" % divmod(path.stat().st_mtime_ns, 10**9)}
            tar.addfile(entry, io.BytesIO(path.read_bytes()) if path.is_file() else None)


def unpack(archive: Path, folder: Path) -> None:
    folder.mkdir()
    with tarfile.open(archive) as tar:
        for entry in tar:
            path = folder / entry.name
            if file := tar.extractfile(entry):
                path.write_bytes(file.read())
                time = int(entry.pax_headers["mtime"].replace(".", ""))
                os.utime(path, ns=(time, time))
            else:
                path.mkdir()


def png(width: int, height: int) -> bytes:
    head = struct.pack(">2I5B", width, height, 8, 0, 0, 0, 0)
    chunks = [b"IHDR" + head, b"IDAT" + zlib.compress(bytes((width + 1) * height)), b"IEND"]
    framed = (struct.pack(">I", len(it) - 4) + it + struct.pack(">I", zlib.crc32(it)) for it in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def record_store(bytegate: Launcher, out: Path) -> None:
    gate = bytegate(ROOMY)
    named = {
        "/files/plain.txt": b"hello\n",
        "/files/a/b/c/nested.bin": content(3000),
        "/files/größe/猫 1.png": png(2, 3),
        "/files/100% {odd}+name;.pdf": b"%PDF-1.4\n",
        "/files/empty": b"",
        "/other/page.html": b"<p>hello</p>",
    }
    forms = [
        ("/attachments", "cat.png", png(8, 6), False),
        ("/attachments", "spoiler.png", png(4, 4), True),
        ("/", "notes", "plain text, ünïcode\n".encode(), False),
        ("/assets", "résumé 猫.bin", content(500, seed=1), False),
        ("/assets", "clip.mp4", content(200, seed=2), False),
    ]
    files: list[Json] = []
    reads: list[Json] = []
    for name, data in named.items():
        assert gate.put(quote(name), data).status == 201
        files.append({"target": quote(name), "sha256": digest(data)})
    for target, name, data, spoiler in forms:
        body = form(part("file", data, name), *([part("spoiler", b"true")] if spoiler else []))
        reply = gate.request("POST", target, body, FORM)
        bucket, number = reply.json()["bucket"], reply.json()["id"]
        files.append({"target": f"/{bucket}/{number}", "sha256": digest(data)})
        for path in [f"/{bucket}/{number}", *([f"/{number}"] if target == "/" else [])]:
            reads.append({"method": "GET", "target": f"{path}/data"})
            reads.append({"method": "GET", "target": f"{path}/download", "expect": "file"})
    reads += [{"method": "GET", "target": file["target"], "expect": "file"} for file in files]
    # What a cache or a resumed download sends after the upgrade.
    for file in files[1], files[-1]:
        get: Json = {"method": "GET", "target": file["target"], "expect": "file"}
        seen = gate.get(file["target"]).headers
        reads.append(get | {"method": "HEAD"})
        reads.append(get | {"headers": {"If-None-Match": seen["etag"]}})
        reads.append(get | {"headers": {"If-Modified-Since": seen["last-modified"]}})
        reads.append(get | {"headers": {"Range": "bytes=100-", "If-Range": seen["etag"]}})
    save(out / "store.json", {"files": files, "reads": exchanges(gate, reads)})
    crash_during_upload(gate, {})
    pack(gate.folder / "data", out / "store.tar.gz")


class TimelessRedis(Process):
    """A Redis on the dump.rdb in `folder`, whose clock stands still: nothing expires or refills, whatever the date."""

    def __init__(self, folder: Path, clock: str):
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        # With libc ahead of it Redis does without jemalloc, whose start clashes with that of libfaketime.
        env = faked(FAKETIME=clock, LD_PRELOAD=f"{faketime_library()} libc.so.6")
        super().__init__(["redis-server", "--bind", "127.0.0.1", "--port", self.port, "--save", ""], folder, env)

        # The port opens before the dump is loaded.
        def loaded() -> bool:
            assert self.running, self.stdout + self.stderr
            return "ready to accept connections" in self.stdout.lower()

        try:
            wait_until(loaded, "Redis to load its dump")
        except BaseException:
            self.kill()
            raise


def counting(bytegate: Launcher, config: Path, redis: TimelessRedis, clock: str) -> Gate:
    env = faked(FAKETIME=clock, REDIS_URL=redis.url, API_KEY=API_KEY)
    gate = bytegate(config.read_text(), env=env)
    (gate.folder / "data/files").mkdir()
    (gate.folder / "data/files/download").write_bytes(bytes(2500))
    return gate


def user(name: str) -> dict[str, str]:
    return bearer(token({"sub": name}, JWT_SECRET))


def signed(access_key: str) -> dict[str, str]:
    scope = f"Credential={access_key}/20260115/us-east-1/s3/aws4_request"
    return {"Authorization": f"AWS4-HMAC-SHA256 {scope}, SignedHeaders=host, Signature={'0' * 64}"}


def address(ip: str) -> dict[str, str]:
    return {"X-Forwarded-For": ip}


def put(target: str, size: int, headers: dict[str, str]) -> Json:
    return {"method": "PUT", "target": target, "size": size, "headers": headers, "expect": "quota"}


def api(name: str, **body: object) -> Json:
    return {"api": name, "body": body}


def record_counters(bytegate: Launcher, out: Path, scratch: Path) -> None:
    clients = {
        "ip:192.0.2.1": address("192.0.2.1"),
        "ip:2001:db8:1:2::7": address("2001:db8:1:2::7"),
        "jwt:42": user("42"),
        "jwt:zoë{1}%": user("zoë{1}%"),
        "header:dummy-token": {"X-Token": "dummy-token"},
        "s3:AKEXAMPLE": signed("AKEXAMPLE"),
    }
    # A name with a space is hashed, so it is asked for only by its token.
    callers = [*clients.values(), user("two words")]
    no_requests, no_bytes, no_refill, no_downloads = (address(f"192.0.2.{last}") for last in (11, 12, 13, 14))
    # Later builds name these two otherwise than de7ceed did.
    renamed = [signed("team/alice"), address("64:ff9b::192.0.2.33")]
    room, key = "café {1}", {"key": "push:42", "interval": 30 * 86_400_000, "rate": 10}
    download: Json = {"method": "GET", "target": "/files/download", "expect": "quota"}

    def uploads(turn: int) -> list[Json]:
        return [
            put(f"{folder}/{turn}-{index}", 2500 + 100 * index if turn == 0 else 7, headers)
            for index, headers in enumerate(callers)
            for folder in ("/files", f"/rooms/{quote(room)}")
        ]

    def me(headers: dict[str, str]) -> Json:
        return {"method": "GET", "target": "/rate_limits/me", "headers": headers}

    charges = [
        *uploads(0),
        *uploads(1),
        download | {"headers": clients["jwt:42"]},
        *(put(f"/files/many-{index}", 1, no_requests) for index in range(5)),
        put("/files/large", 10_000, no_bytes),
        put("/even/large", 20_000, no_refill),
        *[download | {"headers": no_downloads}] * 2,
        *(put(f"/files/renamed-{index}", 300, headers) for index, headers in enumerate(renamed)),
        api("check", bucket="window", client="jwt:large", bytes=5_000_000_001),
        api("rate_limit", **key, score=7),
    ]
    names = [*clients, "jwt:large", "jwt:crashed"]
    reads = [
        *(api("usage", client=name, params={"room": room}) for name in names),
        me(callers[-1]),
        api("rate_limit", **key, dry_run=True),
    ]
    refusals = [
        put("/files/refused", 1, no_requests),
        put("/files/refused", 1, no_bytes),
        put("/even/refused", 5000, no_refill),
        download | {"headers": no_downloads},
    ]
    # The refusal comes last: it is remembered, and a repeat would count down by a clock that is not stopped.
    more = [*uploads(2), download | {"headers": clients["jwt:42"]}, api("rate_limit", **key), *reads]
    more.append(api("rate_limit", **key, score=4))

    config = out / "counters.toml"
    config.write_text(COUNTERS)
    with TimelessRedis(scratch, CHARGED_AT) as redis:
        gate = counting(bytegate, config, redis, CHARGED_AT)
        for charge in exchanges(gate, charges):
            assert charge["answer"]["status"] < 300 and "error" not in charge["answer"].get("json", {}), charge
        # Leaves a slot of max_concurrent taken.
        crash_during_upload(gate, user("crashed"))
        command(redis.port, "SAVE")
    shutil.copyfile(scratch / "dump.rdb", out / "dump.rdb")

    for name, clock in {"at-once": CHARGED_AT, "days-later": DAYS_LATER}.items():
        sections = {}
        for section, requests in {
            "reads": reads,
            "refusals": refusals,
            "charges": more,
            "renamed": [me(headers) for headers in renamed],
        }.items():
            with TimelessRedis(scratch, clock) as redis:
                sections[section] = exchanges(counting(bytegate, config, redis, clock), requests)
        save(out / f"counters-{name}.json", sections, clock=clock)


def check(bytegate: Launcher, config: Path, scratch: Path) -> list[str]:
    """What `check` prints, but for the number of workers, which is the machine's."""
    shutil.copyfile(config, scratch / "config.toml")
    result = bytegate.run("check", cwd=scratch, env={"BYTEGATE_API_KEY": API_KEY})
    assert result.returncode == 0, result.stderr
    return [line for line in result.stdout.splitlines() if line and not line.startswith("  workers ")]


def serving(bytegate: Launcher, config: Path, storage: Storage) -> Gate:
    """Only the addresses are changed: to free ports, and to `storage`."""
    text = re.sub(r'(?m)^listen = "[^"]*"', 'listen = "127.0.0.1:0"', config.read_text())
    return bytegate(re.sub(r"http://127\.0\.0\.1:\d+", storage.url, text), env={"BYTEGATE_API_KEY": API_KEY})


def record_configs(bytegate: Launcher, source: Path, out: Path, scratch: Path) -> None:
    folder = out / "configs"
    (folder / "examples").mkdir(parents=True)
    for path in [source / "config.toml", *source.glob("examples/*.toml")]:
        shutil.copyfile(path, folder / path.relative_to(source))
    assert bytegate.run("init", cwd=scratch).returncode == 0
    shutil.copyfile(scratch / "config.toml", folder / "init.toml")
    with Storage() as storage:
        for config in folder.rglob("*.toml"):
            config.with_suffix(".check").write_text("\n".join([*check(bytegate, config, scratch), ""]))
            gate = serving(bytegate, config, storage)
            save(config.with_suffix(".json"), {"reads": exchanges(gate, [{"method": "GET", "target": "/rate_limits"}])})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=Path)
    parser.add_argument("source", type=Path)
    parser.add_argument("name")
    arguments = parser.parse_args()
    if (HERE / arguments.name).exists():
        parser.error(f"{arguments.name} is recorded already")
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        (out := scratch / "out").mkdir()
        # Closing a launcher prints its logs.
        with redirect_stdout(io.StringIO()), closing(Launcher(arguments.binary.resolve(), scratch, {})) as bytegate:
            record_store(bytegate, out)
            record_counters(bytegate, out, scratch)
            record_configs(bytegate, arguments.source, out, scratch)
        shutil.copytree(out, HERE / arguments.name)


if __name__ == "__main__":
    main()
