"""The MQTT client against brokers that have limits, speak an older version, or are reached another way."""

import json
import math

import pytest
from harness import wait_for
from harness.mqtt import VERSIONS, device, packet, publish, watcher
from harness.mqtt_brokers import Amqtt, Proxy, ScriptedBroker, WebSocketMosquitto, disconnect
from harness.servers import Mosquitto
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

STREAM = '[streams.s.columns]\nn = "long"\nsite = "string"\n'


def source(url, more="", routes=("in/{site}",)):
    table = ", ".join(f'"{route}" = "s"' for route in routes)
    return f'[sources.m]\nkind = "mqtt"\nurl = "{url}"\nroutes = {{ {table} }}\n{more}\n'


def sink(url, more=""):
    return f'[sinks.out]\nkind = "mqtt"\nurl = "{url}"\nroutes = {{ "silver/s" = "out" }}\n{more}\n'


def url_of(broker):
    return f"mqtt://{broker.address}"


def numbers_of(client, count):
    wait_for(lambda: len(client.messages) >= count, f"{count} messages from the sink")
    return [json.loads(message.payload)["n"] for message in client.messages]


def test_subscriptions_keep_to_the_maximum_qos_and_go_eight_at_a_time(new_gateway):
    routes = [f"in/{n}/#" for n in range(20)]
    with ScriptedBroker(MaximumQoS=1) as broker:
        gateway = new_gateway(STREAM + source(url_of(broker), routes=routes)).start()
        assert "at QoS 1" in gateway.wait_for_state("sources.m", "up")["detail"]
    assert [len(it.filters) for it in broker.subscribes] == [8, 8, 4]
    asked = {name: qos for it in broker.subscribes for name, qos in it.filters.items()}
    assert asked == dict.fromkeys(routes, 1)


def test_each_of_many_routes_is_served_once_and_replaced(new_gateway, broker):
    gateway = new_gateway()
    for generation in (1, 2):
        routes = [f"in{generation}/{n}" for n in range(20)]
        gateway.configure(STREAM + source(url_of(broker), routes=routes))
        gateway.start().wait_for_state("sources.m", "up")
        with device(broker.port) as client:
            for n in range(20):
                publish(client, f"in1/{n}", [{"n": n}], 2)
                publish(client, f"in2/{n}", [{"n": 20 + n}], 2)
        gateway.settle(s=20 * generation)
        assert "unrouted" not in gateway.part("sources.m")["counts"]
        gateway.stop()
    assert gateway.lake.column("silver/s", "n") == list(range(40))


def test_a_filter_that_the_connack_rules_out_is_named_and_the_others_are_subscribed(new_gateway):
    plain = [f"{letter * 40}/x" for letter in "abcde"]
    routes = [*plain, "wild/#", "$share/g/shared", "long" * 40]
    limits = {"WildcardSubscriptionAvailable": 0, "SharedSubscriptionAvailable": 0, "MaximumPacketSize": 120}
    with ScriptedBroker(MaximumQoS=1, **limits) as broker:
        gateway = new_gateway(STREAM + source(url_of(broker), routes=routes)).start()
        detail = gateway.wait_for_state("sources.m", "down")["detail"]
    assert '"wild/#" (wildcard subscriptions not supported)' in detail
    assert '"$share/g/shared" (shared subscriptions not supported)' in detail
    assert 'longlong" (packet too large)' in detail
    assert [name for it in broker.subscribes for name in it.filters] == plain
    assert max(it.size for it in broker.subscribes) <= 120


def test_a_missing_suback_is_an_outage_that_names_the_way_out(new_gateway):
    with ScriptedBroker() as broker:
        config = STREAM + source(url_of(broker), 'version = "3.1.1"')
        gateway = new_gateway(config).start()
        assert "set qos = 1" in new_gateway(config).run("--once", code=1).stderr
        detail = gateway.wait_for_state("sources.m", "down")["detail"]
        assert "no SUBACK" in detail and "set qos = 1" in detail
        gateway.stop()
        gateway.configure(config + "qos = 1")
        gateway.start().wait_for_state("sources.m", "up")


def test_the_source_and_the_sink_offer_alpn(new_gateway, pki):
    with ScriptedBroker(pki=pki, alpn="x-amzn-mqtt-ca", MaximumQoS=1) as broker:
        url, tls = f"mqtts://{broker.address}", f'tls.ca = "{pki.ca}"\n'
        assert "login failed" in new_gateway(STREAM + source(url, tls)).run("--once", code=1).stderr
        keys = tls + 'alpn = "x-amzn-mqtt-ca"'
        gateway = new_gateway(STREAM + source(url, keys) + sink(url, keys)).start()
        gateway.wait_for_state("sources.m", "up")
        gateway.post("s", {"n": 7})
        wait_for(lambda: broker.messages, "the sink's message")
    assert json.loads(broker.messages[0].payload)["n"] == 7


