"""edgehost, with the standard plugins."""

import json
from pathlib import Path
from urllib.parse import unquote

from .system import FLUSH_SECONDS, MQTT_KEEP_ALIVE_SECONDS, MQTT_TOPIC, TOP_KMH, Source, System

CONFIG = f"""
lake = {{ url = "out", commit_every = "{FLUSH_SECONDS}s", compact = false }}

[streams.traffic]
time = "timestamp"
steps = [
  {{ plugin = "filter", with.keep = ["speed_kmh >= 0", "speed_kmh <= {TOP_KMH}"] }},
  {{ plugin = "units", with = {{ column = "speed_kmh", from = "km/h", to = "mph", as = "speed_mph" }} }},
]

[streams.traffic.columns]
sensor_id = "string"
district = "string"
lat = "double"
lon = "double"
speed_kmh = "double"
vehicle_count = "long"
timestamp = "timestamp"
firmware = "string"
lane = "string"
"""


def source_config(source: Source) -> str:
    match source.kind:
        case "http":
            return f'[http]\nlisten = "{source.address}"'
        case "mqtt":
            return f"""
                [sources.sensors]
                kind = "mqtt"
                url = "mqtt://{source.address}"
                qos = 1
                keep_alive = "{MQTT_KEEP_ALIVE_SECONDS}s"
                routes."{MQTT_TOPIC}" = "traffic"
            """
        case "kafka":
            return f"""
                [sources.bus]
                kind = "kafka"
                brokers = "{source.address}"
                group = "{source.group}"
                routes = {{ {", ".join(f'{topic} = "traffic"' for topic in source.topics)} }}
            """
    return ""


def committed_files(table: Path) -> list[Path]:
    """A file is in the folder before its commit, and only the commit counts. Nothing here removes one."""
    lines = (line for log in table.glob("_delta_log/[0-9]*.json") for line in log.read_text().splitlines())
    return [table / unquote(action["add"]["path"]) for action in map(json.loads, lines) if "add" in action]


class Edgehost(System):
    name = "edgehost"
    counts = {"http": 2_000_000, "mqtt": 800_000, "kafka": 2_000_000, "files": 2_000_000}
    note = (
        f"`filter` and `units`, a commit every {FLUSH_SECONDS} s, and no compaction, as no peer does any. "
        "It also syncs each event to its journal, parses the timestamps, and keeps every raw event in "
        "bronze; the bytes in brackets are silver alone. Files go through `edgehost load`, timed from "
        "its launch."
    )

    def commands(self, source: Source, folder: Path) -> list[list[str]]:
        (folder / "edgehost.toml").write_text(CONFIG + source_config(source))
        # Shared by the runs, so that only the warm-up compiles the plugins.
        command = ["env", f"EDGEHOST_CACHE_DIR={folder.parent}", self.program]
        if source.kind == "files":
            command += ["load", "traffic", source.file]
        return [[*command, "--config", "edgehost.toml"]]

    def ready_text(self, source: Source) -> str:
        return "" if source.kind == "files" else "INFO ready"

    def row_files(self, folder: Path) -> list[Path]:
        return committed_files(folder / "out/silver/traffic")

    def other_files(self, folder: Path) -> list[Path]:
        return committed_files(folder / "out/bronze/traffic")
