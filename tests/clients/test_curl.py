"""curl, in each way it uploads."""

import json

import pytest

from support.gate import one_bucket
from support.process import run
from support.uploads import MB
from support.wire import content

WAYS = {"file": ["-T", "file"], "stdin": ["-T", "-"], "form": ["-F", "file=@file"]}


@pytest.fixture
def curl(tmp_path, certificates):
    def upload(url: str, size: int, *options: str) -> tuple[int, dict]:
        (tmp_path / "file").write_bytes(content(size))
        report = ["--output", "reply", "--write-out", "%{http_code} %{header_json}"]
        with (tmp_path / "file").open("rb") as stdin:
            result = run(
                ["curl", "-q", "-sS", "--cacert", certificates.ca, *report, *options, url], tmp_path, stdin=stdin
            )
        status, headers = result.stdout.split(" ", 1)
        assert result.returncode == 0, f"{result.stderr} after status {status}"
        return int(status), json.loads(headers)

    return upload


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("protocol", ["--http1.1", "--http2"])
def test_curl_uploads_until_the_quota_ends_and_reads_the_refusal(bytegate, storage, certificates, curl, way, protocol):
    gate = bytegate(one_bucket(file_size_limit="30MB"), tls=certificates if protocol == "--http2" else None)
    status, headers = curl(f"{gate.url}/file", 3 * MB, protocol, *WAYS[way])
    [upload] = storage.finished()
    assert (status, headers["x-ratelimit-sent-bytes"]) == (200, [str(upload.received)])
    assert content(3 * MB) in upload.body and upload.chunked == (way == "stdin")
    assert gate.put("/filler", bytes(25 * MB)).status == 200
    status, headers = curl(f"{gate.url}/file", 20 * MB, protocol, *WAYS[way])
    assert (status, headers["x-ratelimit-byte-max"]) == (429, [str(30 * MB)])
    assert sum(upload.complete for upload in storage.finished()) == 2
