"""Other people's servers, started on free ports."""

import os
from pathlib import Path

from .ports import free_port
from .process import Process


class RedisServer(Process):
    """One Redis that keeps nothing on disk. Give the `port` of a killed one to restart it empty."""

    def __init__(self, folder: Path, *options: str, port: int | None = None):
        self.port = port or free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        super().__init__(["redis-server", "--bind", "127.0.0.1", "--port", self.port, "--save", "", *options], folder)
        self.wait_for_port(self.port)


class S3Server(Process):
    """s3s-fs, which verifies signatures and checksums. `files` is the folder of its one bucket."""

    ACCESS_KEY, SECRET_KEY, BUCKET = "AKEXAMPLE", "secret-for-the-tests", "files"

    def __init__(self, folder: Path):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.files = folder / "s3" / self.BUCKET
        self.files.mkdir(parents=True)
        keys = ["--access-key", self.ACCESS_KEY, "--secret-key", self.SECRET_KEY]
        super().__init__(["s3s-fs", "--host", "127.0.0.1", "--port", port, *keys, self.files.parent], folder)
        self.wait_for_port(port)


class Nginx(Process):
    """One nginx process with one server, whose directives are `server`."""

    def __init__(self, folder: Path, server: str):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        scratch = "".join(
            f"{kind}_temp_path nginx-{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        )
        config = folder / "nginx.conf"
        config.write_text(f"""
            {"user root;" if os.geteuid() == 0 else ""}
            daemon off; master_process off; pid nginx.pid; error_log stderr;
            events {{}}
            http {{
                access_log off; client_max_body_size 0; {scratch}
                server {{ listen 127.0.0.1:{self.port}; {server} }}
            }}
        """)
        super().__init__(["nginx", "-e", "stderr", "-p", folder, "-c", config], folder)
        self.wait_for_port(self.port)
