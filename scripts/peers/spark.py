"""Apache Spark in local mode."""

from pathlib import Path

from .system import CORES, Source, System


class Spark(System):
    name = "pyspark"
    packages = ("pyspark",)
    counts = {"files": 2_000_000}
    note = (
        "Local mode on all cores, with a given schema and DataFrame expressions: no row passes through "
        "Python. The clock starts after the JVM has started and run the job once on a few rows. Files are "
        "not synced."
    )

    def commands(self, source: Source, folder: Path) -> list[list[str]]:
        return [self.job("spark", file=source.file, cores=CORES)]
