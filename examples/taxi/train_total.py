"""Trains LightGBM on silver/trips to predict total_amount, and writes a model for `predict`."""

import argparse
import sys
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
from deltalake import DeltaTable
from deltalake.exceptions import TableNotFoundError

TARGET, TIME = "total_amount", "tpep_pickup_datetime"
CATEGORIES = ["PULocationID", "DOLocationID", "VendorID", "RatecodeID", "payment_type", "store_and_fwd_flag"]
NUMBERS = ["trip_distance", "passenger_count", "pickup_hour", "pickup_weekday", "pickup_weekend"]
# The total is the sum of its parts: a model that sees them scores well and predicts nothing.
LEAKS = {
    TARGET,
    f"predicted_{TARGET}",
    "fare_amount",
    "extra",
    "mta_tax",
    "tip_amount",
    "tolls_amount",
    "improvement_surcharge",
    "congestion_surcharge",
    "airport_fee",
    "cbd_congestion_fee",
}
MIN_TRIPS = 200
TREES = 100
# By default a category needs 100 trips to count, which hides the airports' flat fares in a small history.
SETTINGS = {"objective": "regression", "min_data_per_group": 10, "seed": 1, "verbosity": -1}


def read_trips(lake: str, features: list[str]) -> pd.DataFrame:
    """In the order of their pick-up."""
    try:
        table = DeltaTable(f"{lake}/silver/trips")
    except TableNotFoundError:
        sys.exit(f"{lake} has no table silver/trips; load some trips first")
    kinds = {field.name: getattr(field.type, "type", None) for field in table.schema().fields}
    for name in features:
        if name not in CATEGORIES and kinds.get(name) not in ("long", "double", "boolean"):
            sys.exit(f"silver/trips has no number or category named {name!r}")
    trips: pd.DataFrame = table.to_pyarrow_dataset().to_table(columns=[TIME, TARGET, *features]).to_pandas()
    trips = trips.astype({name: "category" if name in CATEGORIES else "float64" for name in features})
    return trips.sort_values(TIME, kind="stable")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lake", help="a folder, or s3://bucket/prefix")
    parser.add_argument("model", type=Path, help="the text file to write")
    parser.add_argument("--features", nargs="+", default=NUMBERS + CATEGORIES, metavar="COLUMN")
    parser.add_argument(
        "--max-rmse", type=float, default=10, metavar="DOLLARS", help="write no worse model (default: 10)"
    )
    args = parser.parse_args()
    features = list(dict.fromkeys(args.features))
    if leaks := [name for name in features if name.lower() in LEAKS]:
        parser.error(f"{', '.join(leaks)} would give {TARGET} away; leave the fare's parts out of --features")

    trips = read_trips(args.lake, features)
    if len(trips) < MIN_TRIPS:
        sys.exit(f"silver/trips has {len(trips)} trips, and training needs {MIN_TRIPS}")
    # The model will score later trips than it has seen, so it is judged on the latest fifth.
    cut = len(trips) * 4 // 5
    earlier, later = trips.iloc[:cut], trips.iloc[cut:]
    booster = lightgbm.train(SETTINGS, lightgbm.Dataset(earlier[features], earlier[TARGET]), TREES)
    errors = np.asarray(booster.predict(later[features])) - later[TARGET].to_numpy()
    rmse = float(np.sqrt(np.mean(errors**2)))
    print(f"Trained on {len(earlier)} trips. RMSE on the {len(later)} that came after them: {rmse:.2f}")
    if rmse > args.max_rmse:
        sys.exit(f"that is above --max-rmse {args.max_rmse:g}, so {args.model} was not written")

    # A running gateway reloads the file, and must never see half of it.
    args.model.parent.mkdir(parents=True, exist_ok=True)
    draft = args.model.with_name(args.model.name + ".tmp")
    booster.save_model(draft)
    draft.replace(args.model)
    print(f"Wrote {args.model}.")


if __name__ == "__main__":
    main()
