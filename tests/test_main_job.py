"""The shipped configs, against Mosquitto, SeaweedFS and Apache Kafka."""

import json
import re
import subprocess
from collections import Counter
from datetime import UTC, datetime

import pytest
import requests
from harness import ROOT
from harness.gateway import edgehost
from harness.kafka import Kafka
from harness.mqtt import device, publish
from harness.servers import S3
from harness.web import aircraft

OPENSKY, CITY, STACK = (ROOT / "configs" / f"{name}.toml" for name in ("opensky", "city", "stack"))
TOPICS = ("traffic-raw", "pollution-raw", "opensky-data", "city-alerts")
QUICK = '[lake]\ncommit_every = "300ms"\n'
DISTRICTS = ["Centre", "Nord", "Sud", "Est", "Ouest"]


def traffic(number, **changes):
    event = {"sensor_id": f"cam_{number}", "district": DISTRICTS[number % 5], "lat": 48.85, "lon": 2.35}
    event |= {
        "speed_kmh": number % 130 + 0.5,
        "vehicle_count": number,
        "timestamp": "2025-12-23T11:53:48.946Z",
    }
    return event | changes


def stack_env(s3, kafka, broker):
    return {**s3.env(), "KAFKA_BROKERS": kafka.address, "MQTT_URL": f"mqtt://{broker.address}"}


def forwarded(kafka, topic):
    return {dict(message.headers())["edgehost-id"].decode(): message.value() for message in kafka.read(topic)}


def by_id(rows):
    found = {f"{row['_log']}:{row['_seq']}": row["payload"] for row in rows}
    assert len(found) == len(rows), "an id is in the table twice"
    return found


def test_events_and_flights_reach_kafka_and_the_lake_on_s3(new_gateway, s3, own_kafka, broker, sky):
    own_kafka.create(*TOPICS, partitions=3)
    sky.reply["states"] = [aircraft(number) for number in range(10_000)]
    gateway = new_gateway(
        QUICK, under=[OPENSKY, CITY, STACK], env=stack_env(s3, own_kafka, broker) | sky.env()
    )
    gateway.start().wait_for_state("sources.sensors", "up")
    sent = [json.dumps(traffic(number)) for number in range(300)]
    with device(broker.port) as client:
        publish(client, "city/traffic/cam", sent[:200])
        publish(client, "city/pollution/air", [{"sensor_id": "air", "pm25": it} for it in (20, 91.5, 95, 30)])
    assert gateway.post("traffic", sent[200:]).json() == {"accepted": 100}
    gateway.settle(traffic=300, pollution=4, flights=10_000)
    gateway.stop()

    lake = gateway.lake
    for stream, topic in zip(("traffic", "pollution", "flights"), TOPICS, strict=False):
        assert forwarded(own_kafka, topic) == by_id(lake.rows(f"bronze/{stream}"))
    assert sorted(lake.column("bronze/traffic", "payload")) == sorted(event.encode() for event in sent)
    assert Counter(lake.column("bronze/traffic", "source")) == {"sensors": 200, "http": 100}

    time = datetime(2025, 12, 23, 11, 53, 48, 946000, UTC)
    expected = [tuple(traffic(number, timestamp=time).values()) for number in range(300)]
    columns = list(traffic(0))
    rows = sorted(lake.rows("silver/traffic"), key=lambda row: row["vehicle_count"])
    assert [tuple(row[name] for name in columns) for row in rows] == expected
    assert (
        lake.sql(f"select {', '.join(columns)} from t order by vehicle_count", t="silver/traffic") == expected
    )

    columns = [
        "event_timestamp",
        "icao24",
        "callsign",
        "origin_country",
        "longitude",
        "latitude",
        "velocity_kmh",
    ]
    columns += ["altitude_meters", "on_ground", "category"]
    time = datetime(2026, 3, 1, 10, tzinfo=UTC)
    expected = [
        (time, it[0], it[1].strip(), it[2], it[5], it[6], it[9] and it[9] * 3.6, it[7], it[8], it[17])
        for it in sky.reply["states"]
        if it[5] is not None
    ]
    assert [tuple(row[name] for name in columns) for row in lake.rows("silver/flights")] == expected
    assert lake.sql(f"select {', '.join(columns)} from t order by _seq", t="silver/flights") == expected
    assert gateway.counts("flights") == dict(
        accepted=10_000, written=9000, filtered=1000, rejected=0, pending=0
    )

    alerts = lake.rows("alerts")
    of_sensors = [it for it in alerts if it["source_table"] == "silver/pollution"]
    assert [(it["level"], json.loads(it["row"])["pm25"]) for it in of_sensors] == [
        ("critical", 91.5),
        ("resolved", 30),
    ]
    assert {id: json.loads(value)["level"] for id, value in forwarded(own_kafka, "city-alerts").items()} == {
        alert["id"]: alert["level"] for alert in alerts
    }


