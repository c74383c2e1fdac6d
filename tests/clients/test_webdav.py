"""curl, through examples/webdav.toml, against nginx's DAV module and Apache's mod_dav."""

import re
import time

import pytest

from support.gate import example
from support.process import run
from support.servers import Apache, Nginx
from support.storage import answer
from support.uploads import MB, spent
from support.waiting import eventually
from support.wire import content

DAV = "dav_methods PUT DELETE MKCOL COPY MOVE;"
LOCK = b'<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>'


@pytest.fixture
def files(tmp_path):
    (tmp_path / "dav").mkdir()
    return tmp_path / "dav"


@pytest.fixture
def gate(bytegate, tmp_path, files):
    changes = {"buckets": {"uploads": {"file_size_limit": "5MB"}}, "endpoints": {"me": True}}
    with Nginx(tmp_path, f"root {files}; {DAV}") as nginx:
        yield bytegate(example("webdav", storage={"url": nginx.url}, **changes))


@pytest.fixture(params=["nginx", "apache"])
def dav_server(request, tmp_path, files):
    return lambda tls=None: (
        Apache(tmp_path, tls) if request.param == "apache" else Nginx(tmp_path, f"root {files}; {DAV}", tls)
    )


def curl(*arguments, data: bytes = b"") -> int:
    command = ["curl", "-q", "-s", "--output", "/dev/null", "--write-out", "%{http_code}", *arguments]
    return int(run(command, input=data, text=False).stdout)


def test_files_are_put_moved_fetched_and_deleted(gate, files):
    assert curl("-X", "MKCOL", f"{gate.url}/folder/") == 201
    assert curl("-T", "-", f"{gate.url}/folder/a%20b", data=content(MB)) == 201
    assert curl("-X", "MOVE", "-H", f"Destination: {gate.url}/moved", f"{gate.url}/folder/a%20b") == 204
    assert gate.get("/moved").body == (files / "moved").read_bytes() == content(MB)
    assert gate.get("/moved", {"Range": "bytes=100000-299999"}).body == content(MB)[100_000:300_000]
    assert curl("-X", "DELETE", f"{gate.url}/moved") == 204
    assert spent(gate) == (1, MB)


def test_an_upload_cut_for_quota_leaves_the_old_file_intact(gate, files, tmp_path):
    assert curl("-T", "-", f"{gate.url}/file", data=content(2 * MB)) == 201
    assert curl("-T", "-", f"{gate.url}/file", data=content(4 * MB, 1)) == 429
    assert spent(gate)[1] > 2 * MB, "part of the new file did reach nginx"
    eventually(lambda: list((tmp_path / "nginx-client_body").iterdir()), [])
    assert (files / "file").read_bytes() == content(2 * MB)


def test_an_abandoned_upload_leaves_the_old_file_intact(gate, files, tmp_path):
    (files / "file").write_bytes(b"old")
    spooled = lambda: len(list((tmp_path / "nginx-client_body").iterdir()))
    with gate.connect() as client:
        client.send(client.head("PUT", "/file", length=2 * MB) + bytes(MB))
        eventually(spooled, 1)
    eventually(spooled, 0)
    assert (files / "file").read_bytes() == b"old"


def test_files_can_have_the_names_of_the_proxys_own_endpoints(bytegate, dav_server):
    with dav_server() as server:
        gate = bytegate(example("webdav", storage={"url": server.url}))
        assert gate.put("/rate_limits", b"a file").status == 201
        assert gate.get("/rate_limits").body == b"a file"
        assert gate.request("DELETE", "/rate_limits").status == 204
        assert gate.request("MKCOL", "/rate_limits/").status == 201
        assert gate.put("/rate_limits/me", b"another").status == 201
        assert gate.get("/rate_limits/me").body == b"another"


def assert_copies_and_moves(gate, url: str, *options) -> None:
    """`url` is where curl finds `gate`."""
    assert gate.put("/a", b"data").status == 201
    assert curl(*options, "-X", "COPY", "-H", f"Destination: {url}/b%20c", f"{url}/a") in (201, 204)
    assert curl(*options, "-X", "MOVE", "-H", f"Destination: {url}/d", f"{url}/b%20c") in (201, 204)
    assert [gate.get(path).status for path in ("/a", "/b%20c")] == [200, 404]
    assert gate.get("/d").body == b"data"


@pytest.mark.parametrize("rewrite_host", [False, True], ids=["same host", "rewrite_host"])
@pytest.mark.parametrize("version", ["--http1.1", "--http2"])
def test_files_are_copied_and_moved_where_the_proxy_ends_tls(bytegate, dav_server, certificates, version, rewrite_host):
    with dav_server() as server:
        gate = bytegate(example("webdav", storage={"url": server.url, "rewrite_host": rewrite_host}), tls=certificates)
        assert_copies_and_moves(gate, f"https://localhost:{gate.port}", "--cacert", certificates.ca, version)


def test_files_are_copied_and_moved_where_only_storage_speaks_tls(bytegate, dav_server, certificates):
    with dav_server(certificates) as server:
        gate = bytegate(example("webdav", storage={"url": server.url, "ca_file": certificates.ca}))
        assert_copies_and_moves(gate, gate.url)


