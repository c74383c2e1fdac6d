"""examples/upload.html in headless Chromium."""

import os
import re
import time

import pytest
from playwright.sync_api import expect

from support.gate import REPOSITORY, one_bucket, settings
from support.logins import SECRET, token
from support.storage import Storage, answer
from support.uploads import KB, MB, spent
from support.waiting import PATIENCE

expect.set_options(timeout=PATIENCE * 1000)

HTML = (REPOSITORY / "examples/upload.html").read_text()
FORM = '<form id="upload" action="/attachments" data-buckets="attachments">'
ANY_ORIGIN = settings(cors={"origins": "*"})
NO_ASKING = settings(endpoints={"me": False})
LOGINS = {"key": ["jwt"], "jwt": {"secret": SECRET, "from": ["cookie:session"]}}
SPENT = "Your quota is spent"


@pytest.fixture
def site():
    with Storage() as server:
        yield server


@pytest.fixture
def visit(page, site):
    """Opens the page on an origin of its own, with its form set to upload to `gate`."""
    errors = []
    page.on("pageerror", lambda error: errors.append(error))

    def open_page(gate, attributes='data-buckets="uploads"'):
        assert FORM in HTML
        html = HTML.replace(FORM, f'<form id="upload" action="{gate.url}/attachments" {attributes}>')
        site.handler = answer(200, html.encode(), {"Content-Type": "text/html"})
        page.goto(site.url)

    yield open_page
    assert errors == []


@pytest.fixture
def requests(page):
    """The method of each request that the page's script has made."""
    methods = []
    page.on("request", lambda request: request.resource_type in ("xhr", "fetch") and methods.append(request.method))
    return methods


def upload(page, files: dict[str, bytes]) -> None:
    chosen = [{"name": name, "mimeType": "application/octet-stream", "buffer": data} for name, data in files.items()]
    page.get_by_label("Files to upload").set_input_files(chosen)
    page.get_by_role("button", name="Upload", exact=True).click()


def says(page, text: str | re.Pattern) -> None:
    expect(page.locator("#message")).to_contain_text(text)


def shows_left(page, text: str) -> None:
    expect(page.locator("#quota")).to_have_text(f"Quota left: {text}")


def log_in(page, gate) -> None:
    value = token({"sub": "ann", "exp": int(time.time()) + 3600})
    page.context.add_cookies([{"name": "session", "value": value, "url": gate.url}])


def test_files_arrive_byte_for_byte_and_their_links_work(bytegate, page, visit):
    visit(bytegate(ANY_ORIGIN + one_bucket(file_size_limit="10MB")))
    # Neither can pass for text or a picture, which would be shown and not downloaded.
    files = {"first.bin": bytes(16) + os.urandom(MB), "zweite Größe.bin": b"\0\r\n"}
    upload(page, files)
    says(page, "Uploaded 2 files.")
    expect(page.locator("#files a")).to_have_text(list(files))
    for name, data in files.items():
        with page.expect_download() as download:
            page.get_by_role("link", name=name).click()
        assert download.value.path().read_bytes() == data


def test_the_progress_bar_moves(bytegate, storage, page, visit, tmp_path):
    def pause_on_the_way(exchange):
        exchange.read_body(at_least=MB)
        exchange.stall()
        answer()(exchange)

    storage.handler = pause_on_the_way
    visit(bytegate(ANY_ORIGIN + one_bucket(limit=9)))
    # More than the sockets on the way can hold.
    with open(tmp_path / "large.bin", "wb") as file:
        file.truncate(100 * MB)
    page.set_input_files("#picker", file.name)
    page.click("#send")
    page.wait_for_function("progress.value > 0 && progress.value < 1")
    expect(page.locator("#send")).to_be_disabled()
    storage.release()
    says(page, "Uploaded large.bin.")
    expect(page.locator("#progress")).to_have_js_property("value", 1)


