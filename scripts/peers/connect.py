"""Redpanda Connect's components, as the plugin mq-bridge-connect packages them."""

import json
from pathlib import Path

from .system import (
    HTTP_CONNECTIONS,
    HTTP_PATH,
    KMH_PER_MPH,
    MQTT_KEEP_ALIVE_SECONDS,
    MQTT_TOPIC,
    TOP_KMH,
    Source,
    System,
)

MQTT_BATCH = 8192
# A request is answered only once it is written, so a batch cannot wait for more than the senders have open.
HTTP_BATCH = HTTP_CONNECTIONS // 4
COLUMNS = {
    "UTF8": ("sensor_id", "district", "timestamp", "firmware", "lane"),
    "DOUBLE": ("lat", "lon", "speed_kmh", "speed_mph"),
    "INT64": ("vehicle_count",),
}
# `mutation` changes the event in place, where `mapping` would copy it.
MUTATION = f"""
root.speed_mph = this.speed_kmh / {KMH_PER_MPH}
root = if this.speed_kmh < 0 || this.speed_kmh > {TOP_KMH} {{ deleted() }}
"""


def endpoint(config: dict[str, object]) -> dict[str, object]:
    return {"custom": {"name": "connect", "config": {"yaml": json.dumps(config)}}}


class Connect(System):
    name = "mq-bridge-connect"
    packages = ("mq-bridge-connect", "mq-bridge")
    counts = {"http": 400_000, "mqtt": 250_000}
    note = (
        "Redpanda Connect's `http_server` or `mqtt`, a Bloblang `mutation`, `parquet_encode` and `file`, "
        f"with a thread a core. A file holds {HTTP_BATCH} requests or {MQTT_BATCH:,} messages, and is not "
        "synced. Only finished files cross mq-bridge. This is not Redpanda's own binary."
    )

    def commands(self, source: Source, folder: Path) -> list[list[str]]:
        schema = [{"name": name, "type": kind} for kind, names in COLUMNS.items() for name in names]
        steps: list[object] = [
            {"mutation": MUTATION},
            {"parquet_encode": {"schema": schema, "default_compression": "zstd"}},
        ]
        child: dict[str, object]
        if source.kind == "http":
            child = {"http_server": {"address": source.address, "path": HTTP_PATH, "timeout": "60s"}}
            policy = {"count": HTTP_BATCH, "period": "100ms"}
            steps.insert(0, {"unarchive": {"format": "lines"}})
        else:
            client = {"urls": [f"tcp://{source.address}"], "topics": [MQTT_TOPIC], "client_id": "connect"}
            child = {"mqtt": client | {"qos": 1, "keepalive": MQTT_KEEP_ALIVE_SECONDS}}
            policy = {"count": MQTT_BATCH, "period": "500ms"}
        batched = {"batched": {"child": child, "policy": policy}}
        file = {"path": str(folder / "out/${! uuid_v4() }.parquet"), "codec": "all-bytes"}
        route = {
            "input": endpoint({"input": batched, "pipeline": {"threads": -1, "processors": steps}}),
            "output": endpoint({"output": {"file": file}}),
            # A message is a whole file by now, and waiting for a second would only delay the first.
            "batch_size": 1,
        }
        return [self.job("mq_bridge", route=route, with_connect=True)]
