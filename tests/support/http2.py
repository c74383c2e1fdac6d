"""An HTTP/2 client that is driven stream by stream."""

import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import h2.config
import h2.connection
import h2.events

from .http1 import Response, authority, open_socket
from .wire import Fields, Headers


@dataclass
class Stream:
    id: int
    response: Response | None = None
    data: bytearray = field(default_factory=bytearray, repr=False)
    ended: bool = False
    reset_code: int | None = None


class _State(h2.connection.H2Connection):
    """The library takes any GOAWAY for the end, but after a graceful one the open streams go on."""

    def _receive_goaway_frame(self, frame) -> tuple[list, list]:
        event = h2.events.ConnectionTerminated()
        event.error_code = frame.error_code
        return [], [event]


class H2Connection:
    """By prior knowledge, or over TLS with a context that offers `h2`. `state` is the h2 library's connection."""

    def __init__(self, address: tuple[str, int], source: str | None = None, tls: ssl.SSLContext | None = None):
        self.socket = open_socket(address, source, tls)
        self.authority = authority(address)
        self.scheme = "https" if tls else "http"
        self.streams: dict[int, Stream] = {}
        self.goaway_code: int | None = None
        self._pings_answered = 0
        config = h2.config.H2Configuration(header_encoding="latin-1", validate_outbound_headers=False)
        self.state = _State(config)
        self.state.initiate_connection()
        self.ping()

    def open(self, method: str, target: str, headers: Fields = (), end: bool = False) -> Stream:
        stream = Stream(self.state.get_next_available_stream_id())
        self.streams[stream.id] = stream
        pseudo = [(":method", method), (":scheme", self.scheme), (":authority", self.authority), (":path", target)]
        self.state.send_headers(stream.id, [*pseudo, *Headers(headers)], end_stream=end)
        self.flush()
        return stream

    def send(self, stream: Stream, data: bytes, end: bool = False) -> int:
        """Sends as flow control allows and stops if the stream is reset. Returns how much was sent."""
        sent = 0
        while sent < len(data):
            self.wait(lambda: stream.reset_code is not None or self.window(stream) > 0)
            if stream.reset_code is not None:
                return sent
            size = min(self.window(stream), self.state.max_outbound_frame_size, len(data) - sent)
            self.state.send_data(stream.id, data[sent : sent + size])
            self.flush()
            sent += size
        if end and stream.reset_code is None:
            self.state.end_stream(stream.id)
            self.flush()
        return sent

    def send_trailers(self, stream: Stream, trailers: Fields) -> None:
        self.state.send_headers(stream.id, list(Headers(trailers)), end_stream=True)
        self.flush()

    def reset(self, stream: Stream, code: int) -> None:
        self.state.reset_stream(stream.id, code)
        self.flush()

    def window(self, stream: Stream) -> int:
        return self.state.local_flow_control_window(stream.id)

    def response(self, stream: Stream) -> Response:
        self.wait(lambda: stream.ended or stream.reset_code is not None)
        assert stream.ended, f"reset before the response was whole: {stream}"
        stream.response.body = bytes(stream.data)
        return stream.response

    def request(
        self, method: str, target: str, body: bytes | None = None, headers: Fields = (), declare: bool = True
    ) -> Response:
        fields = Headers(headers)
        if body is not None and declare:
            fields.setdefault("content-length", len(body))
        stream = self.open(method, target, fields, end=body is None)
        if body is not None:
            self.send(stream, body, end=True)
        return self.response(stream)

    def ping(self) -> None:
        """One round trip: whatever the server sent before it has been read."""
        answered = self._pings_answered
        self.state.ping(b"bytegate")
        self.flush()
        self.wait(lambda: self._pings_answered > answered)

    def flush(self) -> None:
        if data := self.state.data_to_send():
            self.socket.sendall(data)

    def wait(self, condition: Callable[[], object]) -> None:
        """Reads frames until `condition` holds."""
        while not condition():
            if not (data := self.socket.recv(1 << 18)):
                raise EOFError(f"the server closed the connection (GOAWAY code {self.goaway_code})")
            for event in self.state.receive_data(data):
                self._note(event)
            self.flush()

    def _note(self, event: h2.events.Event) -> None:
        stream = self.streams.get(getattr(event, "stream_id", 0))
        match event:
            case h2.events.ResponseReceived():
                stream.response = Response(int(event.headers[0][1]), Headers(event.headers[1:]))
            case h2.events.DataReceived():
                stream.data += event.data
                self.state.acknowledge_received_data(event.flow_controlled_length, stream.id)
            case h2.events.TrailersReceived():
                stream.response.trailers = Headers(event.headers)
            case h2.events.StreamEnded():
                stream.ended = True
            case h2.events.StreamReset() if stream:
                stream.reset_code = int(event.error_code)
            case h2.events.PingAckReceived():
                self._pings_answered += 1
            case h2.events.ConnectionTerminated():
                self.goaway_code = int(event.error_code)

    def close(self) -> None:
        self.socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_) -> None:
        self.close()
