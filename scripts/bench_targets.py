"""Measures what a gateway's hardware depends on, beside a yardstick for each. `scripts/bench` runs this."""

import contextlib
import http.client
import json
import os
import resource
import select
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from bench import (
    BATCH,
    RUNS,
    Gateway,
    cpu_seconds,
    events,
    measure,
    memory_mib,
    publish_packet,
    running,
    send_http,
)

PLAIN = """
[sources.sensors]
kind = "mqtt"
routes = { "city/traffic/#" = "traffic" }
"""
STREAM = """
[streams.NAME]
time = "timestamp"
[streams.NAME.columns]
sensor_id = "string"
district = "string"
lat = "double"
lon = "double"
speed_kmh = "double"
vehicle_count = "long"
timestamp = "timestamp"
"""
STEPS = [
    '{ plugin = "filter", with.keep = "speed_kmh >= 0" }',
    '{ plugin = "units", with = { column = "speed_kmh", from = "km/h", to = "m/s", as = "speed_ms" } }',
    '{ plugin = "threshold", with.rules = [{ name = "fast", when = "speed_kmh > 500" }] }',
]
IDLE_SECONDS = 20


def job(steps: int) -> str:
    """A config of one stream with no window, and the first so many of the steps."""
    listed = f"steps = [{', '.join(STEPS[:steps])}]\n"
    return PLAIN + STREAM.replace("NAME", "traffic").replace(
        "[streams.traffic.c", listed + "[streams.traffic.c"
    )


def bodies_of(sample: list[bytes], size: int) -> list[bytes]:
    return [b"\n".join(sample[at : at + size]) for at in range(0, len(sample), size)]


def ratio(runs: list[float], yardsticks: list[float]) -> float:
    """Of runs that took turns, so that a slow minute of the machine hit both sides of a pair."""
    return statistics.median(run / yardstick for run, yardstick in zip(runs, yardsticks, strict=True))


@contextlib.contextmanager
def warm(binary: str, more_config: str = "", base: str | None = None) -> Iterator[tuple[Gateway, Path]]:
    with tempfile.TemporaryDirectory(dir=Path(binary).parent) as name:
        with running(binary, Path(name), more_config, base):
            pass
        with running(binary, Path(name), more_config, base) as gateway:
            yield gateway, Path(name)


def metric(gateway: Gateway, name: str) -> float:
    """The sum over all labels."""
    connection = http.client.HTTPConnection("127.0.0.1", gateway.http_port)
    connection.request("GET", "/metrics")
    lines = connection.getresponse().read().decode().splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(name))


def bench_throughput(binary: str) -> None:
    sample = events(100 * BATCH)
    bodies = bodies_of(sample, BATCH) * 20

    def floor() -> float:
        with tempfile.NamedTemporaryFile() as file:
            Path(file.name).write_bytes(b"\n".join(sample))
            return float(subprocess.check_output([Path(binary).parent / "examples/floor", file.name, "20"]))

    def send(cores: int, gateway: Gateway) -> None:
        allowed = sorted(os.sched_getaffinity(0))[:cores]
        for thread in Path(f"/proc/{gateway.process.pid}/task").iterdir():
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread.name), allowed)
        send_http(gateway, bodies)

    def rate(cores: int) -> float:
        return measure(binary, 20 * len(sample), partial(send, cores), job(2))[0]

    bare, one, two = map(list, zip(*((floor(), rate(1), rate(2)) for _ in range(5)), strict=True))
    print(f"floor: {statistics.median(bare):,.0f} events/s on one core")
    print(f"HTTP on one core: {statistics.median(one):,.0f} events/s, {ratio(one, bare):.0%} of the floor")
    print(f"HTTP on two cores: {statistics.median(two):,.0f} events/s, {ratio(two, one):.2f} times one")


