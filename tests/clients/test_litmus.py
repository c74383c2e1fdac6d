"""litmus, the WebDAV compliance suite, against Apache's mod_dav: directly, and through examples/webdav.toml."""

import re
from pathlib import Path

import pytest

from support.gate import example
from support.process import run
from support.servers import Apache

SUITES = ["basic", "copymove", "props", "locks", "http"]


def litmus(url: str, folder: Path) -> list[str]:
    """The line of each test, with its warnings and its reason for failing, and the summary of each suite."""
    output = run(["litmus", "--keep-going", f"{url}/"], folder, {"TESTS": " ".join(SUITES)}, text=False).stdout
    # A test's name is printed when it starts, and again after a carriage return.
    lines = [line.rpartition("\r")[2] for line in output.decode(errors="replace").split("\n")]
    assert re.findall(r"summary for `(\w+)'", "\n".join(lines)) == SUITES, output
    return [re.sub(r"127\.0\.0\.1:\d+| Port \d+", "SERVER", line) for line in lines]


@pytest.mark.parametrize("secure", [False, True], ids=["http", "https"])
def test_every_result_is_the_same_as_without_the_proxy(bytegate, certificates, tmp_path, secure):
    tls = certificates if secure else None
    with Apache(tmp_path, tls) as server:
        direct = litmus(server.url, tmp_path)
    assert sum(line.endswith(" pass") for line in direct) >= 90, direct
    with Apache(tmp_path) as server:
        gate = bytegate(example("webdav", storage={"url": server.url}), tls=tls)
        assert litmus(gate.url, tmp_path) == direct
