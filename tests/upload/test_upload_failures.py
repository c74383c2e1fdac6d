"""`bytegate upload` against a server that misbehaves on request."""

import threading
import time
from email.utils import formatdate

import pytest

from support.ports import free_port
from support.storage import answer, answer_early
from support.waiting import PATIENCE
from support.wire import content

DATA = content(300_000)


@pytest.fixture
def upload(bytegate, storage, tmp_path):
    """Runs the command against `storage`, with the files `a.bin` to `g.bin` at hand."""
    for letter in "abcdefg":
        (tmp_path / f"{letter}.bin").write_bytes(DATA)
    return lambda *arguments, path="/up/": bytegate.run("upload", storage.url + path, *arguments)


def lose_the_reply(exchange):
    exchange.send_continue()
    exchange.read_body()
    exchange.reset()


def timed(handler, times):
    return lambda exchange: (times.append(time.monotonic()), handler(exchange))


def test_the_request_is_a_plain_put_with_the_headers_given(upload, storage):
    result = upload(
        "-H",
        "Authorization: Bearer x",
        "-H",
        "User-Agent: mine",
        "-H",
        "Content-Type:",
        "a.bin",
        path="/up/?sig=secret",
    )
    [request] = storage.finished(1)
    assert (request.method, request.target, request.body) == ("PUT", "/up/a.bin?sig=secret", DATA)
    assert dict(request.headers) == {
        "host": f"127.0.0.1:{storage.port}",
        "content-length": "300000",
        "expect": "100-continue",
        "authorization": "Bearer x",
        "user-agent": "mine",
    }
    assert result.stdout == f"a.bin\t{storage.url}/up/a.bin\n"


def test_a_refusal_costs_no_bytes_and_cannot_steer_the_terminal(upload, storage):
    storage.script(answer_early(403, b"no\x1b[2J\nentry"))
    result = upload("a.bin")
    assert (result.returncode, result.stderr) == (1, "error: a.bin: 403 Forbidden: no [2J entry\n")
    assert [request.received for request in storage.finished(1)] == [0]


def test_servers_that_ignore_or_reject_expect_get_the_file(upload, storage):
    storage.script(lambda exchange: (exchange.read_body(), exchange.reply(201)), answer_early(417))
    assert upload("a.bin", "b.bin").returncode == 0
    assert [("expect" in request.headers, request.complete) for request in storage.finished(3)] == [
        (True, True),
        (True, False),
        (False, True),
    ]


def test_success_before_the_file_was_sent_is_not_believed(upload, storage):
    storage.script(answer_early(200))
    result = upload("a.bin")
    assert result.returncode == 1 and "before it had the file" in result.stderr


def test_it_backs_off_longer_each_time_and_obeys_retry_after(upload, storage):
    times = []
    script = [
        answer_early(429, headers={"Retry-After": 1}),
        lambda exchange: exchange.reset(),
        answer_early(503),
        answer(),
    ]
    storage.script(*(timed(handler, times) for handler in script))
    assert upload("a.bin").returncode == 0
    gaps = [later - earlier for earlier, later in zip(times, times[1:])]
    assert all(gap >= least for gap, least in zip(gaps, [1, 0.5, 1], strict=True)), gaps
    assert storage.requests[-1].body == DATA


def test_retries_are_bounded(upload, storage, bytegate):
    storage.handler = answer_early(503, b"<Error><Code>SlowDown</Code><Message>Easy now</Message></Error>")
    result = upload("--quiet", "--retries=1", "a.bin")
    assert (result.returncode, len(storage.requests)) == (1, 2)
    assert result.stderr == "error: a.bin: 503 Service Unavailable: Easy now; gave up after 1 retries\n"
    nobody = bytegate.run("upload", "--retries=1", f"http://127.0.0.1:{free_port()}/", "a.bin")
    assert nobody.returncode == 1 and nobody.stderr.count("cannot connect") == 2


