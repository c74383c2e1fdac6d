"""A storage.url that leads back to the proxy."""

from support.gate import one_bucket, settings
from support.ports import free_port
from support.servers import Nginx

UNMETERED = settings(routes=[{"path": "/*", "buckets": []}])


def at(port, storage_port):
    return settings(listen=f"127.0.0.1:{port}", storage={"url": f"http://127.0.0.1:{storage_port}"})


def test_a_proxy_that_is_its_own_storage_warns_cuts_the_loop_and_refunds(bytegate):
    port = free_port()
    gate = bytegate(at(port, port) + one_bucket(limit=100, file_size_limit="10MB"))
    assert "storage.url: is bytegate's own address" in gate.stderr
    reply = gate.put("/a", bytes(1000))
    assert (reply.status, reply.number("x-ratelimit-sent-bytes")) == (508, 0)
    assert "loop" in reply.json()["message"]
    assert [line["status"] for line in gate.logged(3)] == ["508"] * 3
    gate.wait_for_log(r"proxy loop: a request of routes\[0\] came back")


def test_a_loop_through_another_proxy_is_cut(bytegate):
    one, other = free_port(), free_port()
    gates = [bytegate(at(one, other) + UNMETERED), bytegate(at(other, one) + UNMETERED)]
    assert gates[0].get("/a").status == 508
    assert [len(gate.logged(2)) for gate in gates] == [2, 2]


def test_a_loop_that_changes_the_path_is_cut(bytegate, tmp_path):
    port = free_port()
    with Nginx(tmp_path, f"location / {{ proxy_pass http://127.0.0.1:{port}/up/; }}") as nginx:
        gate = bytegate(at(port, nginx.port) + settings(limits={"connections": 20}) + UNMETERED)
        assert gate.get("/a").status == 508
        assert gate.logged(5)[0]["path"] == "/up/up/up/up/a"


def test_a_bucket_at_our_own_address_is_cut(bytegate):
    port = free_port()
    bucket = {"url": f"http://127.0.0.1:{port}", "bucket": "files", "access_key": "a", "secret_key": "s"}
    gate = bytegate(settings(listen=port, storage={"s3": bucket}) + UNMETERED)
    assert gate.get("/a/b").status == 502
    assert {line["path"] for line in gate.logged(4)} == {"/a/b", "/files/a/b"}
    gate.wait_for_log("proxy loop")


def test_a_chain_of_proxies_is_no_loop_and_a_direct_request_is_not_marked(bytegate, storage):
    inner = bytegate(UNMETERED)
    outer = bytegate(settings(storage={"url": inner.url}) + UNMETERED)
    assert [gate.get("/a").status for gate in (inner, outer, outer)] == [200] * 3
    direct, chained, _ = storage.finished(3)
    assert "cdn-loop" not in direct.headers and chained.headers["cdn-loop"].startswith("bytegate-")

    # Storage may call back with the headers that it got, as long as it asks for something else.
    again = {name: chained.headers[name] for name in ("cdn-loop", "x-forwarded-for")}
    assert [inner.get(path, again).status for path in ("/b", "/a?size=2", "/a")] == [200, 200, 508]
