"""The Lua scripts beside those of the earlier format, and on servers whose Lua has less than Redis's."""

import socket
import struct
import threading
from pathlib import Path

import pytest

from support.gate import one_bucket
from support.redis_servers import DOWN, command, use_redis
from support.storage import answer
from support.uploads import KB, MB, begin_upload, spent, usage

KEY = "bytegate:1:{ip:127.0.0.1}:uploads:"
FORMAT_1 = (Path(__file__).parent / "format1/charge.lua").read_text()


@pytest.mark.parametrize("algorithm", ["window", "gcra"])
def test_instances_of_both_formats_share_one_quota_and_its_slots(bytegate, storage, servers, algorithm):
    server = servers.single()

    def charge_as_format_1(size: int, max_slots: int = -1) -> bool:
        numbers = [algorithm == "gcra", 30 * 86_400e6, 10, MB, 0, 1, size, 0, 0, 0, max_slots, 0, 0, 0, 0]
        reply = command(server.port, "EVAL", FORMAT_1, 1, KEY, struct.pack("<15d8s", *numbers, b"slot0001"))
        return struct.unpack_from("<2d", reply)[1] == 1

    quota = {"reset_after": "30d", "limit": 10, "file_size_limit": MB, "max_concurrent": 2, "algorithm": algorithm}
    gate = bytegate(use_redis(url=server.url) + one_bucket(**quota))
    for _ in range(3):
        assert charge_as_format_1(100 * KB)
        assert gate.put("/a", bytes(100 * KB)).status == 200
    assert spent(gate) == (6, pytest.approx(600 * KB, abs=100))

    storage.script(answer(500, stall=True))
    with begin_upload(gate, storage, 100 * KB, of=100 * KB) as failing:
        assert [charge_as_format_1(100 * KB, max_slots) for max_slots in (1, 2)] == [False, True]
        assert usage(gate)["in_flight"] == 2
        storage.release()
        assert failing.response().status == 500
    assert spent(gate) == (8, pytest.approx(700 * KB, abs=100))
    assert gate.put("/a", bytes(200 * KB)).status == 200
    assert [charge_as_format_1(size) for size in (101 * KB, 100 * KB)] == [False, True]
    assert gate.put("/a").status == 429


# What Lua 5.1 has and 5.4, which Dragonfly runs, has not. Dragonfly brings back `unpack` and part of `table`.
WITHOUT_OLD_LUA = b"""
local function without(library, names)
  local kept = {}
  for name, value in pairs(library) do
    if not string.find(names, ' ' .. name .. ' ', 1, true) then kept[name] = value end
  end
  return kept
end
local math = without(math, ' frexp ldexp pow mod log10 cosh sinh tanh atan2 ')
local string, table = without(string, ' gfind '), without(table, ' maxn getn setn foreach foreachi ')
local loadstring, setfenv, getfenv, bit
"""


def relay_with_prelude(listener: socket.socket, port: int) -> None:
    """Puts WITHOUT_OLD_LUA before each script. Its hash changes, so clients have to send it every time."""

    def commands(client: socket.socket, server: socket.socket) -> None:
        with client.makefile("rb") as incoming:
            while line := incoming.readline():
                words = [incoming.read(int(incoming.readline()[1:]) + 2)[:-2] for _ in range(int(line[1:]))]
                if words[0] == b"EVAL":
                    words[1] = WITHOUT_OLD_LUA + words[1]
                server.sendall(line + b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words))

    def replies(client: socket.socket, server: socket.socket) -> None:
        while data := server.recv(1 << 16):
            client.sendall(data)

    def pump(direction, *ends: socket.socket) -> None:
        try:
            direction(*ends)
        except OSError:
            pass
        finally:
            for end in ends:
                end.close()

    while True:
        try:
            ends = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
        except OSError:
            return
        for direction in (commands, replies):
            threading.Thread(target=pump, args=(direction, *ends), daemon=True).start()


def test_a_large_gcra_quota_needs_nothing_that_later_versions_of_lua_dropped(bytegate, storage, servers):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=relay_with_prelude, args=(listener, servers.single().port), daemon=True).start()
        redis = use_redis(url=f"redis://127.0.0.1:{listener.getsockname()[1]}")
        quota = {"algorithm": "gcra", "file_size_limit": "50GB", "max_concurrent": 5}
        gate = bytegate(redis + one_bucket(reset_after="1d", **quota), admin=True)
        assert gate.api("check", bucket="uploads", client="ip:127.0.0.1", bytes=40 * 10**9).json()["result"]["allowed"]
        assert [gate.put("/a", bytes(KB)).status for _ in range(40)] == [200] * 40
        storage.script(answer(500))
        assert gate.put("/a", bytes(MB)).status == 500
        assert gate.reload(redis + one_bucket(reset_after="2d", **quota))
        assert gate.put("/a", bytes(KB)).number("x-ratelimit-sent-bytes") > 39 * 10**9
        assert gate.api("reset", client="ip:127.0.0.1").status == 200
        assert spent(gate) == (0, 0) and DOWN not in gate.stderr
        listener.shutdown(socket.SHUT_RDWR)
