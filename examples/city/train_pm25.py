"""Fits PM2.5 to speed and vehicle count on silver, and writes a linear model for `predict`."""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from deltalake import DeltaTable
from deltalake.exceptions import TableNotFoundError

FEATURES = ["avg_speed", "max_density"]
MIN_WINDOWS = 20


def by_window(lake: str, stream: str, **aggregates: tuple[str, str]) -> pd.DataFrame:
    """Sums up a stream as the window district_stats does, so that training and scoring see the same."""
    columns = ["timestamp", "_received_at", "district", *(column for column, _ in aggregates.values())]
    try:
        table = DeltaTable(f"{lake}/silver/{stream}")
    except TableNotFoundError:
        sys.exit(f"{lake} has no table silver/{stream}; run the gateway or load some history first")
    rows = table.to_pyarrow_dataset().to_table(columns=columns).to_pandas()
    rows["minute"] = rows["timestamp"].fillna(rows["_received_at"]).dt.floor("1min")
    groups = rows.groupby(["minute", "district"])
    return pd.DataFrame({name: groups[column].agg(how) for name, (column, how) in aggregates.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lake", help="a folder, or s3://bucket/prefix")
    parser.add_argument("model", type=Path, help="the JSON file to write")
    parser.add_argument("--note", default="", help="where the data came from; kept in the model")
    args = parser.parse_args()

    traffic = by_window(
        args.lake, "traffic", avg_speed=("speed_kmh", "mean"), max_density=("vehicle_count", "max")
    )
    pollution = by_window(args.lake, "pollution", avg_pm25=("pm25", "mean"))
    windows = traffic.join(pollution, how="inner").dropna()
    if len(windows) < MIN_WINDOWS:
        sys.exit(f"{len(windows)} windows have both traffic and pollution, and training needs {MIN_WINDOWS}")

    inputs = np.column_stack([np.ones(len(windows)), windows[FEATURES].to_numpy(float)])
    solution, _, rank, _ = np.linalg.lstsq(inputs, windows["avg_pm25"].to_numpy(float))
    if rank < inputs.shape[1]:
        sys.exit("speed and vehicle count do not vary enough to fit a model; gather more history")
    intercept, *factors = (round(float(value), 6) for value in solution)
    model = {
        "about": f"{args.note} Least squares over {len(windows)} one-minute windows.".strip(),
        "intercept": intercept,
        "coefficients": dict(zip(FEATURES, factors, strict=True)),
    }

    # A running gateway reloads the file, and must never see half of it.
    args.model.parent.mkdir(parents=True, exist_ok=True)
    draft = args.model.with_name(args.model.name + ".tmp")
    draft.write_text(json.dumps(model, indent=2) + "\n")
    draft.replace(args.model)
    print(f"Wrote {args.model}, from {len(windows)} windows.")


if __name__ == "__main__":
    main()
