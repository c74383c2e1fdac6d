"""`bytegate upload` with folders and standard input, and how long it waits."""

import os

import pytest

from support.gate import one_bucket, settings
from support.store import ROOMY, stored
from support.uploads import write_files
from support.wire import content

TREE = {"a.txt": b"a", ".hidden": b"h", "sub/a.txt": b"b", "sub/deep ü/100%?.bin": content(300_000), "sub/empty": b""}


@pytest.fixture
def photos(tmp_path):
    for name, data in TREE.items():
        (tmp_path / "photos" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "photos" / name).write_bytes(data)
    return tmp_path / "photos"


@pytest.mark.parametrize(
    ("argument", "cwd"), [("photos", "."), ("./photos/", "."), (".", "photos"), ("..", "photos/sub")]
)
def test_a_folder_keeps_its_name_and_the_paths_below_it(bytegate, tmp_path, photos, argument, cwd):
    gate = bytegate(ROOMY)
    result = bytegate.run("upload", f"{gate.url}/b/", argument, cwd=tmp_path / cwd)
    assert (result.returncode, result.stderr) == (0, "")
    assert set(stored(gate)) == {f"b/photos/{name}" for name in TREE}
    for line in result.stdout.splitlines():
        path, url = line.split("\t")
        assert gate.get(url.removeprefix(gate.url)).body == (tmp_path / cwd / path).read_bytes()


def test_as_forms_a_folders_files_have_only_their_own_names(bytegate, photos):
    gate = bytegate(ROOMY)
    result = bytegate.run("upload", "--form", f"{gate.url}/b", photos / "sub/deep ü")
    url = result.stdout.split("\t")[1].strip()
    assert gate.get(url.removeprefix(gate.url) + "/data").json()["name"] == "100%?.bin"


def test_what_a_folder_holds_besides_files_is_named_and_the_rest_is_uploaded(bytegate, tmp_path, photos):
    gate = bytegate(ROOMY)
    (photos / "link.txt").symlink_to("a.txt")
    (photos / "circle").symlink_to(".")
    (photos / "dangling").symlink_to("gone")
    os.mkfifo(photos / "pipe")
    (tmp_path / "bare").mkdir()
    result = bytegate.run("upload", f"{gate.url}/b/", "photos", "bare")
    assert result.returncode == 1
    assert set(stored(gate)) == {f"b/photos/{name}" for name in [*TREE, "link.txt"]}
    for complaint in (
        "circle: a link to a folder",
        "dangling: No such",
        "pipe: not a regular",
        "bare: the folder holds no",
    ):
        assert complaint in result.stderr


def test_standard_input_is_sent_again_after_a_refusal(bytegate, tmp_path):
    gate, data = bytegate(one_bucket(limit=1, reset_after=2)), content(700_000)
    assert gate.put("/b/other").status == 201
    (tmp_path / "spool").mkdir()
    env = {"TMPDIR": str(tmp_path / "spool")}
    result = bytegate.run("upload", "-H", "Expect:", f"{gate.url}/b/piped", "-", input=data, text=False, env=env)
    assert (result.returncode, result.stdout.decode()) == (0, f"-\t{gate.url}/b/piped\n")
    assert (gate.folder / "data/b/piped").read_bytes() == data
    assert not any((tmp_path / "spool").iterdir())


@pytest.mark.parametrize("form", [[], ["--form"]], ids=["put", "form"])
def test_standard_input_takes_a_name(bytegate, form):
    gate = bytegate(ROOMY)
    result = bytegate.run("upload", *form, "--name", "notes.txt", f"{gate.url}/b/", "-", input="hello")
    reply = gate.get(result.stdout.split()[1].removeprefix(gate.url))
    assert reply.body == b"hello" and "notes.txt" in reply.headers["content-disposition"]


def test_standard_input_gets_its_type_from_the_url(bytegate, storage):
    assert bytegate.run("upload", f"{storage.url}/cat.png", "-", input="meow").returncode == 0
    assert storage.requests[0].headers["content-type"] == "image/png"


def test_wrong_sources_are_explained_and_nothing_is_sent(bytegate, storage, photos):
    cases = [
        (["/up/", "-"], "--name"),
        (["/up/", "--name=a", "-", "-"], "only once"),
        (["/up/", "--name=a", "photos"], "--name is for standard input"),
        (["/up/name", "--name=a", "-"], "a URL that ends in `/`"),
        (["/up/name", "photos"], "end the URL with `/`"),
        (["/up/", "photos", "./photos"], 'named "photos/.hidden"'),
        (["/up/", "photos", "--max-wait=soon"], "`5m`"),
    ]
    for (path, *arguments), explanation in cases:
        result = bytegate.run("upload", storage.url + path, *arguments, input="")
        assert result.returncode == 2 and explanation in result.stderr, arguments
    no_room = bytegate.run("upload", storage.url + "/a", "-", input="a", env={"TMPDIR": "missing"})
    assert no_room.returncode == 1 and "TMPDIR" in no_room.stderr
    assert storage.connections == 0


@pytest.mark.parametrize("dialect", ["eludris", "ietf", "s3"])
@pytest.mark.parametrize("most", ["0", "PT1H"])
def test_beyond_max_wait_files_fail_at_once_and_those_that_fit_still_go(bytegate, tmp_path, dialect, most):
    gate = bytegate(settings(dialect=dialect) + one_bucket(reset_after="24h", file_size_limit=1000))
    assert gate.put("/b/other", bytes(500)).status == 201
    files = write_files(tmp_path, [600, 300, 700, 300, 300, 200])
    result = bytegate.run("upload", "-q", "--max-wait", most, f"{gate.url}/b/", *files)
    assert (result.returncode, set(stored(gate))) == (1, {"b/other", "b/file1", "b/file5"})
    assert result.stderr.count("is above --max-wait") == 4
    # Files that are no smaller than a refused one do not ask.
    assert len(gate.logged(5)) == 5


def test_within_max_wait_it_waits(bytegate, tmp_path):
    gate = bytegate(one_bucket(limit=1, reset_after=1))
    result = bytegate.run("upload", "-q", "--max-wait=10", f"{gate.url}/b/", *write_files(tmp_path, [1, 1, 1]))
    assert (result.returncode, result.stderr, len(stored(gate))) == (0, "", 3)


def test_max_wait_goes_by_the_servers_word_and_not_by_the_time_until_a_gcra_quota_is_full(bytegate, tmp_path):
    gate = bytegate(one_bucket(algorithm="gcra", reset_after=1000, file_size_limit=1_000_000))
    files = write_files(tmp_path, [1_000_000, 1500, 1500])
    result = bytegate.run("upload", "--max-wait=10", "--retries=0", f"{gate.url}/b/", *files)
    assert (result.returncode, len(stored(gate))) == (0, 3)


@pytest.mark.parametrize("spent_by", ["this run", "another"])
def test_a_long_wait_is_announced_even_when_quiet(bytegate, binary, spawn, tmp_path, spent_by):
    gate = bytegate(one_bucket(limit=1, reset_after="24h"))
    if spent_by == "another":
        gate.put("/b/other")
    client = spawn([binary, "upload", "-q", f"{gate.url}/b/", *write_files(tmp_path, [1, 1])])
    client.wait_for_log(r"warning: .*(1day|23h).*--max-wait")
