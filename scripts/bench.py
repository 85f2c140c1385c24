"""Measures a gateway on loopback. `scripts/bench` builds what it needs and runs this."""

import contextlib
import http.client
import json
import os
import queue
import random
import re
import socket
import statistics
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic
from deltalake import DeltaTable

ROOT = Path(__file__).resolve().parents[1]
RUNS = 3
BATCH = 1000
OVERLAY = """
data_dir = "data"
lake.url = "lake"
http.listen = "127.0.0.1:0"
sources.sensors.listen = "127.0.0.1:0"
"""


def events(count: int) -> list[bytes]:
    """Seeded traffic events of about 250 bytes, with two fields that no column reads."""
    draw, start = random.Random(1), time.time()
    made = (
        {
            "sensor_id": f"cam_{draw.randrange(1000):04}",
            "district": draw.choice(["Centre", "Nord", "Sud", "Est", "Ouest"]),
            "lat": round(draw.uniform(48.81, 48.9), 6),
            "lon": round(draw.uniform(2.27, 2.42), 6),
            "speed_kmh": round(draw.uniform(5, 130), 1),
            "vehicle_count": draw.randrange(60),
            "timestamp": datetime.fromtimestamp(start + number / 1000, UTC).isoformat(),
            "firmware": "roadside-camera/4.12.7-stable",
            "lane": draw.choice(["inbound-left", "inbound-right", "outbound"]),
        }
        for number in range(count)
    )
    return [json.dumps(event).encode() for event in made]


@dataclass
class Gateway:
    process: subprocess.Popen[str]
    http_port: int
    mqtt_port: int
    start_seconds: float
    configs: list[str]
    # The lines that it has logged since it was ready.
    log: queue.SimpleQueue[str]


def cpu_seconds(pid: int) -> float:
    # The process's own clock, as clock_getcpuclockid names it; /proc counts only in hundredths.
    return time.clock_gettime((~pid << 3) | 2)


def memory_mib(pid: int, key: str) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) / 1024


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as unused:
        return f"127.0.0.1:{unused.getsockname()[1]}"


@contextlib.contextmanager
def broker(folder: str, partitions: dict[str, int]) -> Iterator[str]:
    """The address of an Apache Kafka of one node, which has these topics."""
    address = free_address()
    controller = free_address()
    settings = f"""
        node.id=1
        process.roles=broker,controller
        controller.quorum.voters=1@{controller}
        controller.listener.names=CONTROLLER
        listeners=PLAINTEXT://{address},CONTROLLER://{controller}
        log.dirs=kafka
        offsets.topic.replication.factor=1
    """
    Path(folder, "kafka.properties").write_text(settings)
    jars = subprocess.check_output(ROOT / "scripts/fetch-kafka", text=True).strip()
    java = ["java", "-Xmx1g", "-Dorg.slf4j.simpleLogger.defaultLogLevel=error", "-cp", f"{jars}/*"]
    storage = ["format", "--cluster-id", "ZWRnZWhvc3QtYmVuY2gtMQ", "--config", "kafka.properties"]
    subprocess.check_output([*java, "kafka.tools.StorageTool", *storage], cwd=folder)
    with subprocess.Popen([*java, "kafka.Kafka", "kafka.properties"], cwd=folder) as process:
        try:
            admin = AdminClient({"bootstrap.servers": address, "log_level": 0})
            admin.list_topics(timeout=120)
            for name, count in partitions.items():
                admin.create_topics([NewTopic(name, count, 1)])[name].result(60)
            yield address
        finally:
            process.kill()


