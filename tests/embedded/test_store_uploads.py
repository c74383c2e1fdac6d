"""PUT and POST to the embedded store."""

import json
import os
import stat
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from support.gate import one_bucket
from support.process import run
from support.store import FORM, ROOMY, files, form, on, part, sharing
from support.waiting import eventually
from support.wire import chunk, content

GIF = b"GIF89a\x03\x00\x02\x00\x00\x00\x00;"


def test_curl_uploads_a_file_a_pipe_and_a_form(store, tmp_path):
    gate, data = store.start(), content(3_000_000)
    (tmp_path / "clip.bin").write_bytes(data)

    def curl(*arguments, **options):
        return json.loads(
            run(["curl", "-sS", "--fail-with-body", *arguments], tmp_path, text=False, check=True, **options).stdout
        )

    assert curl("-T", "clip.bin", f"{gate.url}/videos/") == {"name": "clip.bin", "bucket": "videos", "size": len(data)}
    assert curl("-T", "-", f"{gate.url}/videos/piped", input=data)["size"] == len(data)
    posted = curl("-F", "file=@clip.bin", gate.url)
    assert posted == {"id": posted["id"], "name": "clip.bin", "bucket": "attachments", "metadata": {"type": "OTHER"}}
    for path in ("videos/clip.bin", "videos/piped", f"attachments/{posted['id']}"):
        assert gate.get(f"/{path}").body == data == store.read(path)


def test_files_keep_their_names(store):
    gate = store.start()
    names = [
        "empty",
        "a/b/c.txt",
        "späce and+plus%.txt",
        ".hidden",
        "...",
        "back\\slash",
        "-rf",
        "data",
        "a/download",
    ]
    for name in names:
        body = b"" if name == "empty" else name.encode()
        created = gate.put(f"/b/{quote(name)}", body)
        assert (created.status, created.json()["name"]) == (201, name)
        fetched = gate.get(created.headers["location"])
        assert (fetched.body, fetched.headers["etag"]) == (body, created.headers["etag"])
    assert store.contents() == {f"b/{name}" for name in names}


# s3s-fs puts a key in the name of a file, and so fails on long ones.
@on("directory", "moto")
def test_the_longest_name_is_kept(store):
    gate, name = store.start(), "x" * 255
    assert gate.get(gate.put(f"/b/{name}", b"long").headers["location"]).body == b"long"
    assert store.contents() == {f"b/{name}"}


def test_files_follow_the_umask(bytegate):
    gate = bytegate(ROOMY, wrapper=["sh", "-c", 'umask 027 && exec "$@"', "sh"])
    assert gate.put("/b/empty").status == 201
    assert stat.S_IMODE((gate.folder / "data/b/empty").stat().st_mode) == 0o640


def test_nothing_is_overwritten_or_deleted(store):
    gate = store.start()
    assert gate.put("/b/folder/file", b"first").status == 201
    for path in ("/b/folder/file", "//b/%66older/file/"):
        with gate.connect() as connection:
            connection.send_head("PUT", path, {"Expect": "100-continue"}, length=6)
            assert connection.response().status == 409, path
    for method in ("DELETE", "PATCH", "POST"):
        refused = gate.request(method, "/b/folder/file", b"")
        assert (refused.status, refused.headers["allow"]) == (405, "GET, HEAD, PUT")
    assert gate.get("/b/folder/file").body == b"first"
    for path, allowed in [("/b", "POST"), ("/4815162342108642", "GET, HEAD"), ("/4815162342108642/data", "GET, HEAD")]:
        assert gate.request("DELETE", path).headers["allow"] == allowed


def test_in_a_directory_a_file_and_a_folder_cannot_share_a_name(bytegate):
    gate = bytegate(ROOMY)
    assert gate.put("/b/folder/file", b"first").status == 201
    for path in ("/b/folder", "/b/folder/file/below"):
        with gate.connect() as connection:
            connection.send_head("PUT", path, {"Expect": "100-continue"}, length=6)
            assert connection.response().status == 409, path


def test_of_racing_puts_on_two_instances_exactly_one_wins(bytegate, tmp_path):
    directory = tmp_path / "shared"
    gates = [bytegate(sharing(directory)) for _ in range(2)]
    racers = [gates[number % 2].connect() for number in range(8)]
    for racer in racers:
        racer.send_head("PUT", "/b/new/name", {"Expect": "100-continue"}, length=100_000)
        assert racer.response().status == 100

    def finish(number):
        with racers[number] as racer:
            racer.send(content(100_000, number))
            return racer.response().status

    statuses = list(ThreadPoolExecutor(8).map(finish, range(8)))
    assert sorted(statuses) == [201] + [409] * 7
    assert gates[1].get("/b/new/name").body == content(100_000, statuses.index(201))
    assert files(directory) == {"b/new/name"}


def test_names_and_bodies_that_cannot_be_stored_are_refused(store, tmp_path):
    gate = store.start()
    paths = [
        "/",
        "/b",
        "/b/../c/x",
        "/b/%2e%2e/%2e%2e/x",
        "/b/..%2f..%2fx",
        "/b/x%00",
        "/b/x%0a",
        "/b/%ff",
        "/b/" + "x" * 256,
    ]
    for path in [*paths, "/.bytegate/records/x", "/%2ebytegate/x"]:
        assert gate.put(path, b"x").status == 400, path
    for header, value in [("Content-Range", "bytes 0-0/2"), ("Content-Encoding", "aws-chunked")]:
        refused = gate.put("/b/x", b"x", {header: value})
        assert refused.status == 400 and "not supported" in refused.text
    assert gate.get("/.bytegate/format").status == 404
    assert store.contents() == set() and not (tmp_path / "x").exists()


