"""Bytewax."""

from pathlib import Path

from .system import KAFKA_OPTIONS, Source, System


class Bytewax(System):
    name = "bytewax"
    packages = ("bytewax", "confluent-kafka", "prometheus-client", "pyarrow")
    counts = {"kafka": 2_000_000}
    note = (
        "A process a core, each with one topic. It has no steps but Python functions and no Parquet sink, so "
        "each batch is parsed, filtered, converted and written by pyarrow. Recovery is off and files are not "
        "synced, so a restart would begin again."
    )
    joins_kafka_group = False

    def commands(self, source: Source, folder: Path) -> list[list[str]]:
        (folder / "out").mkdir()
        return [
            self.job("bytewax", brokers=source.address, topic=topic, options=KAFKA_OPTIONS)
            for topic in source.topics
        ]
