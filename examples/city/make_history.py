"""Writes a simulated day of traffic.ndjson and pollution.ndjson for configs/city.toml.

Nothing here was measured: PM2.5 follows an invented formula of the traffic, plus noise.
"""

import argparse
import json
import random
from datetime import UTC, datetime, timedelta
from pathlib import Path

DISTRICTS = ("Centre", "Nord", "Sud", "Est", "Ouest")
START = datetime(2025, 12, 23, tzinfo=UTC)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--minutes", type=int, default=24 * 60)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)

    draw = random.Random(1)
    events: dict[str, list[dict[str, object]]] = {"traffic": [], "pollution": []}
    for minute in range(args.minutes):
        for number, district in enumerate(DISTRICTS, 1):
            speed, vehicles = draw.uniform(15, 120), draw.randint(5, 55)
            for second in (10, 30, 50):
                time = START + timedelta(minutes=minute, seconds=second)
                common = {"district": district, "timestamp": time.isoformat()}
                traffic = {
                    "sensor_id": f"cam_{number}",
                    "lat": round(draw.uniform(48.81, 48.90), 4),
                    "lon": round(draw.uniform(2.27, 2.42), 4),
                    "speed_kmh": round(speed + draw.uniform(-10, 10), 1),
                    "vehicle_count": vehicles + draw.randint(-5, 5),
                }
                pollution = {
                    "sensor_id": f"air_{number}",
                    "pm25": round(max(0, 30 - 0.2 * speed + 0.5 * vehicles + draw.gauss(0, 8)), 1),
                    "co2": round(400 + 5 * vehicles + draw.uniform(0, 100)),
                }
                events["traffic"].append(traffic | common)
                events["pollution"].append(pollution | common)
    for stream, rows in events.items():
        (args.folder / f"{stream}.ndjson").write_text("".join(json.dumps(row) + "\n" for row in rows))


if __name__ == "__main__":
    main()
