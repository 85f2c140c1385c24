"""Measures whether time and memory level off as a table ages and as a backlog grows.

`scripts/bench upkeep` runs this. After the binary, it takes other numbers of commits and of MiB.
"""

import base64
import contextlib
import http.client
import itertools
import random
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bench import BATCH, ROOT, RUNS, Gateway, events, memory_mib, running, send_http
from deltalake import DeltaTable

# Commits come about a thousand times as often as by default, so history is short too.
HURRIED = 'lake.commit_every = "1ms"\nlake.history = "1s"'
ROOMY = 'disk_limit = "8GiB"'
TIMED_COMMITS = 500
BODIES_AT_ONCE = 8
JOURNAL_MIB = 128


def command(binary: str, folder: Path, *args: str) -> None:
    configs = ["-c", str(ROOT / "configs/city.toml"), "-c", str(folder / "bench.toml")]
    done = subprocess.run([binary, *args, *configs], capture_output=True, text=True, env={})
    assert done.returncode == 0, done.stdout + done.stderr


def check_rows(binary: str, folder: Path, count: int) -> None:
    for table in ("bronze", "silver"):
        assert DeltaTable(f"{folder}/lake/{table}/traffic").to_pyarrow_dataset().count_rows() == count
    command(binary, folder, "audit")


def commit(gateway: Gateway, event: bytes) -> float:
    """Seconds from sending an event until silver, which comes after bronze, has it."""
    started, connection = time.monotonic(), http.client.HTTPConnection("127.0.0.1", gateway.http_port)
    connection.request("POST", "/v1/streams/traffic", event)
    assert connection.getresponse().status == 200
    connection.close()
    while not re.search("committed .* to silver/traffic", gateway.log.get(timeout=60)):
        pass
    return time.monotonic() - started


def age(binary: str, folder: Path, sample: list[bytes]) -> dict[str, float]:
    """Gives each event a commit, the last few after a restart each."""
    with running(binary, folder, HURRIED) as gateway:
        seconds = [commit(gateway, event) for event in sample[:-RUNS]][-TIMED_COMMITS:]
        peak_mib = memory_mib(gateway.process.pid, "VmHWM")
    until_ready, until_commit = [], []
    for event in sample[-RUNS:]:
        with running(binary, folder, HURRIED) as gateway:
            until_ready.append(gateway.start_seconds)
            until_commit.append(gateway.start_seconds + commit(gateway, event))
    return {
        "commit, median ms": 1000 * statistics.median(seconds),
        "commit, mean ms": 1000 * statistics.mean(seconds),
        "start until ready, ms": 1000 * statistics.median(until_ready),
        "start until the first commit, ms": 1000 * statistics.median(until_commit),
        "peak MiB": peak_mib,
        "files in silver's folder": sum(it.is_file() for it in (folder / "lake/silver").rglob("*")),
    }


def warm_up(binary: str, folder: Path) -> None:
    """Compiling the plugins takes more memory than anything that is measured here."""
    with running(binary, folder):
        pass


def bench_commits(binary: str, folder: Path, count: int) -> None:
    sample, few = events(count), count // 10
    warm_up(binary, folder)
    young = age(binary, folder, sample[:few])
    old = age(binary, folder, sample[few:])
    check_rows(binary, folder, count)
    print(f"at {few:,} and at {count:,} commits")
    for name in young:
        print(f"{name}: {young[name]:.1f}, {old[name]:.1f} ({old[name] / young[name]:.2f} times)", flush=True)


def noisy_bodies() -> list[bytes]:
    """Events with 1 KiB that does not compress, so that a backlog builds quickly."""
    draw = random.Random(1)
    noisy = [
        b'%s, "image": "%s"}' % (it[:-1], base64.b64encode(draw.randbytes(768))) for it in events(64 * BATCH)
    ]
    return [b"\n".join(noisy[at : at + BATCH]) for at in range(0, len(noisy), BATCH)]


def deliver(binary: str, folder: Path) -> None:
    """Loading an empty file returns once all that came before it is in the lake."""
    (folder / "empty").touch()
    command(binary, folder, "load", "traffic", str(folder / "empty"))


def mib_in(folder: Path) -> float:
    size_bytes = 0
    for path in folder.iterdir():
        with contextlib.suppress(FileNotFoundError):
            size_bytes += path.stat().st_size
    return size_bytes / (1 << 20)


def send_round(gateway: Gateway, folder: Path, bodies: list[bytes]) -> None:
    """Stays only a little ahead of the pipeline, or the backlog would end far larger than was asked for."""
    while mib_in(folder / "data/journal") > JOURNAL_MIB:
        assert gateway.process.poll() is None
        time.sleep(0.01)
    send_http(gateway, bodies)


def bench_backlog(binary: str, behind: Path, level: Path, size_mib: int) -> None:
    bodies, rounds = itertools.cycle(noisy_bodies()), list[list[bytes]]()
    for folder in (behind, level):
        warm_up(binary, folder)
    # No lake can be made where a file is.
    shutil.rmtree(behind / "lake", ignore_errors=True)
    (behind / "lake").touch()
    with running(binary, behind, ROOMY) as gateway:
        pid = gateway.process.pid
        while (reached_mib := mib_in(behind / "data/outbox")) < size_mib:
            rounds.append(list(itertools.islice(bodies, BODIES_AT_ONCE)))
            send_round(gateway, behind, rounds[-1])
        peaks = {"builds": memory_mib(pid, "VmHWM")}
        # This starts the peak afresh.
        Path(f"/proc/{pid}/clear_refs").write_text("5")
        (behind / "lake").unlink()
        deliver(binary, behind)
        peaks["drains"] = memory_mib(pid, "VmHWM")
    with running(binary, level, ROOMY) as gateway:
        for sent in rounds:
            send_round(gateway, level, sent)
        deliver(binary, level)
        usual = memory_mib(gateway.process.pid, "VmHWM")
    count = len(rounds) * BODIES_AT_ONCE * BATCH
    for folder in (behind, level):
        check_rows(binary, folder, count)
    print(f"peak memory for {count:,} events, with no backlog: {usual:.0f} MiB")
    for name, peak in peaks.items():
        print(f"while {reached_mib:,.0f} MiB of backlog {name}: {peak:.0f} MiB ({peak / usual:.2f} times)")


def main(binary: str, commits: int = 10_000, size_mib: int = 1024) -> None:
    with tempfile.TemporaryDirectory(dir=Path(binary).parent) as name:
        aging, behind, level = (Path(tempfile.mkdtemp(dir=name)) for _ in range(3))
        bench_commits(binary, aging, commits)
        bench_backlog(binary, behind, level, size_mib)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
