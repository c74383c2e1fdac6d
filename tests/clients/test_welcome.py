"""What a browser finds at the address in the start-up banner."""

import re

from support.gate import REPOSITORY

DEFAULTS = (REPOSITORY / "config.toml").read_text().replace(":8080", ":0")
BROWSER = {"Accept": "text/html,application/xhtml+xml,*/*;q=0.8"}


def test_the_banner_leads_a_browser_to_a_page_that_uploads(bytegate, page):
    gate, errors = bytegate(DEFAULTS), []
    page.on("console", lambda message: errors.append(message.text))
    assert page.goto(gate.wait_for_log(r"open (\S+) in a browser")[1]).status == 200
    page.get_by_text(re.compile(r"500(\.0)? MB")).wait_for()
    page.set_input_files("input[type=file]", {"name": "a.txt", "mimeType": "text/plain", "buffer": b"hello"})
    page.click("form button")
    link = page.get_by_role("link", name="a.txt").get_attribute("href")
    assert gate.get(link.removeprefix(gate.url)).body == b"hello"
    assert errors == []


def test_programs_and_other_paths_get_what_they_get_without_the_page(bytegate):
    with_page, without = bytegate(DEFAULTS), bytegate(re.sub(r"(?m)^upload_page.*", "", DEFAULTS))
    assert "browser" not in without.stderr
    for request in [
        ("GET", "/", None, {"Accept": "*/*"}),
        ("GET", "/a/b", None, BROWSER),
        ("POST", "/", b"a", BROWSER),
    ]:
        ours, theirs = with_page.request(*request), without.request(*request)
        assert (ours.status, ours.body) == (theirs.status, theirs.body)
        assert ours.number("x-ratelimit-request-count") == theirs.number("x-ratelimit-request-count")
    assert (with_page.get("/", BROWSER).status, without.get("/", BROWSER).status) == (200, 404)


def test_the_page_never_hides_what_storage_has(bytegate, storage):
    gate = bytegate(DEFAULTS.replace('directory = "data"', f'url = "{storage.url}"'))
    assert b"<html" not in gate.get("/", BROWSER).body
    assert len(storage.finished(1)) == 1 and "browser" not in gate.stderr


def test_there_is_no_page_where_its_form_has_no_route(bytegate):
    gate = bytegate('upload_page = true\nroutes = [{ path = "/files/*", buckets = [] }]')
    assert gate.get("/", BROWSER).status == 404 and "browser" not in gate.stderr
