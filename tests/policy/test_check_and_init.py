"""`bytegate check` and `init`, the shipped defaults, and every configuration we show to users."""

import codecs
import re
import shutil
import socket
from pathlib import Path

import pytest

from support.gate import REPOSITORY, one_bucket, settings

DEFAULTS = (REPOSITORY / "config.toml").read_text()
LARGEST_FILE = 16 * 2**20


@pytest.fixture
def check(bytegate, tmp_path):
    def run(content: str | bytes, env: dict[str, str] | None = None):
        (tmp_path / "config.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return bytegate.run("check", env=env)

    return run


def lines(text: str) -> list[str]:
    return [" ".join(line.split()) for line in text.splitlines()]


def test_check_prints_the_resolved_routes_and_limits(check):
    result = check(DEFAULTS)
    assert (result.returncode, result.stderr) == (0, "")
    assert {
        "listen http://127.0.0.1:8080",
        "POST,PUT /attachments/* attachments eludris -> directory data",
        "assets 5 requests and 30MB up per 30s, files up to 20MB for each client",
        "config.toml is valid.",
    } <= set(lines(result.stdout))


def test_without_a_file_check_shows_the_defaults_and_says_so(bytegate, tmp_path):
    result = bytegate.run("check")
    assert result.returncode == 0 and "shipped defaults" in result.stdout and "fetch_file" in result.stdout
    assert not any(tmp_path.iterdir())


def test_a_file_that_was_meant_is_never_replaced_by_the_defaults(bytegate, tmp_path):
    named = bytegate.run("check", "--config", "missing.toml")
    assert named.returncode == 1 and "missing.toml: cannot be read" in named.stderr
    (tmp_path / "config.toml").symlink_to("gone.toml")
    assert "config.toml: cannot be read" in bytegate.run("check").stderr


def test_a_mistake_gets_file_line_key_and_fix(check):
    result = check("# quota\r\n[buckets]\r\nassets = { reset_after = 30, limt = 5 }\r\n".encode("utf-16"))
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr == "error: config.toml:3: buckets.assets.limt: unknown key; did you mean `limit`?\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_saved_on_windows_reads_like_a_clean_one(check, encoding):
    text = DEFAULTS.replace('"data"', '"données"')
    clean, saved = check(text), check(codecs.encode(text.replace("\n", "\r\n"), encoding))
    assert "données" in clean.stdout and (saved.returncode, saved.stdout) == (0, clean.stdout)


def test_the_size_of_a_file_is_limited(check, bytegate):
    padded = DEFAULTS + "#" * (LARGEST_FILE - len(DEFAULTS))
    assert check(padded).returncode == 0
    assert "limit of 16 MiB" in check(padded + "#").stderr
    assert "limit of 16 MiB" in bytegate.run("check", "--config", "/dev/zero").stderr


def test_check_creates_nothing_contacts_nothing_and_shows_no_secret(check, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = "127.0.0.1:%d" % server.getsockname()[1]
        text = settings(
            listen=address,
            redis={"url": f"redis://:${{SECRET}}@{address}"},
            admin={"api_key": "${SECRET}"},
            client={"key": ["jwt", "header:X-Key"], "jwt": {"secret": "${SECRET}"}},
            tiers={"gold": {"clients": ["header:hunter2"]}},
            routes=[
                {"path": "/a", "buckets": [], "storage": {"url": f"http://{address}"}},
                {"path": "/b", "buckets": []},
            ],
        )
        result = check(text, {"SECRET": "hunter2"})
        assert result.returncode == 0 and "hunter2" not in result.stdout + result.stderr
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    assert [path.name for path in tmp_path.iterdir()] == ["config.toml"]


def test_a_header_key_with_no_address_bucket_behind_it_is_a_warning(check):
    result = check(settings(client={"key": ["header:X-Key"]}) + one_bucket(limit=1, reset_after=60))
    assert result.returncode == 0
    assert re.fullmatch(r'warning: config.toml:3: routes\[0\]: .* per = \["ip"\]\n', result.stderr)


def test_relative_paths_start_at_the_files_folder(bytegate, tmp_path, certificates):
    folder = tmp_path / "etc"
    folder.mkdir()
    shutil.copy(certificates.cert, folder / "cert.pem")
    (folder / "key.pem").write_text(Path(certificates.key).read_text(), encoding="utf-8-sig")
    (folder / "gate.toml").write_text(settings(tls={"cert": "cert.pem", "key": "key.pem"}) + one_bucket(limit=1))
    result = bytegate.run("check", "--config", "etc/gate.toml")
    assert "directory etc/data" in result.stdout and "https://" in result.stdout, result.stderr


def test_init_writes_the_defaults_and_never_overwrites(bytegate, tmp_path):
    file = tmp_path / "config.toml"
    assert bytegate.run("init").returncode == 0 and file.read_text() == DEFAULTS
    file.write_text("mine")
    again = bytegate.run("init")
    assert again.returncode == 1 and "already exists" in again.stderr and file.read_text() == "mine"
    assert (
        bytegate.run("init", "--config", "other.toml").returncode == 0
        and (tmp_path / "other.toml").read_text() == DEFAULTS
    )


@pytest.mark.parametrize(
    ("method", "target", "limit"),
    [
        ("POST", "/", 40),
        ("POST", "/attachments", 40),
        ("PUT", "/attachments/a/b.png", 40),
        ("POST", "/avatars", 5),
        ("PUT", "/avatars/me.png", 5),
        ("GET", "/attachments/1/download", 30),
        ("HEAD", "/1", 30),
    ],
)
def test_the_default_routes_are_those_of_effis(bytegate, method, target, limit):
    gate = bytegate(DEFAULTS.replace(":8080", ":0"))
    assert gate.request(method, target).number("x-ratelimit-max") == limit


def test_check_and_the_404_say_which_methods_the_shipped_routes_keep_from_storage(check, bytegate, storage):
    proxying = DEFAULTS.replace('directory = "data"', f'url = "{storage.url}"').replace(":8080", ":0")
    assert "No route takes DELETE, PATCH, OPTIONS: such requests get 404" in check(proxying).stdout
    assert "No route takes" not in check(DEFAULTS).stdout
    gate = bytegate(proxying)
    for method in ("DELETE", "PATCH", "OPTIONS"):
        reply = gate.request(method, "/assets/a")
        assert reply.status == 404
        assert f"are GET, HEAD, POST, PUT, and not {method}" in reply.json()["message"]

    advised = proxying + '[[routes]]\npath = "/*"\nbuckets = []\n'
    assert "No route takes" not in check(advised).stdout
    assert gate.reload(advised) and gate.request("DELETE", "/assets/a").status == 200


def test_a_path_without_any_route_gets_the_plain_404(bytegate):
    gate = bytegate(settings(routes=[{"methods": ["PUT"], "path": "/up/*", "buckets": []}]))
    assert gate.get("/other").json()["message"] == "no route matches this request"


def shown_configurations() -> list:
    """Each example, each TOML block of the manual, and the default file with its optional keys switched on."""
    found = [pytest.param(path.read_text(), id=path.name) for path in sorted(REPOSITORY.glob("examples/*.toml"))]
    for page in [*REPOSITORY.glob("*.md"), *sorted(REPOSITORY.glob("docs/**/*.md"))]:
        blocks = re.findall(r"^ *```toml\n(.*?)^ *```", page.read_text(), re.MULTILINE | re.DOTALL)
        # A block that starts with [dependencies] is for Cargo.
        ours = [block for block in blocks if not block.startswith("[dependencies]")]
        found += [pytest.param(block, id=f"{page.name}-{number}") for number, block in enumerate(ours, 1)]
    everything = re.sub(r"^# (?!url = \"http|s3 = )(\[[\w.]+\]$|[\w.]+ = )", r"\1", DEFAULTS, flags=re.MULTILINE)
    return [*found, pytest.param(everything, id="config.toml-uncommented")]


@pytest.mark.parametrize("text", shown_configurations())
def test_every_configuration_we_show_loads(check, tmp_path, certificates, text):
    for name in re.findall(r'"([\w-]+\.pem)"', text):
        shutil.copy(certificates.key if "key" in name else certificates.cert, tmp_path / name)
    complete = "routes" in text
    # A block about one section leaves the routes out.
    route = "" if complete else '\n[[routes]]\npath = "/*"\nbuckets = []\n'
    result = check(text + route, dict.fromkeys(re.findall(r"\$\{(\w+)\}", text), "from-the-environment"))
    assert result.returncode == 0, result.stderr
    assert not complete or result.stderr == ""


EVERY_SECTION = """
listen = "127.0.0.1:8080"
workers = 2
dialect = "eludris"
access_log = "text"
tls = { cert = "cert.pem", key = "key.pem" }
cors = { origins = ["https://app.example"] }

[storage]
STORAGE

[buckets]
assets = { reset_after = 30, limit = 5, file_size_limit = "30MB", max_file_size = "20MB" }
attachments = { reset_after = 120, limit = 40, file_size_limit = "500MB", max_file_size = "100MB" }
fetch_file = { reset_after = 30, limit = 30 }

[[routes]]
methods = ["POST", "PUT"]
path = "/attachments/*"
buckets = ["attachments"]

[client]
key = ["ip"]
trusted_proxies = ["127.0.0.0/8"]
ip_header = "x-forwarded-for"
ipv6_prefix = 64
jwt = { secret = "${JWT_SECRET}" }

[tiers.premium]
clients = ["jwt:42", "ip:127.0.0.2", "header:abc", "s3:AKEXAMPLE"]
buckets.attachments = { file_size_limit = "5GB" }
exempt = ["slowmode"]

[redis]
url = "redis://127.0.0.1:6379"
prefix = "bytegate"
timeout = "250ms"
on_failure = "local"

[admin]
listen = "127.0.0.1:8081"
api_key = "${BYTEGATE_API_KEY}"

[timeouts]
header = 10
body_idle = 30
response = 60
drain = 30
"""


@pytest.mark.parametrize("target", ['directory = "data"', 'url = "http://127.0.0.1:9000"'])
def test_a_file_with_every_section_loads_though_it_exempts_from_an_unknown_bucket(
    check, certificates, tmp_path, target
):
    for pem in (certificates.cert, certificates.key):
        shutil.copy(pem, tmp_path)
    result = check(EVERY_SECTION.replace("STORAGE", target), env={"JWT_SECRET": "s" * 32, "BYTEGATE_API_KEY": "k" * 32})
    assert result.returncode == 0, result.stderr
    assert 'tiers.premium.exempt[0]: [buckets] has no bucket "slowmode"' in result.stderr
