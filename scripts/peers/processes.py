"""The processes of one run: starting, watching, freezing and ending them."""

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from bench import cpu_seconds, memory_mib

from .system import RunFailed

START_SECONDS = 120


def family(pid: int) -> list[int]:
    """A process and all that descend from it."""
    children: list[str] = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            children += listing.read_text().split()
    return [pid, *(member for child in children for member in family(int(child)))]


def busy_seconds(pids: Iterable[int]) -> float:
    total = 0.0
    for pid in pids:
        with contextlib.suppress(OSError):
            total += cpu_seconds(pid)
    return total


class Processes:
    """None is reaped before `end`, so the CPU time of one that has exited can still be read."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.logs: dict[subprocess.Popen[bytes], Path] = {}
        self.peaks_mib: dict[int, float] = {}

    def start(self, command: list[str]) -> None:
        log = self.folder / f"{len(self.logs)}.log"
        # No proxy, cloud login or exporter of the caller's reaches a peer.
        env = {key: os.environ[key] for key in ("PATH", "JAVA_HOME") if key in os.environ}
        env |= {"HOME": str(self.folder), "TMPDIR": str(self.folder), "SPARK_LOCAL_IP": "127.0.0.1"}
        with log.open("wb") as file:
            process = subprocess.Popen(
                command,
                cwd=self.folder,
                env=env,
                stdin=subprocess.PIPE,
                stdout=file,
                stderr=file,
                process_group=0,
            )
        self.logs[process] = log

    def have_printed(self, text: str) -> bool:
        return all(text in log.read_text(errors="replace") for log in self.logs.values())

    def release(self) -> None:
        for process in self.logs:
            assert process.stdin
            process.stdin.close()

    def pids(self) -> list[int]:
        return [pid for process in self.logs for pid in family(process.pid)]

    def note_memory(self, pids: Iterable[int]) -> None:
        for pid in pids:
            # A process that has exited has no figures for memory.
            with contextlib.suppress(OSError, StopIteration):
                self.peaks_mib[pid] = memory_mib(pid, "VmHWM")

    def failure(self, reason: str) -> RunFailed:
        lines = [line for log in self.logs.values() for line in log.read_text(errors="replace").splitlines()]
        return RunFailed(f"{reason}; its log ends: {' '.join(lines[-2:])[-400:]}")

    def check_alive(self) -> None:
        for process in self.logs:
            ended = os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            if ended and ended.si_status != 0:
                raise self.failure(f"it ended with status {ended.si_status}")

    def wait_for(self, condition: Callable[[], bool], what: str) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not condition():
            self.check_alive()
            if time.monotonic() > deadline:
                raise self.failure(f"it did not {what} in {START_SECONDS} s")
            time.sleep(0.01)

    def send(self, number: signal.Signals) -> None:
        for process in self.logs:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, number)

    @contextlib.contextmanager
    def frozen(self) -> Iterator[None]:
        self.send(signal.SIGSTOP)
        try:
            yield
        finally:
            self.send(signal.SIGCONT)

    def end(self) -> None:
        """With no chance to flush: only what was written when the clock stopped may count."""
        self.send(signal.SIGKILL)
        self.release()
        for process in self.logs:
            process.wait(30)
