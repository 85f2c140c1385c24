"""Writes made-up trips in two years' layouts of the TLC's files, and a made-up list of zones.

No row is a real trip or place. About three trips in ten break a rule of configs/taxi.toml.
"""

import argparse
import random
from datetime import datetime, timedelta
from pathlib import Path

import pandas as pd

ZONES = 30
DAYS = 7
FAULTS: list[dict[str, object]] = [
    {"VendorID": 5},
    {"tpep_pickup_datetime": None},
    {"tpep_dropoff_datetime": None},
    {"tpep_dropoff_datetime": datetime(2009, 1, 1)},
    {"passenger_count": 0},
    {"passenger_count": None, "RatecodeID": None, "store_and_fwd_flag": None, "payment_type": 0},
    {"trip_distance": 0.0},
    {"RatecodeID": 99},
    {"store_and_fwd_flag": "X"},
    {"PULocationID": 0},
    {"DOLocationID": 0},
    {"payment_type": 7},
    {"total_amount": -12.5},
]


def trip(draw: random.Random, start: datetime) -> dict[str, object]:
    pickup = start + timedelta(seconds=draw.randrange(DAYS * 86400))
    miles = round(0.2 + draw.expovariate(0.35), 2)
    rate = draw.choices([1, 2, 3, 4, 5, 6], [88, 6, 2, 1, 2, 1])[0]
    payment = draw.choices([0, 1, 2, 3, 4, 5, 6], [3, 70, 20, 2, 3, 1, 1])[0]
    fare = 70.0 if rate == 2 else round(3 + 3.5 * miles + draw.uniform(0, 5), 1)
    parts = {
        "fare_amount": fare,
        "extra": 2.5 if 16 <= pickup.hour < 20 else 0.0,
        "mta_tax": 0.5,
        "tip_amount": round(fare * draw.uniform(0.1, 0.25), 2) if payment == 1 else 0.0,
        "tolls_amount": 6.94 if rate in (2, 3) else 0.0,
        "improvement_surcharge": 1.0,
        "congestion_surcharge": draw.choice([0.0, 2.5]),
        "Airport_fee": 1.75 if rate == 2 else 0.0,
    }
    if start.year >= 2025:
        parts["cbd_congestion_fee"] = draw.choice([0.0, 0.75])
    valid = {
        "VendorID": draw.choices([1, 2, 6, 7], [25, 65, 5, 5])[0],
        "tpep_pickup_datetime": pickup,
        "tpep_dropoff_datetime": pickup + timedelta(seconds=round(miles * draw.uniform(150, 400))),
        "passenger_count": draw.choice([1, 1, 1, 2, 3, 4]),
        "trip_distance": miles,
        "RatecodeID": rate,
        "store_and_fwd_flag": draw.choices("NY", [97, 3])[0],
        "PULocationID": round(draw.triangular(1, ZONES)),
        "DOLocationID": draw.randint(1, ZONES),
        "payment_type": payment,
        **parts,
        "total_amount": round(sum(parts.values()), 2),
    }
    return valid | (draw.choice(FAULTS) if draw.random() < 0.3 else {})


def week(start: datetime, rows: int) -> pd.DataFrame:
    draw = random.Random(start.year)
    return pd.DataFrame([trip(draw, start) for _ in range(rows)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=1000, help="in each file")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)

    old = week(datetime(2022, 1, 3), args.rows).rename(columns={"Airport_fee": "airport_fee"})
    old = old.astype({"passenger_count": "float64", "RatecodeID": "float64"})
    new = week(datetime(2025, 5, 5), args.rows).astype({"passenger_count": "Int64", "RatecodeID": "Int64"})
    new = new.astype({"VendorID": "int32", "PULocationID": "int32", "DOLocationID": "int32"})
    old.to_parquet(args.folder / "made-up-2022-01.parquet", compression="gzip", index=False)
    new.to_parquet(args.folder / "made-up-2025-05.parquet", compression="zstd", index=False)

    zones = [(n, f"Borough {n % 5 + 1}", f"Made-up zone {n}", "Yellow Zone") for n in range(1, ZONES + 1)]
    table = pd.DataFrame(zones, columns=["LocationID", "Borough", "Zone", "service_zone"])
    table.to_csv(args.folder / "made-up-zones.csv", index=False)


if __name__ == "__main__":
    main()
