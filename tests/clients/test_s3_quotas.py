"""The AWS CLI and the minio client where examples/s3.toml slows or refuses them."""

import io

import pytest
from minio.error import S3Error

from support.gate import example
from support.s3_clients import AwsCli, minio_client
from support.servers import S3Server
from support.uploads import EXPECT, KB, MB, MIB, spent
from support.wire import content

BUCKET = S3Server.BUCKET
AS_THE_KEY = {"Authorization": f"AWS {S3Server.ACCESS_KEY}:unchecked"}
AS_THE_CLI = {"User-Agent": "aws-cli/2.0"}


@pytest.fixture
def s3(tmp_path):
    with S3Server(tmp_path) as server:
        yield server


@pytest.mark.parametrize("secure", [False, True], ids=["http", "https"])
def test_the_cli_outlasts_its_read_timeout_while_its_parts_are_paced(bytegate, s3, certificates, tmp_path, secure):
    """Both parts are in socket buffers at once, and take twice the timeout to leave them."""
    (tmp_path / "big").write_bytes(data := content(10 * MIB))
    speed = {"reset_after": 1, "file_size_limit": "1MB"}
    text = example("s3", storage={"url": s3.url}, buckets={"speed": speed})
    gate = bytegate(text, tls=certificates if secure else None)
    aws = AwsCli(gate.url, tmp_path, ca=certificates.ca, s3={"multipart_chunksize": "5MB"})
    aws("--cli-read-timeout", 3, "s3", "cp", "big", f"s3://{BUCKET}/", timeout=100)
    assert (s3.files / "big").read_bytes() == data
    requests, sent = spent(gate, "daily", AS_THE_KEY)
    assert requests == 4 and sent < len(data) + 10 * KB, "no part was sent twice"


@pytest.mark.parametrize(
    "headers",
    [
        pytest.param({"User-Agent": "rclone/v1.60"} | EXPECT, id="go"),
        pytest.param(AS_THE_CLI, id="behind-nginx"),
        pytest.param(AS_THE_CLI | EXPECT | {"X-Forwarded-For": "192.0.2.1"}, id="behind-apache"),
        pytest.param(AS_THE_CLI | EXPECT | {"Via": "1.1 cache"}, id="behind-a-cache"),
    ],
)
def test_other_paced_clients_get_no_second_100(bytegate, storage, headers):
    speed = {"reset_after": 1, "file_size_limit": 10 * KB}
    gate = bytegate(example("s3", storage={"url": storage.url}, buckets={"speed": speed}))
    with gate.connect() as client:
        client.send_head("PUT", "/file", headers, length=20 * KB)
        if "Expect" in headers:
            assert client.response_head().status == 100
        client.send(bytes(20 * KB))
        assert client.response_head().status == 200


@pytest.mark.timeout(60)
def test_a_daily_cap_is_a_prompt_and_readable_error(bytegate, s3, tmp_path):
    gate = bytegate(example("s3", storage={"url": s3.url}, buckets={"daily": {"file_size_limit": "3MB"}}))
    client = minio_client(gate.url)
    client.put_object(BUCKET, "first", io.BytesIO(bytes(2 * MB)), 2 * MB)
    with pytest.raises(S3Error) as raised:
        client.put_object(BUCKET, "second", io.BytesIO(bytes(2 * MB)), 2 * MB)
    assert raised.value.code == "QuotaExceeded"
    assert raised.value.message.endswith("too many bytes uploaded in bucket daily; try again in 1day")

    (tmp_path / "third").write_bytes(bytes(2 * MB))
    result = AwsCli(gate.url, tmp_path).run("s3", "cp", "third", f"s3://{BUCKET}/")
    assert result.returncode == 1 and "(QuotaExceeded)" in result.stderr and "try again in" in result.stderr
    assert [file.name for file in s3.files.iterdir()] == ["first"]


def test_a_sync_finishes_with_the_read_limit_spent(bytegate, s3, tmp_path):
    files = {f"file{number}": content(KB, number) for number in range(100)}
    for name, data in files.items():
        (s3.files / name).write_bytes(data)
    # A fifth of the shipped rate, so that the CLI outruns it on a slow machine too.
    gate = bytegate(example("s3", storage={"url": s3.url}, buckets={"reads": {"limit": 1200}}), admin=True)
    check = gate.api("check", bucket="reads", client=f"s3:{S3Server.ACCESS_KEY}", requests=1200)
    assert check.json()["result"]["tokens_left"] == 0
    AwsCli(gate.url, tmp_path)("s3", "sync", f"s3://{BUCKET}", "copy", timeout=100)
    assert {file.name: file.read_bytes() for file in (tmp_path / "copy").iterdir()} == files
    assert {line["status"] for line in gate.logged(101)} == {"200"}
