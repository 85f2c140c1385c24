import json
import os

from harness import wait_for
from harness.mqtt import device, publish


def config(address, routes, more="", lake='commit_every = "1h"'):
    return f"""
        [lake]
        {lake}
        [sources.m]
        kind = "mqtt"
        listen = "${{MQTT_LISTEN}}"
        routes = {{ "in/{{site}}" = "s" }}
        [streams.s]
        partition_by = ["site"]
        columns = {{ n = "long", site = "string" }}
        [sinks.k]
        kind = "kafka"
        brokers = "{address}"
        routes = {{ {", ".join(f'"{table}" = "{topic}"' for table, topic in routes.items())} }}
        {more}
    """


def messages(kafka, topic, count):
    return wait_for(lambda: len(found := kafka.read(topic)) >= count and found, f"{count} messages")


def test_any_table_is_forwarded_before_its_checkpoint_with_key_and_headers(new_gateway, kafka):
    routes = {table: kafka.topic() for table in ("bronze/s", "silver/s", "rejects/s")}
    gateway = new_gateway(config(kafka.address, routes, 'key = "site"')).start()
    with device(gateway.mqtt_port) as client:
        publish(client, "in/north", [b'{ "n" : 1 }\n', b"\xff\x00"])
    (good, noise), (silver,), (reject,) = (
        messages(kafka, *it) for it in zip(routes.values(), (2, 1, 1), strict=True)
    )
    assert not (gateway.data_dir / "outbox/state").exists()
    gateway.stop()

    row = gateway.lake.rows("bronze/s")[0]
    assert [(it.key(), it.value()) for it in (good, noise)] == [
        (b"north", b'{ "n" : 1 }\n'),
        (b"north", b"\xff\x00"),
    ]
    assert {name: value.decode() for name, value in good.headers()} == {
        "edgehost-id": f"{row['_log']}:0",
        "edgehost-gateway": "test",
        "edgehost-topic": "in/north",
        "edgehost-received-at": row["_received_at"].strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
        "edgehost-context": '{"site":"north"}',
    }
    assert (silver.key(), json.loads(silver.value())["n"]) == (b"north", 1)
    assert json.loads(reject.value())["payload"] == "base64:/wA="
    assert [len(kafka.read(topic)) for topic in routes.values()] == [2, 1, 1]


def test_it_catches_up_after_an_outage_longer_than_its_queues(new_gateway, own_kafka):
    routes = {"silver/s": own_kafka.topic()}
    gateway = new_gateway(config(own_kafka.address, routes)).start()
    gateway.post("s", {"n": -1, "site": "a"})
    messages(own_kafka, routes["silver/s"], 1)
    own_kafka.stop()
    for start in range(0, 30_000, 5000):
        gateway.post(
            "s", [{"n": n, "site": "ab"[n % 2], "pad": "x" * 900} for n in range(start, start + 5000)]
        )
    gateway.wait_for_state("sinks.k", "down")
    own_kafka.start()
    gateway.wait_for(lambda: gateway.part("sinks.k")["counts"].get("delivered"), "a delivered checkpoint")
    rows = [json.loads(message.value()) for message in messages(own_kafka, routes["silver/s"], 30_001)]
    assert sorted((row["n"], row["site"]) for row in rows) == [(-1, "a")] + [
        (n, "ab"[n % 2]) for n in range(30_000)
    ]


def test_without_a_lake_events_are_pending_until_kafka_has_them(new_gateway, own_kafka):
    routes = {"bronze/s": own_kafka.topic()}
    own_kafka.stop()
    gateway = new_gateway(config(own_kafka.address, routes, lake="enabled = false")).start()
    gateway.post("s", {"n": 1})
    gateway.stop()
    assert gateway.counts("s")["pending"] == 1
    own_kafka.start()
    gateway.run("--once")
    assert gateway.counts("s")["written"] == 1 and not (gateway.folder / "lake").exists()
    assert [message.value() for message in own_kafka.read(routes["bronze/s"])] == [b'{"n": 1}']


def test_a_row_that_is_too_large_is_reported_and_blocks_nothing(new_gateway, kafka):
    routes = {"bronze/s": kafka.topic()}
    gateway = new_gateway(config(kafka.address, routes, 'options = { "message.max.bytes" = 2000 }')).start()
    gateway.post("s", [{"pad": "x" * 3000}, {"n": 2}])
    gateway.stop()
    assert [message.value() for message in kafka.read(routes["bronze/s"])] == [b'{"n": 2}']
    assert "refuses the row" in gateway.log and "everything delivered" in gateway.log


def test_a_batch_that_the_broker_refuses_costs_only_the_row_at_fault(new_gateway, kafka):
    topic = kafka.topic(config={"max.message.bytes": "4000"})
    gateway = new_gateway(config(kafka.address, {"silver/s": topic})).start()
    gateway.post("s", [{"n": n, "noise": os.urandom(5000 if n == 77 else 50).hex()} for n in range(200)])
    gateway.stop()
    assert "everything delivered" in gateway.log and "(refused: 1)" in gateway.log
    assert sorted(json.loads(it.value())["n"] for it in kafka.read(topic)) == [
        n for n in range(200) if n != 77
    ]


def test_the_lake_cannot_be_turned_off_while_events_wait_for_it(new_gateway, kafka):
    routes = {"alerts": kafka.topic()}
    gateway = new_gateway(config(kafka.address, routes)).start()
    gateway.post("s", {"n": 1})
    gateway.kill()
    gateway.configure(config(kafka.address, routes, lake="enabled = false"))
    assert "1 events still wait for it" in gateway.run("--once", code=1).stderr
