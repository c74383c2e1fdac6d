"""The AWS CLI and the minio client, with the keys of `S3Server` and none of this machine's settings."""

import os
import sys
from pathlib import Path
from subprocess import CompletedProcess
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

import urllib3

from .process import run
from .servers import S3Server
from .waiting import PATIENCE

if TYPE_CHECKING:
    from minio import Minio

REGION = "us-east-1"


class AwsCli:
    """The pinned CLI, pointed at `url` and run in `folder`.

    aws = AwsCli(gate.url, tmp_path, s3={"multipart_chunksize": "5MB"})   # `s3`: that part of its config file
    aws("s3", "cp", "file", "s3://files/")                                # must succeed; returns what it printed
    aws.run("--cli-read-timeout", 2, "s3", "ls", timeout=60).returncode   # may fail
    spawn(aws.command("s3", "sync", ".", "s3://files"))                   # in the background
    """

    # tests/run installs it beside the environment that runs the tests.
    PROGRAM = Path(sys.prefix).parent / "awscli/bin/aws"

    def __init__(
        self,
        url: str,
        folder: Path,
        *,
        ca: Path | None = None,
        s3: dict[str, object] | None = None,
        env: dict[str, str] | None = None,
    ):
        assert self.PROGRAM.is_file(), "the AWS CLI is not installed: use tests/run"
        self.folder = folder
        home = folder / f"aws-home-{id(self)}"
        home.mkdir(exist_ok=True)
        lines = "".join(f"  {key} = {value}\n" for key, value in (s3 or {}).items())
        (home / "config").write_text(f"[default]\ns3 =\n{lines}" if lines else "")
        self._options = ["--endpoint-url", url, *(["--ca-bundle", ca] if ca else [])]
        self._environment = {
            "HOME": home,
            "LC_ALL": "C.UTF-8",
            "AWS_CONFIG_FILE": home / "config",
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ACCESS_KEY_ID": S3Server.ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": S3Server.SECRET_KEY,
            "AWS_DEFAULT_REGION": REGION,
        } | (env or {})

    def command(self, *arguments: object) -> list:
        variables = [f"{name}={value}" for name, value in self._environment.items()]
        return ["env", "-i", *variables, self.PROGRAM, *self._options, *arguments]

    def run(self, *arguments: object, **options) -> CompletedProcess:
        return run(self.command(*arguments), self.folder, **options)

    def __call__(self, *arguments: object, **options) -> str:
        result = self.run(*arguments, **options)
        assert result.returncode == 0, result.stderr
        return result.stdout


def minio_client(url: str, *, ca: Path | None = None, secret: str = S3Server.SECRET_KEY, **options) -> "Minio":
    """A client with minio's own retry rules. `options` go to its constructor."""
    from minio import Minio

    parts = urlsplit(url)
    keys = {"access_key": S3Server.ACCESS_KEY, "secret_key": secret}
    client = Minio(parts.netloc, secure=parts.scheme == "https", **(keys | {"region": REGION} | options))
    # Changed in place: a pool of our own would replace the retry rules, which are part of what is tested.
    pool = client._http.connection_pool_kw
    pool["timeout"] = urllib3.Timeout(PATIENCE)
    if ca:
        pool["ca_certs"] = str(ca)
    return client
