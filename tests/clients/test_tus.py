"""tus-js-client, through examples/tus.toml, against @tus/server."""

import json
from urllib.parse import urlsplit

import pytest

from support.gate import REPOSITORY, example
from support.ports import free_port
from support.process import run
from support.uploads import KB, MB, pieces, spent
from support.wire import content

SCRIPTS = REPOSITORY / "tests/clients/tus"
DATA = content(MB)
TUS = {"Tus-Resumable": "1.0.0"}


@pytest.fixture
def start(bytegate, spawn, tmp_path):
    port = free_port()
    spawn(["node", SCRIPTS / "server.cjs", port, tmp_path / "tus"]).wait_for_port(port)
    return lambda **limits: bytegate(
        example("tus", storage={"url": f"http://127.0.0.1:{port}"}, buckets={"uploads": limits}), admin=True
    )


@pytest.fixture
def upload(tmp_path):
    """Runs the client on `DATA`, and returns whether it succeeded and the responses it saw."""
    (tmp_path / "file").write_bytes(DATA)

    def client(**options) -> tuple[bool, list[dict]]:
        result = run(["node", SCRIPTS / "upload.cjs", tmp_path / "file", json.dumps({"chunkSize": 200 * KB} | options)])
        print(result.stderr)
        return result.returncode == 0, [json.loads(line) for line in result.stdout.splitlines()]

    return client


def stored(tmp_path, url: str) -> bytes:
    return (tmp_path / "tus" / url.rsplit("/", 1)[1]).read_bytes()


def test_an_upload_that_runs_out_of_quota_resumes_from_its_offset(start, upload, tmp_path):
    gate = start(file_size_limit=700 * KB)
    finished, responses = upload(endpoint=f"{gate.url}/files")
    refused = responses[-1]
    assert (finished, refused["status"], refused["offset"]) == (False, 429, 600 * KB)
    assert refused["url"].startswith(gate.url), "Location must lead back through the proxy"
    assert gate.request("HEAD", urlsplit(refused["url"]).path, headers=TUS).number("upload-offset") == 600 * KB
    assert spent(gate) == (4, 600 * KB)

    gate.api("reset", client="ip:127.0.0.1")
    finished, responses = upload(uploadUrl=refused["url"])
    assert finished
    assert [(seen["method"], seen["offset"]) for seen in responses] == [
        ("HEAD", 600 * KB),
        ("PATCH", 600 * KB),
        ("PATCH", 800 * KB),
    ]
    assert stored(tmp_path, refused["url"]) == DATA
    assert spent(gate) == (2, 400 * KB)


def test_a_client_told_to_retry_429_finishes_by_itself(start, upload, tmp_path):
    gate = start(reset_after=3, file_size_limit=600 * KB)
    finished, responses = upload(endpoint=f"{gate.url}/files", retryOn429=True, retryDelays=[500] * 40)
    assert finished
    assert 429 in [seen["status"] for seen in responses]
    assert stored(tmp_path, responses[-1]["url"]) == DATA


def test_a_patch_that_is_cut_in_mid_stream_can_be_resumed(start, upload, tmp_path):
    gate = start(file_size_limit=MB)
    url = gate.request("POST", "/files", b"", TUS | {"Upload-Length": MB}).headers["location"]
    gate.api("check", bucket="uploads", client="ip:127.0.0.1", bytes=300 * KB)
    headers = TUS | {"Upload-Offset": 0, "Content-Type": "application/offset+octet-stream"}
    assert gate.request("PATCH", urlsplit(url).path, pieces(DATA), headers).status == 429
    gate.api("reset", client="ip:127.0.0.1")
    finished, responses = upload(uploadUrl=url)
    assert finished and responses[0]["offset"] <= 700 * KB
    assert stored(tmp_path, url) == DATA