@pytest.mark.parametrize(("scheme", "version"), [("ws", "3.1.1"), ("wss", "5")])
def test_the_source_and_the_sink_work_over_websockets(new_gateway, tmp_path, pki, scheme, version):
    with WebSocketMosquitto(tmp_path / "mosquitto", pki if scheme == "wss" else None) as broker:
        keys = f'version = "{version}"\n' + (f'tls.ca = "{pki.ca}"' if scheme == "wss" else "")
        url = broker.start().websocket_url
        gateway = new_gateway(STREAM + source(url, keys) + sink(url, keys)).start()
        gateway.wait_for_state("sources.m", "up")
        with watcher(broker, "out") as client:
            publish(client, "in/a", [{"n": n} for n in range(100)], 2)
            gateway.settle(s=100)
            # The sink needs several frames for this row.
            gateway.post("s", {"n": 100, "site": "x" * 200_000})
            assert numbers_of(client, 101) == list(range(101))
            gateway.stop()
            publish(client, "in/a", [{"n": 101}], 2)
            gateway.run("--once")
            assert numbers_of(client, 102) == list(range(102))
    assert gateway.lake.column("silver/s", "n") == list(range(102))


@pytest.mark.parametrize(
    ("size", "bytes_per_second", "keep_alive", "rows"),
    [(350_000, 50_000, "2s", [1, 2]), (17 << 20, math.inf, "30s", [2])],
    ids=["slower than the keep-alive", "over the size limit"],
)
def test_a_large_message_over_a_websocket_does_not_block_the_next(
    new_gateway, tmp_path, size, bytes_per_second, keep_alive, rows
):
    with (
        Amqtt(tmp_path / "amqtt") as broker,
        Proxy(broker.start().websocket_port, bytes_per_second=bytes_per_second) as link,
    ):
        keys = f'version = "3.1.1"\nqos = 1\nkeep_alive = "{keep_alive}"'
        gateway = new_gateway(STREAM + source(f"ws://{link.address}/mqtt", keys)).start()
        gateway.wait_for_state("sources.m", "up")
        with device(broker.port) as client:
            publish(client, "in/a", [{"n": 1, "pad": "x" * size}, {"n": 2}])
        gateway.settle(s=2)
    assert sorted(gateway.lake.column("silver/s", "n")) == rows


def test_a_url_of_the_wrong_scheme_says_so_and_shows_no_secret(new_gateway, tmp_path):
    with WebSocketMosquitto(tmp_path / "mosquitto") as broker:
        broker.start()
        url = f"ws://u:hunter2@{broker.address}/mqtt?token=hunter2"
        error = new_gateway(STREAM + source(url)).run("--once", code=1).stderr
    assert "WebSocket handshake failed" in error and "hunter2" not in error


@pytest.mark.parametrize("version", VERSIONS)
def test_gateways_of_one_group_divide_the_messages(new_gateway, broker, version):
    routes = ["$share/g/in/{site}/n", "$share/g/in/#", "all"]
    gateways = [
        new_gateway(STREAM + source(url_of(broker), f'client_id = "{name}"\nversion = "{version}"', routes))
        for name in "ab"
    ]
    for gateway in gateways:
        gateway.start().wait_for_state("sources.m", "up")
    with device(broker.port) as client:
        publish(client, "in/north/n", [{"n": n} for n in range(50)], 2)
        gateways[0].kill()
        publish(client, "in/north/n", [{"n": n} for n in range(50, 100)], 2)
        publish(client, "all", [{"n": -1}], 2)
    gateways[0].start()
    wait_for(lambda: sum(it.counts("s")["accepted"] for it in gateways) >= 102, "the messages")
    shares = []
    for gateway in gateways:
        gateway.stop()
        shares.append([(row["n"], row["site"]) for row in gateway.lake.rows("silver/s")])
    assert sorted(shares[0] + shares[1]) == [(-1, None)] * 2 + [(n, "north") for n in range(100)]
    assert all(len(share) > 1 for share in shares)


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (source("mqtt://127.0.0.1:1", routes=["$share/g"]), "$share/GROUP/FILTER"),
        (source("mqtt://127.0.0.1:1", routes=["$share/+/a"]), "no wildcard"),
        (source("mqtt://127.0.0.1:1", routes=["$share/g/a/#", "a/b"]), "could come twice"),
        (source("mqtt://127.0.0.1:1", routes=["$share/g/a/+", "$share/h/+/b"]), "could come twice"),
        (source("", 'listen = "127.0.0.1:1"', ["$share/g/a"]), "for a client of a broker"),
        (source("", 'listen = "127.0.0.1:1"\nalpn = "mqtt"'), "for a client of a broker"),
        (source("ws://127.0.0.1:1", 'alpn = "mqtt"'), "must begin with mqtts:// or wss://"),
        (sink("mqtts://127.0.0.1:1", f'alpn = "{"x" * 256}"'), "at most 255 bytes"),
        (sink("http://127.0.0.1:1"), "wss://host/mqtt"),
    ],
    ids=range(9),
)
def test_a_mistake_in_the_config_is_named(new_gateway, config, words):
    assert words in new_gateway(STREAM + config).run("check", code=2).stderr


