"""examples/fluxer.toml against the tables of Fluxer's rate-limit documentation, and against its source."""

import itertools
import re
import time
import tomllib

import pytest

from support.gate import REPOSITORY
from support.http1 import Connection, Response

EXAMPLE = (REPOSITORY / "examples/fluxer.toml").read_text()
MODERATOR = "127.0.0.9"

# Bucket, requests, seconds, and a request that is charged to it.
TABLE = [
    ("auth:register", 10, 10, "POST /auth/register"),
    ("auth:login", 10, 10, "POST /auth/login"),
    ("auth:login:mfa", 5, 60, "POST /auth/login/mfa/totp"),
    ("auth:forgot", 5, 60, "POST /auth/forgot"),
    ("auth:reset", 10, 60, "POST /auth/reset"),
    ("auth:verify", 10, 60, "POST /auth/verify"),
    ("auth:logout", 20, 10, "POST /auth/logout"),
    ("channel:read::channel_id", 100, 10, "GET /channels/1"),
    ("channel:message:create::channel_id", 20, 10, "POST /channels/1/messages"),
    ("channel:message:update::channel_id", 20, 10, "PATCH /channels/1/messages/2"),
    ("channel:message:delete::channel_id", 20, 10, "DELETE /channels/1/messages/2"),
    ("channel:message:bulk_delete::channel_id", 10, 10, "POST /channels/1/messages/bulk-delete"),
    ("channel:reactions::channel_id", 30, 10, "PUT /channels/1/messages/2/reactions/%F0%9F%91%8D/@me"),
    ("channel:typing::channel_id", 20, 10, "POST /channels/1/typing"),
    ("channel:messages:read::channel_id", 100, 10, "GET /channels/1/messages?limit=50"),
    ("channel:pins::channel_id", 20, 10, "PUT /channels/1/pins/2"),
    ("channel:call:get::channel_id", 60, 10, "GET /channels/1/call"),
    ("channel:call:update::channel_id", 10, 10, "PATCH /channels/1/call"),
    ("channel:call:ring::channel_id", 5, 10, "POST /channels/1/call/ring"),
    ("channel:call:stop_ringing::channel_id", 20, 10, "POST /channels/1/call/stop-ringing"),
    ("mfa:sms:enable", 10, 60, "POST /users/@me/mfa/sms/enable"),
    ("mfa:sms:disable", 10, 60, "POST /users/@me/mfa/sms/disable"),
    ("mfa:webauthn:register", 10, 60, "POST /users/@me/mfa/webauthn/credentials"),
    ("mfa:webauthn:list", 40, 10, "GET /users/@me/mfa/webauthn/credentials"),
    ("mfa:webauthn:delete", 10, 60, "DELETE /users/@me/mfa/webauthn/credentials/3"),
    ("phone:send_verification", 5, 60, "POST /users/@me/phone/send-verification"),
    ("phone:verify_code", 10, 60, "POST /users/@me/phone/verify"),
    ("phone:add", 10, 60, "POST /users/@me/phone"),
    ("phone:remove", 10, 60, "DELETE /users/@me/phone"),
]

