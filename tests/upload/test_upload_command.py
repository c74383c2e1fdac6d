"""`bytegate upload` against bytegate itself."""

import os
import pty
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.gate import one_bucket, settings
from support.store import ROOMY, stored
from support.uploads import write_files
from support.waiting import wait_until
from support.wire import content


def urls(output: str) -> dict[str, str]:
    return dict(line.split("\t") for line in output.splitlines())


@pytest.mark.parametrize("options", [[], ["--form", "--spoiler"]], ids=["put", "form"])
def test_files_arrive_whole_at_the_urls_it_prints(bytegate, tmp_path, options):
    gate = bytegate(ROOMY)
    names = [*write_files(tmp_path, [1, 131_072, 2_000_001]), "ä b?#%+.txt"]
    (tmp_path / names[-1]).write_text("odd")
    result = bytegate.run("upload", *options, f"{gate.url}/b/", *names)
    assert (result.returncode, result.stderr) == (0, "")
    for name in names:
        path = urls(result.stdout)[name].removeprefix(gate.url)
        assert gate.get(path).body == (tmp_path / name).read_bytes()
        if options:
            assert gate.get(f"{path}/data").json().items() >= {"name": name, "spoiler": True}.items()
        else:
            assert f"b/{name}" in stored(gate)


@pytest.mark.parametrize("algorithm", ["window", "gcra"])
def test_it_waits_instead_of_being_refused_in_every_dialect(bytegate, tmp_path, algorithm):
    quotas = {"requests": {"limit": 3}, "bytes": {"limit": 100, "file_size_limit": 35_000}}
    buckets, routes = {}, []
    for dialect in ("eludris", "fluxer", "ietf", "s3"):
        for kind, quota in quotas.items():
            buckets[f"{dialect}_{kind}"] = {"reset_after": 1, "algorithm": algorithm} | quota
            routes.append({"path": f"/{dialect}_{kind}/*", "buckets": [f"{dialect}_{kind}"], "dialect": dialect})
    gate, names = bytegate(settings(buckets=buckets, routes=routes)), write_files(tmp_path, [10_000] * 6)

    def upload(bucket):
        return bytegate.run("upload", "--retries=0", f"{gate.url}/{bucket}/", *names)

    for result in ThreadPoolExecutor(len(buckets)).map(upload, buckets):
        assert result.returncode == 0, (result.args, result.stderr)
    assert len(stored(gate)) == len(buckets) * len(names)


def test_files_that_exactly_fit_are_not_kept_waiting(bytegate, tmp_path):
    gate = bytegate(one_bucket(limit=12, file_size_limit=1_200_000))
    result = bytegate.run("upload", "--retries=0", f"{gate.url}/b/", *write_files(tmp_path, [100_000] * 12))
    assert (result.returncode, result.stderr, len(stored(gate))) == (0, "", 12)


def test_a_small_file_passes_one_that_has_to_wait(bytegate, binary, spawn, tmp_path):
    gate = bytegate(one_bucket(file_size_limit=100))
    client = spawn([binary, "upload", f"{gate.url}/b/", *write_files(tmp_path, [60, 60, 40])])
    client.wait_for_log(r"waiting (1h|59m \d+s) for the quota")
    assert stored(gate) == {"b/file0", "b/file2"}


@pytest.mark.parametrize("dialect, status", [("eludris", 413), ("fluxer", 413), ("ietf", 413), ("s3", 400)])
def test_a_file_that_can_never_fit_fails_at_once_and_the_others_go_on(bytegate, tmp_path, dialect, status):
    gate = bytegate(settings(dialect=dialect) + one_bucket(limit=2, file_size_limit=1000, max_file_size=600))
    result = bytegate.run(
        "upload", f"{gate.url}/b/", *write_files(tmp_path, [300, 700, 600, 1001]), "missing", "/dev/null"
    )
    assert (result.returncode, urls(result.stdout).keys()) == (1, {"file0", "file2"})
    for complaint in (
        f"file1: {status} ",
        f"file3: {status} ",
        "missing: No such file",
        "/dev/null: not a regular file",
        "4 of 6 files failed",
    ):
        assert complaint in result.stderr
    assert "600" in result.stderr and "again" not in result.stderr


def test_a_file_larger_than_a_paced_quota_is_uploaded(bytegate, tmp_path):
    gate = bytegate(one_bucket(reset_after="200ms", file_size_limit=100_000, algorithm="gcra", on_exceed="pace"))
    result = bytegate.run("upload", "--retries=0", f"{gate.url}/b/", *write_files(tmp_path, [150_000] * 3))
    assert (result.returncode, len(stored(gate))) == (0, 3)


def test_it_recovers_from_a_quota_that_another_program_spent(bytegate, tmp_path):
    gate = bytegate(one_bucket(limit=1, reset_after=2))
    assert gate.put("/b/other").status == 201
    result = bytegate.run("upload", "--retries=1", f"{gate.url}/b/named", *write_files(tmp_path, [10]))
    assert (result.returncode, result.stdout) == (0, f"file0\t{gate.url}/b/named\n")


def test_it_adapts_to_a_cap_on_concurrent_requests(bytegate, storage, binary, spawn, tmp_path):
    gate, quick = bytegate(one_bucket(max_concurrent=1)), storage.handler
    storage.script(quick, lambda exchange: (exchange.stall(), quick(exchange)))
    client = spawn([binary, "upload", "--retries=2", f"{gate.url}/b/", *write_files(tmp_path, [10] * 8)])
    client.wait_for_log("429")
    storage.release()
    assert (client.wait(), len(storage.requests)) == (0, 8)


def test_a_taken_name_is_an_error_even_for_the_same_file(bytegate, tmp_path):
    arguments = ["upload", f"{bytegate(ROOMY).url}/b/", *write_files(tmp_path, [0])]
    assert bytegate.run(*arguments).returncode == 0
    again = bytegate.run(*arguments)
    assert again.returncode == 1 and "409 Conflict" in again.stderr and "name is taken" in again.stderr


def test_tls_needs_a_trusted_certificate(bytegate, certificates, tmp_path):
    gate, names = bytegate(ROOMY, tls=certificates), write_files(tmp_path, [500_000])
    untrusted = bytegate.run("upload", f"{gate.url}/b/", *names)
    assert untrusted.returncode == 1 and "certificate" in untrusted.stderr and "again" not in untrusted.stderr
    assert bytegate.run("upload", "--ca-file", certificates.ca, f"{gate.url}/b/", *names).returncode == 0
    assert gate.get("/b/file0").body == content(500_000)


def test_a_terminal_shows_progress_bars(bytegate, binary, tmp_path):
    gate, (screen, terminal) = bytegate(ROOMY), pty.openpty()
    command = [binary, "upload", f"{gate.url}/b/", *write_files(tmp_path, [1_000_000])]
    os.set_blocking(screen, False)
    with open(screen, "rb") as shown, open(terminal, "wb") as stderr:
        client = subprocess.Popen(
            command, cwd=tmp_path, env={"TERM": "xterm"}, stdout=subprocess.DEVNULL, stderr=stderr
        )
        drawn = bytearray()
        wait_until(lambda: drawn.extend(shown.read() or b"") or client.poll() is not None, "the upload to end")
        drawn += shown.read() or b""
    assert client.returncode == 0
    assert b"file0" in drawn and b"/ 1.00 MB" in drawn and b"of 1 files done" in drawn