def test_it_takes_events_while_s3_and_kafka_are_down_and_delivers_them_later(new_gateway, broker, tmp_path):
    with S3(tmp_path / "s3") as s3, Kafka(tmp_path / "kafka") as kafka:
        kafka.start().create(*TOPICS)
        kafka.stop()
        gateway = new_gateway(QUICK, under=[CITY, STACK], env=stack_env(s3, kafka, broker)).start()
        gateway.post("traffic", [traffic(number) for number in range(30_000)])
        for part in ("lake", "sinks.bus"):
            assert "wait on disk" in gateway.wait_for_state(part, "down")["detail"]
        gateway.stop()
        assert gateway.counts("traffic")["pending"] == 30_000

        gateway.start().wait_for_state("sources.sensors", "up")
        assert requests.get(f"{gateway.url}/readyz").status_code == 200
        with device(broker.port) as client:
            publish(client, "city/traffic/x", [traffic(number) for number in range(30_000, 30_100)])
        s3.start()
        kafka.start()
        gateway.settle(traffic=30_100)
        gateway.wait_for(lambda: not list(gateway.data_dir.glob("outbox/*.checkpoint")), "an empty outbox")

        assert sorted(gateway.lake.column("silver/traffic", "vehicle_count")) == list(range(30_100))
        assert forwarded(kafka, "traffic-raw") == by_id(gateway.lake.rows("bronze/traffic"))
        assert [gateway.part(name)["state"] for name in ("lake", "sinks.bus")] == ["up", "up"]


@pytest.mark.parametrize("example", ["starter", "city"])
def test_a_new_user_can_init_simulate_and_run_the_printed_commands(new_gateway, tmp_path, example):
    edgehost("init", tmp_path / "new", "--example", example)
    gateway = new_gateway(QUICK, under=[tmp_path / "new/edgehost.toml"]).start("--simulate")
    commands = re.findall(r"^  ((?:curl|mosquitto_pub) .*)", gateway.log, re.MULTILINE)
    assert [command.split()[0] for command in commands] == ["curl", "mosquitto_pub"]
    for command in commands:
        subprocess.run(command, shell=True, check=True, timeout=30)
    gateway.wait_for(lambda: "committed" in gateway.log, "a commit")
    gateway.stop()

    sources = set()
    for stream, counts in gateway.status()["streams"].items():
        assert counts["accepted"] == counts["written"] > 0
        shown = gateway.run("show", f"bronze/{stream}", "--limit", 0, "--format", "json").stdout
        sources |= {json.loads(line)["source"] for line in shown.splitlines()}
    assert len(sources) == 3 and sources > {"http", "simulate"}


def test_simulate_once_polls_nothing_and_feeds_every_stream(new_gateway, sky):
    gateway = new_gateway('[lake]\nurl = "lake"', under=[OPENSKY, CITY], env=sky.env())
    gateway.run("--simulate", 50, "--once")
    assert [counts["written"] for counts in gateway.status()["streams"].values()] == [50, 50, 50]
    assert all(216 <= speed <= 936 for speed in gateway.lake.column("silver/flights", "velocity_kmh"))
    assert (sky.logins, sky.polls) == (0, [])
