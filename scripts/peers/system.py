"""The job that all systems do, and what the benchmark needs to know of each."""

import json
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

CORES = len(os.sched_getaffinity(0))
# The events' speeds are 5 to 130, so this drops about one in six.
TOP_KMH = 110
KMH_PER_MPH = 1.609344
# For the systems that write by the clock. The last write is waited for, so it is short beside a run.
FLUSH_SECONDS = 1
HTTP_PATH = "/v1/streams/traffic"
HTTP_CONNECTIONS = 16
MQTT_TOPIC = "city/traffic/x"
MQTT_IN_FLIGHT = 32_768
# A subscriber is frozen while its queue is filled, and must not be taken for dead.
MQTT_KEEP_ALIVE_SECONDS = 600
# edgehost's own fetch settings, for the peers too: by default, librdkafka rests for a second whenever its
# queue is full.
KAFKA_OPTIONS = {"fetch.queue.backoff.ms": "10", "fetch.wait.max.ms": "100"}


class RunFailed(Exception):
    """A system did not start, stopped, stalled, or wrote the wrong rows."""


@dataclass(frozen=True)
class Source:
    """Where one run's events come from."""

    kind: str
    address: str = ""
    topics: tuple[str, ...] = ()
    group: str = ""
    file: str = ""


class System(ABC):
    name: str
    # What pip installs; the first is the one whose version is reported.
    packages: tuple[str, ...] = ()
    # For each input that it takes, the events of a run: what keeps it busy for some seconds.
    counts: dict[str, int]
    # How it is set up, for the report.
    note: str
    joins_kafka_group = True
    # The interpreter of its venv, or edgehost's binary.
    program = ""

    @abstractmethod
    def commands(self, source: Source, folder: Path) -> list[list[str]]:
        """The processes of a run. They start in `folder`, and write to `out` in it."""

    def ready_text(self, source: Source) -> str:
        """What each process prints when it has started."""
        return "ready\n"

    def row_files(self, folder: Path) -> list[Path]:
        """The Parquet files with the job's rows that a reader would take now."""
        found = (folder / "out").rglob("*.parquet")
        return [it for it in found if not any(part[0] in "._" for part in it.relative_to(folder).parts)]

    def other_files(self, folder: Path) -> list[Path]:
        """Parquet that it stores beside the job's rows."""
        return []

    def job(self, name: str, **settings: object) -> list[str]:
        script = Path(__file__).parent / "jobs" / f"{name}_job.py"
        shared = {"top_kmh": TOP_KMH, "kmh_per_mph": KMH_PER_MPH, "flush_seconds": FLUSH_SECONDS}
        return [self.program, "-u", str(script), json.dumps(shared | settings)]
