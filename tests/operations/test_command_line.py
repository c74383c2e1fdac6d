"""`bytegate usage` and `reset`, help, version and completions."""

import json
import re
import tomllib

from support.gate import API_KEY, REPOSITORY, one_bucket, settings
from support.ports import free_port
from support.process import run

ME = "ip:127.0.0.1"
POLICY = """
routes = [{ path = "/channels/{channel}", buckets = ["slowmode"] }, { path = "/*", buckets = ["files"] }]
[buckets]
files = { reset_after = 3600, limit = 5, file_size_limit = "30MB" }
slowmode = { reset_after = 3600, limit = 1, per = ["client", "{channel}"] }
"""
COMMANDS = ["serve", "check", "init", "upload", "usage", "reset", "completions"]


def start(bytegate):
    return bytegate(settings(admin={"listen": f"127.0.0.1:{free_port()}", "api_key": API_KEY}) + POLICY)


def test_usage_and_reset_find_the_server_from_the_configuration(bytegate, storage, ledger):
    gate = start(bytegate)
    gate.put("/a", bytes(1_500_000))
    table = [re.split(r"  +", line) for line in bytegate.run("usage", ME, cwd=gate.folder).stdout.splitlines()]
    assert table[:2] == [[ME], ["BUCKET", "REQUESTS", "UPLOADED", "DOWNLOADED", "IN FLIGHT", "RESETS IN"]]
    assert table[2][:5] == ["files", "1 / 5", "1.5 MB / 30.0 MB", "-", "-"]
    assert re.fullmatch(r"1h|59m( \d+s)?", table[2][5])

    assert bytegate.run("--config", gate.config, "reset", ME).stdout == f"Reset files for {ME}.\n"
    after = bytegate.run("usage", ME, "--json", "--config", gate.config)
    assert json.loads(after.stdout)["buckets"]["files"]["sent_bytes"] == 0


def test_flags_and_environment_replace_the_configuration(bytegate, storage, tmp_path):
    gate = bytegate(POLICY, admin=True)
    (tmp_path / "config.toml").write_text("not read")
    gate.put("/channels/7")
    flags = ["--admin", gate.admin_url, "--api-key", API_KEY]
    cleared = bytegate.run("reset", ME, "--bucket", "slowmode", "--param", "channel=7", "--json", *flags)
    assert json.loads(cleared.stdout) == {"client": ME, "buckets": ["slowmode"]}
    assert gate.put("/channels/7").status == 200

    call = {"key": "k", "interval": 3_600_000, "rate": 1}
    gate.api("rate_limit", **call)
    env = {"BYTEGATE_ADMIN": gate.admin_url.removeprefix("http://"), "BYTEGATE_API_KEY": API_KEY}
    assert bytegate.run("reset", "--key", "k", env=env).stdout == "Reset the key.\n"
    assert gate.api("rate_limit", **call).json()["result"]["allowed"]
    assert API_KEY not in bytegate.run("reset", "--help", env=env).stdout


def test_each_failure_names_its_cause(bytegate, storage):
    gate, any_port = start(bytegate), bytegate(one_bucket(limit=1), admin=True)
    configured, nobody = ["--config", gate.config], f"127.0.0.1:{free_port()}"
    failures = [
        (["usage", ME], "no admin address"),
        (["usage", ME, "--admin", gate.admin_url], "no API key"),
        (["usage", ME, "--config", any_port.config], "chosen at start-up"),
        (["usage", ME, "--config", "absent.toml"], "absent.toml"),
        (["usage", ME, *configured, "--api-key", "wrong"], "does not accept this API key"),
        (["usage", ME, *configured, "--admin", nobody], f"cannot reach the admin listener at {nobody}"),
        (["usage", ME, *configured, "--admin", gate.url], "not as the admin listener would"),
        (["usage", ME, *configured, "--admin", "localhost"], "127.0.0.1:8081"),
        (["usage", ME, *configured, "--bucket", "nope"], "no bucket"),
        (["usage", ME, *configured, "--param", "channel"], "NAME=VALUE"),
        (["usage", "ann", *configured], "auth:USER"),
        (["grant", ME, "-b", "files", "--bytes", "1.5", *configured], "1.5GiB"),
        (["reset", *configured], "CLIENT"),
        (["reset", ME, "--key", "k", *configured], "cannot be used with"),
    ]
    for arguments, cause in failures:
        result = bytegate.run(*arguments)
        assert result.returncode != 0 and result.stdout == "" and cause in result.stderr, arguments


