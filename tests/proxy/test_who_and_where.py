"""Which counter a request lands on: by its address, and by its path."""

import pytest

from support.gate import one_bucket, settings

ONE_REQUEST = one_bucket(limit=1)
BEHIND_A_PROXY = settings(client={"trusted_proxies": ["127.0.0.1/32", "10.0.0.0/8"]}) + ONE_REQUEST


def statuses(gate, *forwarded_for, source=None):
    return [gate.put("/file", headers={"X-Forwarded-For": value}, source=source).status for value in forwarded_for]


def test_each_address_has_its_own_quota(bytegate, storage):
    gate = bytegate(ONE_REQUEST)
    assert [gate.put("/file", source=f"127.0.0.{host}").status for host in (2, 3, 2, 3)] == [200, 200, 429, 429]


def test_an_untrusted_peer_cannot_name_another_address(bytegate, storage):
    gate = bytegate(BEHIND_A_PROXY)
    assert statuses(gate, "192.0.2.1", "192.0.2.2", source="127.0.0.2") == [200, 429]
    assert storage.requests[0].headers["x-forwarded-for"].split(", ")[-1] == "127.0.0.2"


def test_forwarded_addresses_are_read_from_the_right(bytegate, storage):
    gate = bytegate(BEHIND_A_PROXY)
    assert statuses(gate, "192.0.2.1, 198.51.100.7", "192.0.2.2, 198.51.100.7", "198.51.100.7, 10.1.1.1") == [
        200,
        429,
        429,
    ]
    assert statuses(gate, "198.51.100.7, 198.51.100.8") == [200]
    assert (
        gate.put("/file", headers=[("X-Forwarded-For", "192.0.2.3"), ("X-Forwarded-For", "198.51.100.7")]).status == 429
    )
    assert storage.requests[0].headers["x-forwarded-for"] == "192.0.2.1, 198.51.100.7, 127.0.0.1"


@pytest.mark.parametrize(
    ("source", "scheme", "host"), [("127.0.0.1", "https", "cdn.example"), ("127.0.0.2", "http", "gate.example")]
)
def test_only_a_trusted_peer_tells_storage_the_scheme_and_host(bytegate, storage, source, scheme, host):
    claims = {"Host": "gate.example", "X-Forwarded-Proto": "https", "X-Forwarded-Host": "cdn.example"}
    bytegate(BEHIND_A_PROXY).put("/file", headers=claims, source=source)
    headers = storage.requests[0].headers
    assert (headers["x-forwarded-proto"], headers["x-forwarded-host"]) == (scheme, host)


def test_hosts_in_one_ipv6_network_share_a_quota_and_mapped_addresses_do_not(bytegate, storage):
    gate = bytegate(BEHIND_A_PROXY)
    assert statuses(gate, "2001:db8:0:1::1", "2001:db8:0:1:ffff::2", "2001:db8:0:2::1") == [200, 429, 200]
    assert statuses(gate, "::ffff:192.0.2.1", "::ffff:192.0.2.2", "192.0.2.1") == [200, 200, 429]


def test_a_flood_of_new_clients_neither_grows_the_table_nor_frees_an_exhausted_client(bytegate, storage):
    config = settings(limits={"ledger_entries": 256}, client={"trusted_proxies": ["127.0.0.1/32"]}) + one_bucket(
        limit=3
    )
    gate = bytegate(config, admin=True)
    assert statuses(gate, *["192.0.2.1"] * 4) == [200, 200, 200, 429]
    with gate.connect() as flood:
        seen = {
            flood.request("GET", "/file", headers={"X-Forwarded-For": f"2001:db8:{n:x}::1"}).status for n in range(800)
        }
    assert 200 in seen and seen <= {200, 503}
    assert 0 < gate.metric("bytegate_ledger_entries") <= 256
    assert statuses(gate, "192.0.2.1") == [429]


LIMITED_AND_FREE = """
[buckets]
uploads = { reset_after = 3600, limit = 1 }

[[routes]]
methods = ["PUT"]
path = "/up"
buckets = ["uploads"]

[[routes]]
path = "/free/*"
buckets = []
"""


def test_every_spelling_of_a_path_meets_the_same_counter_or_400(bytegate, storage):
    gate = bytegate(LIMITED_AND_FREE)
    assert gate.put("/up").status == 200
    assert [gate.put(path).status for path in ("/up", "//up", "/%75p", "/up/", "/up?a=1")] == [429] * 5
    for path in ("/./up", "/free/../up", "/free/%2e%2e/up", "/free/..%2Fup", "/free%2F..%2Fup"):
        assert gate.put(path).status in (400, 429), path
    assert len(storage.requests) == 1


def test_a_request_without_a_route_is_404_and_never_forwarded(bytegate, storage):
    gate = bytegate(LIMITED_AND_FREE)
    assert [gate.put("/elsewhere", b"x").status, gate.get("/up").status] == [404, 404]
    assert storage.connections == 0


def test_a_route_without_buckets_is_unmetered_and_has_no_quota_headers(bytegate, storage):
    reply = bytegate(LIMITED_AND_FREE).put("/free/file", b"x")
    assert reply.status == 200
    assert [name for name, _ in reply.headers if "ratelimit" in name.lower()] == []


def test_a_host_that_storage_might_read_differently_is_refused(bytegate, storage):
    gate = bytegate(one_bucket(limit=100))
    odd = ["a.test:@x", "a.test:\xe9", "x@a.test", "a.test,b.test", "a%2etest", "[::1", "a.test:80:80", "a.test/b"]
    assert [gate.put("/a", b"x", {"Host": host}).status for host in odd] == [400] * len(odd)
    assert not storage.requests
    sound = ["a.test", "A_b-1.test.:8080", "[::ffff:1.2.3.4]:80", "127.0.0.1"]
    assert [gate.put("/a", b"x", {"Host": host}).status for host in sound] == [200] * len(sound)
