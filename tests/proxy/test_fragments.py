"""A `#` in a target is refused. Cut off there, the target would name another file."""

from functools import partial

import h2.connection
import h2.errors
import pytest
from hyperframe.frame import HeadersFrame

from support.gate import one_bucket
from support.uploads import KB, MB, spent
from support.wire import LAST_CHUNK, chunk

QUOTA = one_bucket(limit=100, file_size_limit="100MB")
DECOY = b"\r\n\r\nDELETE /dir/#x HTTP/1.1\r\nHost: a\r\n\r\n"


@pytest.mark.parametrize(
    ("method", "target"),
    [("DELETE", "/dir/#x"), ("PUT", "/C#.txt"), ("PUT", "/a?b#c"), ("GET", "/#"), ("PUT", "http://a/C#.txt")],
)
def test_a_target_with_a_fragment_is_400(bytegate, storage, method, target):
    gate = bytegate(QUOTA)
    reply = gate.request(method, target, b"x")
    assert reply.status == 400 and "%23" in reply.text
    assert (storage.requests, spent(gate)) == ([], (0, 0))


@pytest.mark.parametrize("size", [0, KB, MB, None], ids=["no body", "small", "large", "chunked"])
def test_it_is_found_behind_any_body_and_never_inside_one(bytegate, storage, size):
    body = DECOY * 50 if size is None else (DECOY * size)[:size]
    with bytegate(QUOTA).connect() as client:
        head = client.head("PUT", "/C%23.txt", {"Referer": "/page#part"}, length=size, chunked=size is None)
        upload = head + (chunk(body) + LAST_CHUNK if size is None else body)
        client.send(upload * 2 + client.head("DELETE", "/dir/#x") + client.head("DELETE", "/after"))
        assert [client.response().status for _ in range(3)] == [200, 200, 400]
        assert client.read_until_closed() == b""
    assert [(exchange.target, exchange.body) for exchange in storage.finished(2)] == [("/C%23.txt", body)] * 2


@pytest.mark.parametrize("huffman", [True, False])
def test_over_http2_the_stream_is_reset_and_the_connection_goes_on(bytegate, storage, huffman):
    every_character = "".join(map(chr, range(0x21, 0x7F)))
    sound = "/" + every_character.translate(str.maketrans("", "", "#<>?`"))
    with bytegate(QUOTA).connect_h2() as client:
        client.state.encoder.encode = partial(client.state.encoder.encode, huffman=huffman)
        # The second time, the path is only an index into the table of earlier ones.
        for target in ["/dir/#x", "/dir/#x", sound + "#", "/a?b#"]:
            stream = client.open("DELETE", target, end=True)
            client.wait(lambda stream=stream: stream.ended or stream.reset_code is not None)
            assert stream.reset_code == h2.errors.ErrorCodes.PROTOCOL_ERROR, target
        assert (
            client.request("GET", "/ok?" + sound.replace('"', ""), headers={"referer": every_character}).status == 200
        )
    [arrived] = storage.requests
    assert (arrived.target, arrived.headers["referer"]) == ("/ok?" + sound.replace('"', ""), every_character)


def test_http2_frames_that_arrive_with_the_preface_are_no_request_line(bytegate, storage):
    gate = bytegate(QUOTA)
    state = h2.connection.H2Connection()
    state.initiate_connection()
    for stream in (1, 3, 5, 7):
        state.send_headers(stream, [(":method", "PUT"), (":scheme", "http"), (":authority", "a"), (":path", "/a")])
        state.send_data(stream, b"# Title", end_stream=True)
    with gate.connect() as client:
        client.send(state.data_to_send())
        assert [line["status"] for line in gate.logged(4)] == ["200"] * 4


def test_over_http2_it_is_found_under_a_name_from_the_dynamic_table(bytegate, storage):
    gate = bytegate(QUOTA, admin=True)
    # GET, http and an authority; then a path that enters the table, and one that takes its name from there.
    blocks = {1: b"\x82\x86\x01\x01a\x44\x02/a", 3: b"\x82\x86\x01\x01a\x7e\x07/dir/#x"}
    with gate.connect_h2() as client:
        for stream, block in blocks.items():
            client.socket.sendall(HeadersFrame(stream, block, flags=["END_HEADERS", "END_STREAM"]).serialize())
        gate.wait_for_log("a stream was refused")
        assert [exchange.target for exchange in storage.finished()] == ["/a"]
