"""What a system must write, and readers of what it wrote that share no code with it."""

import contextlib
import functools
import json
import math
from dataclasses import dataclass
from pathlib import Path

import duckdb
import pyarrow.parquet  # type: ignore[import-untyped]

from .system import KMH_PER_MPH, TOP_KMH, RunFailed


@dataclass(frozen=True)
class Expected:
    rows: int
    mph_sum: float


class Answers:
    """The right result for the first events of a list."""

    def __init__(self, events: list[bytes]) -> None:
        self.events = events

    @functools.cached_property
    def speeds(self) -> list[float]:
        return [float(event.partition(b'"speed_kmh": ')[2].partition(b",")[0]) for event in self.events]

    def expected(self, count: int) -> Expected:
        kept = [speed for speed in self.speeds[:count] if 0 <= speed <= TOP_KMH]
        return Expected(len(kept), math.fsum(kept) / KMH_PER_MPH)

    def check(self, files: list[Path], count: int) -> None:
        expected = self.expected(count)
        # Each event has a timestamp of its own. A row counts only if no field was lost on the way.
        whole = " and ".join(f'"{field}" is not null' for field in json.loads(self.events[0]))
        query = f"""select count(*), count(distinct "timestamp") filter ({whole}), sum(speed_mph)
            from read_parquet($files, union_by_name = true)"""
        with duckdb.connect() as reader:
            ((rows, distinct, mph_sum),) = reader.execute(query, {"files": list(map(str, files))}).fetchall()
        if not rows == distinct == expected.rows:
            raise RunFailed(f"it wrote {rows:,} rows, {distinct:,} whole and distinct, for {expected.rows:,}")
        if not math.isclose(mph_sum or 0, expected.mph_sum, rel_tol=1e-9):
            raise RunFailed(f"its speed_mph sums to {mph_sum}, not {expected.mph_sum}")


class RowCounter:
    """Reads each file's footer once, as it runs on the clock."""

    def __init__(self) -> None:
        self.rows: dict[Path, int] = {}

    def count(self, files: list[Path]) -> int:
        for file in files:
            if file not in self.rows:
                # A file that is still being written has no footer.
                with contextlib.suppress(OSError, ValueError):
                    self.rows[file] = pyarrow.parquet.read_metadata(file).num_rows
        return sum(self.rows.values())
