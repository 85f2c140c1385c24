"""One run of one system on one input."""

import os
import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from .feeds import Feed
from .processes import Processes, busy_seconds, family
from .rows import Answers, RowCounter
from .system import RunFailed, System

POLL_SECONDS = 0.05
STALL_SECONDS = 45
RUN_SECONDS = 180


@dataclass(frozen=True)
class Figures:
    events: int
    seconds: float
    cpu_seconds: float
    peak_mib: float
    row_bytes: int
    other_bytes: int
    generator_cpu_seconds: float
    broker_cpu_seconds: float


def await_rows(system: System, processes: Processes, wanted: int, sending: Future[None]) -> None:
    counter, rows, pids = RowCounter(), 0, processes.pids()
    started = progressed = time.monotonic()
    while True:
        processes.note_memory(pids)
        before, rows = rows, counter.count(system.row_files(processes.folder))
        if rows >= wanted:
            return
        processes.check_alive()
        if sending.done():
            sending.result()
        now = time.monotonic()
        if rows > before:
            progressed = now
        if now - progressed > STALL_SECONDS or now - started > RUN_SECONDS:
            raise processes.failure(f"it had written {rows:,} of {wanted:,} rows after {now - started:.0f} s")
        time.sleep(POLL_SECONDS)


def measure(system: System, feed: Feed, answers: Answers, count: int, folder: Path) -> Figures:
    """The clock runs from when the system is ready until a reader finds all its rows."""
    processes, wanted = Processes(folder), answers.expected(count).rows
    with feed.source(count) as source, ThreadPoolExecutor(1) as sender:
        # Or this run's first sync would pay for what the last run left unwritten.
        os.sync()
        brokers = family(os.getpid())[1:]
        try:
            for command in system.commands(source, folder):
                processes.start(command)
            processes.wait_for(lambda: processes.have_printed(system.ready_text(source)), "start")
            processes.release()
            feed.prepare(source, count, system, processes)

            def clocks() -> tuple[float, ...]:
                return time.monotonic(), busy_seconds(pids), time.process_time(), busy_seconds(brokers)

            pids = processes.pids()
            before = clocks()
            await_rows(system, processes, wanted, sender.submit(feed.send, source))
            pids = processes.pids()
            seconds, cpu, generator, broker = (end - at for at, end in zip(before, clocks(), strict=True))
            processes.note_memory(pids)
        finally:
            processes.end()
    files = system.row_files(folder)
    answers.check(files, count)
    if cpu <= 0 or not processes.peaks_mib:
        raise RunFailed("its CPU time or memory could not be read")
    return Figures(
        events=count,
        seconds=seconds,
        cpu_seconds=cpu,
        peak_mib=sum(processes.peaks_mib.values()),
        row_bytes=sum(file.stat().st_size for file in files),
        other_bytes=sum(file.stat().st_size for file in system.other_files(folder)),
        generator_cpu_seconds=generator,
        broker_cpu_seconds=broker,
    )
