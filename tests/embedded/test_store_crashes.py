"""The embedded store when the process is killed or the disk is full."""

import contextlib
import itertools
import json
import random
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from support.gate import one_bucket
from support.store import FORM, ROOMY, files, form, part, sharing, stored
from support.waiting import eventually, wait_until
from support.wire import content

MOUNT_ONE_MEGABYTE = 'mkdir data && mount -t tmpfs -o size=1m tmpfs data && exec "$@"'


def named_content(name: str) -> bytes:
    """Each name has its own length and bytes, so a file can be checked with nothing but its name."""
    return content(random.Random(name).choice([1, 5_000, 600_000]), name)


def upload_until_killed(gate, prefix: str, acknowledged: dict[str, str]) -> None:
    with contextlib.suppress(EOFError, OSError), gate.connect() as connection:
        for number in itertools.count():
            name = f"{prefix}-{number}"
            if number % 2:
                response = connection.request("PUT", f"/put/{prefix}/{name}", named_content(name))
            else:
                response = connection.request("POST", "/posted", form(part("file", named_content(name), name)), FORM)
            assert response.status in (200, 201)
            acknowledged[response.headers["location"].lstrip("/")] = name


def visible_files(directory: Path) -> dict[str, str]:
    """Each visible file with the name it was uploaded under. A form's file must have its record."""
    names = {path: Path(path).name for path in files(directory) if not path.startswith(".bytegate/")}
    for path in names:
        if path.startswith("posted/"):
            names[path] = json.loads((directory / f".bytegate/records/{names[path]}.json").read_text())["name"]
    return names


def test_kill_9_at_any_moment_loses_nothing_acknowledged_and_shows_nothing_partial(bytegate, tmp_path):
    directory, moments = tmp_path / "shared", random.Random(9)
    acknowledged, leftovers = {}, 0
    gate = bytegate(sharing(directory))
    for crash in range(6):
        enough = len(acknowledged) + moments.randint(1, 8)
        with ThreadPoolExecutor(4) as pool, gate:
            clients = [pool.submit(upload_until_killed, gate, f"{crash}-{client}", acknowledged) for client in range(4)]
            wait_until(lambda: len(acknowledged) >= enough, "some uploads to be acknowledged")
            time.sleep(moments.uniform(0, 0.02))
        for client in clients:
            client.result()

        visible = visible_files(directory)
        assert acknowledged.items() <= visible.items()
        leftovers += len(files(directory / ".bytegate/incoming"))
        gate = bytegate(sharing(directory))
        records = {f".bytegate/records/{Path(path).name}.json" for path in visible if path.startswith("posted/")}
        assert files(directory) == visible.keys() | records
    assert leftovers, "no kill caught an upload under way"
    for path, name in visible.items():
        assert gate.get(f"/{path}").body == named_content(name), path


def traced(folder: Path, *options: str) -> list[str]:
    return ["strace", "--follow-forks", "--decode-fds=path", f"--output={folder}/trace", *options]


def test_a_file_is_synced_before_it_is_visible_and_its_folders_before_the_reply(bytegate, tmp_path):
    directory = tmp_path / "shared"
    bytegate(sharing(directory)).kill()
    gate = bytegate(sharing(directory), wrapper=traced(tmp_path, "--seccomp-bpf", "--trace=fsync,linkat"))
    assert gate.put("/b/folder/name", b"x").status == 201
    trace = (tmp_path / "trace").read_text().replace(str(directory), "")
    steps = re.findall(r"fsync\(\d+<(/.bytegate/incoming|[^>]*)|(linkat)\(", trace)
    assert [synced or link or "/" for synced, link in steps] == [
        "/.bytegate/incoming",
        "/",
        "/b",
        "linkat",
        "/b/folder",
    ]


# A form upload syncs its file, its record, the records' folder, the directory and the bucket, in that order.
@pytest.mark.parametrize("fault", ["signal=KILL", "error=EIO"])
def test_a_form_upload_that_fails_at_any_sync_is_kept_whole_or_not_at_all(bytegate, tmp_path, fault):
    directory = tmp_path / "shared"
    bytegate(sharing(directory)).kill()
    for step in range(1, 6):
        with bytegate(
            sharing(directory), wrapper=traced(tmp_path, "--trace=fsync", f"--inject=fsync:{fault}:when={step}")
        ) as gate:
            if fault == "error=EIO":
                assert gate.request("POST", "/posted", form(part("file", b"whole", "name")), FORM).status == 500
                assert files(directory) == set()
                continue
            with pytest.raises((EOFError, ConnectionError)):
                gate.request("POST", "/posted", form(part("file", b"whole", "name")), FORM)
            gate.wait()
        with bytegate(sharing(directory)) as restarted:
            published = [(name, restarted.get(f"/{path}").body) for path, name in visible_files(directory).items()]
        assert (published, len(files(directory))) == (([("name", b"whole")], 2) if step == 5 else ([], 0))


def test_a_starting_instance_sweeps_up_after_the_dead_but_not_the_living(bytegate, tmp_path):
    directory = tmp_path / "shared"
    living, doomed = bytegate(sharing(directory)), bytegate(sharing(directory))
    with living.connect() as lasting, doomed.connect() as lost:
        for connection, path in [(lasting, "/b/lasting"), (lost, "/b/lost")]:
            connection.send(connection.head("PUT", path, length=10) + b"first")
        eventually(lambda: len(files(directory)), 2)
        doomed.kill()
        newcomer = bytegate(sharing(directory))
        assert len(files(directory)) == 1
        lasting.send(b" half")
        assert lasting.response().status == 201
    assert newcomer.get("/b/lasting").body == b"first half"
    assert files(directory) == {"b/lasting"}


def test_a_file_size_limit_of_the_system_is_507_and_refunded(bytegate):
    gate = bytegate(one_bucket(file_size_limit="100MB"), wrapper=["prlimit", "--fsize=1000000"])
    too_large = content(3_000_000)
    for response in (gate.put("/b/name", too_large), gate.request("POST", "/b", form(part("file", too_large)), FORM)):
        assert (response.status, response.number("x-ratelimit-sent-bytes")) == (507, 0)
    eventually(lambda: stored(gate), set())
    assert gate.put("/b/name", content(1_000_000)).status == 201


def test_a_full_disk_is_507_and_the_space_comes_back(bytegate):
    gate = bytegate(ROOMY, wrapper=["unshare", "--map-root-user", "--mount", "sh", "-c", MOUNT_ONE_MEGABYTE, "sh"])
    directory = Path(f"/proc/{gate.pid}/cwd/data")
    assert gate.put("/b/first", content(600_000)).status == 201
    for body in (content(600_000), [content(600_000)] * 5):
        refused = gate.put("/b/second", body)
        assert refused.status == 507 and "no room" in refused.text
        eventually(lambda: files(directory), {"b/first"})
    gate.wait_for_log("No space left on device")
    wait_until(lambda: gate.put("/b/second", content(300_000)).status == 201, "the space to come back")
    assert gate.get("/b/first").body == content(600_000)


@pytest.mark.parametrize(
    "obstacle, complaint", [("data/.bytegate/format", "upgrade bytegate"), ("data/.bytegate", "cannot use")]
)
def test_a_directory_that_cannot_be_used_stops_the_start(bytegate, tmp_path, obstacle, complaint):
    (tmp_path / obstacle).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / obstacle).write_text("2\n")
    (tmp_path / "config.toml").write_text('listen = "127.0.0.1:0"\n' + sharing(tmp_path / "data"))
    result = bytegate.run()
    assert result.returncode != 0 and complaint in result.stderr and str(tmp_path / "data") in result.stderr