def test_amqtt_which_does_not_answer_mqtt_5_gets_3_1_1(new_gateway, tmp_path):
    with Amqtt(tmp_path / "amqtt") as broker:
        url = url_of(broker.start())
        gateway = new_gateway(STREAM + source(url) + sink(url)).start()
        assert "MQTT 3.1.1" in gateway.wait_for_state("sources.m", "up")["detail"]
        with watcher(broker, "out") as client:
            publish(client, "in/a", [{"n": n} for n in range(10)], 2)
            assert sorted(numbers_of(client, 10)) == list(range(10))
        gateway.settle(s=10)
        gateway.stop()


def test_a_broker_that_closes_on_mqtt_5_gets_3_1_1_until_it_learns_5(new_gateway):
    with ScriptedBroker(levels=[4]) as broker:
        # Each connection ends after its SUBACK.
        broker.after_suback = packet(0xE0, b"")
        new_gateway(STREAM + source(url_of(broker), "qos = 1")).start()
        wait_for(lambda: broker.subscribes, "a subscription")
        assert broker.logins[:3] == [5, 4, 5]
        broker.levels = [4, 5]
        wait_for(lambda: broker.logins[-3:] == [5, 5, 5], "logins in MQTT 5 alone")


@pytest.mark.parametrize("drops", [1, 2, 3])
def test_a_passing_outage_does_not_cost_a_broker_its_mqtt_5(new_gateway, broker, drops):
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = [("unit", "mm")]
    with (
        Proxy(broker.port, drops) as for_source,
        Proxy(broker.port, drops) as for_sink,
        watcher(broker, "out", "5") as client,
    ):
        gateway = new_gateway(STREAM + source(url_of(for_source)) + sink(url_of(for_sink))).start()
        gateway.wait_for_state("sources.m", "up")
        publish(client, "in/a", [{"n": 1}], properties=properties)
        gateway.settle(s=1)
        assert numbers_of(client, 1) == [1]
    assert gateway.lake.column("bronze/s", "headers") == ['{"unit":"mm"}']
    assert "edgehost-id" in dict(client.messages[0].properties.UserProperty)


def test_a_session_lost_in_an_outage_is_noticed_though_two_logins_follow(new_gateway, broker):
    with Proxy(broker.port) as proxy:
        gateway = new_gateway(STREAM + source(url_of(proxy)))
        gateway.run("--once")
        broker.stop()
        (broker.folder / "mosquitto.db").unlink()
        broker.start()
        proxy.drops = 1
        assert gateway.start().wait_for_state("sources.m", "up")["counts"]["lost_sessions"] == 1


@pytest.mark.parametrize(
    ("version", "code", "properties", "words"),
    [
        ("3.1.1", 2, {}, "client identifier not valid; set another client_id"),
        ("3.1.1", 3, {}, "server unavailable"),
        ("5", 0x8A, {"ReasonString": "until noon"}, 'banned, "until noon"'),
        ("5", 0x9C, {"ServerReference": "b:1883"}, 'use another server, "b:1883"'),
        ("5", 0xF0, {}, "reason 0xf0"),
    ],
)
def test_a_refused_login_names_its_reason(new_gateway, version, code, properties, words):
    with ScriptedBroker(code=code, **properties) as broker:
        keys = f'version = "{version}"'
        gateway = new_gateway(STREAM + source(url_of(broker), keys) + sink(url_of(broker), keys)).start()
        for part in ("sources.m", "sinks.out"):
            detail = gateway.wait_for_state(part, "down")["detail"]
            assert words in detail and "password" not in detail


def test_a_disconnect_names_its_reason(new_gateway):
    with ScriptedBroker(MaximumQoS=1) as broker:
        broker.after_suback = disconnect(0x98, ReasonString="maintenance")
        error = new_gateway(STREAM + source(url_of(broker))).run("--once", code=1).stderr
    assert 'administrative action, "maintenance"' in error


def test_a_broker_without_qos_2_still_delivers(new_gateway, tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as broker:
        broker.settings += ("max_qos 1",)
        gateway = new_gateway(STREAM + source(url_of(broker.start()))).start()
        assert "with MQTT 5, at QoS 1" in gateway.wait_for_state("sources.m", "up")["detail"]
        with device(broker.port) as client:
            publish(client, "in/a", [{"n": 1}])
        gateway.settle(s=1)
