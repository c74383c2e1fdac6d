"""Follows a page of docs/guides as a reader would, in one shell."""

import os
import re
import shlex
from collections.abc import Callable
from pathlib import Path

from .gate import REPOSITORY
from .ports import free_port
from .process import Process
from .waiting import PATIENCE, wait_until

END = "--- end of output ---"
# The port on which each program that a guide starts with `&` listens.
SERVERS = {"bytegate": 8080, "s3s-fs": 9000, "nginx": 8000, "python3": 8000}


class Guide:
    """The page's files are saved, its `sh` blocks must succeed, and its `console` blocks must print what they show.

    Only ports are changed, in the page and in the examples. `taken` has those of servers that the test brings.
    """

    def __init__(self, name: str, folder: Path, taken: dict[int, int] | None = None):
        self.ports = {port: free_port() for port in (8000, 8080, 8081, 9000)} | (taken or {})
        self.folder = folder / "clone" / name
        self.folder.mkdir(parents=True)
        (folder / "clone/examples").mkdir()
        for example in (REPOSITORY / "examples").iterdir():
            (folder / "clone/examples" / example.name).write_text(self._on_our_ports(example.read_text()))
        self.text = self._on_our_ports((REPOSITORY / f"docs/guides/{name}.md").read_text())
        self.blocks = re.findall(r"^```(\w+)\n(.*?)^```", self.text, re.MULTILINE | re.DOTALL)

    def _on_our_ports(self, text: str) -> str:
        return re.sub(rf"\b({'|'.join(map(str, self.ports))})\b", lambda port: str(self.ports[int(port[0])]), text)

    def follow(self, spawn: Callable[..., Process], **programs: Path) -> Process:
        """Puts `programs` on the PATH. The shell that is returned lives as long as any server left running."""
        script, expected = [f"cd {shlex.quote(str(self.folder))}"], []
        for language, block in self.blocks:
            if language in ("toml", "nginx"):
                (self.folder / re.match(r"# (\S+)\n", block)[1]).write_text(block)
            elif language == "sh":
                script += [self._checked(line) for line in block.splitlines()]
            elif language == "console":
                for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
                    command, _, output = step.partition("\n")
                    script += [f"{{ {command}; }} 2>&1", f"echo {END}"]
                    expected.append((command, output.strip()))
        script += ["echo finished >&2", "wait"]
        for name, program in programs.items():
            (self.folder.parent / name).symlink_to(program)
        shell = spawn(["bash", "-c", "\n".join(script)], {"PATH": f"{self.folder.parent}:{os.environ['PATH']}"})
        wait_until(lambda: "finished" in shell.stderr or not shell.running, "the guide to end", 4 * PATIENCE)
        assert "finished" in shell.stderr, shell.stderr
        for (command, shown), printed in zip(expected, shell.stdout.split(END)[:-1], strict=True):
            pattern = ".*".join(map(re.escape, shown.split("…")))
            assert re.fullmatch(pattern, printed.strip(), re.DOTALL), f"{command}\n{printed}"
        return shell

    def _checked(self, line: str) -> str:
        if not line.endswith("&"):
            return f"{line} || {{ kill $(jobs -p); exit 1; }}"
        port = self.ports[SERVERS[line.split()[0]]]
        is_up = f"(: </dev/tcp/127.0.0.1/{port}) 2>/dev/null"
        return f"{line}\nuntil {is_up}; do kill -0 $! || {{ kill $(jobs -p); exit 1; }}; sleep 0.05; done"
