"""The job in Bytewax, on one topic."""

import io
import json
import sys
import uuid
from typing import Any

import pyarrow.compute  # type: ignore[import-untyped]
import pyarrow.json  # type: ignore[import-untyped]
import pyarrow.parquet  # type: ignore[import-untyped]
from bytewax import dataflow, operators, outputs, run  # type: ignore[import-not-found]
from bytewax.connectors.kafka import KafkaSource  # type: ignore[import-not-found]

BATCH = 20_000


class ParquetWriter(outputs.StatelessSinkPartition):  # type: ignore[misc]
    def write_batch(self, tables: list[Any]) -> None:
        for table in tables:
            pyarrow.parquet.write_table(table, f"out/{uuid.uuid4()}.parquet", compression="zstd")


class ParquetSink(outputs.DynamicSink):  # type: ignore[misc]
    def build(self, step_id: str, worker_index: int, worker_count: int) -> ParquetWriter:
        return ParquetWriter()


def main() -> None:
    settings = json.loads(sys.argv[1])
    # The other processes have the other cores.
    one_thread = pyarrow.json.ReadOptions(use_threads=False)
    speed = pyarrow.compute.field("speed_kmh")
    in_range = (speed >= 0) & (speed <= settings["top_kmh"])

    def convert(messages: list[Any]) -> list[Any]:
        if not messages:
            return []
        lines = io.BytesIO(b"\n".join([message.value for message in messages]))
        table = pyarrow.json.read_json(lines, read_options=one_thread).filter(in_range)
        mph = pyarrow.compute.divide(table["speed_kmh"], settings["kmh_per_mph"])
        return [table.append_column("speed_mph", mph)]

    flow = dataflow.Dataflow("traffic")
    source = KafkaSource(
        [settings["brokers"]], [settings["topic"]], add_config=settings["options"], batch_size=BATCH
    )
    tables = operators.flat_map_batch("convert", operators.input("read", flow, source), convert)
    operators.output("write", tables, ParquetSink())
    print("ready")
    sys.stdin.read()
    run.cli_main(flow)


if __name__ == "__main__":
    main()
