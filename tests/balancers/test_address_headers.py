"""`client.ip_header`, and the warnings about a proxy whose clients all count as one."""

import pytest

from support.gate import one_bucket, settings

QUOTA = one_bucket(limit=1000, reset_after=600)
TRUSTING = settings(client={"trusted_proxies": ["127.0.0.1"]}) + QUOTA
FORWARDED = {"X-Forwarded-For": "192.0.2.1"}


def warnings(gate) -> list[str]:
    """Stops it, so that the log is complete."""
    assert gate.stop() == 0
    return [line for line in gate.stderr.splitlines() if "WARN" in line]


@pytest.mark.parametrize(
    ("header", "value", "client"),
    [
        ("Fastly-Client-IP", "192.0.2.7", "192.0.2.7"),
        ("X-Visitor", "2001:db8::1:443", "2001:db8::1:443"),
        ("CloudFront-Viewer-Address", "2001:db8::1:443", "2001:db8::1"),
        ("CloudFront-Viewer-Address", "2001:db8:1:2:3:4:5:6:46532", "2001:db8:1:2:3:4:5:6"),
        ("CloudFront-Viewer-Address", "192.0.2.7:46532", "192.0.2.7"),
    ],
)
def test_any_header_can_name_the_client_but_only_from_a_trusted_proxy(bytegate, storage, header, value, client):
    keys = {"trusted_proxies": ["127.0.0.1"], "ip_header": header, "ipv6_prefix": 128}
    gate = bytegate(settings(client=keys) + QUOTA)
    assert gate.get("/rate_limits/me", FORWARDED | {header: value}).json()["client"] == f"ip:{client}"
    for spelling in (header, header.replace("-", "_")):
        assert gate.put("/file", headers={spelling: value}, source="127.0.0.7").status == 200
        assert storage.requests[-1].headers["x-real-ip"] == "127.0.0.7" and spelling not in storage.requests[-1].headers


def test_an_untrusted_proxy_is_named_once_for_all_workers_and_again_after_a_reload(bytegate, storage):
    gate = bytegate(QUOTA)
    for source in ("127.0.0.2", "127.0.0.3"):
        for _ in range(12):
            gate.put("/file", headers=FORWARDED, source=source)
    assert gate.reload()
    with gate.connect("127.0.0.4") as proxy:
        for _ in range(12):
            proxy.request("GET", "/file", headers={"X-Real-IP": "192.0.2.1"})
    first, second = warnings(gate)
    assert "127.0.0.2 keeps sending x-forwarded-for" in first and "add it to client.trusted_proxies" in first
    assert "127.0.0.4 keeps sending x-real-ip" in second


@pytest.mark.parametrize(
    ("method", "headers", "hint"),
    [
        ("PUT", {}, "set client.ip_header to the one it sets, or use client.proxy_protocol"),
        ("PUT", {"X-Forwarded-For": "unknown"}, "have it set that header"),
        ("GET", {"CF-Connecting-IP": "192.0.2.1"}, "its requests have cf-connecting-ip"),
    ],
    ids=["no header", "no address", "another header"],
)
def test_a_trusted_proxy_that_reports_no_address_is_named_once(bytegate, storage, method, headers, hint):
    gate = bytegate(TRUSTING)
    for number in range(12):
        gate.request(method, f"/file{number}", headers=headers)
    [warning] = warnings(gate)
    assert "127.0.0.1 keeps sending no address in x-forwarded-for" in warning and hint in warning


def test_health_checks_strays_and_a_sound_set_up_get_no_warning(bytegate, storage):
    gate = bytegate(TRUSTING)
    for number in range(12):
        gate.request("OPTIONS", "/")
        gate.get(f"/health?time={number}")
        gate.put("/file", headers=FORWARDED, source=f"127.0.1.{number + 1}")
        gate.put("/file", headers={"X-Forwarded-Proto": "https"}, source="127.0.0.2")
    for _ in range(12):
        gate.put("/from-the-proxys-own-machine")
        gate.put("/file", headers=FORWARDED)
    assert warnings(gate) == []
