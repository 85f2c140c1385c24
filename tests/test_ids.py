"""`_log:_seq` names one row among all streams and windows."""

import re

from harness.workers import numbers

STREAMS = """
[streams.a.columns]
n = "long"
[streams.b.columns]
n = "long"
"""


def feed(gateway):
    gateway.start()
    gateway.post("a", [{"n": n} for n in range(10)])
    gateway.post("b", [{"n": n} for n in range(10, 20)])
    gateway.stop()


def test_two_streams_that_go_to_one_stream_of_a_second_gateway_lose_no_event(new_gateway):
    second = new_gateway('[streams.s.columns]\nn = "long"').start()
    url = f"{second.url}/v1/streams/s"
    sink = f'[sinks.up]\nkind = "webhook"\nroutes = {{ "bronze/a" = "{url}", "bronze/b" = "{url}" }}'
    feed(new_gateway(STREAMS + sink))
    second.stop()
    assert numbers(second.lake) == list(range(20))


def test_streams_and_windows_that_share_a_topic_have_ids_of_their_own(new_gateway, kafka):
    topic = kafka.topic()
    tables = ["silver/a", "silver/b", "gold/v", "gold/w"]
    windows = "".join(
        f'[windows.{name}]\nfrom = ["a"]\nsize = "1h"\ncolumns.total = "sum(n)"\n' for name in "vw"
    )
    routes = "".join(f'routes."{table}" = "{topic}"\n' for table in tables)
    gateway = new_gateway(
        f'{STREAMS}{windows}[sinks.k]\nkind = "kafka"\nbrokers = "{kafka.address}"\n{routes}'
    )
    feed(gateway)
    gateway.run("--once")
    ids = [f"{row['_log']}:{row['_seq']}" for table in tables for row in gateway.lake.rows(table)]
    assert len(set(ids)) == len(ids) >= 22 and all(re.fullmatch(r"[0-9a-f]{32}:\d+", id) for id in ids)
    assert {dict(record.headers())["edgehost-id"].decode() for record in kafka.read(topic)} == set(ids)
    gateway.run("audit")
