"""Quix Streams."""

from pathlib import Path

from .system import FLUSH_SECONDS, KAFKA_OPTIONS, Source, System


class Quix(System):
    name = "quixstreams"
    packages = ("quixstreams", "pyarrow")
    counts = {"kafka": 600_000}
    note = (
        f"A process a core, each with one topic, its `LocalFileSink`, and a checkpoint every {FLUSH_SECONDS} "
        "s. Its steps are Python functions, as it has no other kind. Files are not synced."
    )

    def commands(self, source: Source, folder: Path) -> list[list[str]]:
        # A group for each, so that no rebalance falls into the run.
        groups = [source.group, *(f"{source.group}-{topic}" for topic in source.topics[1:])]
        return [
            self.job("quix", brokers=source.address, topic=topic, group=group, options=KAFKA_OPTIONS)
            for topic, group in zip(source.topics, groups, strict=True)
        ]