@pytest.mark.parametrize(
    "attributes, at_first",
    [
        ('data-buckets="daily hourly"', "2 MB, 7 uploads"),
        ("", "5 kB, 7 uploads"),
        ('data-buckets="x"', "5 kB, 7 uploads"),
    ],
    ids=["named", "unnamed", "misnamed"],
)
def test_the_quota_left_is_the_least_of_the_routes_buckets(bytegate, page, visit, attributes, at_first):
    buckets = {
        "daily": {"reset_after": "1d", "file_size_limit": "9MB", "limit": 7},
        "hourly": {"reset_after": "1h", "file_size_limit": "2MB", "limit": 20},
        "avatars": {"reset_after": "1h", "file_size_limit": "5kB"},
        "reads": {"reset_after": "1h", "limit": 1},
    }
    routes = [
        {"path": "/attachments", "buckets": ["daily", "hourly"]},
        {"path": "/*", "buckets": ["avatars", "reads"]},
    ]
    visit(bytegate(ANY_ORIGIN + settings(buckets=buckets, routes=routes)), attributes)
    shows_left(page, at_first)
    upload(page, {"a.bin": bytes(450 * KB)})
    says(page, "Uploaded a.bin.")
    shows_left(page, "1.5 MB, 6 uploads")


@pytest.mark.parametrize(
    "config, bucket, posts",
    [
        ("", {"file_size_limit": "1MB"}, 1),
        ("", {"limit": 1}, 1),
        ("", {"limit": 1, "algorithm": "gcra"}, 2),
        (NO_ASKING, {"file_size_limit": "1MB"}, 2),
    ],
    ids=["bytes-foreseen", "requests-foreseen", "gcra-refused", "unasked-refused"],
)
def test_a_months_wait_is_told_and_nothing_more_is_sent(bytegate, page, visit, requests, config, bucket, posts):
    page.clock.install()
    visit(bytegate(ANY_ORIGIN + config + one_bucket(reset_after="30d", **bucket)))
    upload(page, {"a.bin": bytes(600 * KB), "b.bin": bytes(600 * KB), "c.bin": b"c"})
    says(page, re.compile(rf"b\.bin was not uploaded\. {SPENT}.* It comes back in 30 days \(.*\d{{4}}"))
    expect(page.locator("#files li")).to_have_text(["a.bin"])
    assert page.evaluate("[...picker.files].map(file => file.name)") == ["b.bin", "c.bin"]
    assert requests.count("POST") == posts
    if "limit" in bucket:
        shows_left(page, "no more uploads")

    requests.clear()
    page.clock.run_for("01:00:00")
    # Whatever a timer has sent is reported before this.
    page.evaluate("fetch('/', { method: 'HEAD' }).then(() => {})")
    assert requests == ["HEAD"]
    says(page, SPENT)


@pytest.mark.parametrize("config", ["", NO_ASKING], ids=["asking", "not-asking"])
def test_the_page_recovers_after_a_short_wait(bytegate, page, visit, config):
    # Asking a switched-off path must not start the window.
    routes = [{"path": "/attachments", "buckets": ["uploads"]}]
    visit(bytegate(ANY_ORIGIN + config + settings(buckets={"uploads": {"reset_after": 2, "limit": 1}}, routes=routes)))
    # So many that two fall into one window, however slow the machine.
    upload(page, {f"{number}.txt": b"a" for number in range(20)})
    says(page, "Your quota is back.")
    expect(page.locator("#quota")).to_have_text("" if config else "Quota left: 1 upload")
    stored = page.locator("#files a").count()
    page.click("#send")
    expect(page.get_by_role("link", name=f"{stored}.txt", exact=True)).to_be_visible()


def test_the_quota_shown_refills_by_itself(bytegate, page, visit):
    visit(bytegate(ANY_ORIGIN + one_bucket(reset_after=2, file_size_limit="1MB")))
    upload(page, {"a.bin": bytes(600 * KB)})
    says(page, "Uploaded a.bin.")
    shows_left(page, "1 MB")


@pytest.mark.parametrize("limit", ["max_file_size", "file_size_limit"])
@pytest.mark.parametrize("config, posts", [("", 1), (NO_ASKING, 2)], ids=["foreseen", "refused"])
def test_a_file_that_is_too_large_does_not_hold_up_the_next(bytegate, page, visit, requests, limit, config, posts):
    visit(bytegate(ANY_ORIGIN + config + one_bucket(limit=9, **{limit: "1MB"})))
    upload(page, {"large.bin": bytes(2 * MB), "small.bin": b"a"})
    says(page, "large.bin was not uploaded. The file is too large.")
    expect(page.locator("#files li")).to_have_text(["large.bin: The file is too large.", "small.bin"])
    assert requests.count("POST") == posts


def test_a_paced_bucket_takes_a_file_above_its_quota(bytegate, page, visit):
    visit(bytegate(ANY_ORIGIN + one_bucket(reset_after=1, file_size_limit="1MB", algorithm="gcra", on_exceed="pace")))
    upload(page, {"a.bin": bytes(1200 * KB)})
    says(page, "Uploaded a.bin.")


