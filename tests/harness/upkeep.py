"""What the tests of upkeep share: a table's raw files, many small commits, and a request that is held up."""

import json
import threading
from pathlib import Path

import requests

from . import wait_for
from .servers import s3_client
from .web import S3Proxy

SILVER = "silver/s"


def config(lake="", stream="", columns=""):
    stream = (
        f'[streams.s]\ntime = "at"\n{stream}\n[streams.s.columns]\nn = "long"\nat = "timestamp"\n{columns}'
    )
    return f'[lake]\ncommit_every = "1ms"\n{lake}\n{stream}'


def event(n):
    """All have one date, so that midnight splits no partition."""
    return {"n": n, "at": "2026-03-01T10:00:00Z"}


def commit_name(version):
    return f"_delta_log/{version:020}.json"


class Files:
    """The files of one table, in a folder or on S3, by their paths within it."""

    def __init__(self, lake, table=SILVER):
        self.lake, self.table, self.root, self.s3 = lake, table, Path(lake.url, table), None
        if lake.s3:
            self.bucket, self.prefix = f"{lake.url}/{table}/".removeprefix("s3://").split("/", 1)
            keys = lake.s3["AWS_ACCESS_KEY_ID"], lake.s3["AWS_SECRET_ACCESS_KEY"]
            self.s3 = s3_client(lake.s3["AWS_ENDPOINT_URL"], *keys)

    def all(self):
        if not self.s3:
            return {str(path.relative_to(self.root)) for path in self.root.rglob("*") if path.is_file()}
        pages = self.s3.get_paginator("list_objects_v2").paginate(Bucket=self.bucket, Prefix=self.prefix)
        return {it["Key"].removeprefix(self.prefix) for page in pages for it in page.get("Contents", [])}

    def data(self):
        return {path for path in self.all() if not path.startswith("_delta_log/")}

    def live(self):
        """How many data files the newest version has."""
        return len(self.lake.table(self.table).file_uris())

    def put(self, path, body):
        if self.s3:
            self.s3.put_object(Bucket=self.bucket, Key=self.prefix + path, Body=body)
        else:
            (self.root / path).parent.mkdir(parents=True, exist_ok=True)
            (self.root / path).write_bytes(body)

    def skip_to_checkpoint(self):
        """Adds empty commits, as another program might, until the next gets a Delta checkpoint."""
        first = self.lake.table(self.table).version() + 1
        for version in range(first, first + -first % 50):
            self.put(commit_name(version), json.dumps({"commitInfo": {"operation": "NOTHING"}}).encode())


def wait_until_delivered(gateway):
    def is_delivered():
        return not requests.get(f"{gateway.url}/v1/status", timeout=60).json()["streams"]["s"]["pending"]

    gateway.wait_for(is_delivered, "the lake to have every event")


def trickle(gateway, batches):
    """Each batch, or each number as an `n`, gets a commit of its own."""
    for batch in batches:
        gateway.post("s", event(batch) if isinstance(batch, int) else batch)
        wait_until_delivered(gateway)


def tend_until(gateway, condition, what):
    """Each start gives every table a turn."""
    wait_for(lambda: gateway.run("--once") and condition(), what)


def assert_has(gateway, numbers):
    """Both readers find each number once in silver, and `audit` agrees."""
    numbers = sorted(numbers)
    in_delta_rs = sorted(gateway.lake.column(SILVER, "n"))
    in_duckdb = [n for (n,) in gateway.lake.sql("select n from t order by n", t=SILVER)]
    assert in_delta_rs == in_duckdb == numbers, (in_delta_rs, in_duckdb, numbers)
    gateway.run("audit")


class HoldingProxy(S3Proxy):
    """The first PUT whose path has `fragment` reaches the store only after `release`."""

    def __init__(self, s3):
        super().__init__(s3)
        self.fragment, self.held = None, None
        self._released, self._landed = threading.Event(), threading.Event()

    def answer(self, request, body):
        if self.held or request.command != "PUT" or not self.fragment or self.fragment not in request.path:
            return super().answer(request, body)
        self.held = request.path
        self._released.wait()
        reply = super().answer(request, body)
        self._landed.set()
        return reply

    def release(self):
        self._released.set()
        wait_for(self._landed.is_set, "the held request to land")

    def __exit__(self, *_):
        self._released.set()
        super().__exit__()
