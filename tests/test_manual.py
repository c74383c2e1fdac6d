"""The manual says what is so: the README's commands work, links lead somewhere, and imports follow the architecture."""

import graphlib
import json
import re
import shutil

import pytest

from support.gate import REPOSITORY
from support.process import run

PAGES = [
    REPOSITORY / "README.md",
    *sorted((REPOSITORY / "docs").rglob("*.md")),
    *sorted(REPOSITORY.glob("tests/*/README.md")),
    REPOSITORY / "benches/README.md",
]


def test_the_readme_leads_to_an_upload_its_headers_and_a_429(bytegate, tmp_path):
    shutil.copy(REPOSITORY / "README.md", tmp_path)
    gate = bytegate((REPOSITORY / "config.toml").read_text().replace("127.0.0.1:8080", "127.0.0.1:0"))
    session = re.search(r"```console\n(.*?)```", (REPOSITORY / "README.md").read_text(), re.DOTALL)[1]
    (upload, *headers), (flood, *_, refusal) = (step.strip().splitlines() for step in session.split("$ ")[1:])

    def output(command):
        return run(["bash", "-c", command.replace("http://127.0.0.1:8080", gate.url)], tmp_path).stdout.splitlines()

    def timeless(lines):
        return {re.sub(r"(last-reset: |retry_after\":)\d+", r"\1", line) for line in lines}

    assert timeless(headers) <= timeless(output(upload))
    *stored, last = output(flood)
    assert [json.loads(line.removesuffix(" 200"))["name"] for line in stored] == ["README.md"] * 4
    assert timeless([last]) == timeless([refusal])


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(REPOSITORY)))
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_imports_point_the_way_the_architecture_says():
    rows = re.findall(
        r"^\| `([a-z]+)` \|[^|]+\|(.*)\|$", (REPOSITORY / "docs/architecture.md").read_text(), re.MULTILINE
    )
    modules = [name for name, _ in rows]
    assert set(modules) == {folder.name for folder in (REPOSITORY / "src").iterdir() if folder.is_dir()}
    for position, (module, uses) in enumerate(rows):
        allowed = modules[:position] if "all above" in uses else re.findall(r"`(\w+)`", uses)
        for source in (REPOSITORY / "src" / module).rglob("*.rs"):
            used = set(re.findall(r"crate::(\w+)", source.read_text())) & set(modules)
            assert used <= {module, *allowed}, source


def rust_imports() -> dict[tuple, set[tuple]]:
    """For each file of the product, as a module path, the files it imports from. Re-exports are followed."""
    sources = {}
    for file in (REPOSITORY / "src").rglob("*.rs"):
        module = tuple(
            part for part in file.relative_to(REPOSITORY / "src").with_suffix("").parts if part not in ("mod", "lib")
        )
        if "tests" not in module:
            sources[module] = file.read_text().split("#[cfg(test)]\nmod tests {")[0]

    def paths(tree: str) -> list[list[str]]:
        while nested := re.search(r"([\w:]+)::\{([^{}]*)\}", tree):
            tree = tree.replace(
                nested[0], ",".join(f"{nested[1]}::{name.strip()}" for name in nested[2].split(",") if name.strip())
            )
        return [path.split()[0].split("::") for path in tree.split(",")]

    uses = {
        module: [
            path
            for tree in re.findall(r"^\s*(?:pub\S*(?: \S+\))? )?use ([^;]+);", text, re.MULTILINE)
            for path in paths(tree)
        ]
        for module, text in sources.items()
    }

    def resolve(module: tuple, path: list[str]) -> tuple | None:
        first, *rest = path
        place = {"crate": (), "super": module[:-1], "self": module}.get(first, (*module, first))
        if place not in sources:
            return None
        for name in rest:
            if (*place, name) not in sources:
                again = [other for other in uses[place] if other[-1] == name]
                return resolve(place, again[0]) if again else place
            place = (*place, name)
        return place

    return {
        module: {found for path in uses[module] if (found := resolve(module, path))} - {module} for module in sources
    }


def test_no_files_import_each_other_but_an_owner_and_its_parts():
    imports = rust_imports()
    assert ("proxy", "state", "connection") in imports["server", "watchdog"], "re-exports are followed"
    # A worker owns its connections, which own their protocols; a socket queues its own writes; TOML nodes hold tables.
    owners = {("server", "worker"), ("server", "connection"), ("net", "socket"), ("config", "node")}
    for module, used in imports.items():
        used -= {
            other for other in used if other == module[: len(other)] or (other in owners and other[0] == module[0])
        }
    graphlib.TopologicalSorter(imports).prepare()
