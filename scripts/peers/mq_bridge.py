"""mq-bridge, with its own endpoints and middleware: no event passes through Python."""

from pathlib import Path

from .system import (
    CORES,
    HTTP_PATH,
    KAFKA_OPTIONS,
    KMH_PER_MPH,
    MQTT_IN_FLIGHT,
    MQTT_KEEP_ALIVE_SECONDS,
    MQTT_TOPIC,
    TOP_KMH,
    Source,
    System,
)

# A batch becomes one file, so its docs advise large ones for Parquet.
BATCH = 8192
FIELDS = "sensor_id district lat lon speed_kmh vehicle_count timestamp firmware lane"


def endpoint(source: Source) -> dict[str, object]:
    # Its queues hold 100 messages by default, and a batch is only what is queued.
    match source.kind:
        case "http":
            listener = {"url": source.address, "path": HTTP_PATH}
            return {"http": listener | {"receive_streamable": True, "internal_buffer_size": 2 * BATCH}}
        case "mqtt":
            limits = {"max_inflight": MQTT_IN_FLIGHT, "queue_capacity": MQTT_IN_FLIGHT}
            client = {"url": f"tcp://{source.address}", "topic": MQTT_TOPIC, "qos": 1}
            return {"mqtt": client | limits | {"keep_alive_seconds": MQTT_KEEP_ALIVE_SECONDS}}
        case "kafka":
            options = [*KAFKA_OPTIONS.items(), ("auto.offset.reset", "earliest")]
            consumer = {"url": source.address, "topic": source.topics, "group_id": source.group}
            return {"kafka": consumer | {"consumer_options": options}}
    return {"file": {"path": source.file, "format": "raw"}}


class MqBridge(System):
    name = "mq-bridge"
    packages = ("mq-bridge",)
    counts = {"http": 600_000, "mqtt": 400_000, "kafka": 800_000, "files": 800_000}
    note = (
        f"Its `filter` and `transform` middleware and `object_store` sink, with batches of up to {BATCH:,} "
        "and two workers a core, or one in all for MQTT. It reads an HTTP request as a stream of NDJSON. "
        "For HTTP and MQTT it syncs each file, since its default, a sync each second, would hold back the "
        "acknowledgements."
    )

    def commands(self, source: Source, folder: Path) -> list[list[str]]:
        kept = ", ".join(f"{field}: {field}" for field in FIELDS.split())
        # On the output, where all workers share them. The last runs first.
        steps = [
            {"transform": {"expression": f"{{ {kept}, speed_mph: speed_kmh / {KMH_PER_MPH} }}"}},
            {"filter": f"speed_kmh >= 0 and speed_kmh <= {TOP_KMH}"},
        ]
        (folder / "out").mkdir()
        store = {
            "url": (folder / "out").as_uri(),
            "format": "parquet",
            "compression": "zstd",
            # Names by source position would cut a file at each filtered row.
            "name_by": "write_time",
            "fsync": "batch" if source.kind in ("http", "mqtt") else "periodic",
        }
        route = {
            "input": endpoint(source),
            "output": {"object_store": store, "middlewares": steps},
            "batch_size": BATCH,
            # Several workers acknowledge out of order, and Mosquitto then searches a list for each message.
            "concurrency": 1 if source.kind == "mqtt" else 2 * CORES,
        }
        return [self.job("mq_bridge", route=route, with_connect=False)]
