"""Installs the peers and load generators, builds our own programs, and describes them and the machine."""

import json
import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

from .process import BenchError, output_of

BENCHES = Path(__file__).resolve().parent.parent
DEBIAN_PACKAGES = {
    "nginx": "nginx",
    "haproxy": "haproxy",
    "wrk": "wrk",
    "h2load": "nghttp2-client",
    "redis-server": "redis-server",
    "openssl": "openssl",
    "valgrind": "valgrind",
    "taskset": "util-linux",
}


def install_missing() -> None:
    os.environ["PATH"] += os.pathsep + "/usr/sbin"
    packages = [package for program, package in DEBIAN_PACKAGES.items() if not shutil.which(program)]
    if not packages:
        return
    if not shutil.which("apt-get"):
        raise BenchError(f"install these first (Debian's names): {' '.join(packages)}")
    apt = [*([] if os.geteuid() == 0 else ["sudo"]), "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    subprocess.run([*apt, "update"], check=True, stdout=sys.stderr)
    subprocess.run([*apt, "install", "-y", "--no-install-recommends", *packages], check=True, stdout=sys.stderr)


def bytegate_binaries() -> tuple[Path, dict[str, Path]]:
    """The one under test, and other builds by name."""
    if given := os.environ.get("BYTEGATE_BIN"):
        return Path(given).resolve(), {}
    return _build(BENCHES.parent, "release"), {"dist": _build(BENCHES.parent, "dist")}


def traffic_binary() -> Path:
    return _build(BENCHES / "traffic", "release")


def _build(package: Path, profile: str) -> Path:
    command = ["cargo", "build", "--profile", profile, "--locked", "--message-format=json-render-diagnostics"]
    messages = subprocess.run(command, cwd=package, check=True, stdout=subprocess.PIPE, text=True).stdout
    return Path(next(filter(None, (json.loads(line).get("executable") for line in messages.splitlines()))))


def describe_machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    processor = model[1] if model else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB, Linux {platform.release()}"


def describe_versions(bytegate: Path) -> str:
    programs = {
        "bytegate": [str(bytegate), "--version"],
        "nginx": ["nginx", "-v"],
        "HAProxy": ["haproxy", "-v"],
        "Redis": ["redis-server", "--version"],
    }
    versions = {name: re.findall(r"\d+\.\d+\.\d+", output_of(command))[0] for name, command in programs.items()}
    return ", ".join(f"{name} {version}" for name, version in versions.items())
