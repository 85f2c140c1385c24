"""Airflow 3 DAGs that load the taxi trips and the junction counts.

Every task may be retried: a load resumes or adds nothing, star.sql is one transaction, and training
replaces its model whole. Commands get their arguments as a list, so a file's name never meets a shell.
"""

import glob
import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import psycopg
from airflow.providers.standard.operators.python import PythonOperator
from airflow.sdk import DAG, Param

ROOT = Path(os.environ.get("EDGEHOST_ROOT") or Path(__file__).resolve().parents[2])
EDGEHOST = os.environ.get("EDGEHOST") or "edgehost"
RETRIES = {"retries": 3, "retry_delay": timedelta(seconds=30)}


def run(*command: str | Path) -> None:
    """Prints the command's output, which puts it in the task's log."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        for line in process.stdout or ():
            print(line, end="")
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)


def load(configs: list[str], stream: str, pattern: str) -> None:
    """A relative pattern starts at ROOT."""
    paths = sorted(ROOT / name for name in glob.glob(pattern, root_dir=ROOT))
    if not paths:
        raise FileNotFoundError(f"no file matches {pattern!r} in {ROOT}")
    options = [f"--config={ROOT / 'configs' / name}" for name in configs]
    run(EDGEHOST, "load", *options, stream, *paths)


def load_counts(params: dict[str, str]) -> None:
    load(["traffic.toml"], "counts", params["counts"])


def load_taxi(params: dict[str, str]) -> None:
    for stream in ("zones", "trips"):
        load(["taxi.toml", "taxi-postgres.toml"], stream, params[stream])


def build_star() -> None:
    with psycopg.connect(os.environ["DATABASE_URL"], autocommit=True) as db:
        db.execute((ROOT / "examples/taxi/star.sql").read_bytes())


def train() -> None:
    lake = os.environ.get("LAKE_URL") or ROOT / "data/taxi/lake"
    model = os.environ.get("TAXI_MODEL") or ROOT / "data/taxi/model.txt"
    run(sys.executable, ROOT / "examples/taxi/train_total.py", lake, model)


with DAG(
    "traffic_counts",
    schedule="@daily",
    max_active_runs=1,
    default_args=RETRIES,
    params={"counts": Param("examples/traffic/made-up-counts.csv", type="string")},
):
    PythonOperator(task_id="load", python_callable=load_counts)

with DAG(
    "taxi",
    schedule="@monthly",
    max_active_runs=1,
    default_args=RETRIES,
    params={
        "trips": Param("examples/taxi/made-up-*.parquet", type="string"),
        "zones": Param("examples/taxi/made-up-zones.csv", type="string"),
    },
):
    (
        PythonOperator(task_id="load", python_callable=load_taxi)
        >> PythonOperator(task_id="warehouse", python_callable=build_star)
        >> PythonOperator(task_id="training", python_callable=train, retries=0)
    )
