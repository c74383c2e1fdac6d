"""examples/eludris.toml in front of a whole instance."""

import pytest

from support.gate import API_KEY, REPOSITORY
from support.storage import Storage


@pytest.fixture
def instance(bytegate, ledger):
    text = (REPOSITORY / "examples/eludris.toml").read_text().replace(":8080", ":0").replace(":8081", ":0")
    with Storage() as oprish, Storage() as effis:
        yield (
            bytegate(text, env={"OPRISH_URL": oprish.url, "EFFIS_URL": effis.url, "BYTEGATE_API_KEY": API_KEY}),
            oprish,
            effis,
        )


def test_rate_limits_is_an_instance_rate_limits_object(instance):
    gate, *_ = instance
    assert gate.get("/rate_limits").json() == {
        "oprish": {
            "info": {"reset_after": 5, "limit": 2},
            "message_create": {"reset_after": 5, "limit": 10},
            "rate_limits": {"reset_after": 5, "limit": 2},
        },
        "pandemonium": {"reset_after": 10, "limit": 5},
        "effis": {
            "assets": {"reset_after": 30, "limit": 5, "file_size_limit": 30_000_000},
            "attachments": {"reset_after": 120, "limit": 40, "file_size_limit": 500_000_000},
            "fetch_file": {"reset_after": 30, "limit": 30},
        },
    }


def test_oprish_and_effis_each_get_their_own_requests(instance):
    gate, oprish, effis = instance
    for_oprish = {("GET", "/"): 2, ("POST", "/messages"): 10}
    for_effis = {
        ("POST", "/"): 40,
        ("POST", "/attachments"): 40,
        ("POST", "/avatars"): 5,
        ("GET", "/avatars/1/data"): 30,
    }
    for (method, target), limit in (for_oprish | for_effis).items():
        reply = gate.request(method, target)
        assert (reply.status, reply.number("x-ratelimit-max")) == (200, limit), target
    assert [(request.method, request.target) for request in oprish.requests] == list(for_oprish)
    assert [(request.method, request.target) for request in effis.requests] == list(for_effis)


def test_a_gateway_enforces_the_pandemonium_bucket_through_the_api(instance):
    gate, *_ = instance

    def allowed(client: str) -> bool:
        return gate.api("check", bucket="pandemonium", client=client).json()["result"]["allowed"]

    assert [allowed("ip:192.0.2.1") for _ in range(6)] == [True] * 5 + [False]
    assert allowed("ip:192.0.2.2")
