"""Measures workers that drain a Kafka topic into one lake. `scripts/bench workers` runs this."""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

from bench import ROOT, RUNS, broker, cpu_seconds, events, memory_mib
from confluent_kafka import Consumer, Producer, TopicPartition
from deltalake import DeltaTable

RECORDS = 1_500_000
PARTITIONS = 6
TIMEOUT_SECONDS = 300
OVERLAY = 'lake.commit_every = "1s"\n'


def fill(address: str) -> None:
    producer, sample = Producer({"bootstrap.servers": address, "compression.type": "lz4"}), events(50_000)
    for _ in range(RECORDS // len(sample)):
        for at, event in enumerate(sample):
            producer.produce("traffic-raw", event, partition=at % PARTITIONS)
        assert producer.flush(60) == 0


def drain(binary: str, address: str, count: int, folder: Path) -> tuple[float, float, float]:
    """Records a second until the lag is zero, records per CPU-second, and the largest peak in MiB."""
    group, cores, workers = uuid.uuid4().hex, sorted(os.sched_getaffinity(0)), []
    env = {"KAFKA_BROKERS": address, "LAKE_URL": f"{folder}/lake", "HTTP_LISTEN": "127.0.0.1:0"}
    env["EDGEHOST_CACHE_DIR"] = str(folder.parent)
    started, deadline = 0.0, time.monotonic() + TIMEOUT_SECONDS
    with contextlib.ExitStack() as stack:
        for at in range(count):
            overlay = folder / f"{at}.toml"
            overlay.write_text(f'data_dir = "{at}"\nsources.bus.group = "{group}"\n{OVERLAY}')
            command = ["taskset", "-c", str(cores[at]), binary, "-c", str(ROOT / "configs/worker.toml")]
            log = stack.enter_context((folder / f"{at}.log").open("w"))
            workers.append(
                stack.enter_context(subprocess.Popen([*command, "-c", overlay], stderr=log, env=env))
            )
            stack.callback(workers[-1].terminate)
        consumer = Consumer({"bootstrap.servers": address, "group.id": group})
        stack.callback(consumer.close)
        partitions = [TopicPartition("traffic-raw", number) for number in range(PARTITIONS)]
        while sum(it.offset for it in consumer.committed(partitions, 30)) < RECORDS:
            assert time.monotonic() < deadline
            if not started and any(": reading " in log.read_text() for log in folder.glob("*.log")):
                started = time.monotonic()
            time.sleep(0.05)
        seconds, busy = time.monotonic() - started, sum(cpu_seconds(worker.pid) for worker in workers)
        peak_mib = max(memory_mib(worker.pid, "VmHWM") for worker in workers)
    for table in ("bronze", "silver"):
        assert DeltaTable(f"{folder}/lake/{table}/traffic").to_pyarrow_dataset().count_rows() == RECORDS
    return RECORDS / seconds, RECORDS / busy, peak_mib


def main(binary: str) -> None:
    topics = dict.fromkeys(["traffic-raw", "pollution-raw"], PARTITIONS)
    with (
        tempfile.TemporaryDirectory(dir=Path(binary).parent) as name,
        broker(name, topics) as address,
    ):
        fill(address)
        runs: dict[int, list[tuple[float, float, float]]] = {1: [], 2: []}
        for count in [*runs] * RUNS:
            with tempfile.TemporaryDirectory(dir=name) as folder:
                runs[count].append(drain(binary, address, count, Path(folder)))
    for count, figures in runs.items():
        rate, per_cpu, peak = map(statistics.median, zip(*figures, strict=True))
        print(f"workers {count}: {rate:,.0f} records/s, {per_cpu:,.0f} per CPU-second, peak {peak:.0f} MiB")


if __name__ == "__main__":
    main(sys.argv[1])
