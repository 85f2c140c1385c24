"""The job in Quix Streams, on one topic."""

import json
import sys

from quixstreams import Application  # type: ignore[import-not-found]
from quixstreams.sinks.community.file import formats, local  # type: ignore[import-not-found]


def main() -> None:
    settings = json.loads(sys.argv[1])
    top_kmh, kmh_per_mph = settings["top_kmh"], settings["kmh_per_mph"]

    def add_mph(event: dict[str, float]) -> None:
        event["speed_mph"] = event["speed_kmh"] / kmh_per_mph

    app = Application(
        broker_address=settings["brokers"],
        consumer_group=settings["group"],
        auto_offset_reset="earliest",
        commit_interval=settings["flush_seconds"],
        consumer_extra_config=settings["options"],
        # A checkpoint is cut only between polls, and the default of 1 s would delay the last.
        consumer_poll_timeout=0.05,
        loglevel="WARNING",
    )
    # Plain functions cost fewer calls an event than its column expressions, which are Python too.
    rows = app.dataframe(app.topic(settings["topic"])).filter(lambda it: 0 <= it["speed_kmh"] <= top_kmh)
    parquet = formats.ParquetFormat(compression="zstd")
    rows.update(add_mph).sink(local.LocalFileSink(directory="out", format=parquet))
    print("ready")
    sys.stdin.read()
    app.run()


if __name__ == "__main__":
    main()