@pytest.mark.parametrize("header", ["Host $http_host", "Host $host", "X-Forwarded-Host $http_host"])
def test_files_are_copied_and_moved_where_a_balancer_ends_tls(bytegate, dav_server, certificates, tmp_path, header):
    (tmp_path / "balancer").mkdir()
    with dav_server() as server:
        gate = bytegate(example("webdav", storage={"url": server.url}, client={"trusted_proxies": ["127.0.0.1"]}))
        passing = f"location / {{ proxy_pass {gate.url}; proxy_set_header {header}; }}"
        with Nginx(tmp_path / "balancer", passing, certificates) as balancer:
            assert_copies_and_moves(gate, f"https://localhost:{balancer.port}", "--cacert", certificates.ca)


@pytest.mark.parametrize(("host", "origin"), [("dav.test", "dav.test:443"), ("dav.test:443", "DAV.test")])
def test_a_default_port_may_be_written_or_not(bytegate, dav_server, certificates, host, origin):
    with dav_server() as server:
        gate = bytegate(example("webdav", storage={"url": server.url}), tls=certificates)
        gate.put("/a", b"data")
        gate.request("MOVE", "/a", None, {"Host": host, "Destination": f"https://{origin}/b"})
        assert gate.get("/b").body == b"data"


def test_a_move_to_another_server_is_still_refused(bytegate, dav_server, certificates):
    with dav_server() as server:
        gate = bytegate(example("webdav", storage={"url": server.url}), tls=certificates)
        gate.put("/a", b"data")
        headers = {"Destination": "https://other.test/b", "X-Forwarded-Host": "other.test"}
        assert gate.request("MOVE", "/a", None, headers).status in (400, 502)
        assert gate.get("/a").body == b"data"


@pytest.mark.parametrize("rewrite_host", [False, True], ids=["same host", "rewrite_host"])
def test_the_servers_own_urls_lead_back_through_the_proxy(bytegate, dav_server, certificates, rewrite_host):
    with dav_server() as server:
        gate = bytegate(example("webdav", storage={"url": server.url, "rewrite_host": rewrite_host}), tls=certificates)
        assert gate.put("/a", b"data").headers["location"] == f"{gate.url}/a"
        gate.request("MKCOL", "/folder/")
        assert gate.get("/folder").headers["location"] == f"{gate.url}/folder/"


def test_a_locked_file_is_moved_with_its_token(bytegate, certificates, tmp_path):
    with Apache(tmp_path) as server:
        gate = bytegate(example("webdav", storage={"url": server.url}), tls=certificates)
        gate.put("/a", b"data")
        token = gate.request("LOCK", "/a", LOCK).headers["lock-token"]
        move = {"Destination": f"{gate.url}/b"}
        assert gate.request("MOVE", "/a", None, move).status == 423
        assert gate.request("MOVE", "/a", None, move | {"If": f"<{gate.url}/a> ({token})"}).status == 201


@pytest.mark.parametrize("rewrite", [True, False])
def test_urls_are_rewritten_only_on_request_and_tokens_never(bytegate, storage, certificates, rewrite):
    gate = bytegate(example("webdav", storage={"url": storage.url, "rewrite_destination": rewrite}), tls=certificates)

    def headers(origin: str) -> dict[str, str]:
        return {"destination": f"{origin}/b", "if": f"<{origin}/a> (<{gate.url}/token>) </c> (Not <DAV:no-lock>)"}

    gate.request("MOVE", "/a", None, headers(gate.url))
    received = {name: storage.finished()[0].headers[name] for name in ("destination", "if")}
    assert received == headers(gate.url.replace("https", "http") if rewrite else gate.url)


def test_a_file_that_is_sent_again_with_a_login_counts_once(bytegate, storage):
    def ask_for_login(exchange):
        exchange.read_body()
        exchange.reply(
            201 if "authorization" in exchange.headers else 401, b"", {"WWW-Authenticate": 'Basic realm="dav"'}
        )

    storage.handler = ask_for_login
    gate = bytegate(example("webdav", storage={"url": storage.url}, buckets={"uploads": {"file_size_limit": "1MB"}}))
    replies = [gate.put("/file", content(600_000), login) for login in ({}, {"Authorization": "Basic YTpi"})]
    assert [(reply.status, reply.number("x-ratelimit-sent-bytes")) for reply in replies] == [(401, 0), (201, 600_000)]


def test_work_on_a_whole_tree_may_take_long(bytegate, storage, tmp_path):
    storage.handler = lambda exchange: (time.sleep(0.3), answer(204)(exchange))
    gate = bytegate(example("webdav", storage={"url": storage.url}, timeouts={"response": "100ms"}))
    methods = ("MOVE", "COPY", "DELETE", "PROPFIND")
    assert [gate.request(method, "/tree/").status for method in methods] == [204] * 4
    described = bytegate.run("check", "--config", gate.config).stdout
    assert re.search(r"MOVE.* rewrites Destination, response timeout 1h\n", described)
