"""Anyone can write an S3 access key, so its owner pays only for what storage has accepted."""

import pytest

from support.gate import settings
from support.ports import free_port
from support.storage import answer
from support.uploads import KB, MB, begin_upload, spent, usage
from support.waiting import eventually
from support.wire import LAST_CHUNK, chunk

pytestmark = pytest.mark.usefixtures("ledger")

QUOTA = {"reset_after": 3600, "limit": 1000, "file_size_limit": "2MB", "max_concurrent": 1000}
NAMED = settings(
    client={"key": ["s3", "ip"]},
    buckets={"name": QUOTA, "address": QUOTA | {"per": ["ip"]}},
    routes=[{"path": "/*", "buckets": ["name", "address"]}],
)
SIGNED = {"Authorization": "AWS4-HMAC-SHA256 Credential=AKOWNER/20260101/us-east-1/s3/aws4_request, Signature=00"}


def settled(gate) -> tuple[tuple[int, int], tuple[int, int]]:
    """What the key and the address have spent, once nothing is in flight."""
    for bucket in ("name", "address"):
        eventually(lambda: usage(gate, bucket, SIGNED)["in_flight"], 0)
    return spent(gate, "name", SIGNED), spent(gate, "address", SIGNED)


@pytest.mark.parametrize("status", [200, 404, 412, 307, 400, 401, 403, 501])
def test_the_key_pays_for_an_answer_that_needs_a_good_signature_and_the_address_for_any(bytegate, storage, status):
    storage.script(answer(status))
    gate = bytegate(NAMED)
    assert gate.put("/file", bytes(MB), SIGNED).status == status
    assert settled(gate) == ((1, MB) if status in (200, 404, 412) else (0, 0), (1, MB if status < 500 else 0))


def test_a_preflight_counts_against_the_address_because_storage_checks_no_signature(bytegate, storage):
    gate = bytegate(NAMED)
    assert gate.request("OPTIONS", "/file", bytes(KB), SIGNED).status == 200
    assert settled(gate) == ((0, 0), (1, KB))
    assert spent(gate, "name") == (1, KB)


def test_a_client_known_by_its_address_keeps_the_charge_for_a_403(bytegate, storage):
    storage.script(answer(403))
    gate = bytegate(NAMED)
    assert gate.put("/file", bytes(MB)).status == 403
    assert spent(gate, "name") == (1, MB)


def test_the_key_pays_nothing_while_storage_is_away(bytegate):
    gate = bytegate(settings(storage={"url": f"http://127.0.0.1:{free_port()}"}) + NAMED)
    assert gate.put("/file", bytes(KB), SIGNED).status == 502
    assert settled(gate) == ((0, 0), (1, 0))


@pytest.mark.parametrize("leave", ["close", "reset"])
@pytest.mark.parametrize("length", [MB, None], ids=["declared", "chunked"])
def test_the_key_pays_nothing_for_an_upload_that_is_abandoned(bytegate, storage, leave, length):
    gate = bytegate(NAMED)
    getattr(begin_upload(gate, storage, MB - 1, length, SIGNED), leave)()
    assert settled(gate) == ((0, 0), (1, MB - 1))


@pytest.mark.parametrize("status", [200, 403])
@pytest.mark.parametrize(
    ("size", "how"), [(0, "declared"), (KB, "declared"), (MB, "declared"), (MB, "chunked"), (KB, "h2")]
)
def test_a_request_that_was_sent_whole_is_seen_through_to_its_answer(bytegate, storage, status, size, how):
    storage.script(answer(status, stall=True))
    gate = bytegate(NAMED, admin=True)
    if how == "h2":
        client = gate.connect_h2()
        stream = client.open("PUT", "/file", SIGNED)
        client.send(stream, bytes(size), end=True)
    else:
        client = gate.connect()
        client.send_head("PUT", "/file", SIGNED, **({"chunked": True} if how == "chunked" else {"length": size}))
        client.send(chunk(bytes(size)) + LAST_CHUNK if how == "chunked" else bytes(size))
    eventually(lambda: storage.started()[0].complete, True)
    client.close() if how == "h2" else client.reset()
    eventually(lambda: gate.metric("bytegate_connections"), 0)
    storage.release()
    assert settled(gate) == ((1, size) if status == 200 else (0, 0), (1, size))
    eventually(lambda: [line["outcome"] for line in gate.logged() if line["method"] == "PUT"], ["aborted"])


@pytest.mark.parametrize("leave", ["close", "reset"])
@pytest.mark.parametrize("status", [200, 403])
def test_a_length_that_is_declared_too_long_does_not_make_an_accepted_upload_free(bytegate, storage, leave, status):
    def take_the_decoded_length(exchange):
        exchange.read_body(at_least=KB)
        with pytest.raises(EOFError):
            exchange.read_body()
        exchange.reply(status)

    storage.script(take_the_decoded_length)
    gate = bytegate(NAMED)
    getattr(begin_upload(gate, storage, KB, KB + 1, SIGNED | {"x-amz-decoded-content-length": KB}), leave)()
    assert settled(gate) == ((1, KB) if status == 200 else (0, 0), (1, KB))


def test_only_so_many_requests_outlive_their_clients(bytegate, storage):
    storage.handler = answer(403, stall=True)
    gate = bytegate("workers = 1\n" + NAMED)
    for number in range(1, 261):
        client = gate.connect()
        client.send_head("GET", "/file", SIGNED)
        storage.started(number)
        client.reset()
    eventually(lambda: usage(gate, "name", SIGNED)["in_flight"], 256)
    storage.release()
    assert settled(gate) == ((4, 0), (260, 0))
