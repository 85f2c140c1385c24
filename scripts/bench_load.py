"""Measures `edgehost load` on generated taxi trips. `scripts/bench load` runs this."""

import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import duckdb
from bench import ROOT, RUNS
from deltalake import DeltaTable

MONTH_ROWS = 4_600_000
# One month in the TLC's layout, roughly in order of time. About three trips in ten break a rule.
TRIPS = """
    with drawn as (
        select timestamp '2025-05-01' + to_seconds(n * 2678400 // $rows + (hash(n, 1) % 3600)::bigint) as at,
            0.2 + hash(n, 2) % 1500 / 100 as miles, n
        from range($rows) as numbers(n))
    select [1, 2, 2, 6, 7][(hash(n, 3) % 5)::int + 1] as "VendorID",
        "at" as tpep_pickup_datetime, "at" + to_seconds((miles * 240)::int) as tpep_dropoff_datetime,
        case when hash(n, 4) % 10 >= 3 then (hash(n, 5) % 4 + 1)::bigint end as passenger_count,
        miles as trip_distance, (hash(n, 6) % 6 + 1)::bigint as "RatecodeID", 'N' as store_and_fwd_flag,
        (hash(n, 7) % 265 + 1)::int as "PULocationID", (hash(n, 8) % 265 + 1)::int as "DOLocationID",
        (hash(n, 9) % 4 + 1)::bigint as payment_type, round(3 + 3.5 * miles, 1) as fare_amount,
        1.0::double as extra, 0.5::double as mta_tax, hash(n, 10) % 900 / 100 as tip_amount,
        0.0::double as tolls_amount, 1.0::double as improvement_surcharge,
        round(8 + 3.5 * miles + tip_amount, 2) as total_amount, 2.5::double as congestion_surcharge,
        0.0::double as "Airport_fee", 0.75::double as cbd_congestion_fee
    from drawn
"""


def load(binary: str, trips: Path, rows: int) -> tuple[float, float]:
    """Seconds and peak MiB."""
    with tempfile.TemporaryDirectory(dir=trips.parent) as folder:
        (Path(folder) / "bench.toml").write_text('data_dir = "data"\nlake.url = "lake"')
        configs = ["-c", str(ROOT / "configs/taxi.toml"), "-c", f"{folder}/bench.toml"]
        started, peak_kib = time.monotonic(), 0
        command = [binary, "load", *configs, "trips", str(trips)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            while process.poll() is None:
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak_kib = max([peak_kib, *map(int, re.findall(r"VmHWM:\s+(\d+)", status))])
                time.sleep(0.01)
        seconds = time.monotonic() - started
        assert process.returncode == 0
        counts = json.loads(subprocess.check_output([binary, "status", "--json", *configs]))["streams"][
            "trips"
        ]
        for table, count in {"bronze": rows, "silver": rows - counts["rejected"]}.items():
            assert DeltaTable(f"{folder}/lake/{table}/trips").to_pyarrow_dataset().count_rows() == count
    return seconds, peak_kib / 1024


def main(binary: str) -> None:
    with tempfile.TemporaryDirectory(dir=Path(binary).parent) as folder:
        trips = Path(folder) / "trips.parquet"
        for rows in (MONTH_ROWS // 10, MONTH_ROWS):
            duckdb.sql(TRIPS, params={"rows": rows}).write_parquet(str(trips), row_group_size=1 << 20)
            runs = [load(binary, trips, rows) for _ in range(RUNS)]
            seconds, peak_mib = statistics.median(run[0] for run in runs), max(run[1] for run in runs)
            print(f"load of {rows:,} trips: {seconds:.1f} s, peak {peak_mib:.0f} MiB", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