def bench_steps(binary: str) -> None:
    """The rates differ by less than the machine's noise, so the gateway's own clocks are read too."""
    bodies, per_event = bodies_of(events(100 * BATCH), BATCH) * 10, []

    def send(gateway: Gateway) -> None:
        send_http(gateway, bodies)
        if in_steps := metric(gateway, "edgehost_step_seconds_total"):
            rows = metric(gateway, "edgehost_step_rows_total") / len(STEPS)
            per_event.append(in_steps / rows)

    def run(steps: int) -> tuple[float, ...]:
        return measure(binary, len(bodies) * BATCH, send, job(steps))

    none, three = zip(*((run(0), run(3)) for _ in range(21)), strict=True)
    changes = [it[0] / yardstick[0] - 1 for it, yardstick in zip(three, none, strict=True)]
    low, middle, high = statistics.quantiles(changes)
    seconds = statistics.median(per_event)
    share = seconds * statistics.median(it[1] for it in three)
    print(
        f"three plugins against none: {middle:+.1%} events/s, quartiles {low:+.1%} and {high:+.1%}; "
        f"the calls take {seconds * 1e9:.0f} ns an event, {share:.1%} of the CPU time"
    )


def fsync_p99_ms(folder: Path, size_bytes: int) -> float:
    times = []
    with (folder / "probe").open("wb", buffering=0) as file:
        for _ in range(500):
            started = time.perf_counter()
            file.write(bytes(size_bytes))
            os.fdatasync(file.fileno())
            times.append((time.perf_counter() - started) * 1000)
            time.sleep(0.005)
    return statistics.quantiles(times, n=100)[98]


def bench_alerts(binary: str) -> None:
    """A hundred requests a second of a hundred events, of which the last raises an alert."""
    received: dict[int, float] = {}

    class Receiver(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self) -> None:
            alert = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            received.setdefault(json.loads(alert["row"])["vehicle_count"], time.perf_counter())
            self.wfile.write(b"HTTP/1.1 204 No Content\r\n\r\n")

    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        sink = f'sinks.hook = {{ kind = "webhook", routes.alerts = "http://127.0.0.1:{server.server_port}" }}'
        quiet, sent = bodies_of(events(99 * BATCH), 99), []
        with warm(binary, sink, job(3)) as (gateway, folder):
            connection, started = http.client.HTTPConnection("127.0.0.1", gateway.http_port), time.monotonic()
            for number, body in enumerate(quiet * 3):
                time.sleep(max(0, started + number / 100 - time.monotonic()))
                sent.append(time.perf_counter())
                connection.request(
                    "POST", "/v1/streams/traffic", body + b'\n{"speed_kmh":900,"vehicle_count":%d}' % number
                )
                assert json.load(connection.getresponse()) == {"accepted": 100}
            disk_ms = fsync_p99_ms(folder, len(quiet[0]))
    assert len(received) == len(sent), f"{len(received)} of {len(sent)} alerts came"
    cuts = statistics.quantiles([(received[at] - time) * 1000 for at, time in enumerate(sent)], n=100)
    print(
        f"send to alert at 10,000 events/s: median {cuts[49]:.1f} ms, p99 {cuts[98]:.1f} ms; "
        f"fsync p99 {disk_ms:.1f} ms"
    )


def bench_idle(binary: str) -> None:
    """After some events, whose windows are short so that they close."""

    def files(folder: Path) -> dict[Path, int]:
        return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}

    short = 'lake.commit_every = "1s"\nwindows.district_stats = { size = "1s", lateness = "1s" }'
    with warm(binary, short) as (gateway, folder):
        send_http(gateway, bodies_of(events(BATCH), 100))
        time.sleep(10)
        before, busy = files(folder), cpu_seconds(gateway.process.pid)
        time.sleep(IDLE_SECONDS)
        share = (cpu_seconds(gateway.process.pid) - busy) / IDLE_SECONDS
        changed, memory = (
            len(files(folder).items() ^ before.items()),
            memory_mib(gateway.process.pid, "VmRSS"),
        )
    print(f"idle for {IDLE_SECONDS} s: {share:.2%} of a core, {changed} files changed, {memory:.0f} MiB")


