"""Configs and checks for gateways that read Kafka."""

import itertools
import json

from deltalake.exceptions import TableNotFoundError

from . import wait_for


def group_of(topic):
    """The group of the workers whose first route is this topic. Tests share a broker, but no group."""
    return f"writers-{topic}"


def worker_config(address, routes, source="", stream="", more=""):
    """Stream `s` filters out an `n` of -1, and rejects lower ones."""
    return f"""
        [sources.bus]
        kind = "kafka"
        brokers = "{address}"
        group = "{group_of(next(iter(routes), "none"))}"
        routes = {{ {", ".join(f'"{topic}" = "{stream}"' for topic, stream in routes.items())} }}
        options."session.timeout.ms" = 6000
        {source}
        [streams.s]
        columns = {{ n = "long", site = "string", at = "timestamp" }}
        {stream}
        [[streams.s.steps]]
        plugin = "filter"
        with = {{ keep = ["n != -1"], require = ["n >= -1"] }}
        {more}
    """


def events(numbers, partitions=1):
    return [{"value": json.dumps({"n": n}), "partition": at % partitions} for at, n in enumerate(numbers)]


def rows_of(lake, table):
    try:
        return lake.rows(table)
    except TableNotFoundError:
        return []


def numbers(lake, at_least=0):
    """Silver's `n`, sorted, once there are so many."""
    found = []

    def has_enough():
        found[:] = sorted(row["n"] for row in rows_of(lake, "silver/s"))
        return len(found) >= at_least

    wait_for(has_enough, f"{at_least} rows in silver", 120)
    return found


def place(row):
    """The partition and offset of a row's record."""
    return int(row["_log"][-8:], 16), row["_seq"]


def partitions_of(worker):
    detail = worker.part("sources.bus")["detail"]
    return json.loads(detail[detail.index("[") : detail.index("]") + 1]) if "reading" in detail else []


def wait_until_shared(workers, partitions):
    def is_shared():
        shares = [partitions_of(worker) for worker in workers]
        return all(shares) and sorted(itertools.chain(*shares)) == list(range(partitions))

    wait_for(is_shared, f"{len(workers)} workers to share the partitions", 120)


def wait_for_no_lag(kafka, group, topic):
    """Until the group's offsets are at the end of every partition, so that the lake has all of it."""
    ends = [kafka.watermarks(topic, number)[1] for number in sorted(kafka.partitions(topic))]
    wait_for(lambda: kafka.group_offsets(group, topic, len(ends)) == ends, f"a lag of zero on {topic}", 180)


def values_by_place(records):
    """Sorted pairs of a Kafka record's partition and offset, and its value."""
    return sorted(((record.partition(), record.offset()), record.value()) for record in records)


def column_by_place(lake, table, column):
    """The same for a table's rows. A record that is in the table twice is in the list twice."""
    return sorted((place(row), row[column]) for row in rows_of(lake, table))
