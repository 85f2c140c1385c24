"""Reads a lake with delta-rs and with DuckDB."""

from pathlib import Path

import duckdb
import duckdb_extension_delta
import duckdb_extension_httpfs
from deltalake import DeltaTable

DELTA_EXTENSION = next(Path(duckdb_extension_delta.__path__[0]).rglob("delta.duckdb_extension"))


class Lake:
    def __init__(self, url, env):
        self.url = str(url)
        self.s3 = {key: value for key, value in env.items() if key.startswith("AWS_")}

    def table(self, name):
        options = {**self.s3, "AWS_ALLOW_HTTP": "true"} if self.s3 else None
        return DeltaTable(f"{self.url}/{name}", storage_options=options)

    def rows(self, name, **scan):
        """In the order in which their events came, or their windows ended."""
        rows = self.table(name).to_pyarrow_dataset().to_table(**scan).to_pylist()
        times = ("_received_at", "raised_at", "window_end")
        return sorted(rows, key=lambda row: (next(row[it] for it in times if it in row), row["_seq"]))

    def column(self, name, column):
        return [row[column] for row in self.rows(name)]

    def sql(self, query, **tables):
        """Runs `query` in DuckDB, with each keyword as a view of a table."""
        with duckdb.connect(config={"autoinstall_known_extensions": False}) as db:
            db.execute(f"load '{DELTA_EXTENSION}'; set timezone = 'UTC'")
            if self.s3:
                self._connect_to_s3(db)
            for view, name in tables.items():
                db.execute(f"create view {view} as from delta_scan('{self.url}/{name}')")
            return db.execute(query).fetchall()

    def _connect_to_s3(self, db):
        extension = next(Path(duckdb_extension_httpfs.__path__[0]).rglob("httpfs.duckdb_extension"))
        db.execute(f"""
            load '{extension}';
            create secret (type s3, region 'us-east-1', url_style 'path', use_ssl false,
                key_id '{self.s3["AWS_ACCESS_KEY_ID"]}', secret '{self.s3["AWS_SECRET_ACCESS_KEY"]}',
                endpoint '{self.s3["AWS_ENDPOINT_URL"].removeprefix("http://")}')""")
