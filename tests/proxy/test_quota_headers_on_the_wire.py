"""Over HTTP/1 the quota headers join a head after it is encoded. Each response must get its own, exactly once."""

import socket
import time

import pytest

from support.gate import one_bucket
from support.http1 import Response
from support.storage import answer
from support.uploads import KB, MB
from support.wire import content

QUOTA = one_bucket(limit=100_000, file_size_limit="100MB")


def counts(response: Response) -> list[int]:
    return [int(value) for name, value in response.headers if name.lower() == "x-ratelimit-request-count"]


@pytest.mark.parametrize("body", [b"", b"HTTP/1.1 200 OK\r\n" * 1500], ids=["no body", "a body like a head"])
def test_pipelined_responses_that_the_client_is_slow_to_take(bytegate, storage, body):
    total = 400
    storage.script(*[answer(body=body, headers={"x-filler": "a" * 30 * KB})] * total)
    with bytegate(QUOTA).connect() as client:
        client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * KB)
        client.send(client.head("GET", "/a") * total)
        time.sleep(1)
        responses = [client.response() for _ in range(total)]
    assert [counts(response) for response in responses] == [[number + 1] for number in range(total)]
    assert {response.body for response in responses} == {body}


@pytest.mark.parametrize("size", [KB, MB])
def test_they_go_to_the_final_response_and_not_to_a_100(bytegate, storage, size):
    with bytegate(QUOTA).connect() as client:
        for number, headers in enumerate([{"Expect": "100-continue"}, {}, {"Expect": "100-continue"}], start=1):
            client.send_request("PUT", "/a", content(size), headers)
            while (response := client.response()).status == 100:
                assert counts(response) == []
            assert counts(response) == [number]


def test_they_go_to_a_refusal_that_is_written_together_with_a_100(bytegate, storage):
    with bytegate(one_bucket(limit=5, max_file_size=10)).connect() as client:
        head = client.head("PUT", "/a", {"Expect": "100-continue"}, chunked=True)
        client.send(head + b"b\r\nhello world\r\n0\r\n\r\n")
        responses = [client.response(), client.response()]
    assert [(response.status, counts(response)) for response in responses] == [(100, []), (413, [1])]


def test_those_of_storage_are_replaced(bytegate, storage):
    storage.script(answer(headers={"X-RateLimit-Request-Count": "77"}))
    assert counts(bytegate(QUOTA).put("/a", b"x")) == [1]
