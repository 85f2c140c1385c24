"""The job in Spark, on one NDJSON file."""

import itertools
import json
import signal
import sys
from pathlib import Path

from pyspark.sql import SparkSession  # type: ignore[import-not-found]

SCHEMA = """sensor_id string, district string, lat double, lon double, speed_kmh double, vehicle_count long,
    timestamp string, firmware string, lane string"""
WARM_UP_ROWS = 20_000


def main() -> None:
    settings = json.loads(sys.argv[1])
    options = {
        "spark.master": f"local[{settings['cores']}]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.local.dir": "scratch",
        # The JVM is killed, and would leave its unpacked libraries in the system's temporary folder.
        "spark.driver.extraJavaOptions": f"-Djava.io.tmpdir={Path.cwd()} -XX:-UsePerfData",
    }
    spark = SparkSession.builder.config(map=options).getOrCreate()

    def convert(file: str, folder: str) -> None:
        rows = spark.read.schema(SCHEMA).json(file).where(f"speed_kmh between 0 and {settings['top_kmh']}")
        rows = rows.withColumn("speed_mph", rows.speed_kmh / settings["kmh_per_mph"])
        rows.write.parquet(folder, compression="zstd")

    # The first query loads classes and generates code for seconds, which is start-up too.
    with open(settings["file"], "rb") as lines:
        Path("warm-up.ndjson").write_bytes(b"".join(itertools.islice(lines, WARM_UP_ROWS)))
    convert("warm-up.ndjson", "warm-up")
    print("ready")
    sys.stdin.read()
    convert(settings["file"], "out")
    # The JVM ends with this process, and its CPU time has yet to be read.
    signal.pause()


if __name__ == "__main__":
    main()