# The same for requests that only the source tells of.
FROM_SOURCE = [
    ("auth:register", 10, 10, "POST /auth/username-suggestions"),
    ("auth:login:mfa", 5, 60, "POST /auth/login/mfa/webauthn/authentication-options"),
    ("auth:reset:validate", 20, 60, "GET /auth/reset/token"),
    ("auth:verify:resend", 10, 60, "POST /auth/verify/resend"),
    ("channel:read::channel_id", 100, 10, "GET /channels/7/slowmode"),
    ("channel:read::channel_id", 100, 10, "GET /channels/7/rtc-regions"),
    ("channel:update::channel_id", 20, 10, "PATCH /channels/7"),
    ("channel:update::channel_id", 20, 10, "PUT /channels/7/recipients/2"),
    ("channel:update::channel_id", 20, 10, "DELETE /channels/7/permissions/2"),
    ("channel:delete::channel_id", 20, 10, "DELETE /channels/7"),
    ("channel:pins::channel_id", 20, 10, "GET /channels/7/messages/pins"),
    ("channel:pins::channel_id", 20, 10, "POST /channels/7/pins/ack"),
    ("channel:attachment:upload::channel_id", 10, 10, "POST /channels/7/attachments"),
    ("channel:attachment:upload::channel_id", 10, 10, "POST /channels/7/attachments/complete"),
    ("channel:messages:bulk_read", 20, 10, "POST /channels/messages/bulk"),
    ("channel:message:create::channel_id", 20, 10, "POST /channels/7/messages/schedule"),
    ("channel:read_state:delete::channel_id", 40, 10, "DELETE /channels/7/messages/ack"),
    ("channel:message:bulk_delete::channel_id", 10, 10, "POST /channels/7/messages/bulk-delete-mine"),
    ("channel:message:purge::channel_id", 2, 60, "POST /channels/7/messages/purge"),
    ("channel:message:read::channel_id", 100, 10, "GET /channels/7/messages/2"),
    ("channel:message:delete::channel_id", 20, 10, "DELETE /channels/7/messages/2/attachments/3"),
    ("channel:message:ack::channel_id", 100, 10, "POST /channels/7/messages/2/ack"),
    ("channel:message:crosspost::channel_id", 5, 5, "POST /channels/7/messages/2/crosspost"),
    ("channel:message:crosspost_source::channel_id", 20, 10, "GET /channels/7/messages/2/crosspost-source"),
    ("channel:reactions::channel_id", 30, 10, "DELETE /channels/7/messages/2/reactions"),
    ("channel:call:update::channel_id", 10, 10, "POST /channels/7/call/end"),
    ("mfa:webauthn:registration_options", 20, 10, "POST /users/@me/mfa/webauthn/credentials/registration-options"),
    ("mfa:webauthn:update", 20, 10, "PATCH /users/@me/mfa/webauthn/credentials/3"),
    ("phone:send_verification", 5, 60, "POST /users/@me/phone/inbound-challenge"),
]


@pytest.fixture
def start(bytegate, storage, ledger):
    def launch(text: str = EXAMPLE):
        return bytegate(text.replace(":8080", ":0").replace("192.0.2.0/24", MODERATOR), env={"FLUXER_URL": storage.url})

    return launch


def send(connection: Connection, request: str, user: str, body: bytes | None = None) -> Response:
    """Waits out the global limit, which is tighter than some of the others."""
    method, target = request.split()
    while True:
        reply = connection.request(method, "/v1" + target, body, {"Authorization": user})
        if reply.headers.get("x-ratelimit-global") != "true":
            return reply
        time.sleep(reply.json()["retry_after"])


def test_the_example_has_fluxers_figures():
    buckets = tomllib.loads(EXAMPLE)["buckets"]
    for name, limit, seconds, _ in TABLE + FROM_SOURCE:
        assert (buckets[name]["algorithm"], buckets[name]["limit"], buckets[name]["reset_after"]) == (
            "gcra",
            limit,
            seconds,
        ), name


def test_each_request_has_one_counter_with_and_without_v1(start, storage):
    # Nothing refills, and the global limits are never the nearest.
    text = re.sub(r"limit = \d+, reset_after = 1,", "limit = 10000, reset_after = 1,", EXAMPLE)
    gate = start(re.sub(r"reset_after = \d+", 'reset_after = "30d"', text))
    for number, (name, limit, _, request) in enumerate(TABLE + FROM_SOURCE, 10):
        method, target = request.split()
        for spent, path in enumerate(["/v1" + target, target], 1):
            reply = gate.request(method, path, None, {"Authorization": request}, f"127.0.0.{number}")
            assert (reply.status, reply.headers.get("x-ratelimit-bucket")) == (200, name), path
            assert (reply.number("x-ratelimit-remaining"), storage.requests[-1].target) == (limit - spent, path)
    for path in ("/v1/guilds/1", "/guilds/1", "/.well-known/fluxer"):
        assert gate.get(path).status == 200, path


def test_every_route_has_its_twin_under_v1():
    *routes, rest = tomllib.loads(EXAMPLE)["routes"]
    assert rest["path"] == "/*"
    assert [route | {"path": "/v1" + route["path"]} for route in routes[::2]] == routes[1::2]


