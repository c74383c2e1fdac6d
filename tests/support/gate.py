"""Running the built binary from TOML text."""

import json
import re
import signal
import ssl
import tomllib
from collections.abc import Sequence
from pathlib import Path
from subprocess import CompletedProcess
from urllib.parse import urlsplit

from .certificates import Certificates
from .http1 import Body, Connection, Response
from .http2 import H2Connection
from .process import Process, run
from .waiting import wait_until
from .wire import Fields

API_KEY = "key-for-the-end-to-end-tests"
REPOSITORY = Path(__file__).parent.parent.parent


def toml(value: object) -> str:
    """A value as inline TOML."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{json.dumps(key)} = {toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False)


def settings(**keys: object) -> str:
    """Top-level keys as TOML text: `settings(dialect="s3", timeouts={"header": 1}) + one_bucket(limit=1)`."""
    return "".join(f"{key} = {toml(value)}\n" for key, value in keys.items())


def one_bucket(**keys: object) -> str:
    """A configuration in which every request is charged to the bucket `uploads`, by default over an hour."""
    return settings(buckets={"uploads": {"reset_after": 3600} | keys}, routes=[{"path": "/*", "buckets": ["uploads"]}])


def example(name: str, **changes: object) -> str:
    """examples/`name`.toml on a free port, with `changes` merged in table by table."""

    def merge(base: dict, top: dict) -> dict:
        nested = {key: merge(base[key], value) for key, value in top.items() if isinstance(base.get(key), dict)}
        return base | top | nested

    shipped = tomllib.loads((REPOSITORY / "examples" / f"{name}.toml").read_text())
    return settings(**merge(shipped, {"listen": "127.0.0.1:0"} | changes))


class Gate(Process):
    """One bytegate. `stderr` holds its diagnostics, `stdout` its access log."""

    def __init__(
        self,
        command: list,
        folder: Path,
        env: dict[str, str] | None,
        defaults: dict,
        text: str,
        tls: Certificates | None,
    ):
        self.config, self._defaults, self._certificates = folder / "config.toml", defaults, tls
        self.write_config(text)
        super().__init__([*command, "--config", self.config], folder, env)

    def write_config(self, text: str) -> None:
        try:
            given = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            self.config.write_text(text)
            return
        self.config.write_text(
            settings(**{key: value for key, value in self._defaults.items() if key not in given}) + text
        )

    def wait_until_ready(self) -> None:
        self.url = self.wait_for_log(r"bytegate listening on (https?://[^\s]+)\s")[1]
        self.address = _address(self.url)
        self.port = self.address[1]
        if "admin" in tomllib.loads(self.config.read_text()):
            self.admin_url = self.wait_for_log(r"admin listening on (http://[^\s]+)\s")[1]
            self.admin_address = _address(self.admin_url)

    def reload(self, text: str | None = None) -> bool:
        """Sends SIGHUP, after writing `text` if given, and returns whether the file was taken."""
        outcome = "configuration reloaded|reload failed"
        before = len(re.findall(outcome, self.stderr))
        if text is not None:
            self.write_config(text)
        self.signal(signal.SIGHUP)
        return self.wait_for_log(outcome, before + 1)[0] == "configuration reloaded"

    def connect(self, source: str | None = None) -> Connection:
        return Connection(self.address, source, self._tls("http/1.1"))

    def connect_h2(self, source: str | None = None) -> H2Connection:
        return H2Connection(self.address, source, self._tls("h2"))

    def request(
        self, method: str, target: str, body: Body = None, headers: Fields = (), source: str | None = None
    ) -> Response:
        """One request on a connection of its own."""
        with self.connect(source) as connection:
            return connection.request(method, target, body, headers)

    def get(self, target: str, headers: Fields = (), source: str | None = None) -> Response:
        return self.request("GET", target, None, headers, source)

    def put(self, target: str, body: Body = b"", headers: Fields = (), source: str | None = None) -> Response:
        return self.request("PUT", target, body, headers, source)

    def admin(self, method: str, target: str, body: Body = None, headers: Fields = ()) -> Response:
        with Connection(self.admin_address) as connection:
            return connection.request(method, target, body, headers)

    def api(self, name: str, **body: object) -> Response:
        """POST /api/`name` with the key."""
        return self.admin("POST", f"/api/{name}", json.dumps(body).encode(), {"X-API-Key": API_KEY})

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples that have this name and these labels."""
        samples = re.findall(rf"^{name}(\{{.*\}})? (\S+)$", self.admin("GET", "/metrics").text, re.MULTILINE)
        return sum(
            float(value) for found, value in samples if all(f'{key}="{text}"' in found for key, text in labels.items())
        )

    def logged(self, count: int = 1) -> list[dict[str, str]]:
        """Waits for `count` lines of the text access log, and returns the fields of all."""
        wait_until(lambda: self.stdout.count("\n") >= count, f"{count} lines in the access log")
        return [dict(re.findall(r"(\w+)=(\S+)", line)) for line in self.stdout.splitlines()]

    def _tls(self, protocol: str) -> ssl.SSLContext | None:
        return self._certificates.client_context(protocol) if self._certificates else None


def _address(url: str) -> tuple[str, int]:
    parts = urlsplit(url)
    return parts.hostname, parts.port


class Launcher:
    def __init__(self, binary: Path, folder: Path, defaults: dict[str, object]):
        self.binary, self._folder = binary, folder
        self._defaults = {"listen": "127.0.0.1:0", "workers": 2, "storage": {"directory": "data"}} | defaults
        self._gates: list[Gate] = []

    def __call__(
        self,
        text: str,
        *,
        admin: bool = False,
        tls: Certificates | None = None,
        env: dict[str, str] | None = None,
        folder: Path | None = None,
        wrapper: Sequence[str] = (),
    ) -> Gate:
        """Starts an instance and waits until it listens.

        Top-level keys that `text` leaves out are filled in, also on reload: `listen` (port 0), `workers`, `storage`
        (the `storage` fixture, else ./data), `zero_copy` and `redis` (from their fixtures), `admin` and `tls` (if asked
        for here). It runs in `folder`, by default a new one, behind the `wrapper` command if there is one.
        """
        defaults = dict(self._defaults)
        if admin:
            defaults["admin"] = {"listen": "127.0.0.1:0", "api_key": API_KEY}
        if tls:
            defaults["tls"] = {"cert": tls.cert, "key": tls.key}
        folder = folder or self._folder / f"gate{len(self._gates)}"
        folder.mkdir(exist_ok=True)
        gate = Gate([*wrapper, self.binary], folder, env, defaults, text, tls)
        self._gates.append(gate)
        gate.wait_until_ready()
        return gate

    def run(
        self, *arguments: object, cwd: Path | None = None, env: dict[str, str] | None = None, **options
    ) -> CompletedProcess:
        """Runs a subcommand to its end, by default in the test's folder."""
        result = run([self.binary, *arguments], cwd or self._folder, env, **options)
        assert "panicked at" not in str(result.stderr), result.stderr
        return result

    def close(self) -> None:
        for gate in self._gates:
            gate.kill()
            # pytest shows this only for a test that failed.
            print(f"--- {gate.config}\n{gate.stderr[-4000:]}{gate.stdout[-2000:]}")
        for gate in self._gates:
            assert "panicked at" not in gate.stderr, gate.stderr