@contextlib.contextmanager
def running(binary: str, folder: Path, more_config: str = "", base: str | None = None) -> Iterator[Gateway]:
    """`base` is the text of a config to use in place of city.toml."""
    (folder / "bench.toml").write_text(OVERLAY + more_config)
    (folder / "base.toml").write_text(base or "")
    under = folder / "base.toml" if base else ROOT / "configs/city.toml"
    configs = ["--config", str(under), "--config", str(folder / "bench.toml")]
    command = [binary, *configs]
    started, log = time.monotonic(), ""
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env={}) as process:
        assert process.stderr
        for line in process.stderr:
            log += line
            if "INFO ready" in line:
                break
        http_port, mqtt_port = map(int, re.findall(r"listening on \w+://127.0.0.1:(\d+)", log))
        # A full pipe would hold up the thread that logs.
        later = queue.SimpleQueue[str]()
        reader = threading.Thread(target=list, args=[map(later.put, process.stderr)])
        reader.start()
        try:
            yield Gateway(process, http_port, mqtt_port, time.monotonic() - started, configs, later)
        finally:
            process.terminate()
            reader.join(30)


def send_http(gateway: Gateway, bodies: list[bytes], pause_seconds: float = 0) -> None:
    def send(share: list[bytes]) -> None:
        connection, started = http.client.HTTPConnection("127.0.0.1", gateway.http_port), time.monotonic()
        for sent, body in enumerate(share):
            time.sleep(max(0, started + sent * pause_seconds - time.monotonic()))
            connection.request("POST", "/v1/streams/traffic", body)
            answer = connection.getresponse()
            assert answer.status == 200, answer.read()
            answer.read()

    senders = 1 if pause_seconds else 4
    with ThreadPoolExecutor(senders) as pool:
        list(pool.map(send, [bodies[at::senders] for at in range(senders)]))


def publish_packet(packet_id: int, event: bytes) -> bytes:
    body = b"\0\x0ecity/traffic/x" + struct.pack(">H", packet_id) + event
    return bytes([0x32, len(body) & 127 | 128, len(body) >> 7]) + body


def send_mqtt(gateway: Gateway, batches: list[bytes]) -> None:
    """QoS 1 on one connection, a batch in flight at a time."""
    with socket.create_connection(("127.0.0.1", gateway.mqtt_port)) as connection:
        connection.sendall(b"\x10\x0d\0\4MQTT\4\2\0\x3c\0\1b")
        connection.recv(4, socket.MSG_WAITALL)
        for batch in batches:
            connection.sendall(batch)
            assert len(connection.recv(4 * BATCH, socket.MSG_WAITALL)) == 4 * BATCH


def measure(
    binary: str, count: int, send: Callable[[Gateway], None], base: str | None = None
) -> tuple[float, float, float]:
    """Events a second until all are committed, events per CPU-second, and peak MiB, on a warm start."""
    with tempfile.TemporaryDirectory(dir=Path(binary).parent) as name:
        with running(binary, Path(name), base=base):
            pass
        # Or this run's first sync would pay for what the last run left unwritten.
        os.sync()
        with running(binary, Path(name), base=base) as gateway:
            started, cpu_before = time.monotonic(), cpu_seconds(gateway.process.pid)
            send(gateway)
            # Loading an empty file returns once all that came before it is in the lake.
            (Path(name) / "empty").touch()
            subprocess.run(
                [binary, "load", *gateway.configs, "traffic", f"{name}/empty"],
                check=True,
                capture_output=True,
            )
            seconds, busy = time.monotonic() - started, cpu_seconds(gateway.process.pid) - cpu_before
            peak_mib = memory_mib(gateway.process.pid, "VmHWM")
        for layer in ("bronze", "silver"):
            tables = map(DeltaTable, Path(name, "lake", layer).iterdir())
            assert sum(table.to_pyarrow_dataset().count_rows() for table in tables) == count
    return count / seconds, count / busy, peak_mib


