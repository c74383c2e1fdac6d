"""An HTTP/1 client that sends exactly what it is told to."""

import json
import socket
import ssl
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Self

from .waiting import PATIENCE
from .wire import LAST_CHUNK, Fields, Headers, Wire, chunk

# Bytes go out with a Content-Length, any other iterable as one chunk per item.
Body = bytes | Iterable[bytes] | None


@dataclass
class Response:
    status: int
    headers: Headers
    body: bytes = field(default=b"", repr=False)
    trailers: Headers = field(default_factory=Headers, repr=False)

    @property
    def text(self) -> str:
        return self.body.decode()

    def json(self) -> Any:
        return json.loads(self.body)

    def number(self, header: str) -> int:
        return int(self.headers[header])


def open_socket(
    address: tuple[str, int], source: str | None = None, tls: ssl.SSLContext | None = None
) -> socket.socket:
    """`source` is the address to come from: any of 127.0.0.0/8 makes another client."""
    sock = socket.create_connection(address, PATIENCE, (source, 0) if source else None)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return tls.wrap_socket(sock, server_hostname=address[0]) if tls else sock


def authority(address: tuple[str, int]) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Connection(Wire):
    def __init__(self, address: tuple[str, int], source: str | None = None, tls: ssl.SSLContext | None = None):
        super().__init__(open_socket(address, source, tls))
        self.authority = authority(address)

    def head(
        self, method: str, target: str, headers: Fields = (), length: int | None = None, chunked: bool = False
    ) -> bytes:
        fields = Headers(headers)
        fields.setdefault("Host", self.authority)
        if length is not None:
            fields.setdefault("Content-Length", length)
        if chunked:
            fields.setdefault("Transfer-Encoding", "chunked")
        return f"{method} {target} HTTP/1.1\r\n".encode() + fields.encode()

    def send_head(
        self, method: str, target: str, headers: Fields = (), length: int | None = None, chunked: bool = False
    ) -> None:
        self.send(self.head(method, target, headers, length, chunked))

    def send_request(self, method: str, target: str, body: Body = None, headers: Fields = ()) -> None:
        if body is None:
            self.send_head(method, target, headers)
        elif isinstance(body, bytes):
            self.send(self.head(method, target, headers, len(body)) + body)
        else:
            self.send_head(method, target, headers, chunked=True)
            for data in body:
                self.send(chunk(data))
            self.send(LAST_CHUNK)

    def request(self, method: str, target: str, body: Body = None, headers: Fields = ()) -> Response:
        """Writes the whole request, and only then reads the final response."""
        self.send_request(method, target, body, headers)
        while (response := self.response(method)).status < 200:
            pass
        return response

    def response_head(self) -> Response:
        _, (_, status, *_), headers = self.read_head()
        return Response(int(status), headers)

    def response(self, method: str = "GET") -> Response:
        """The next response, which may be an interim one."""
        response = self.response_head()
        if method == "HEAD" or response.status < 200 or response.status in (204, 304):
            return response
        if response.headers.chunked:
            response.body = b"".join(self.read_chunks())
            response.trailers = self.trailers
        elif "content-length" in response.headers:
            response.body = b"".join(self.read_exactly(response.number("content-length")))
        else:
            response.body = self.read_until_closed()
        return response

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_) -> None:
        self.close()
