"""A route's `timeouts` replace the usual ones for its requests, and for no others."""

import socket
import time

import pytest

from support.gate import settings
from support.storage import answer
from support.uploads import KB, MB

SHORT, LONG, PAUSE = "400ms", "10m", 1.2
# More than the socket buffers between a sender and a reader that has stopped can hold.
BEYOND_BUFFERS = 24 * MB


@pytest.fixture(params=["longer", "shorter"])
def config(request):
    """/patient and /hasty on one storage. One has a timeout of its own, and the other the usual one."""

    def text(key: str, hasty: str = SHORT) -> str:
        routes = [{"path": "/patient", "buckets": []}, {"path": "/hasty", "buckets": []}]
        route, own, usual = (0, LONG, hasty) if request.param == "longer" else (1, hasty, LONG)
        routes[route]["timeouts"] = {key: own}
        return settings(routes=routes, timeouts={key: usual}, workers=1)

    return text


def outcomes(gate, count: int) -> list[tuple[str, str]]:
    return [(line["path"], line["outcome"]) for line in gate.logged(count)]


def late(exchange):
    exchange.read_body()
    time.sleep(PAUSE)
    exchange.send_head(200, {"Content-Length": 2})
    exchange.wire.send(b"o")
    time.sleep(PAUSE)
    exchange.wire.send(b"k")


def stall(exchange):
    exchange.stall()


@pytest.mark.parametrize("connect", ["connect", "connect_h2"])
def test_each_route_waits_its_own_time_on_a_shared_storage_connection(bytegate, storage, config, connect):
    storage.script(late, stall)
    with getattr(bytegate(config("response")), connect)() as client:
        assert client.request("PUT", "/patient", b"data").body == b"ok"
        assert client.request("GET", "/hasty").status == 504
    assert storage.connections == 1


def test_an_upload_may_pause_as_long_as_its_route_says(bytegate, storage, config, zero_copy):
    with bytegate(config("body_idle")).connect() as client:
        client.send(client.head("PUT", "/patient", length=MB) + bytes(MB - KB))
        time.sleep(PAUSE)
        client.send(bytes(KB))
        assert client.response().status == 200
        client.send(client.head("PUT", "/hasty", length=MB) + bytes(MB - KB))
        assert client.response().status == 408


@pytest.mark.parametrize("size", [0, KB])
def test_http2_uploads_on_one_connection_each_have_their_routes_time(bytegate, storage, config, size):
    with bytegate(config("body_idle")).connect_h2() as client:
        patient, hasty = (client.open("PUT", path, {"content-length": size}) for path in ("/patient", "/hasty"))
        assert client.response(hasty).status == 408
        time.sleep(PAUSE / 2)
        client.send(patient, bytes(size), end=True)
        assert client.response(patient).status == 200


def test_a_download_may_pause_as_long_as_its_route_says(bytegate, storage, config, zero_copy):
    storage.handler = answer(200, bytes(BEYOND_BUFFERS))
    gate = bytegate(config("body_idle"))
    with gate.connect() as client:
        # Or the kernel grows it during the first download, until the second fits.
        client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 256 * KB)
        client.send_head("GET", "/patient")
        storage.started()
        time.sleep(PAUSE)
        assert len(client.response().body) == BEYOND_BUFFERS
        client.send_head("GET", "/hasty")
        assert outcomes(gate, 2)[1] == ("/hasty", "aborted")
        assert len(client.read_until_closed()) < BEYOND_BUFFERS


@pytest.mark.parametrize("window", [0, 1 << 30], ids=["no window", "full socket"])
def test_http2_downloads_on_one_connection_each_have_their_routes_time(bytegate, storage, config, window):
    storage.handler = answer(200, bytes(BEYOND_BUFFERS))
    gate = bytegate(config("body_idle"))
    with gate.connect_h2() as client:
        patient, hasty = (client.open("GET", path, end=True) for path in ("/patient", "/hasty"))
        for stream in (None, patient.id, hasty.id) if window else ():
            client.state.increment_flow_control_window(window, stream)
        client.flush()
        assert outcomes(gate, 1) == [("/hasty", "aborted")]
        time.sleep(PAUSE)
        client.state.increment_flow_control_window(BEYOND_BUFFERS)
        client.flush()
        assert len(client.response(patient).body) == BEYOND_BUFFERS
        assert hasty.reset_code is not None


def test_a_refused_client_may_pause_as_long_as_its_route_says(bytegate, storage):
    route = {"path": "/*", "buckets": ["small"], "timeouts": {"body_idle": LONG}}
    buckets = {"small": {"reset_after": 60, "max_file_size": KB}}
    with bytegate(settings(routes=[route], buckets=buckets, timeouts={"body_idle": SHORT})).connect() as client:
        client.send_head("PUT", "/file", length=BEYOND_BUFFERS)
        time.sleep(PAUSE)
        client.send(bytes(BEYOND_BUFFERS))
        assert client.response().status == 413


def test_a_reload_changes_the_time_of_later_requests_only(bytegate, storage, config):
    storage.script(answer(stall=True), stall)
    gate = bytegate(config("response", hasty=LONG))
    with gate.connect() as earlier:
        earlier.send_head("GET", "/hasty")
        storage.started()
        assert gate.reload(config("response"))
        assert gate.get("/hasty").status == 504
        storage.release()
        assert earlier.response().status == 200


def test_a_reload_reaches_downloads_on_a_connection_that_was_open(bytegate, storage, config):
    storage.script(answer(), answer(200, bytes(BEYOND_BUFFERS)))
    gate = bytegate(config("body_idle", hasty=LONG))
    with gate.connect() as client:
        assert client.request("GET", "/hasty").status == 200
        assert gate.reload(config("body_idle"))
        client.send_head("GET", "/hasty")
        assert outcomes(gate, 2)[1] == ("/hasty", "aborted")
        assert len(client.read_until_closed()) < BEYOND_BUFFERS
