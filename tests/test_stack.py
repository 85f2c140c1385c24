"""The README's whole stack, from the shipped configs, while its parts are killed.

devices ─► Mosquitto and HTTP ─► gateway ─► Apache Kafka ─► two workers ─► S3
                                    └─► a lake of its own, on S3
"""

import json
import shutil

import pytest
from harness import ROOT, wait_for
from harness.senders import Senders
from harness.workers import column_by_place, rows_of, values_by_place, wait_for_no_lag

CITY, STACK, WORKER = (ROOT / "configs" / f"{name}.toml" for name in ("city", "stack", "worker"))
GROUP = "city-lake"
PARTITIONS = 3
# The shipped configs are changed only to make the test shorter, and to use every partition.
GATEWAY_CHANGES = 'lake.commit_every = "2s"\nsinks.bus.key = "sensor_id"'
WORKER_CHANGES = 'lake.commit_every = "2s"\nsources.bus.options."session.timeout.ms" = 6000'


def traffic(number):
    """The `filter` plugin rejects one in ten."""
    speed_kmh = 999 if number % 10 == 9 else 50
    return {"sensor_id": f"cam_{number}", "district": "Nord", "speed_kmh": speed_kmh, "vehicle_count": number}


def pollution(number):
    """The `filter` plugin rejects one in ten."""
    return {"sensor_id": f"air_{number}", "district": "Sud", "pm25": -1 if number % 10 == 9 else 20}


def is_good(event):
    return event.get("speed_kmh") != 999 and event.get("pm25") != -1


def assert_gateway_stored_and_forwarded(gateway, stream, sent, records):
    """Its own lake has each acknowledged event once, and Kafka has it at least once, under the same id."""
    bronze = gateway.lake.rows(f"bronze/{stream}")
    assert sorted(row["payload"] for row in bronze) == sorted(json.dumps(event).encode() for event in sent)
    in_kafka = {(dict(it.headers())["edgehost-id"].decode(), it.value()) for it in records}
    assert in_kafka == {(f"{row['_log']}:{row['_seq']}", row["payload"]) for row in bronze}


def assert_each_record_once(lake, stream, records):
    """In bronze, and in either silver or rejects."""
    values = values_by_place(records)
    assert column_by_place(lake, f"bronze/{stream}", "payload") == values
    events = [(at, json.loads(value)) for at, value in values]
    good = [(at, event["sensor_id"]) for at, event in events if is_good(event)]
    assert column_by_place(lake, f"silver/{stream}", "sensor_id") == good
    bad = [(at, "filter") for at, event in events if not is_good(event)]
    assert column_by_place(lake, f"rejects/{stream}", "step") == bad


@pytest.mark.timeout(1200)
def test_each_kafka_record_is_in_the_lake_once_after_kills_of_the_gateway_the_workers_and_kafka(
    new_gateway, own_kafka, broker, s3
):
    kafka = own_kafka
    kafka.create("traffic-raw", "pollution-raw", "city-alerts", partitions=PARTITIONS)
    gateway_env = s3.env() | {"KAFKA_BROKERS": kafka.address, "MQTT_URL": f"mqtt://{broker.address}"}
    gateway = new_gateway(GATEWAY_CHANGES, under=[CITY, STACK], env=gateway_env)
    worker_env = s3.env() | {"KAFKA_BROKERS": kafka.address}
    first, second = (new_gateway(WORKER_CHANGES, under=[WORKER], env=worker_env).start() for _ in range(2))
    gateway.start().wait_for_state("sources.sensors", "up")

    def wait_until_busy(*processes):
        """Until each has committed more, and holds events that its lake does not have yet."""
        for process in processes:
            written = process.counts("traffic")["written"]

            def is_busy(process=process, written=written):
                counts = process.counts("traffic")
                return counts["written"] > written and counts["pending"]

            process.wait_for(is_busy, "events in flight", 180)

    with Senders(traffic) as cameras, Senders(pollution) as stations:
        cameras.http(gateway, "traffic", batch=5)
        cameras.mqtt("camera", broker.port, "city/traffic/cam", batch=2)
        stations.mqtt("station", broker.port, "city/pollution/air", batch=2)

        for process in (gateway, first, second):
            wait_until_busy(process)
            process.kill()
            process.start()

        wait_until_busy(gateway, first, second)
        kafka.kill()
        cameras.advance(50)
        kafka.start()

        # All at once, and one worker comes back without its disk.
        wait_until_busy(gateway, first, second)
        for process in (kafka, gateway, first, second):
            process.kill()
        shutil.rmtree(second.data_dir)
        for process in (gateway, first, second, kafka):
            process.start()
        wait_until_busy(gateway, first, second)

    sent = {
        "traffic": list(map(traffic, cameras.numbers)),
        "pollution": list(map(pollution, stations.numbers)),
    }
    counts = {stream: len(events) for stream, events in sent.items()}

    def has_taken_all():
        return all(gateway.counts(stream)["accepted"] >= count for stream, count in counts.items())

    wait_for(has_taken_all, "Mosquitto's backlog", 180)
    gateway.stop()
    gateway.run("--once")
    for stream, events in sent.items():
        wait_for_no_lag(kafka, GROUP, f"{stream}-raw")
        records = kafka.read(f"{stream}-raw")
        print(f"{stream}: {len(events)} events, {len(records)} records")
        assert_gateway_stored_and_forwarded(gateway, stream, events, records)
        assert_each_record_once(first.lake, stream, records)
    assert rows_of(first.lake, "alerts") == []
    gateway.run("audit")
    first.run("audit")