def test_with_me_switched_off_the_page_stops_asking_and_reads_the_header(bytegate, page, visit, requests):
    visit(bytegate(ANY_ORIGIN + NO_ASKING + one_bucket(file_size_limit="2MB")))
    upload(page, {"a.bin": bytes(450 * KB)})
    says(page, "Uploaded a.bin.")
    shows_left(page, "1.5 MB")
    assert requests[-1] == "POST"


def test_a_cookie_logs_in_on_the_same_origin_with_the_page_unchanged(bytegate, storage, page):
    gate = bytegate(
        settings(
            client=LOGINS,
            buckets={"attachments": {"reset_after": 3600, "limit": 5}},
            routes=[
                {"path": "/attachments", "require_login": True, "buckets": ["attachments"]},
                {"path": "/*", "buckets": []},
            ],
        )
    )
    built_in = bytegate(settings(upload_page=True, storage={"directory": "data"}) + one_bucket(limit=1))
    policy = built_in.get("/", {"Accept": "text/html"}).headers["content-security-policy"]
    storage.script(answer(200, HTML.encode(), {"Content-Type": "text/html", "Content-Security-Policy": policy}))
    page.goto(gate.url)
    expect(page.locator("footer")).to_contain_text(f"curl -F file=@photo.jpg {gate.url}/attachments")
    upload(page, {"a.txt": b"a"})
    says(page, "Log in to upload files.")
    log_in(page, gate)
    page.click("#send")
    says(page, "Uploaded a.txt.")
    shows_left(page, "4 uploads")
    assert [exchange.target for exchange in storage.requests] == ["/", "/attachments"]
    assert storage.requests[1].headers["x-bytegate-client"] == "jwt:ann"


def test_a_cookie_goes_to_another_origin_only_with_data_credentials(bytegate, page, site, visit):
    gate = bytegate(
        settings(
            client=LOGINS,
            cors={"origins": [site.url], "credentials": True},
            buckets={"uploads": {"reset_after": 3600, "limit": 5}},
            routes=[{"path": "/*", "require_login": True, "buckets": ["uploads"]}],
        )
    )
    log_in(page, gate)
    visit(gate)
    upload(page, {"a.txt": b"a"})
    says(page, "Log in to upload files.")
    visit(gate, 'data-buckets="uploads" data-credentials')
    upload(page, {"a.txt": b"a"})
    says(page, "Uploaded a.txt.")
    shows_left(page, "4 uploads")


def test_a_blocked_client_is_told(bytegate, page, visit):
    tiers = {"blocked": {"blocked": True, "clients": ["ip:127.0.0.1"]}}
    visit(bytegate(ANY_ORIGIN + settings(tiers=tiers) + one_bucket(limit=9)))
    upload(page, {"a.txt": b"a"})
    says(page, "You are blocked from uploading.")


def test_a_network_error_is_told(bytegate, page, visit):
    # Without `cors` the browser hides every answer, just as if none had come.
    gate = bytegate(one_bucket(file_size_limit="1MB"))
    visit(gate)
    upload(page, {"a.txt": b"a"})
    says(page, "Network error")
    expect(page.locator("#send")).to_be_enabled()
    assert spent(gate)[1] == 0


@pytest.mark.parametrize("dialect", ["eludris", "fluxer", "ietf"])
def test_any_other_error_is_told_in_the_servers_words(bytegate, page, visit, dialect):
    visit(bytegate(ANY_ORIGIN + settings(dialect=dialect) + one_bucket(limit=9)))
    upload(page, {"nothing.txt": b""})
    says(page, re.compile(r"nothing\.txt was not uploaded\. .*empty"))


def test_file_names_and_server_messages_stay_text(bytegate, storage, page, visit):
    markup = "<img src=x onerror=alert(1)>"
    storage.script(answer(200, headers={"Location": "/1"}), answer(500, f'{{"message": "{markup}"}}'.encode()))
    visit(bytegate(ANY_ORIGIN + one_bucket(limit=9)))
    upload(page, {f"{markup}1": b"a", f"{markup}2": b"a"})
    says(page, f"{markup}2 was not uploaded. {markup}")
    expect(page.locator("#files li")).to_have_text([f"{markup}1", f"{markup}2: {markup}"])
    assert page.locator("img").count() == 0
