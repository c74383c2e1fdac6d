"""A page on another origin, in headless Chromium; and CORS header by header."""

import pytest

from support.gate import example, one_bucket, settings
from support.storage import Storage, answer
from support.uploads import MB, spent

UPLOAD = """async ([url, size]) => {
    try {
        const reply = await fetch(url, { method: "PUT", body: new Blob([new Uint8Array(size)]), headers: { "X-Name": "a" } });
        return { status: reply.status, headers: Object.fromEntries(reply.headers), text: await reply.text() };
    } catch (error) {
        return { error: error.name };
    }
}"""
QUOTA_HEADERS = {
    f"x-ratelimit-{name}" for name in ("reset", "max", "last-reset", "request-count", "byte-max", "sent-bytes")
}
PAGE = {"Origin": "https://app.example"}
PREFLIGHT = PAGE | {"Access-Control-Request-Method": "PUT", "Access-Control-Request-Headers": "x-name"}


@pytest.fixture
def origin(page):
    with Storage() as site:
        site.handler = answer(200, b"<title>app</title>", {"Content-Type": "text/html"})
        page.goto(site.url)
        yield site.url


@pytest.mark.parametrize("secure", [False, True], ids=["http1", "http2"])
def test_a_page_uploads_and_reads_its_quota_and_the_refusal_of_50_mb(
    bytegate, storage, certificates, page, origin, secure
):
    page.context.new_cdp_session(page).send("Security.setIgnoreCertificateErrors", {"ignore": True})
    storage.handler = answer(201, headers={"ETag": '"1"'})
    config = example(
        "cdn",
        storage={"url": storage.url},
        cors={"origins": [origin]},
        buckets={"uploads": {"file_size_limit": "50MB"}},
    )
    gate = bytegate(config, tls=certificates if secure else None)
    admitted = page.evaluate(UPLOAD, [f"{gate.url}/small", MB])
    assert admitted.get("status") == 201, admitted
    assert (admitted["headers"]["x-ratelimit-sent-bytes"], admitted["headers"]["etag"]) == (str(MB), '"1"')
    refused = page.evaluate(UPLOAD, [f"{gate.url}/large", 50 * MB])
    assert refused.get("status") == 429, refused
    assert QUOTA_HEADERS | {"retry-after"} <= refused["headers"].keys()
    assert "RATE_LIMITED" in refused["text"]
    assert [exchange.method for exchange in storage.requests] == ["PUT"]
    assert spent(gate) == (1, MB)


def test_a_page_reads_our_headers_where_storage_does_cors_and_nothing_where_nobody_does(
    bytegate, storage, page, origin
):
    unlisted = bytegate(settings(cors={"origins": ["https://app.example"]}) + one_bucket(limit=9))
    assert page.evaluate(UPLOAD, [f"{unlisted.url}/file", 5]) == {"error": "TypeError"}
    assert storage.requests == []

    allow = {"Origin": origin, "Methods": "PUT", "Headers": "x-name"}
    own = {f"Access-Control-Allow-{name}": value for name, value in allow.items()}
    storage.handler = answer(
        headers=own | {"Access-Control-Expose-Headers": "X-Shown", "X-Shown": "1", "X-Kept-Back": "1"}
    )
    gate = bytegate(one_bucket(limit=9, file_size_limit="1MB"))
    readable = page.evaluate(UPLOAD, [f"{gate.url}/file", 5])["headers"]
    assert QUOTA_HEADERS | {"x-shown"} <= readable.keys() and "x-kept-back" not in readable


def test_preflights_are_answered_when_the_quota_is_spent(bytegate, storage):
    gate = bytegate(
        settings(cors={"origins": ["https://app.example"], "credentials": True, "max_age": 60}) + one_bucket(limit=1)
    )
    assert [gate.put("/file", headers=PAGE).status for _ in range(2)] == [200, 429]
    reply = gate.request("OPTIONS", "/file", headers=PREFLIGHT)
    allowed = [
        reply.headers[f"access-control-allow-{name}"] for name in ("origin", "methods", "headers", "credentials")
    ]
    assert (reply.status, allowed) == (204, ["https://app.example", "PUT", "x-name", "true"])
    assert reply.number("access-control-max-age") == 60
    assert gate.request("OPTIONS", "/file", headers=PAGE).status == 429, (
        "an OPTIONS that is no preflight is an ordinary request"
    )


@pytest.mark.parametrize("dialect", ["eludris", "fluxer", "ietf", "s3"])
def test_every_quota_header_of_a_refusal_is_exposed(bytegate, storage, dialect):
    gate = bytegate(settings(dialect=dialect, cors={"origins": "*"}) + one_bucket(limit=1, file_size_limit="1MB"))
    gate.put("/file")
    headers = gate.put("/file", headers=PAGE).headers
    sent = {name.lower() for name, _ in headers if "ratelimit" in name.lower()} | {"retry-after"}
    assert len(sent) > 4 and sent <= set(headers["access-control-expose-headers"].lower().split(", "))
    assert headers["access-control-allow-origin"] == "*"


def test_the_endpoints_and_a_missing_route_are_readable_too(bytegate, storage):
    gate = bytegate(example("cdn", storage={"url": storage.url}))
    replies = [
        gate.get("/rate_limits", PAGE),
        gate.get("/rate_limits/me", PAGE),
        gate.request("DELETE", "/file", headers=PAGE),
    ]
    assert [reply.status for reply in replies] == [200, 200, 404]
    assert {(reply.headers["access-control-allow-origin"], reply.headers["vary"]) for reply in replies} == {
        ("https://app.example", "Origin")
    }
