"""The AWS CLI and minio against s3s-fs: directly, and through examples/s3.toml, with the same results."""

import io
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
import urllib3
from minio.commonconfig import CopySource
from minio.error import S3Error

from support.gate import example
from support.s3_clients import AwsCli, minio_client
from support.servers import S3Server
from support.uploads import KB, MIB
from support.waiting import PATIENCE
from support.wire import content, digest

BUCKET = "round-trip"
# s3s-fs does not escape the keys in a listing, so clients would misread a + or a %2F there.
UNLISTABLE_KEYS = ["a+b", "a%2Fb"]
ODD_KEYS = ["a b", "é€/😀", "q?x=1&y#z", "~!*'()", "back\\slash", "semi;colon=", "100%", "rate_limits"]
# None is empty: after such an upload botocore misreads the next 100 Continue, even with no proxy in between.
OBJECTS = {"small": content(KB), "big": content(5 * MIB + KB)} | {key: key.encode() for key in ODD_KEYS}
IN_PARTS = {"multipart_threshold": "5MB", "multipart_chunksize": "5MB"}
DIGESTS = {key: digest(data) for key, data in OBJECTS.items()}


@pytest.fixture
def three_ways(bytegate, certificates, tmp_path):
    """Runs `trip(url, folder, ca)` directly, through the proxy, and through its TLS, each on a server of its own."""

    def run(trip) -> dict:
        with ExitStack() as stack, ThreadPoolExecutor() as pool:
            trips, gates = {}, []
            for way in ("direct", "http", "https"):
                folder = tmp_path / way
                url = stack.enter_context(S3Server(folder)).url
                if way != "direct":
                    tls = certificates if way == "https" else None
                    gates.append(bytegate(example("s3", storage={"url": url}), tls=tls))
                    url = gates[-1].url
                trips[way] = pool.submit(trip, url, folder, certificates.ca)
        direct = trips["direct"].result()
        assert trips["http"].result() == direct
        assert trips["https"].result() == direct
        for gate in gates:
            methods = [line["method"] for line in gate.logged() if line["path"] == f"/{BUCKET}/big"]
            assert methods[:4] == ["POST", "PUT", "PUT", "POST"], "a multipart upload"
        return direct

    return run


def fetch(method: str, url: str, ca: Path, body: bytes | None = None) -> tuple[int, bytes]:
    with urllib3.PoolManager(ca_certs=str(ca), retries=False, timeout=PATIENCE) as pool:
        response = pool.request(method, url, body=body)
        return response.status, response.data


def digests(folder: Path) -> dict[str, str]:
    return {str(file.relative_to(folder)): digest(file.read_bytes()) for file in folder.rglob("*") if file.is_file()}


def cli_trip(url: str, folder: Path, ca: Path) -> dict:
    # A retry would hide a failure.
    aws = AwsCli(url, folder, ca=ca, s3=IN_PARTS, env={"AWS_MAX_ATTEMPTS": "1"})
    for key, data in OBJECTS.items():
        (folder / "up" / key).parent.mkdir(parents=True, exist_ok=True)
        (folder / "up" / key).write_bytes(data)

    def s3(*arguments) -> list[str]:
        return sorted(aws("s3", *arguments, "--no-progress").splitlines())

    def api(*arguments) -> dict:
        return json.loads(aws("s3api", *arguments, "--bucket", BUCKET))

    root = f"s3://{BUCKET}"
    seen = {"made": aws("s3", "mb", root), "up": s3("sync", "up", root)}
    seen["copied"] = s3("cp", f"{root}/a b", f"{root}/copy of a b")
    seen["listed"] = dict(api("list-objects-v2", "--page-size", 5, "--query", "Contents[].[Key,Size]"))
    ranged = api("get-object", "--key", "big", "--range", "bytes=100000-299999", "part")
    seen["range"] = ranged["ContentRange"], ranged.get("ETag"), digest((folder / "part").read_bytes())
    seen["down"] = s3("sync", root, "down"), digests(folder / "down")
    seen["presigned"] = fetch("GET", aws("s3", "presign", f"{root}/a b").strip(), ca)
    seen["removed"] = sorted(aws("s3", "rb", "--force", root).splitlines())
    return seen | {"left": digests(folder / "s3" / BUCKET)}


def minio_trip(url: str, folder: Path, ca: Path) -> dict:
    client = minio_client(url, ca=ca)

    def get(key: str, **part) -> str:
        with client.get_object(BUCKET, key, **part) as response:
            return digest(response.read())

    client.make_bucket(BUCKET)
    seen = {"buckets": sorted(bucket.name for bucket in client.list_buckets())}
    seen["up"] = [client.put_object(BUCKET, key, io.BytesIO(data), len(data)).etag for key, data in OBJECTS.items()]
    seen["copied"] = client.copy_object(BUCKET, "copy of a b", CopySource(BUCKET, "a b")).etag
    # Folder by folder: s3s-fs panics at the empty delimiter of a recursive listing.
    items = [item for prefix in ("", "é€/") for item in client.list_objects(BUCKET, prefix)]
    seen["listed"] = {item.object_name: item.size for item in items if not item.is_dir}
    for key in UNLISTABLE_KEYS:
        client.put_object(BUCKET, key, io.BytesIO(), 0)
        assert get(key) == digest(b"")
        client.remove_object(BUCKET, key)
    seen["range"] = get("big", offset=100_000, length=200_000)
    seen["down"] = {key: get(key) for key in [*OBJECTS, "copy of a b"]}
    seen["presigned"] = [
        fetch("PUT", client.presigned_put_object(BUCKET, "pre signed"), ca, b"data"),
        fetch("GET", client.presigned_get_object(BUCKET, "pre signed"), ca),
    ]
    client.remove_object(BUCKET, "pre signed")
    with pytest.raises(S3Error) as missing:
        get("pre signed")
    seen["missing"] = missing.value.code
    for key in seen["down"]:
        client.remove_object(BUCKET, key)
    seen["left"] = digests(folder / "s3" / BUCKET)
    client.remove_bucket(BUCKET)
    return seen | {"exists": client.bucket_exists(BUCKET)}


@pytest.mark.timeout(300)
def test_the_aws_cli_sees_no_difference(three_ways):
    seen = three_ways(cli_trip)
    assert seen["down"][1] == DIGESTS | {"copy of a b": DIGESTS["a b"]}
    assert seen["listed"].keys() == seen["down"][1].keys()
    assert seen["range"][2] == digest(OBJECTS["big"][100_000:300_000])
    assert (seen["presigned"], seen["left"]) == ((200, b"a b"), {})


def test_minio_sees_no_difference(three_ways):
    seen = three_ways(minio_trip)
    assert seen["down"] == DIGESTS | {"copy of a b": DIGESTS["a b"]}
    assert seen["listed"].keys() == seen["down"].keys()
    assert seen["range"] == digest(OBJECTS["big"][100_000:300_000])
    assert (seen["presigned"][1], seen["missing"]) == ((200, b"data"), "NoSuchKey")
    assert (seen["left"], seen["exists"]) == ({}, False)