def send_as_devices(gateway: Gateway, devices: int, rounds: int) -> None:
    """Each device publishes at QoS 1, and waits for the PUBACK before its next message."""
    packets = [publish_packet(1, event) for event in events(BATCH)]
    with contextlib.ExitStack() as stack, select.epoll() as poller:
        sockets = {}
        for number in range(devices):
            device = stack.enter_context(socket.create_connection(("127.0.0.1", gateway.mqtt_port)))
            device.sendall(b"\x10\x11\0\4MQTT\4\2\0\x3c\0\5%05d" % number)
            sockets[device.fileno()] = device
            poller.register(device, select.EPOLLIN)
        left = dict.fromkeys(sockets, rounds)
        # A CONNACK has four bytes, as a PUBACK has.
        while left:
            ready = poller.poll(30)
            assert ready, "the gateway has stopped answering"
            for number, _ in ready:
                assert len(sockets[number].recv(4)) == 4
                if left[number] == 0:
                    del left[number]
                else:
                    left[number] -= 1
                    sockets[number].send(packets[(number + left[number]) % BATCH])


def bench_devices(binary: str) -> None:
    with warm(binary) as (gateway, _):
        started = time.monotonic()
        send_as_devices(gateway, 1000, 300)
        seconds, fsyncs = time.monotonic() - started, metric(gateway, "edgehost_journal_fsyncs_total")
    print(
        f"1,000 devices, one message in flight each: {300_000 / fsyncs:.0f} events per fsync, "
        f"{300_000 / seconds:,.0f} events/s"
    )


def bench_growth(binary: str) -> None:
    """CPU time, with as many events for each key, stream or connection."""
    sample = events(100 * BATCH)
    bodies = bodies_of(sample, BATCH)

    def cost(count: int, send: Callable[[Gateway], None], base: str) -> float:
        return count / measure(binary, count, send, base)[1]

    def of_events(times: int) -> float:
        return cost(times * 300_000, lambda gateway: send_http(gateway, bodies * 3 * times), job(2))

    def of_keys(times: int) -> float:
        window = (
            '[windows.w]\nfrom = "traffic"\nby = "sensor_id"\nsize = "1h"\ncolumns.speed = "avg(speed_kmh)"\n'
        )
        renamed = [
            body.replace(b"cam_", b"c%03d" % (at % (10 * times))) for at, body in enumerate(bodies * times)
        ]
        return cost(times * len(sample), lambda gateway: send_http(gateway, renamed), job(2) + window)

    def of_streams(times: int) -> float:
        names = [f"s{number}" for number in range(10 * times)]

        def send(gateway: Gateway) -> None:
            connection = http.client.HTTPConnection("127.0.0.1", gateway.http_port)
            for body in bodies[:10]:
                for name in names:
                    connection.request("POST", f"/v1/streams/{name}", body)
                    assert json.load(connection.getresponse()) == {"accepted": BATCH}

        return cost(
            len(names) * 10 * BATCH, send, job(0) + "".join(STREAM.replace("NAME", it) for it in names)
        )

    def of_connections(times: int) -> float:
        return cost(times * 10_000, lambda gateway: send_as_devices(gateway, 200 * times, 50), job(2))

    growths = {
        "300,000 events": of_events,
        "10,000 keys": of_keys,
        "10 streams": of_streams,
        "200 connections": of_connections,
    }
    for name, run in growths.items():
        growth = statistics.median(run(10) / run(1) for _ in range(RUNS))
        print(f"ten times {name}: {growth:.1f} times the CPU time", flush=True)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_NOFILE, (4096, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    parts = [bench_throughput, bench_steps, bench_alerts, bench_idle, bench_devices, bench_growth]
    for part in parts:
        if part.__name__.removeprefix("bench_") in sys.argv[2:] or not sys.argv[2:]:
            part(sys.argv[1])