def bench_gateway(binary: str) -> None:
    sample = events(100 * BATCH)
    print(f"events of {statistics.mean(map(len, sample)):.0f} bytes; medians of {RUNS} runs")
    batches = [sample[at : at + BATCH] for at in range(0, len(sample), BATCH)]
    bodies = [b"\n".join(batch) for batch in batches]
    packets = [b"".join(publish_packet(at + 1, event) for at, event in enumerate(batch)) for batch in batches]
    small = [b"\n".join(sample[at : at + 100]) for at in range(0, len(sample), 100)]
    loads: dict[str, tuple[int, Callable[[Gateway], None]]] = {
        "HTTP, full load": (2_000_000, lambda gateway: send_http(gateway, bodies * 20)),
        "MQTT QoS 1, full load": (2_000_000, lambda gateway: send_mqtt(gateway, packets * 20)),
        "HTTP, 10,000 events/s": (200_000, lambda gateway: send_http(gateway, small * 2, 0.01)),
    }
    for name, (count, send) in loads.items():
        runs = [measure(binary, count, send) for _ in range(RUNS)]
        rate, per_cpu, peak = (statistics.median(figures) for figures in zip(*runs, strict=True))
        print(f"{name}: {rate:,.0f} events/s, {per_cpu:,.0f} per CPU-second, peak {peak:.0f} MiB", flush=True)

    with tempfile.TemporaryDirectory(dir=Path(binary).parent) as folder:
        for start in ("cold", "warm"):
            with running(binary, Path(folder)) as gateway:
                idle_mib = memory_mib(gateway.process.pid, "VmRSS")
                print(f"{start} start: {gateway.start_seconds:.2f} s, then {idle_mib:.0f} MiB")


def bench_forwarding(binary: str) -> None:
    """From sending one event over HTTP to a Kafka consumer having it."""
    with tempfile.TemporaryDirectory(dir=Path(binary).parent) as folder, contextlib.ExitStack() as stack:
        address = stack.enter_context(broker(folder, {"raw": 1}))
        sink = f'sinks.k = {{ kind = "kafka", brokers = "{address}", routes."bronze/traffic" = "raw" }}'
        consumer = Consumer({"bootstrap.servers": address, "group.id": "bench", "fetch.wait.max.ms": 1})
        stack.callback(consumer.close)
        consumer.assign([TopicPartition("raw", 0, 0)])
        gateway, milliseconds = stack.enter_context(running(binary, Path(folder), sink)), []
        connection = http.client.HTTPConnection("127.0.0.1", gateway.http_port)
        for event in events(1010):
            started = time.monotonic()
            connection.request("POST", "/v1/streams/traffic", event)
            message = consumer.poll(30)
            milliseconds.append((time.monotonic() - started) * 1000)
            assert message and message.value() == event and connection.getresponse().read()
    percentiles = statistics.quantiles(milliseconds[10:], n=100)
    print(f"HTTP to a Kafka consumer: median {percentiles[49]:.1f} ms, p99 {percentiles[98]:.1f} ms")


def bench_plugins(binary: str, plugins: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, draw = Path(name), random.Random(1)
        speeds = (json.dumps({"velocity": draw.uniform(0, 300)}) for _ in range(4096))
        (folder / "events").write_text("\n".join(speeds))
        (folder / "speed.py").write_text((ROOT / "examples/python-plugin/speed.py").read_text())
        build = ["componentize-py", "--quiet", "--wit-path", str(ROOT / "wit"), "--world", "step-plugin"]
        subprocess.run([*build, "componentize", "speed", "--output", "python.wasm"], cwd=folder, check=True)
        units = ["--with", "column=velocity", "--with", "from=m/s", "--with", "to=km/h"]
        for path, settings in [
            (plugins / "kmh.wasm", []),
            (plugins / "units.wasm", units),
            (folder / "python.wasm", []),
        ]:
            command = [binary, "plugin", "test", str(path), "--input", "events", "--bench", *settings]
            env, times, seconds = {"EDGEHOST_CACHE_DIR": name}, [], []
            for _ in range(RUNS):
                started = time.monotonic()
                printed = subprocess.run(
                    command, cwd=folder, env=env, check=True, capture_output=True, text=True
                )
                seconds.append(time.monotonic() - started)
                times.append(float(re.findall(r"([\d.]+) ns an event", printed.stderr)[-1]))
            print(
                f"{path.name}: {path.stat().st_size / 1024:,.0f} KiB, "
                f"{statistics.median(times)} ns an event, {seconds[0] - min(seconds):.1f} s to compile"
            )


if __name__ == "__main__":
    binary_path, plugin_folder, part = sys.argv[1:]
    if part == "gateway":
        bench_gateway(binary_path)
        bench_forwarding(binary_path)
    else:
        bench_plugins(binary_path, Path(plugin_folder))
