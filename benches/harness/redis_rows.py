"""Redis's CPU for an upload's charge, against the least that a script can do: one INCR."""

from .figures import Figure, Sample, Target
from .lab import Lab
from .process import HOST, BenchError, Process, output_of
from .servers import Bytegate
from .trials import Rounds, Trial, crowd

INCR_SCRIPT = "return redis.call('INCR', KEYS[1])"
# Every key exists beforehand, as in `crowd`. redis-benchmark writes its random numbers with twelve digits.
FILL_SCRIPT = "for n = 0, ARGV[1] - 1 do redis.call('SET', string.format('limiter:{ip:%012d}:attachments', n), 0) end"
CLIENTS = 100_000
IN_FLIGHT = 64  # as in `crowd`, so no call of bytegate's has more charges


def bare_script(connections: int, calls_per_second: int) -> Trial:
    """IN_FLIGHT calls at a time, spread over `connections`, each for one of CLIENTS keys picked at random."""

    def send(lab: Lab, redis: Process, script: str, calls: int) -> Sample:
        options = ["-q", "-h", HOST, "-p", redis.port, "-c", connections, "-P", IN_FLIGHT // connections]
        call = ["-n", calls, "-r", CLIENTS, "EVALSHA", script, 1, "limiter:{ip:__rand_int__}:attachments"]
        counted, before = increments(redis), redis.cpu_seconds()
        output_of(lab.on_load_core("redis-benchmark", *options, *call))
        seconds, made = redis.cpu_seconds() - before, increments(redis) - counted
        if made < calls:
            raise BenchError(f"Redis counted {made} of {calls} calls")
        return {Figure.REDIS_PER_REQUEST: seconds / made * 1e6}

    def rounds(lab: Lab) -> Rounds:
        with lab.redis() as redis:
            script = ask(redis, "SCRIPT", "LOAD", INCR_SCRIPT).strip()
            ask(redis, "EVAL", FILL_SCRIPT, 0, CLIENTS)
            while True:
                yield send(lab, redis, script, calls_per_second * lab.settings.seconds)

    return rounds


def ask(redis: Process, *words: object) -> str:
    return output_of(["redis-cli", "-e", "-h", HOST, "-p", redis.port, *words])


def increments(redis: Process) -> int:
    return int(ask(redis, "INFO", "commandstats").partition("cmdstat_incr:calls=")[2].partition(",")[0] or 0)


def redis_cpu_contenders() -> dict[str, Trial]:
    server = Bytegate(redis=True, behind_proxy=True)
    return {
        "one": crowd(server, 1),
        "100k": crowd(server, CLIENTS),
        "incr": bare_script(IN_FLIGHT, 100_000),
        "incr-pipelined": bare_script(1, 400_000),
    }


# The bound is on many clients, since a key that recurs in a call is read and written only once. It is against a
# limiter that makes a call for each request; the pipelined rival shows how much of that is saved system calls.
REDIS_CPU_TARGETS = [
    Target(Figure.REDIS_PER_REQUEST, 2.0 if (ours, rival) == ("100k", "incr") else None, (rival,), ours)
    for rival in ("incr", "incr-pipelined")
    for ours in ("100k", "one")
]
