"""`--listen` and the variables that take the place of keys."""

import re

import pytest

from support.gate import API_KEY, one_bucket, settings
from support.http1 import Connection
from support.ports import free_port
from support.storage import Storage

CONFIG = one_bucket(limit=9)
NAMES = ["BYTEGATE_CONFIG", "BYTEGATE_LISTEN", "BYTEGATE_STORAGE_URL", "BYTEGATE_REDIS_URL"]


def test_the_shipped_defaults_serve_a_fleet_without_a_file(binary, spawn, storage, servers, tmp_path):
    env = {"BYTEGATE_STORAGE_URL": storage.url, "BYTEGATE_REDIS_URL": servers.single().url}
    ports = [free_port(), free_port()]
    gates = [
        spawn([binary], env | {"BYTEGATE_LISTEN": f"127.0.0.1:{ports[0]}"}),
        spawn([binary, "--listen", f"localhost:{ports[1]}"], env | {"BYTEGATE_LISTEN": "not read"}),
    ]
    for count, (gate, port, origin) in enumerate(zip(gates, ports, ["BYTEGATE_LISTEN", "--listen"]), 1):
        gate.wait_for_log(f"listening on http://127.0.0.1:{port}")
        assert f"`listen` is set by {origin}." in gate.stderr and "`redis.url` is set by" in gate.stderr
        with Connection(("127.0.0.1", port)) as connection:
            assert connection.request("PUT", "/files/a", b"x").number("x-ratelimit-request-count") == count
    assert len(storage.finished(2)) == 2
    assert not (tmp_path / "state").exists() and not (tmp_path / "data").exists()


def test_variables_outrank_the_file_also_after_a_reload(bytegate, storage):
    port = free_port()
    with Storage() as other:
        gate = bytegate(CONFIG, env={"BYTEGATE_LISTEN": f"127.0.0.1:{port}", "BYTEGATE_STORAGE_URL": other.url})
        assert (gate.port, gate.put("/a").status) == (port, 200)
        assert gate.reload(settings(listen="127.0.0.1:1", storage={"directory": "data"}) + one_bucket(limit=7))
        assert gate.put("/a").number("x-ratelimit-max") == 7
        assert (len(other.finished(2)), storage.requests) == (2, [])
    assert "needs a restart" not in gate.stderr


def test_a_file_that_uses_a_variable_itself_keeps_its_meaning(bytegate, storage):
    routes = [
        {"path": "/remote/*", "buckets": [], "storage": {"url": "${BYTEGATE_STORAGE_URL}"}},
        {"path": "/*", "buckets": []},
    ]
    text = settings(listen="127.0.0.1:${BYTEGATE_LISTEN}", storage={"directory": "data"}, routes=routes)
    gate = bytegate(text, env={"BYTEGATE_LISTEN": "0", "BYTEGATE_STORAGE_URL": storage.url})
    assert [gate.put(path, b"x").status for path in ("/remote/a", "/local/a")] == [200, 201]
    assert "is set by" not in gate.stderr


def test_a_file_that_uses_the_variable_for_files_is_still_the_one_read(bytegate, tmp_path):
    (tmp_path / "config.toml").write_text(settings(storage={"directory": "${BYTEGATE_CONFIG}/data"}) + CONFIG)
    assert bytegate.run("check", env={"BYTEGATE_CONFIG": str(tmp_path)}).stdout.endswith("\nconfig.toml is valid.\n")


def test_subcommands_follow_the_variables(bytegate, storage):
    gate = bytegate(settings(admin={"listen": f"127.0.0.1:{free_port()}", "api_key": API_KEY}) + CONFIG)
    env = {"BYTEGATE_CONFIG": str(gate.config), "BYTEGATE_REDIS_URL": "redis://:hunter2@127.0.0.1:1"}
    assert "uploads" in bytegate.run("usage", "ip:127.0.0.1", env=env).stdout
    checked = bytegate.run("check", "--listen", "127.0.0.1:4321", env=env).stdout
    for said in ("127.0.0.1:4321", "set by --listen", "set by BYTEGATE_REDIS_URL", "named by BYTEGATE_CONFIG"):
        assert said in checked
    assert "hunter2" not in checked

    assert "Wrote new.toml" in bytegate.run("init", env={"BYTEGATE_CONFIG": "new.toml"}).stdout
    assert bytegate.run("check", "--config", "new.toml", env=env).stdout.endswith("new.toml is valid.\n")


def test_a_variable_that_resembles_one_of_ours_gets_a_warning_unless_the_file_uses_it(bytegate, tmp_path):
    typed = ["BYTEGATE_STORAGE", "BYTEGATE_REDIS_URLS", "BYTEGATE_LSITEN", "BYTEGATE_API_KEY", "BYTEGATE_REDIS_PORT"]
    env = dict.fromkeys(typed, "hunter2")
    result = bytegate.run("check", env=env)
    assert result.returncode == 0 and "hunter2" not in result.stderr
    assert sorted(re.findall(r"did you mean (\w+)", result.stderr)) == sorted(NAMES[1:])
    (tmp_path / "config.toml").write_text(settings(storage={"directory": "${BYTEGATE_STORAGE}"}) + CONFIG)
    assert "BYTEGATE_STORAGE" not in bytegate.run("check", env=env).stderr


def test_listen_is_refused_where_it_would_do_nothing(bytegate, tmp_path):
    result = bytegate.run("init", "--listen", "127.0.0.1:4321")
    assert result.returncode == 2 and "--listen applies only" in result.stderr
    assert not (tmp_path / "config.toml").exists()


def test_an_empty_variable_is_not_set(bytegate):
    result = bytegate.run("check", env=dict.fromkeys(NAMES, ""))
    assert (result.returncode, result.stdout) == (0, bytegate.run("check").stdout)


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("BYTEGATE_LISTEN", "80800", "BYTEGATE_LISTEN: listen: expected an address and a port"),
        ("--listen", "localhost", "--listen: listen: expected an address and a port"),
        ("BYTEGATE_STORAGE_URL", "http://me:hunter2@127.0.0.1", "BYTEGATE_STORAGE_URL: storage.url: "),
        ("BYTEGATE_STORAGE_URL", "http://127.0.0.1,http://me:hunter2@127.0.0.1", "BYTEGATE_STORAGE_URL: storage.url"),
        ("BYTEGATE_REDIS_URL", "http://:hunter2@127.0.0.1", "BYTEGATE_REDIS_URL: redis.url: "),
        ("BYTEGATE_STORAGE_URL", '["http://127.0.0.1"]', "BYTEGATE_STORAGE_URL: write the value without quotes"),
        ("BYTEGATE_CONFIG", "absent.toml", "absent.toml: cannot be read"),
    ],
)
def test_a_mistake_names_its_origin_and_no_secret(bytegate, name, value, complaint):
    result = bytegate.run("check", name, value) if name.startswith("-") else bytegate.run("check", env={name: value})
    assert result.returncode == 1 and result.stderr.startswith(f"error: {complaint}")
    assert name in result.stderr and "hunter2" not in result.stderr


def test_commas_in_the_storage_variable_make_a_list_of_nodes(bytegate, storage):
    with Storage() as other:
        gate = bytegate(one_bucket(limit=9), env={"BYTEGATE_STORAGE_URL": f"{storage.url}, {other.url}"})
        assert [gate.put("/file", b"hello").status for _ in range(4)] == [200] * 4
        assert storage.requests and other.requests
