"""Routes in front of storage that has names such as team%2Fapp in its paths, as GitLab and npm do."""

import pytest

from support.gate import settings

PACKAGES = {"path": "/projects/{project}/packages/*", "buckets": ["project"]}
KEEP = {"encoded_slash": "keep"}


@pytest.fixture
def start(bytegate, storage):
    buckets = {
        "project": {"reset_after": 3600, "limit": 2, "per": ["{project}"]},
        "strict": {"reset_after": 3600, "limit": 1},
    }
    return lambda *routes: bytegate(settings(buckets=buckets, routes=list(routes)))


def test_every_spelling_of_a_name_has_one_counter_and_arrives_as_it_was_sent(start, storage, ledger):
    gate = start(PACKAGES | KEEP, {"path": "/*", "buckets": []})
    names = ["team%2Fapp", "team%2fapp", "%74eam%2Fapp", "team%2Fother", "team", "team%252Fapp"]
    statuses = {name: gate.put(f"/projects/{name}/packages/a.zip", b"data").status for name in names}
    assert [name for name in names if statuses[name] != 200] == ["%74eam%2Fapp"]
    assert statuses["%74eam%2Fapp"] == 429
    admitted = [f"/projects/{name}/packages/a.zip" for name in names if statuses[name] == 200]
    assert [exchange.target for exchange in storage.finished(5)] == admitted


def test_one_name_can_have_a_route_of_its_own(start):
    gate = start({"path": "/projects/{project=team%2Fapp}/*", "buckets": ["strict"]} | KEEP, PACKAGES | KEEP)
    assert [gate.put("/projects/team%2fapp/packages/a").status for _ in range(2)] == [200, 429]
    assert [gate.put("/projects/team%2Fother/packages/a").status for _ in range(2)] == [200, 200]


def test_it_is_no_way_round_other_limits(start, storage):
    gate = start(
        {"path": "/projects/{id}/import", "buckets": ["strict"]},
        PACKAGES | KEEP,
        {"path": "/projects/*", "buckets": []} | KEEP,
        {"path": "/{name}", "buckets": []} | KEEP,
        {"path": "/admin/*", "buckets": ["strict"]},
    )
    for path in (
        "/projects/team%2Fapp/import",
        "/projects/7%2Fimport",
        "/admin%2Fusers",
        "/projects/..%2Fadmin/users",
        "/projects/x/packages/%2e%2e%2F..%2f..%2Fadmin",
        "/projects/fresh%2F..%2Fteam%2Fapp/packages/a",
        "/projects/team%2F.%2Fapp/packages/a",
        "/projects/fresh%2Fx/../team%2Fapp/packages/a",
    ):
        assert gate.put(path).status == 400, path
    assert storage.requests == []


def test_the_refusal_names_the_key_and_check_shows_it(start, bytegate):
    gate = start(PACKAGES)
    refused = gate.put("/projects/team%2Fapp/packages/a.zip")
    assert refused.status == 400
    assert 'encoded_slash = "keep"' in refused.json()["message"]
    for path in ("/projects/x%2F..%2Fapp/packages/a", "/projects/x/../app/packages/a"):
        refused = gate.put(path)
        assert refused.status == 400 and "encoded_slash" not in refused.text, "the key would not help"
    assert "keeps %2F" in bytegate.run("check", "--config", start(PACKAGES | KEEP).config).stdout