def test_a_silent_server_times_out(upload, storage):
    storage.script(answer(stall=True))
    result = upload("--timeout=300ms", "--retries=0", "-H", "Expect:", "a.bin")
    assert result.returncode == 1 and "nothing moved for 300ms" in result.stderr


@pytest.mark.parametrize(
    "fetched, status, report",
    [
        (answer(200, DATA), 0, "connection was lost"),
        (answer(200, DATA[:-1] + b"?"), 1, "differs"),
        (answer(200, DATA[:-1]), 1, "differs"),
        (answer(200, DATA + b"?"), 1, "differs"),
        (answer(403), 1, "the server may have the file"),
    ],
    ids=["ours", "other", "shorter", "longer", "unreadable"],
)
def test_a_conflict_after_a_lost_reply_is_settled_by_the_servers_copy(upload, storage, fetched, status, report):
    storage.script(lose_the_reply, answer_early(409), fetched)
    result = upload("a.bin")
    assert [request.method for request in storage.requests] == ["PUT", "PUT", "GET"]
    assert result.returncode == status and report in result.stderr and bool(result.stdout) == (status == 0)


def test_a_form_sent_again_after_a_lost_reply_warns_of_the_double(upload, storage):
    storage.script(lose_the_reply, answer(200, b'{"id":7,"bucket":"attachments"}'))
    result = upload("--form", "a.bin", path="/")
    assert (result.returncode, result.stdout) == (0, f"a.bin\t{storage.url}/attachments/7\n")
    assert "may have it twice" in result.stderr


@pytest.mark.parametrize("size", [100, 400_000], ids=["shrinks", "grows"])
def test_a_file_that_changes_size_is_never_completed(upload, storage, tmp_path, size):
    storage.script(lambda exchange: ((tmp_path / "a.bin").write_bytes(bytes(size)), answer()(exchange)))
    result = upload("a.bin")
    assert result.returncode == 1 and "changed size" in result.stderr
    assert not storage.finished(1)[0].complete


@pytest.mark.parametrize("skew", [-86_400, 86_400])
def test_waits_follow_the_servers_clock(upload, storage, skew):
    times, now = [], int(time.time()) + skew
    headers = {
        "Date": formatdate(now, usegmt=True),
        "X-RateLimit-Limit": 1,
        "X-RateLimit-Remaining": 0,
        "X-RateLimit-Reset": now * 1000 + 500,
    }
    storage.handler = timed(answer(201, headers=headers), times)
    assert upload("a.bin", "b.bin").returncode == 0
    assert 0.5 <= times[1] - times[0] < PATIENCE


def test_after_the_first_file_several_go_at_once(upload, storage):
    three = threading.Barrier(3, timeout=PATIENCE)
    storage.script(answer())
    storage.handler = lambda exchange: (
        exchange.send_continue(),
        exchange.read_body(),
        three.wait(),
        exchange.reply(201),
    )
    assert upload("-j3", *(f"{letter}.bin" for letter in "abcdefg")).returncode == 0
    assert len(storage.requests) == 7 > storage.connections


def test_wrong_arguments_are_explained_and_nothing_is_sent(upload, storage, bytegate):
    cases = [
        (upload("a.bin", "b.bin", path="/up/name"), "end the URL with `/`"),
        (upload("a.bin", "./a.bin"), 'named "a.bin"'),
        (upload("-H", "Bearer secret", "a.bin"), "`Name: value`"),
        (upload("-H", "Content-Length: 1", "a.bin"), "cannot be set"),
        (upload("--timeout=0", "a.bin"), "above zero"),
        (upload("--timeout=18446744073709551615s 1000000000ns", "a.bin"), "too long"),
        (upload("--ca-file=none.pem", "a.bin"), "none.pem"),
        (bytegate.run("upload", "a.bin", storage.url), "http://"),
        (bytegate.run("upload", storage.url.replace("//", "//user:secret@"), "a.bin"), "Authorization"),
    ]
    for result, explanation in cases:
        assert result.returncode == 2 and explanation in result.stderr and "secret" not in result.stderr
    assert storage.connections == 0