def test_links_and_special_files_are_never_followed(bytegate, tmp_path):
    gate, outside = bytegate(ROOMY), tmp_path / "outside"
    outside.mkdir()
    (outside / "private").write_text("private")
    bucket = gate.folder / "data/b"
    bucket.mkdir()
    (bucket.parent / "linked").symlink_to(outside)
    (bucket / "folder").symlink_to(outside)
    (bucket / "file").symlink_to(outside / "private")
    (bucket / "dangling").symlink_to(outside / "new")
    os.mkfifo(bucket / "pipe")
    for path in ("/linked/private", "/b/folder/private", "/b/file", "/b/pipe", "/b", "/"):
        assert gate.get(path).status == 404, path
    for path in ("/linked/new", "/b/folder/new", "/b/file", "/b/dangling", "/b/pipe"):
        assert gate.put(path, b"x").status == 409, path
    assert gate.request("POST", "/linked", form(part("file", b"x")), FORM).status == 409
    assert files(outside) == {"private"} and files(gate.folder / "data/.bytegate/records") == set()


@pytest.mark.parametrize("method, path", [("PUT", "/b/cut"), ("POST", "/b")])
def test_a_cut_upload_is_never_visible_and_leaves_nothing(store, method, path):
    gate = store.start(one_bucket(file_size_limit="2MB"))
    body = form(part("file", content(300_000)))
    with gate.connect() as leaving:
        leaving.send(leaving.head(method, path, FORM, length=len(body) + 1) + body)
        store.wait_for_upload(gate)
        assert gate.get("/b/cut").status == 404
    eventually(lambda: gate.metric("bytegate_uploads_in_flight"), 0)
    eventually(store.contents, set())

    with gate.connect() as overrunning:
        whole_file = part("file", content(300_000)) + part("ignored", b"")
        overrunning.send(
            overrunning.head(method, path, FORM, chunked=True) + chunk(whole_file) + chunk(bytes(1_690_000))
        )
        assert overrunning.response().status == 429
    eventually(store.contents, set())


def test_a_form_is_answered_and_served_as_by_effis(store):
    gate = store.start()
    body = form(part("note", b"ignored"), part("file", GIF, "C:\\Pictures\\kätzchen.bin"), part("spoiler", b"true"))
    posted = gate.request("POST", "/", body, FORM)
    file_id = posted.json()["id"]
    assert posted.status == 200 and 0 < file_id < 2**53
    metadata = {"type": "IMAGE", "width": 3, "height": 2}
    assert posted.json() == {
        "id": file_id,
        "name": "kätzchen.bin",
        "bucket": "attachments",
        "spoiler": True,
        "metadata": metadata,
    }
    for base in (f"/attachments/{file_id}", f"/{file_id}"):
        shown, saved = gate.get(base), gate.get(f"{base}/download")
        assert shown.body == saved.body == GIF and shown.headers["content-type"] == "image/gif"
        assert (
            shown.headers["content-disposition"]
            == "inline; filename=\"k_tzchen.bin\"; filename*=UTF-8''k%C3%A4tzchen.bin"
        )
        assert saved.headers["content-disposition"].startswith("attachment;")
        assert gate.get(f"{base}/data").json() == posted.json()
    assert gate.put(f"/attachments/{file_id}", b"x").status == 409

    other = gate.request("POST", "/avatars", form(part("file", b"words")), FORM).json()
    assert other == {"id": other["id"], "name": "attachment", "bucket": "avatars", "metadata": {"type": "TEXT"}}
    assert gate.get(f"/avatars/{other['id']}").body == b"words"
    assert gate.get(f"/{other['id']}").status == gate.get(f"/attachments/{other['id']}/data").status == 404


def test_a_bad_form_is_refused_with_its_cause_and_leaves_nothing(store):
    gate, file = store.start(), part("file", b"x", "x.txt")
    cases = [
        (form(part("other", b"x")), "no field named `file`"),
        (form(file, file), "several `file` fields"),
        (form(part("file", b"", "")), "empty"),
        (form(part("file", b"x", "n" * 256)), "255 bytes"),
        (form(file, part("spoiler", b"perhaps")), "`spoiler`"),
        (form(file, *[part("n", b"")] * 100), "100 parts"),
        (form(file, part("n" * 40_000, b"")), "headers"),
        (b"x" * 40_000 + b"\r\n" + form(file), "preamble"),
        (file, "malformed"),
    ]
    for body, cause in cases:
        refused = gate.request("POST", "/b", body, FORM)
        assert refused.status == 400 and cause in refused.text, cause
    assert "multipart/form-data" in gate.request("POST", "/b", b"{}", {"Content-Type": "application/json"}).text
    eventually(store.contents, set())
    assert gate.request("POST", "/b", form(file, part("n" * 16_000, b""), *[part("n", b"")] * 98), FORM).status == 200


def test_memory_does_not_grow_with_any_part_of_a_form(bytegate):
    gate, megabyte = bytegate(ROOMY), content(1_000_000)

    def peak_after(megabytes):
        filler = [megabyte] * megabytes
        body = [part("ignored", b""), *filler, b"\r\n" + part("file", b""), *filler, b"\r\n" + form()]
        assert gate.request("POST", "/b", body, FORM).status == 200
        with open(f"/proc/{gate.pid}/status") as status:
            return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))

    baseline = peak_after(1)
    assert peak_after(30) - baseline < 15_000_000
