"""The status page, in headless Chromium."""

import time

import jwt
from playwright.sync_api import expect

from support.gate import API_KEY, one_bucket, settings
from support.waiting import PATIENCE

SECRET = "a-secret-of-at-least-thirty-two-bytes"
MARKUP = '<img/src="x"/onerror="window.ran=1"><b>bold</b>'
CONFIG = settings(client={"key": ["jwt", "ip"], "jwt": {"secret": SECRET}}) + one_bucket(limit=2, file_size_limit="5MB")

expect.set_options(timeout=PATIENCE * 1000)


def sign_in(page, key: str) -> None:
    page.get_by_label("API key").fill(key)
    page.get_by_role("button", name="Sign in").click()


def test_an_operator_finds_and_resets_a_client_named_as_html(bytegate, storage, page):
    gate = bytegate(CONFIG, admin=True)
    requested, complaints = [], []
    page.on("request", lambda request: requested.append(request.url))
    page.on("pageerror", complaints.append)
    page.on("console", lambda message: complaints.append(message.text))
    assert "default-src 'none'" in page.goto(gate.admin_url).headers["content-security-policy"]
    sign_in(page, API_KEY)
    expect(page.locator("#heaviest")).to_have_text("No traffic.")

    user = {"Authorization": "Bearer " + jwt.encode({"sub": MARKUP, "exp": time.time() + 600}, SECRET)}
    gate.put("/a", bytes(1000))
    assert [gate.put("/a", bytes(1_000_000), user).status for _ in range(5)] == [200, 200, 429, 429, 429]
    name = f"jwt:{MARKUP}"
    expect(page.locator("#heaviest td")).to_have_text(
        [name, "uploads", "2", "2 MB", "ip:127.0.0.1", "uploads", "1", "1 kB"]
    )
    expect(page.locator("#most-refused td")).to_have_text([name, "uploads", "3"])
    expect(page.locator("#buckets td")).to_have_text(["uploads", "2 MB", "–", "3", "3", "0"])
    expect(page.locator(".chart polyline title")).to_have_text(["uploads", "uploads"])
    expect(page.get_by_role("heading", name="Heaviest clients")).to_contain_text("this instance only")

    page.locator("#most-refused button").click()
    expect(page.locator("#lookup-note")).to_have_text(f"Usage of {name}")
    expect(page.locator("#usage-rows")).to_contain_text("2 of 22 MB of 5 MB")
    page.once("dialog", lambda dialog: dialog.dismiss())
    page.get_by_role("button", name="Reset all").click()
    assert gate.put("/a", b"", user).status == 429
    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Reset", exact=True).click()
    expect(page.locator("#usage-rows")).to_contain_text("0 of 20 B of 5 MB")
    assert gate.put("/a", b"", user).status == 200

    assert page.locator("main img, main b").count() == 0 and page.evaluate("window.ran") is None
    assert complaints == []
    assert all(url.startswith(gate.admin_url) and API_KEY not in url for url in requested)


def test_nothing_shows_without_the_key_and_trouble_is_said(bytegate, page):
    gate = bytegate(settings(admin={"listen": "127.0.0.1:0", "api_key": API_KEY, "metrics": False}) + CONFIG)
    page.goto(gate.admin_url)
    sign_in(page, "wrong ключ")
    expect(page.get_by_role("alert")).to_have_text("That is not the API key.")
    assert "uploads" not in page.locator("#buckets").text_content()

    sign_in(page, API_KEY)
    expect(page.locator("#state")).to_have_text("Ready")
    page.reload()
    expect(page.get_by_text("Traffic is not being counted")).to_be_visible()
    page.get_by_label("Client").fill("nobody")
    page.get_by_role("button", name="Look up").click()
    expect(page.locator("#lookup-note.error")).to_contain_text("ip:")
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_label("API key")).to_be_visible()
    assert page.evaluate("sessionStorage.length") == 0

    sign_in(page, API_KEY)
    expect(page.locator("#state")).to_have_text("Ready")
    gate.stop()
    expect(page.locator("#state")).to_have_text("Not answering")