def test_an_address_needs_no_prefix_and_the_admin_port_no_host(bytegate, storage):
    gate = bytegate(POLICY + "[tiers.pro]", admin=True)
    gate.put("/a")
    flags = ["--admin", gate.admin_address[1], "--api-key", API_KEY, "--json"]

    def result(*arguments):
        return json.loads(bytegate.run(*arguments, *flags).stdout)

    assert result("usage", "127.0.0.1")["buckets"]["files"]["request_count"] == 1
    assert result("usage", "2001:db8::1")["client"] == "ip:2001:db8::/64"
    assert result("grant", "127.0.0.1", "-b", "files", "--bytes", "100 bytes")["usage"]["granted_bytes"] == 100
    assert result("tier", "127.0.0.1", "pro", "--expires-in", "1D")["client"] == ME
    assert result("reset", "127.0.0.1") == {"client": ME, "buckets": ["files"]}


def test_after_init_usage_says_what_to_add_and_that_works(bytegate, tmp_path):
    assert "`bytegate init`" in bytegate.run("usage", "127.0.0.1").stderr
    bytegate.run("init")
    told = bytegate.run("usage", "127.0.0.1")
    assert told.returncode == 1 and "at the end of config.toml" in told.stderr
    lines = told.stderr.split("\n\n")[1]
    text = (tmp_path / "config.toml").read_text().replace(":8080", ":0")
    env = {"BYTEGATE_API_KEY": API_KEY}
    gate = bytegate(f"{text}{lines}\nlisten = {free_port()}\n", env=env)
    gate.put("/assets/a", b"hello")
    assert re.search(r"assets +1 / 5", bytegate.run("usage", "127.0.0.1", cwd=gate.folder, env=env).stdout)


def test_serve_check_and_init_take_a_file(bytegate, binary, spawn, tmp_path):
    assert bytegate.run("init", "my.toml").returncode == 0
    assert "my.toml is valid." in bytegate.run("check", "my.toml").stdout
    assert "absent.toml: cannot be read" in bytegate.run("check", "absent.toml").stderr
    twice = bytegate.run("--config", "other.toml", "check", "my.toml")
    assert twice.returncode == 2 and "named twice" in twice.stderr
    for arguments, has_file in ([], False), (["my.toml"], True), (["--config", "my.toml"], True):
        server = spawn([binary, "serve", *arguments, "--listen", "0"])
        server.wait_for_log(r"bytegate listening on http://127.0.0.1:\d+")
        assert ("shipped defaults" not in server.stderr) == has_file
        assert server.stop() == 0


def test_help_and_version(bytegate):
    overview = bytegate.run("--help").stdout
    for command in COMMANDS:
        assert re.search(rf"^  {command} +\w", overview, re.M)
        assert f"Usage: bytegate {command}" in bytegate.run(command, "--help").stdout
    version = tomllib.loads((REPOSITORY / "Cargo.toml").read_text())["package"]["version"]
    assert bytegate.run("--version").stdout == f"bytegate {version}\n"


def test_completions(bytegate):
    script = bytegate.run("completions", "bash").stdout
    complete = "COMP_WORDS=(bytegate usage --js) COMP_CWORD=2; _bytegate bytegate --js usage; echo ${COMPREPLY[@]}"
    assert run(["bash", "-c", f"{script}\n{complete}"]).stdout == "--json\n"
    for shell in ("zsh", "fish", "powershell", "elvish"):
        assert "api-key" in bytegate.run("completions", shell).stdout