def test_scheduled_and_edited_messages_draw_on_the_channels_bytes(start):
    gate = start(EXAMPLE.replace('"1GB", reset_after = "1h"', '100, reset_after = "30d"'))
    assert gate.request("POST", "/v1/channels/7/messages/schedule", b"x" * 60).status == 200
    refused = gate.request("PATCH", "/v1/channels/7/messages/2", b"x" * 60)
    assert (refused.status, refused.headers["x-ratelimit-bucket"]) == (429, "channel:uploads")


def test_every_limit_is_reached(start, storage):
    forwarded = 0
    with start().connect() as connection:
        for name, limit, seconds, request in TABLE:
            began, gap = time.time(), seconds / limit
            for admitted in itertools.count():
                reply = send(connection, request, user=name)
                assert (reply.headers["x-ratelimit-bucket"], reply.number("x-ratelimit-limit")) == (name, limit)
                if reply.status != 200:
                    break
                # GCRA refills while the test runs.
                assert admitted < limit + (time.time() - began) / gap, name
            assert (reply.status, reply.number("x-ratelimit-remaining")) == (429, 0) and admitted >= limit, name
            refusal = reply.json()
            assert (refusal["code"], refusal["global"]) == ("RATE_LIMITED", False) and 0 < refusal[
                "retry_after"
            ] <= gap + 0.001
            assert began + seconds - 1 <= reply.number("x-ratelimit-reset") / 1000 <= time.time() + seconds + 1
            forwarded += admitted
            if name.endswith("::channel_id"):
                elsewhere = send(connection, request.replace("/channels/1", "/channels/5"), user=name)
                another = send(connection, request, user=f"not {name}")
                assert [other.number("x-ratelimit-remaining") for other in (elsewhere, another)] == [limit - 1] * 2, (
                    name
                )
                forwarded += 2
    assert len(storage.requests) == forwarded


def test_slowmode_is_a_limit_of_one_that_moderators_bypass(start):
    gate = start()

    def post(channel: int, user: str, source: str | None = None) -> Response:
        return gate.request("POST", f"/v1/channels/{channel}/messages", b"hi", {"Authorization": user}, source)

    first, second = post(1000, "a"), post(1000, "a")
    assert (first.status, second.status, second.headers["x-ratelimit-bucket"]) == (200, 429, "slowmode")
    assert [post(1000, "b").status, post(1, "a").status, post(1, "a").status] == [200] * 3
    assert [post(1000, "c", MODERATOR).status for _ in range(3)] == [200] * 3


def test_a_shared_bucket_refuses_without_charging_the_others(start):
    gate = start(EXAMPLE.replace('"1GB", reset_after = "1h"', '100, reset_after = "30d"'))

    def post(channel: int, user: str, size: int) -> Response:
        return gate.request("POST", f"/v1/channels/{channel}/messages", b"x" * size, {"Authorization": user})

    assert post(1000, "a", 60).status == 200
    refused = post(1000, "b", 60)
    assert (refused.status, refused.headers["x-ratelimit-bucket"]) == (429, "channel:uploads")
    # Had the refusal spent b's one message of slowmode, this would be refused too.
    assert post(1000, "b", 40).status == 200
    assert post(1, "b", 100).status == 200


def test_global_limits_span_endpoints_and_outlast_invented_tokens(start):
    with start(EXAMPLE.replace("reset_after = 1, global", 'reset_after = "30d", global')).connect() as connection:

        def get(number: int, user: str) -> Response:
            return connection.request(
                "GET", f"/v1/{('guilds', 'channels')[number % 2]}/{number}", None, {"Authorization": user}
            )

        assert {get(number, "one").status for number in range(50)} == {200}
        refused = get(1, "one")
        assert (refused.status, refused.headers["x-ratelimit-global"], refused.json()["global"]) == (429, "true", True)
        assert {get(number, f"invented {number}").status for number in range(150)} == {200}
        assert get(1, "another").headers["x-ratelimit-bucket"] == "global:ip"
