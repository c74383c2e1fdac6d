"""Each guide, and the README's set-up, followed word for word. They run curl, "openssl", Nginx and s3s_fs."""

import re

from support.buckets import Bucket
from support.gate import REPOSITORY
from support.guide import Guide
from support.logins import KeyServer, Signer
from support.s3_clients import AwsCli
from support.servers import S3Server
from support.storage import Storage


def test_every_guide_has_its_test():
    for page in (REPOSITORY / "docs/guides").iterdir():
        assert f"test_the_{page.stem}_guide" in globals()


def test_the_plans_guide(binary, spawn, tmp_path):
    guide = Guide("plans", tmp_path)
    assert guide.follow(spawn, bytegate=binary).wait() == 0
    stored = (guide.folder / "data/attachments").glob("*/*")
    assert sorted(f"{file.parent.name}/{file.name}" for file in stored) == ["ann/1", "bob/1", "bob/2"]


def test_the_browser_guide(binary, spawn, tmp_path, page):
    guide = Guide("browser", tmp_path)
    guide.follow(spawn, bytegate=binary)
    page.goto(re.search(r"Open <(.*?)>", guide.text)[1])
    files = [{"name": f"{name}.txt", "mimeType": "text/plain", "buffer": name.encode()} for name in "abcd"]
    page.set_input_files("#picker", files)
    page.click("#send")
    page.get_by_text(re.compile("d.txt was not uploaded.*comes back")).wait_for()
    links = [link.get_attribute("href") for link in page.locator("#files a").all()]
    assert [page.request.get(link).text() for link in links] == ["a", "b", "c"]


def test_the_snippet_in_the_browser_guide(binary, spawn, tmp_path, page):
    guide = Guide("browser", tmp_path)
    guide.follow(spawn, bytegate=binary)
    page.goto(re.search(r"Open <(.*?)>", guide.text)[1])
    snippet = dict(guide.blocks)["js"]
    upload = f"async () => {{ const file = new File(['a'], 'a'); {snippet} return [reply.status, bytesLeft, secondsToWait] }}"
    statuses, left, waits = zip(*(page.evaluate(upload) for _ in range(4)), strict=True)
    assert statuses == (200, 200, 200, 429)
    assert 50_000_000 > left[0] > left[2] == left[3] and waits[2] == 0 < waits[3]


def test_the_s3_guide(binary, spawn, tmp_path):
    guide = Guide("s3", tmp_path)
    assert guide.follow(spawn, bytegate=binary, aws=AwsCli.PROGRAM).wait() == 0
    assert [file.name for file in (guide.folder / "s3/files").iterdir()] == ["1"]


def test_the_nginx_guide(binary, spawn, tmp_path):
    guide = Guide("nginx", tmp_path)
    assert guide.follow(spawn, bytegate=binary).wait() == 0
    assert sorted(file.name for file in (guide.folder / "data/files").iterdir()) == ["1", "3"]


def test_the_eludris_guide(binary, spawn, tmp_path):
    with Storage() as oprish, Storage() as effis:
        guide = Guide("eludris", tmp_path, {7159: oprish.port, 7161: effis.port})
        assert guide.follow(spawn, bytegate=binary).wait() == 0
        assert [[request.target for request in it.finished(1)] for it in (oprish, effis)] == [["/"], ["/attachments"]]


def test_the_readmes_set_up_with_logins_plans_and_a_private_bucket(bytegate, s3s_fs):
    text = re.search(r"```toml\n(.*?)```", (REPOSITORY / "README.md").read_text(), re.DOTALL)[1]
    bucket, signer = Bucket(s3s_fs), Signer("key")
    with KeyServer(signer) as keys:
        text = text.replace("http://127.0.0.1:9000", s3s_fs.url).replace('"files"', f'"{bucket.name}"')
        text = text.replace("https://login.example/jwks.json", keys.jwks_url)
        gate = bytegate(text, env={"KEY": S3Server.ACCESS_KEY, "SECRET": S3Server.SECRET_KEY})
        assert gate.put("/attachments/a", b"hello").status == 401
        for plan, monthly in [("free", 10**10), ("pro", 10**11)]:
            login = signer.bearer({"sub": plan, "plan": plan})
            assert gate.put(f"/attachments/{plan}", b"hello", login).status == 201
            assert gate.get("/rate_limits/me", login).json()["buckets"]["monthly"]["bytes_remaining"] == monthly - 5
    assert gate.get("/attachments/pro").body == b"hello"
    assert bucket.client.get_object(Bucket=bucket.name, Key="attachments/free")["Body"].read() == b"hello"
